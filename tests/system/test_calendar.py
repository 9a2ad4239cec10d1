"""`streamion run` across a midnight that also ends a GPS week and a year, with and without a leap second.

Every expected time is worked out here, without the product's table of leap seconds.
"""

import json
import math
import re
from dataclasses import dataclass
from datetime import datetime, timedelta
from types import SimpleNamespace

import numpy as np
import pytest

import streamion
from streamion.client import Model
from streamion.formats.rtcm.encode import encode_msm7
from streamion.formats.rtcm.frames import frame
from streamion.gnss.ephemeris import GlonassEphemeris
from streamion.gnss.orbits import Orbits
from streamion.gnss.signals import satellite_id
from streamion.gnss.time import DAY_MS, HOUR_MS, MINUTE_MS, WEEK_MS, gps_ms
from streamion.simulate.receivers import PERFECT
from streamion.simulate.simulation import Simulation
from tests.support import products
from tests.support.msm_by_hand import msm4_payload
from tests.support.rtcm_streams import payloads_of
from tests.support.watched import greeting, links, relayed

pytestmark = pytest.mark.slow


@dataclass(frozen=True)
class NewYear:
    """Of a year that begins on a Sunday. GPS time is ahead of UTC by `before_s`, and then by `after_s`."""

    year: int
    before_s: int
    after_s: int
    config: str = ""

    @property
    def gps_midnight_ms(self):
        return gps_ms(datetime(self.year, 1, 1))

    def utc(self, time_ms):
        """An inserted second repeats 23:59:59."""
        since_s = (time_ms - self.gps_midnight_ms) // 1000
        since_s -= self.before_s if since_s < self.before_s else self.after_s
        return f"{datetime(self.year, 1, 1) + timedelta(seconds=since_s):%Y-%m-%dT%H:%M:%S}Z"

    def glonass_stamp(self, time_ms):
        """Moscow's weekday and time. An inserted second is 02:59:60, which counts the same as 03:00:00."""
        ahead_s = self.before_s if time_ms < self.gps_midnight_ms + 1000 * self.after_s else self.after_s
        weekday, of_day_ms = divmod((time_ms - 1000 * ahead_s + 3 * HOUR_MS) % WEEK_MS, DAY_MS)
        return weekday << 27 | of_day_ms


NEW_YEARS = {
    "no leap second": NewYear(2023, 18, 18),
    "a known leap second": NewYear(2017, 17, 18),
    "a leap second from the config": NewYear(2034, 18, 19, "leap_seconds = [2034-01-01]"),
}


def stream(new_year, times_ms):
    """One station with GPS, Galileo and BeiDou, and R01, which passes overhead at 23:45."""
    simulation = Simulation(1, times_ms[0], imperfections=PERFECT)
    up = np.divide(simulation.sites["SIM001"], np.linalg.norm(simulation.sites["SIM001"]))
    glonass = GlonassEphemeris(
        satellite_id("R01"), new_year.gps_midnight_ms - 15 * MINUTE_MS + 1000 * new_year.before_s, 1, True,
        tuple(25.5e6 * up), tuple(4e3 * np.cross([0, 0, 1], up)), (0, 0, 0), 0, 0,
    )  # fmt: skip
    (orbits := Orbits()).add(glonass)
    data = greeting(simulation.info("SIM001"), [*simulation.ephemerides(times_ms[0]), glonass])
    for time_ms in times_ms:
        if time_ms == new_year.gps_midnight_ms:
            data += greeting(simulation.info("SIM001"), simulation.ephemerides(time_ms))
        gps, *others = payloads_of(encode_msm7(simulation.observe(time_ms)["SIM001"]))
        range_m = math.dist(orbits.positions_m([glonass.satellite], time_ms)[0], simulation.sites["SIM001"])
        cells = {(1, 2): (range_m + 2, range_m - 2), (1, 8): (range_m + 3, range_m - 3)}
        russian = msm4_payload(1084, new_year.glonass_stamp(time_ms), cells, more=True)
        data += b"".join(map(frame, [gps, russian, *others]))
    return data


def cross(folder, new_year, from_s, to_s, interval_s=30, ready=lambda sight: True):
    times_ms = [new_year.gps_midnight_ms + 1000 * at_s for at_s in range(from_s, to_s + 1, interval_s)]
    options = "--interval", interval_s, "--background", "none"
    with (
        relayed(folder, ["SIM001"], times_ms[0], *options, config=new_year.config) as (service, relays),
        service.subscriber() as heard,
    ):
        relays["SIM001"].put(stream(new_year, times_ms))
        service.reached(times_ms[-1])
        service.until(lambda: heard.count("coefficients") >= len(times_ms))
        times, sight = list(map(new_year.utc, times_ms)), service.look_until(ready)
        service.until(lambda: any(row["time"] >= times[-1] for row in products.slant_tec(sight.out)))
        api = {
            route: service.json(f"/api/v1/{route}") for route in ("times", "stations/SIM001/arcs?hours=0.6")
        }
        service.stop()
    return SimpleNamespace(
        year=new_year.year, times_ms=times_ms, times=times, out=sight.out, sight=sight, heard=heard, api=api
    )


@pytest.fixture(scope="module", params=NEW_YEARS)
def run(request, tmp_path_factory):
    return cross(tmp_path_factory.mktemp("calendar"), NEW_YEARS[request.param], -16 * 60, 15 * 60)


