"""The one-shell map's harmonics to degree 15, for `c` and `s` and for SSR.

A sharp crest makes so low a degree ring far from it. So the fit is weighted towards the places where the map
is best known, which is where its users are.
"""

from functools import cache, lru_cache

import numpy as np

from streamion.base.arrays import Floats
from streamion.filter.climate import AREA
from streamion.filter.constants import CONSTANTS
from streamion.filter.estimate import Estimate
from streamion.gnss.harmonics import MAX_DEGREE, Coefficients, basis, sums_with_basis, terms
from streamion.gnss.maps import IONEX_GRID


def one_shell_coefficients(estimate: Estimate) -> Coefficients:
    """`estimate` is the filter's or the smoother's."""
    assert estimate.local_sigma_tecu is not None
    world, (n, m) = estimate.map, terms(MAX_DEGREE)
    weight, inverse = _weights_and_inverse(estimate.local_sigma_tecu.tobytes())
    by_order = sums_with_basis(IONEX_GRID, weight.reshape(IONEX_GRID.shape) * world.vtec_tecu, MAX_DEGREE)
    places = np.abs(m), (m < 0).astype(int), n
    by_order[places] = inverse @ by_order[places]
    return Coefficients.of_earth_fixed(world.time_ms, by_order).with_misfit(IONEX_GRID, world.vtec_tecu)


@lru_cache(maxsize=1)
def _weights_and_inverse(local_sigma_bytes: bytes) -> tuple[Floats, Floats]:
    """Each node's weight, and the inverse of the fit's normal matrix."""
    weight = (AREA * np.frombuffer(local_sigma_bytes) ** -CONSTANTS.fit_weight_power).astype(np.float32)
    scaled = _terms_at_nodes() * np.sqrt(weight)
    return weight, np.linalg.inv((scaled @ scaled.T).astype(float))


@cache
def _terms_at_nodes() -> Floats:
    return basis(*IONEX_GRID.nodes_rad).astype(np.float32)
