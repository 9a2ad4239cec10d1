"""A replay's second process: the same files as from one, and a clean end however either process ends."""

import os
import signal
import sys
from contextlib import suppress
from pathlib import Path

import pytest

from streamion.gnss.time import MINUTE_MS
from streamion.simulate.demo import DEMO_START_MS
from streamion.simulate.simulation import Simulation
from tests.support import products
from tests.support.processes import COMMAND, Running, streamion, wait_for
from tests.support.recordings import write_recordings

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(sys.platform != "linux" or os.cpu_count() < 2, reason="needs Linux and two cores"),
]


@pytest.fixture(scope="module")
def replay(tmp_path_factory):
    """Two hours, with a gap after which one station has moved."""
    folder = tmp_path_factory.mktemp("in")
    first = Simulation(3, DEMO_START_MS, systems="G")
    later = Simulation(
        first.sites | {"SIM001": (6378137.0, 0, 0)}, DEMO_START_MS + 40 * MINUTE_MS, systems="G"
    )
    write_recordings(folder / "first", first, 30)
    write_recordings(folder / "later", later, 80)
    return "replay", folder, "--monitor", "SIM003", "--background", "none", "--out"


def children(running):
    pid = running.process.pid
    found = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
    with suppress(OSError):  # a library's short-lived helper has gone
        return [int(child) for child in found if b"replay" in Path(f"/proc/{child}/cmdline").read_bytes()]
    return []


def has_ended(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2].startswith("Z")
    except (FileNotFoundError, ProcessLookupError):
        return True


def test_whichever_process_is_ended_the_replay_resumes_to_the_files_of_one_core(replay, tmp_path):
    out, alone = tmp_path / "out", tmp_path / "alone"
    with Running(*replay, out) as killed:
        (child,) = killed.until(lambda: children(killed))
        killed.kill()
        wait_for(lambda: has_ended(child))
        assert "Traceback" not in killed.log
    with Running(*replay, out) as bereft:
        os.kill(*bereft.until(lambda: children(bereft)), signal.SIGKILL)
        assert bereft.process.wait() == 1
        assert "second process has ended" in bereft.log and "Traceback" not in bereft.log
    with Running(*replay, out) as stopped:
        stopped.until(lambda: list(out.glob("coefficients/*")) and children(stopped))
        (child,) = children(stopped)
        os.kill(child, signal.SIGTERM)  # as a service manager does, to both
        stopped.stop()
        assert has_ended(child) and "Stopped" in stopped.log
    assert "resuming after" in streamion(*replay, out)

    one_core = ["taskset", "--cpu-list", str(min(os.sched_getaffinity(0))), *COMMAND]
    with Running(*replay, alone, command=one_core) as single:
        single.until(lambda: list(alone.glob("coefficients/*")))
        assert not children(single) and single.process.wait() == 0
    mine, theirs = products.product_bytes(out), products.product_bytes(alone)
    assert [name for name in mine.keys() | theirs.keys() if mine.get(name) != theirs.get(name)] == []