def unbroken(run):
    """The satellites with one arc that has every epoch once."""
    return [
        satellite
        for satellite, rows in links(run.out, "SIM001").items()
        if [row["time"] for row in rows] == run.times and len({row["arc"] for row in rows}) == 1
    ]


def test_the_arcs_of_every_system_go_on(run):
    assert {satellite[0] for satellite in unbroken(run)} == set("GREC") and len(unbroken(run)) >= 18
    assert run.sight.stations["SIM001"]["slips"] == 0 and not run.sight.metric("discarded_total")
    assert not products.alerts(run.out) and not run.sight.warnings()


def test_every_epoch_is_published_with_its_utc_and_its_gps_time(run):
    said = run.heard.on("coefficients")
    assert [each["time"] for each in said] == run.times
    gps_times = [(each["gps_week"], 1000 * each["gps_seconds_of_week"]) for each in said]
    assert gps_times == [divmod(time_ms, WEEK_MS) for time_ms in run.times_ms]


def test_the_map_above_the_station_goes_on_converging(run):
    """The filter's full steps, at 23:55, 00:00 and 00:05 GPS, lessen its error. Between them it is still."""
    models = [Model.from_json(json.dumps(each)) for each in run.heard.on("coefficients")[21:44]]
    assert models[0].time.year < models[-1].time.year
    place = run.sight.stations["SIM001"]
    vtec_tecu = [model.vtec_tecu(model.time, place["lat_deg"], place["lon_deg"])[0] for model in models]
    truth, place_rad = Simulation(1, run.times_ms[0]).truth, np.radians([place["lat_deg"], place["lon_deg"]])
    errors_tecu = np.subtract(
        vtec_tecu, [truth.vtec_tecu(at_ms, *place_rad) for at_ms in run.times_ms[21:44]]
    )
    assert min(vtec_tecu) > 2 and (np.diff(np.abs(errors_tecu))[::10] < 0).all(), errors_tecu
    moves_tecu = np.abs(np.diff(vtec_tecu))
    assert moves_tecu[10] < moves_tecu[0] and np.delete(moves_tecu, np.s_[::10]).max() < 0.05


def test_each_day_gets_its_files_and_both_get_the_map_of_midnight(run):
    old, new = run.year - 1, run.year
    days = [f"{datetime(old, 12, 31):%Y%j}", f"{new}001"]
    assert [path.name[11:18] for path in sorted(run.out.glob("biases/*"))] == days
    assert [path.stem[7:] for path in sorted(run.out.glob("stec/*"))] == [f"{old}-12-31", f"{new}-01-01"]
    pattern = r"(?s)\n([ \d]+)EPOCH OF CURRENT MAP(.*?)\n +\d+ +END OF TEC MAP"
    texts = [(run.out / f"maps/STR0OPSRTS_{day}0000_01D_15M_GIM.INX").read_text() for day in days]
    maps = [found for text in texts for found in re.findall(pattern, text.partition("START OF RMS MAP")[0])]
    midnight = [new, 1, 1, 0, 0, 0]
    epochs = [list(map(int, epoch.split())) for epoch, _ in maps]
    assert epochs == [[old, 12, 31, 23, 45, 0], midnight, midnight, [new, 1, 1, 0, 15, 0]]
    assert maps[0][1] != maps[1][1] == maps[2][1]


def test_the_page_reaches_back_across_it(run):
    marks = [f"{run.year - 1}-12-31T23:45:00Z", f"{run.year}-01-01T00:00:00Z"]
    assert run.api["times"]["times"] == [*marks, run.times[-1]]
    assert run.api["stations/SIM001/arcs?hours=0.6"]["time"] == run.times


def test_a_reader_without_the_config_finds_the_maps_on_their_marks(run):
    marks = [f"{run.year - 1}-12-31T23:45:00", f"{run.year}-01-01T00:00:00", f"{run.year}-01-01T00:15:00"]
    assert np.datetime_as_string(streamion.open(run.out).maps().time, "s").tolist() == marks


def test_at_one_second_the_inserted_one_reads_as_a_second_23_59_59_and_breaks_no_arc(tmp_path):
    run = cross(tmp_path, NEW_YEARS["a known leap second"], 10, 24, interval_s=1)
    assert [each["time"] for each in run.heard.on("coefficients")] == run.times
    assert run.times.count("2016-12-31T23:59:59Z") == 2 and {name[0] for name in unbroken(run)} >= set("GEC")
    glonass = links(run.out, "SIM001")["R01"]
    assert len(glonass) >= len(run.times) - 1 and len({row["arc"] for row in glonass}) == 1


def test_a_leap_second_that_nobody_listed_costs_only_glonass_and_is_named(tmp_path):
    def named(sight):
        return any("check the leap seconds" in reason for reason in sight.streams["SIM001"]["discarded"])

    run = cross(tmp_path, NewYear(2034, 18, 19), -6 * 60, 3 * 60, ready=named)
    found = links(run.out, "SIM001")
    assert found["R01"][-1]["time"] == "2033-12-31T23:59:42Z"
    assert sum(len(rows) == len(run.times) for rows in found.values()) >= 18
    assert run.sight.metric("discarded_total", cause="leap_second") and run.sight.logged(
        "SIM001", "leap seconds"
    )
    assert run.sight.stations["SIM001"]["state"] == "used"
