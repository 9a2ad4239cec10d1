"""A simulated network with a storm, through `streamion run` twice: undisturbed, and under random faults.

Then a smaller one goes through a primary and its standby. `STREAMION_CHAOS_SEED` chooses the faults.
"""

import os
import shutil
import tempfile
from dataclasses import replace
from pathlib import Path

from benchmarks.chaos.plan import Scenario
from benchmarks.chaos.scores import measure
from benchmarks.chaos.takeovers import measure_takeovers


def run(data: Path) -> dict[str, float]:
    scenario = Scenario(seed=int(os.environ.get("STREAMION_CHAOS_SEED", 1)))
    mosquitto = shutil.which("mosquitto") or "/usr/sbin/mosquitto"
    with tempfile.TemporaryDirectory() as folder:
        takeovers = measure_takeovers(replace(scenario, stations=30), mosquitto, Path(folder))
    return measure(scenario) | takeovers
