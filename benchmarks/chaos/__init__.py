"""A simulated network with a storm, through `streamion run` twice: undisturbed, and under random faults.

`STREAMION_CHAOS_SEED` chooses the faults.
"""

import os
from pathlib import Path

from benchmarks.chaos.plan import Scenario
from benchmarks.chaos.scores import measure


def run(data: Path) -> dict[str, float]:
    return measure(Scenario(seed=int(os.environ.get("STREAMION_CHAOS_SEED", 1))))
