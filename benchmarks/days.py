"""A replay of one simulated day and of ten: 6 GPS stations, daily files, epochs of 2 minutes, no IRI."""

import tempfile
from pathlib import Path

from benchmarks.commands import measure_command
from streamion.gnss.time import DAY_MS
from streamion.simulate.demo import DEMO_START_MS
from streamion.simulate.simulation import Simulation
from tests.support.recordings import write_recordings


def run(data: Path) -> dict[str, float]:
    first_ms, results = DEMO_START_MS // DAY_MS * DAY_MS, {}
    with tempfile.TemporaryDirectory() as scratch:
        days = [
            write_recordings(
                Path(scratch, f"day{day}"),
                Simulation(6, first_ms + day * DAY_MS, systems="G", interval_ms=120_000),
                1440,
            )
            for day in range(10)
        ]
        for count in (1, 10):
            options = ("--interval", 120, "--background", "none", "--out", Path(scratch, f"out{count}"))
            measured = measure_command("replay", *days[:count], *options)
            results |= {f"{count}_{name}": measured[name] for name in ("wall_s", "peak_mb")}
    return results
