"""`calibrated_tec` on a simulated station's hour of each of three days, which lie weeks apart."""

import errno
import pickle

import numpy as np
import pytest

import streamion
from streamion.formats.bias_sinex import write_bias_sinex
from streamion.gnss.time import DAY_MS, gps_calendar, parse_utc
from streamion.simulate.receivers import PERFECT
from tests.support.recordings import write_recordings
from tests.support.simulation import BiasJump, Simulation

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:.*named alike but for a date")]

START_MS = parse_utc("2024-12-20T10:00")
DAYS = (0, 9, 23)  # in three GPS weeks and two years


def simulated(day):
    """The receiver's bias is 3 ns greater on each of the days than on the one before."""
    jumps = [BiasJump("SIM001", START_MS + each * DAY_MS, 3.0) for each in DAYS]
    start_ms = START_MS + day * DAY_MS
    return Simulation(1, start_ms, systems="G", interval_ms=300_000, imperfections=PERFECT, faults=jumps)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("weeks")
    for simulation in map(simulated, DAYS):
        date, day_ms = gps_calendar(simulation.start_ms).date(), simulation.start_ms // DAY_MS * DAY_MS
        day = write_recordings(folder / str(date), simulation, 60)
        (day / "SIM001.rtcm3").rename(day / f"SIM001_{date}.rtcm3")
        (day / "day.BIA").write_text(write_bias_sinex(simulation.true_biases(), day_ms, day_ms + DAY_MS))
    return folder


def test_each_day_takes_its_own_orbits_and_biases(folder):
    files = (f"{folder}/*/{name}" for name in ("SIM001*", "EPH*", "*.BIA"))
    tec = streamion.calibrated_tec(*files, interval_s=300)
    assert list(tec.attrs["biases"]["SIM001"].values()) == [{"file": len(tec)}]
    assert tec.time.dt.date.nunique() == 3 and (tec.groupby("arc").time.agg(np.ptp).dt.days == 0).all()
    simulation = simulated(0)
    for time, rows in tec.groupby("time"):
        time_ms = parse_utc(time.isoformat())
        true_tecu = simulation.truth.vtec_tecu(
            time_ms, *np.radians([rows.pierce_lat_deg, rows.pierce_lon_deg])
        )
        np.testing.assert_allclose(rows.vtec_tecu, true_tecu, atol=0.1)


def test_a_full_temporary_folder_is_named(folder, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(pickle, "dump", full)
    with pytest.raises(ValueError, match=r"No space left on device\. Set TMPDIR"):
        streamion.calibrated_tec(folder / "2024-12-20", folder / "2024-12-20", interval_s=300)
