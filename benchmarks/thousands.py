"""The estimator's epoch, products included, when shards do the station side.

The memory includes the simulation and the station side, which run in the same process.
"""

from pathlib import Path

from benchmarks.epoch import measure_epochs


def run(data: Path) -> dict[str, float]:
    return measure_epochs(2000, 10, with_station_side=False) | measure_epochs(
        5000, 10, with_station_side=False
    )
