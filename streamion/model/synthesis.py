"""Spherical harmonics on the nodes of `IONEX_GRID`, flattened. Latitude and longitude separate."""

from functools import cache

import numpy as np
from scipy import sparse

from streamion.gnss.arrays import Floats
from streamion.gnss.harmonics import MAX_DEGREE, basis, terms
from streamion.gnss.maps import IONEX_GRID
from streamion.model.kalman import Sparse

TERMS = (MAX_DEGREE + 1) ** 2
_ROWS = IONEX_GRID.shape[0]


def synthesise(coefficients: Floats) -> Floats:
    """The sum at each node."""
    legendre, waves = _factors()
    return np.asarray((legendre @ coefficients).reshape(_ROWS, -1) @ waves).ravel()


def analyse(values: Floats) -> Floats:
    """The transpose of `synthesise`."""
    legendre, waves = _factors()
    return np.asarray((values.reshape(_ROWS, -1) @ waves.T).ravel() @ legendre)


def variance(covariance: Floats) -> Floats:
    """The variance of the sum at each node, from the coefficients' covariance."""
    legendre, waves = _factors()
    rows, by_order = _rows_and_orders()
    half = (legendre @ covariance).reshape(_ROWS, len(waves), TERMS)
    half *= rows[:, None]
    between_orders = (half.reshape(-1, TERMS) @ by_order).reshape(-1, len(waves))
    return np.asarray(np.sum((between_orders @ waves).reshape(_ROWS, *waves.shape) * waves, axis=1)).ravel()


@cache
def at_nodes() -> Floats:
    """A row for each node and a column for each term."""
    return np.ascontiguousarray(basis(*IONEX_GRID.nodes_rad).T)


@cache
def _rows_and_orders() -> tuple[Floats, Floats]:
    """Each term's Legendre function on each row of the grid, and its order as a row of the identity."""
    n, m = terms(MAX_DEGREE)
    rows = basis(np.radians(IONEX_GRID.lat_deg), 0.0)[n * n + n + np.abs(m)].T
    return np.ascontiguousarray(rows), np.eye(2 * MAX_DEGREE + 1)[m + MAX_DEGREE]


@cache
def _factors() -> tuple[Sparse, Floats]:
    """From coefficients to each row's Fourier terms, and from those to its columns."""
    rows, by_order = _rows_and_orders()
    order = np.arange(-MAX_DEGREE, MAX_DEGREE + 1)[:, None]
    angle_rad = np.abs(order) * np.radians(IONEX_GRID.lon_deg)
    legendre = sparse.csr_array((rows[:, None] * by_order.T).reshape(-1, TERMS))
    return legendre, np.where(order < 0, np.sin(angle_rad), np.cos(angle_rad))
