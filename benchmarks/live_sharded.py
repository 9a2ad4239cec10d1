"""One ingest shard on 500 NTRIP streams for six minutes, and its estimator."""

from pathlib import Path

from benchmarks.live import measure_live


def run(data: Path) -> dict[str, float]:
    return measure_live(stations=500, duration_s=360, interval_s=30, sharded=True)
