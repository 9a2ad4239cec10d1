"""One Kalman update of 800 states by 4000 rays: ours and filterpy's, in CPU time on one thread.

Both start from the same prior and the same design, and end with the new state and what the next
update needs: the covariance for filterpy, the information matrix for us.
"""

import time
from pathlib import Path

import numpy as np
from filterpy.kalman import update
from scipy import sparse
from threadpoolctl import threadpool_limits

from streamion.filter import kalman
from streamion.filter.design import Design
from streamion.filter.field import FieldModel
from streamion.filter.observations import observation_matrix
from streamion.iri.background import open_background

STATES, RAYS, SATELLITES = 800, 4000, 100
ROUNDS = 7


def run(data: Path) -> dict[str, float]:
    chance, field = np.random.default_rng(0), FieldModel(open_background("none"))
    basis, count = field.basis(0, 120.0), STATES - len(field.variance)
    places_rad = np.arcsin(chance.uniform(-1, 1, RAYS)), chance.uniform(-np.pi, np.pi, RAYS)
    design = Design(basis, observation_matrix(*places_rad, chance.uniform(1, 2.4, RAYS)))
    owners = chance.integers([0, SATELLITES], [SATELLITES, count], (RAYS, 2))
    biases = sparse.csr_array((np.ones(2 * RAYS), owners.ravel(), 2 * np.arange(RAYS + 1)), (RAYS, count))
    variance, residual = np.append(np.full(count, 100.0), field.variance), chance.normal(size=RAYS)

    def ours() -> np.ndarray:
        information = kalman.Information(np.diag(1 / variance), np.zeros(STATES))
        kalman.accumulate(information, kalman.observe(biases, design, residual), basis.coefficients_of_states)
        return kalman.solve(kalman.factorise(information.matrix), information.vector)

    whole_design = np.hstack([biases.toarray(), design.dense @ basis.coefficients_of_states])
    with threadpool_limits(1):
        started_s = time.process_time()
        theirs, _ = update(np.zeros(STATES), np.diag(variance), residual, np.eye(RAYS), whole_design)
        filterpy_s, spent_s = time.process_time() - started_s, []
        for _ in range(ROUNDS):
            started_s = time.process_time()
            state = ours()
            spent_s.append(time.process_time() - started_s)
    ours_s = float(np.median(spent_s))
    return {
        "ours_s": ours_s,
        "filterpy_s": filterpy_s,
        "times_filterpy": filterpy_s / ours_s,
        "largest_difference": float(np.abs(state - theirs).max()),
    }
