"""The forecast's terms, and their weights at each lead.

The weights are a least-squares fit to JPL's maps of 2000-11-21 to 12-17:
`python -m benchmarks.accuracy.forecast --fit` prints them.
"""

import numpy as np

from streamion.base.arrays import Floats
from streamion.forecast.results import LEADS_H
from streamion.forecast.usual import NIGHT_TECU, turned

FITTED_LEADS_H = (2, 4, 6, 12, 18, 24)


def _by_lead(at_zero: list[float], fitted: list[list[float]]) -> Floats:
    """The weights, interpolated to every lead: an array by term and lead."""
    columns = np.array([at_zero, *fitted]).T
    return np.array([np.interp(LEADS_H, [0, *FITTED_LEADS_H], column) for column in columns], np.float32)


# The four `departure_terms`; then the level now, the last day's level, yesterday's excess, and the detail.
WITH_HISTORY = _by_lead(
    [0.4, 0.3, 0.3, 0, 1, 0, 0, 0],
    [
        [0.36, 0.25, 0.26, 0.02, 0.92, 0.09, 0.09, -0.69],
        [0.22, 0.32, 0.11, 0.09, 0.82, 0.17, 0.19, -1.03],
        [0.1, 0.25, 0.08, 0.18, 0.77, 0.21, 0.25, -1.17],
        [-0.04, 0.01, 0.08, 0.31, 0.54, 0.42, 0.32, -1.18],
        [-0.06, -0.04, 0.13, 0.21, 0.39, 0.56, 0.34, -1.17],
        [0.0, 0.0, 0.0, 0.11, 0.46, 0.47, 0.39, -1.23],
    ],
)
WITH_IRI = _by_lead(
    [0.4, 0.3, 0.3, 0],
    [
        [0.12, 0.27, 0.53, 0.03],
        [0.0, 0.29, 0.46, 0.1],
        [-0.06, 0.18, 0.47, 0.15],
        [0.03, -0.12, 0.43, 0.15],
        [0.07, -0.07, 0.52, -0.02],
        [0.43, 0.03, 0.43, -0.22],
    ],
)


def departure_terms(vtec_tecu: Floats, usual_tecu: Floats, level: float = 1.0) -> list[Floats]:
    """The map's departure from the usual at that `level`, carried to each lead in four ways.

    It stays with the Earth, turns at half the Sun's pace, turns with the Sun, or spreads along its parallel.
    """
    share = np.nan_to_num((vtec_tecu - level * usual_tecu[0]) / (usual_tecu[0] + NIGHT_TECU))
    turning = (np.array([turned(share, pace * lead_h) for lead_h in LEADS_H.tolist()]) for pace in (0.5, 1))
    scale_tecu = usual_tecu + NIGHT_TECU
    return [scale_tecu * each for each in (share, *turning, share[:, :-1].mean(axis=1, keepdims=True))]


def weighted(usual_tecu: Floats, terms: list[Floats], weights: Floats) -> Floats:
    total_tecu = usual_tecu.copy()
    for term, by_lead in zip(terms, weights, strict=True):
        total_tecu += by_lead[:, None, None] * term
    return total_tecu
