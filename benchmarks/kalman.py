"""A Kalman update of the largest size that the filter takes: ours and filterpy's, in CPU time on a thread.

Both start from the same prior and the same design, and end with the new state and its covariance.
"""

import time
from pathlib import Path

import numpy as np
from filterpy.kalman import update
from threadpoolctl import threadpool_limits

from streamion.filter import kalman
from streamion.filter.constants import CONSTANTS

STATES, RAYS = 1600, CONSTANTS.most_changes
ROUNDS = 7


def run(data: Path) -> dict[str, float]:
    chance = np.random.default_rng(0)
    design = chance.normal(size=(RAYS, STATES)).astype(np.float32) / 10
    prior = kalman.Gaussian.independent(np.zeros(STATES), chance.uniform(0.1, 1, STATES))
    residual, variance = chance.normal(size=RAYS), np.ones(RAYS)
    with threadpool_limits(1):
        started_s = time.process_time()
        theirs, _ = update(prior.mean, prior.covariance.astype(float), residual, np.diag(variance), design)
        filterpy_s, spent_s = time.process_time() - started_s, []
        for _ in range(ROUNDS):
            started_s = time.process_time()
            ours = kalman.observe(prior, design, residual, variance)
            spent_s.append(time.process_time() - started_s)
    ours_s = float(np.median(spent_s))
    return {
        "ours_s": ours_s,
        "filterpy_s": filterpy_s,
        "times_filterpy": filterpy_s / ours_s,
        "largest_difference": float(np.abs(ours.mean - theirs).max()),
    }
