"""Spherical harmonics on the nodes of `IONEX_GRID`, flattened. Latitude and longitude separate."""

from functools import cache

import numpy as np
from scipy import sparse

from streamion.base.arrays import Floats
from streamion.filter.kalman import Sparse
from streamion.gnss.harmonics import MAX_DEGREE, basis, terms
from streamion.gnss.maps import IONEX_GRID

TERMS = (MAX_DEGREE + 1) ** 2
_ROWS, _COLUMNS = IONEX_GRID.shape


def synthesise(coefficients: Floats) -> Floats:
    """The sum at each node."""
    legendre, waves = _factors()
    return np.asarray((legendre @ coefficients).reshape(_ROWS, -1) @ waves).ravel()


def analyse(values: Floats) -> Floats:
    """The transpose of `synthesise`."""
    return np.asarray(_transposed_legendre() @ (values.reshape(_ROWS, -1) @ _factors()[1].T).ravel())


def analyse_pairs(between: Sparse, left: Floats, right: Floats) -> Floats:
    """`analyse` on both sides of a sparse matrix between nodes, weighted by `left` and `right` at them."""
    (rows, by_order), waves, entries = _rows_and_orders(), _factors()[1], between.tocoo()
    (row, column), (other_row, other_column) = (np.divmod(node, _COLUMNS) for node in entries.coords)
    pairs, pair = np.unique(row * _ROWS + other_row, return_inverse=True)
    values = entries.data * left[entries.row] * right[entries.col]
    blocks = sparse.coo_array(
        (values, (column * len(pairs) + pair, other_column)), shape=(_COLUMNS * len(pairs), _COLUMNS)
    )
    between_orders = waves @ (blocks.tocsr() @ waves.T).reshape(_COLUMNS, -1)
    first, second = rows.T[:, pairs // _ROWS].copy(), rows.T[:, pairs % _ROWS].copy()
    order = by_order.argmax(axis=1)
    result = np.empty((TERMS, TERMS))
    for wave, block in enumerate(between_orders.reshape(len(waves), len(pairs), len(waves))):
        result[order == wave] = first[order == wave] @ (block.T.copy()[order] * second).T
    return result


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
def _transposed_legendre() -> Sparse:
    return _factors()[0].T


@cache
def _factors() -> tuple[Sparse, Floats]:
    """From coefficients to each row's Fourier terms, and from those to its columns."""
    rows, by_order = _rows_and_orders()
    order = np.arange(-MAX_DEGREE, MAX_DEGREE + 1)[:, None]
    angle_rad = np.abs(order) * np.radians(IONEX_GRID.lon_deg)
    legendre = sparse.csr_array((rows[:, None] * by_order.T).reshape(-1, TERMS))
    return legendre, np.where(order < 0, np.sin(angle_rad), np.cos(angle_rad))
