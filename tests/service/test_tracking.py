"""A replay's second process: the same epochs, and a clean end however either process ends."""

import json
import logging
import os
import signal
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

from streamion.config.model import Config
from streamion.gnss.time import MINUTE_MS
from streamion.service.replay import open_archive
from streamion.service.tracking import Start, track_beside, track_here
from streamion.simulate.demo import DEMO_START_MS
from streamion.simulate.simulation import Simulation
from tests.support.processes import Running, wait_for
from tests.support.recordings import write_recordings

pytestmark = pytest.mark.slow


def tracked(track, folder, *resumed):
    with open_archive(Config()) as archive:
        archive.read([folder])
        with closing(track(archive, Start(30_000, {}, *resumed))) as stretches:
            return list(stretches)


def plain(epoch):
    return [
        (repr(each), each.rays.to_records().tobytes(), each.ranges.to_records().tobytes())
        for each in epoch.stations
    ] + [epoch.time_ms, epoch.rays.to_records().tobytes(), epoch.ray_station.tolist()]


def test_both_processes_give_the_same_epochs_states_and_warnings(tmp_path, caplog):
    moved = Simulation({"SIM001": (6378137.0, 0, 0)}, DEMO_START_MS + 20 * MINUTE_MS)
    write_recordings(tmp_path / "first", Simulation(3, DEMO_START_MS), 12)
    write_recordings(tmp_path / "after_a_gap", moved, 4)
    with caplog.at_level(logging.WARNING):
        here, beside = (tracked(track, tmp_path) for track in (track_here, track_beside))
    assert [len(each.epochs) for each in beside] == [10, 10, 10, 10, 8]
    for one, other in zip(here, beside, strict=True):
        assert list(map(plain, one.epochs)) == list(map(plain, other.epochs))
        np.testing.assert_equal(one.station_side, other.station_side)
    first, second = caplog.messages
    assert first == second and "its arcs and biases start again" in first
    resumed = tracked(track_beside, tmp_path, beside[1].station_side, beside[1].epochs[-1].time_ms)
    assert plain(resumed[0].epochs[-1]) == plain(here[2].epochs[-1])


def tracker_of(replay):
    pid = replay.process.pid
    (child,) = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
    return int(child)


def has_ended(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2].startswith("Z")
    except (FileNotFoundError, ProcessLookupError):
        return True


@pytest.mark.skipif(os.cpu_count() < 2 or not Path("/proc").is_dir(), reason="needs two cores and Linux")
def test_whichever_process_is_ended_the_other_follows_and_the_replay_resumes(tmp_path):
    recordings = write_recordings(
        tmp_path / "in", Simulation(2, DEMO_START_MS, systems="G", interval_ms=5000), 75
    )
    out = tmp_path / "out"
    command = "replay", recordings, "--interval", 5, "--background", "none", "--out"

    def stored():
        return sum(path.read_bytes().count(b"\n") for path in out.glob("coefficients/*"))

    with Running(*command, out) as replay:
        replay.until(lambda: stored() >= 1)
        tracker = tracker_of(replay)
        replay.kill()
        wait_for(lambda: has_ended(tracker))
        assert "Traceback" not in replay.log
    with Running(*command, out) as replay:
        replay.until(lambda: stored() >= 3)
        os.kill(tracker_of(replay), signal.SIGKILL)
        assert replay.process.wait() == 1 and "the same command resumes" in replay.log
    before = stored()
    with Running(*command, out) as replay:
        replay.until(lambda: stored() > before)
        tracker = tracker_of(replay)
        replay.stop()
        assert has_ended(tracker) and "resuming after" in replay.log
    times = [
        json.loads(line)["time"]
        for path in out.glob("coefficients/*")
        for line in path.read_text().splitlines()
    ]
    assert times == sorted(set(times))
