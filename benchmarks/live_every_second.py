"""`streamion run --interval 1` on 100 NTRIP streams for two minutes."""

from pathlib import Path

from benchmarks.live import measure_live


def run(data: Path) -> dict[str, float]:
    return measure_live(stations=100, duration_s=120, interval_s=1)
