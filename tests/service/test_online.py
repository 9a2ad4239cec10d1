"""What a live run is supplied with as its clock goes on."""

import logging
import threading
from datetime import date, datetime

import numpy as np
import pytest

from streamion.archive import transfer
from streamion.archive.transfer import Transfers
from streamion.config.model import Config
from streamion.gnss.signals import satellite_id
from streamion.gnss.time import HOUR_MS, MINUTE_MS, from_utc
from streamion.service import online
from streamion.service.live import open_run
from streamion.service.online import OnlineInputs
from streamion.store.space_weather import read_space_weather
from tests.support.archives import BKG, Mirror
from tests.support.processes import wait_for
from tests.support.simulation import Simulation

pytestmark = pytest.mark.slow

JPL = "sideshow.jpl.nasa.gov/pub/iono_daily/IONEX_final/y2000/"


class Live:
    def __init__(self, mirror, run, side):
        self.mirror, self.run, self.orbits, self.now_ms = mirror, run, side.orbits, 0
        self.online_inputs = OnlineInputs(
            run.config, orbits=side.orbits, run=run, transfers=Transfers(attempts=1)
        )

    def at(self, *moment):
        self.now_ms = from_utc(datetime(*moment))
        return self.online_inputs

    def until(self, condition):
        wait_for(lambda: self.online_inputs.deliver() or condition(), self.problems)

    def problems(self):
        return {problem.part: problem.text for problem in self.online_inputs.problems()}

    def has_orbits(self):
        return np.isfinite(self.orbits.positions_m(np.array([satellite_id("G05")]), self.now_ms)).all()


@pytest.fixture
def live(data, tmp_path, monkeypatch):
    with Mirror(data) as mirror:
        for name, value in mirror.env(tmp_path).items():
            monkeypatch.setenv(name, value)
        with open_run(Config(out=tmp_path / "out", online=True, background="none")) as (run, side):
            live = Live(mirror, run, side)
            monkeypatch.setattr(run.clock, "now_ms", lambda: live.now_ms)
            monkeypatch.setattr(online, "FIRST_RETRY_S", 0.1)
            monkeypatch.setattr(transfer, "_LEAST_REST_S", 0.1)
            yield live


def test_an_outage_is_named_until_it_ends_and_a_new_day_brings_new_orbits(live):
    for day in (301, 302):
        live.mirror.put(f"{BKG}/BRDC/2003/{day}/", f"2003-301/orbits/brdc{day}0.03n.gz")
    live.mirror.fail("BRDC/2003/301/brdc", 500)
    with live.at(2003, 10, 28, 12):
        live.until(lambda: {"orbits", "archive BKG"} <= live.problems().keys())
        assert not live.has_orbits()
        live.mirror.mend()
        live.until(lambda: live.has_orbits() and live.run.estimator.spp.klobuchar)
        live.until(lambda: not {"orbits", "archive BKG"} & live.problems().keys())
        live.at(2003, 10, 29, 12)
        live.until(live.has_orbits)


def test_history_is_the_27_days_before_today_also_after_starting_over(live):
    for path in live.mirror.data.glob("jpl-2000/*"):
        live.mirror.put(JPL, f"jpl-2000/{path.name}")
    with live.at(2000, 12, 22, 12):
        noons = [live.now_ms // HOUR_MS - 24 * age for age in range(1, 28)]
        live.until(lambda: np.isfinite(live.run.estimator.anomalies.history.maps_tecu(noons)).all())
        live.run.start_over(None)
        live.until(lambda: np.isfinite(live.run.estimator.anomalies.history.maps_tecu(noons)).all())
    assert sorted(int(address[-10:-7]) for address in live.mirror.asked("/jplg")) == list(range(330, 357))


@pytest.mark.parametrize(("name", "is_used"), [("BELE", True), ("GOLD", False)])
def test_a_downloaded_bias_is_only_for_the_station_at_the_igss_place(live, caplog, name, is_used):
    live.mirror.stock(date(2024, 1, 9), stations=())
    files = live.mirror.files
    files |= {key: files[key].replace(b"BELE", name.encode()) for key in files if "DCB.BIA" in key}
    with live.at(2024, 1, 10, 12):
        live.until(lambda: "prior biases" in live.online_inputs._problems)
        live.online_inputs.deliver()
    sites = {name: (4228139.0, -4772752.1, -155761.4)}
    for epoch in Simulation(sites, live.now_ms, systems="G").network_epochs(MINUTE_MS):
        live.run.solve(epoch)
    assert bool(live.run.estimator.filter._prior_biases.at(live.now_ms, [name]).receiver.any()) == is_used
    assert (f"published biases of {name} are not used" in caplog.text) != is_used


def test_real_indices_reach_the_alerts_and_the_folder(live):
    live.mirror.stock_undated()
    anomalies = live.run.estimator.anomalies

    def quoted(weather):
        return [weather.latest(index, live.now_ms) for index in ("kp", "xray_w_m2", "f107_sfu")]

    with live.at(2024, 5, 13, 20, 34):
        live.until(lambda: all(quoted(anomalies.space_weather)))
        live.until(lambda: all(quoted(read_space_weather(live.run.config.out, 0, live.now_ms))))
    assert quoted(anomalies.space_weather) == [2.333, pytest.approx(4.68e-6, rel=1e-3), 222]


def test_nothing_is_logged_after_a_stop(live, caplog):
    caplog.set_level(logging.INFO)
    live.mirror.fail("", "stall")
    before = set(threading.enumerate())
    with live.at(2024, 5, 13, 20, 34):
        threads = [each for each in set(threading.enumerate()) - before if "process_request" not in each.name]
        wait_for(lambda: live.mirror.stalled.is_set())
    caplog.clear()
    live.mirror.__exit__()
    wait_for(lambda: not any(thread.is_alive() for thread in threads), lambda: threads)
    assert not caplog.records


def test_orbits_of_another_day_than_their_name_are_named_and_not_used(live, caplog):
    caplog.set_level(logging.INFO)
    name = "BRDC/2024/010/BRDC00IGS_R_20240100000_01D_MN.rnx.gz"
    live.mirror.put(f"{BKG}/{name}", f"cases/wrong-day/mirror/{BKG}/{name}")
    with live.at(2024, 1, 10, 12):
        live.until(lambda: {"orbits", "Klobuchar coefficients"} <= live.problems().keys())
    assert f"{name}: it holds 2024-02-04" in caplog.text and live.run.estimator.spp.klobuchar is None
