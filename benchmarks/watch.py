"""`run --watch` on simulated hourly files: an hour of 300 stations, and memory over 10 days of 6."""

import re
import tempfile
import time
from pathlib import Path

from streamion.gnss.time import DAY_MS, HOUR_MS, iso_utc
from streamion.simulate.demo import DEMO_START_MS
from streamion.simulate.simulation import Simulation
from tests.support.processes import Running
from tests.support.recordings import recordings_in_parts, write_files

_FIRST_MS = DEMO_START_MS // DAY_MS * DAY_MS


def run(data: Path) -> dict[str, float]:
    hours = _follow(Simulation(300, _FIRST_MS), 2, 1)
    few = Simulation(6, _FIRST_MS, systems="G", interval_ms=120_000)
    days = _follow(few, 10, 24, "--background", "none")
    return {
        "300_hour_s": hours[-1][0],
        "300_peak_mb": hours[-1][1],
        "day_3_peak_mb": days[2][1],
        "day_10_peak_mb": days[-1][1],
        "memory_growth": days[-1][1] / days[2][1],
    }


def _follow(network: Simulation, deliveries: int, hours_each: int, *flags: str) -> list[tuple[float, float]]:
    """For each delivery: the seconds until its last epoch is out, and the peak memory in MB by then."""
    hours, measured = enumerate(recordings_in_parts(network, 60, deliveries * hours_each), 1), []
    with tempfile.TemporaryDirectory() as scratch:
        (folder := Path(scratch, "in")).mkdir()
        where = ("--watch", folder, "--out", Path(scratch, "out"), "--http", "127.0.0.1:0")
        flags += ("--wait", "30")  # some simulated stations are away for a whole hour
        with Running("run", *where, "--interval", network.interval_ms // 1000, *flags) as service:
            for hour, files in hours:
                write_files(folder / str(hour), files)
                if hour % hours_each == 0:
                    started_s, last = (
                        time.monotonic(),
                        iso_utc(_FIRST_MS + hour * HOUR_MS - network.interval_ms),
                    )
                    while service.json("/api/v1/status").get("time", "") < last:
                        time.sleep(0.5)
                    measured.append((time.monotonic() - started_s, _peak_mb(service.process.pid)))
            service.stop()
    return measured


def _peak_mb(pid: int) -> float:
    return int(re.findall(r"VmHWM:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())[0]) / 1000
