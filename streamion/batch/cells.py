"""The harmonics on every cell of a latitude and longitude grid.

Each is a Legendre function of latitude times one of 31 waves in longitude. Summing the two apart
makes half a million cells cost as much as a thousand rays.
"""

import numpy as np

from streamion.base.arrays import Floats
from streamion.gnss.harmonics import MAX_DEGREE, basis, terms

_DEGREE, _ORDER = terms(MAX_DEGREE)
_WAVE = _ORDER + MAX_DEGREE
_WAVE_ORDERS = np.arange(-MAX_DEGREE, MAX_DEGREE + 1)[:, None]
_HAS_WAVE = _ORDER == _WAVE_ORDERS


class CellGrid:
    """A grid of cells. Values on it are indexed by latitude and then by longitude, which is Sun-fixed."""

    def __init__(self, lat_rad: Floats, lon_rad: Floats) -> None:
        self._legendre = basis(lat_rad, 0.0)[_DEGREE**2 + _DEGREE + np.abs(_ORDER)].T
        angle_rad = np.abs(_WAVE_ORDERS) * lon_rad
        self._waves = np.where(_WAVE_ORDERS < 0, np.sin(angle_rad), np.cos(angle_rad))
        self._wave_pairs = (self._waves[:, None] * self._waves).reshape(-1, len(lon_rad))

    def values(self, coefficients: Floats) -> Floats:
        return np.asarray((self._legendre * coefficients) @ _HAS_WAVE.T @ self._waves)

    def sigmas(self, covariance: Floats) -> Floats:
        legendre = self._legendre
        by_pair = [(legendre[:, rows] @ covariance[rows] * legendre) @ _HAS_WAVE.T for rows in _HAS_WAVE]
        return np.asarray(np.sqrt(np.maximum(np.hstack(by_pair) @ self._wave_pairs, 0)))

    def normals(self, weights: Floats, values: Floats) -> tuple[Floats, Floats]:
        """The normal matrix and vector of one observation on each cell."""
        legendre = self._legendre
        by_pair = (weights @ self._wave_pairs.T).reshape(len(legendre), len(self._waves), -1)
        matrix = np.empty((len(_WAVE), len(_WAVE)))
        for wave, rows in enumerate(_HAS_WAVE):
            matrix[rows] = legendre[:, rows].T @ (legendre * by_pair[:, wave, _WAVE])
        return matrix, np.sum(legendre * ((weights * values) @ self._waves.T)[:, _WAVE], axis=0)
