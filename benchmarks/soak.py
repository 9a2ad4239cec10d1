"""Thirty simulated days, in epochs of 150 s, with stations that come and go, files and daily checkpoints.

Of 24 GPS and Galileo stations, each is away for three days in twelve, so six are missing at any time.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np

from streamion.config.model import Config
from streamion.gnss.maps import IONEX_GRID
from streamion.gnss.time import DAY_MS, HOUR_MS
from streamion.outputs.mqtt.topics import ssr_frame
from streamion.service.run import Run
from streamion.simulate.demo import DEMO_START_MS
from streamion.simulate.sites import worldwide_sites
from streamion.store.products import FileSettings
from streamion.store.state import StateFolder
from tests.support.simulation import Outage, Simulation

DAYS = 30
_ROTATION_DAYS = 12


def run(data: Path) -> dict[str, float]:
    """Scores are compared a whole rotation apart, when the same stations are away."""
    start_ms, sites = DEMO_START_MS // DAY_MS * DAY_MS, worldwide_sites(24)
    outages = [
        Outage(name, start_ms + day * DAY_MS, start_ms + (day + 3) * DAY_MS)
        for place, name in enumerate(sites)
        for day in range(place % _ROTATION_DAYS - _ROTATION_DAYS, DAYS, _ROTATION_DAYS)
    ]
    simulation = Simulation(sites, start_ms, systems="GE", interval_ms=150_000, faults=outages)
    errors_tecu2, daily = [], []
    with tempfile.TemporaryDirectory() as out, StateFolder(Path(out)) as state:
        work = Run("run", Config(out=Path(out), interval_s=150, files=FileSettings(keep_days=3)), [], state)
        for epoch in simulation.network_epochs(DAYS * DAY_MS):
            solution = work.solve(epoch)
            work.files.add(solution, ssr_frame(solution))
            if epoch.time_ms % HOUR_MS == 0:
                truth_tecu = simulation.truth.vtec_tecu(epoch.time_ms, *IONEX_GRID.nodes_rad)
                errors_tecu2.append(
                    np.sum(IONEX_GRID.area_weights * (solution.map.vtec_tecu - truth_tecu) ** 2)
                )
            if (epoch.time_ms + simulation.interval_ms) % DAY_MS == 0:
                work.checkpoint()
                work.files.remove_old()
                daily.append(
                    (np.sqrt(np.mean(errors_tecu2[-24:])), _resident_mb(), _smallest_eigenvalue(work))
                )
                print(f"day {len(daily)}:", *(f"{value:.4g}" for value in daily[-1]), file=sys.stderr)
    rms_tecu, resident_mb, eigenvalue = np.array(daily).T
    return {
        "map_rms_days_3_to_6_tecu": rms_tecu[2:6].mean(),
        "map_rms_days_15_to_18_tecu": rms_tecu[14:18].mean(),
        "map_rms_days_27_to_30_tecu": rms_tecu[26:30].mean(),
        "day_5_mb": resident_mb[4],
        "day_30_mb": resident_mb[-1],
        "smallest_eigenvalue": eigenvalue.min(),
        "alerts": sum(work.tally.alerts_started.values()),
    }


def _smallest_eigenvalue(work: Run) -> float:
    """Of the information matrix, scaled to a unit diagonal. While it is positive, so is the covariance."""
    information = work.estimator.snapshot()["filter"]["belief"]["information"]
    scale = np.sqrt(np.diag(information))
    return float(np.linalg.eigvalsh(information / np.outer(scale, scale))[0])


def _resident_mb() -> float:
    return int(Path("/proc/self/statm").read_text().split()[1]) * 4096 / 1e6
