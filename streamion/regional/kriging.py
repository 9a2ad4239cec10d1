"""Simple kriging of scattered residuals on the sphere."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.linalg import cho_solve, cholesky, solve_triangular

from streamion.base.arrays import Floats
from streamion.gnss.geodesy import EARTH_RADIUS_KM

MAX_POINTS = 600
_LENGTH_KM = 200.0
_FINEST_BIN_KM = 45.0
_CHUNK = 512
_LEAST_VARIANCE = 1e-15
_LEAST_NOISE = 1e-4  # of the field's variance: far above the rounding of single precision


def correlation(points: Floats, others: Floats) -> Floats:
    """Matérn 3/2 in the chord between unit vectors, a row for each of `points`."""
    scaled = ((2 - 2 * points @ others.T) * (3 * (EARTH_RADIUS_KM / _LENGTH_KM) ** 2)).astype(np.float32)
    scaled = np.sqrt(np.maximum(scaled, 0))
    return np.asarray((1 + scaled) * np.exp(-np.minimum(scaled, 30)))


@dataclass(frozen=True, slots=True)
class Scatter:
    """Values with independent errors at unit vectors."""

    points: Floats
    value: Floats
    variance: Floats

    def binned(self) -> Self:
        """Weighted means in the smallest cubes that leave at most `MAX_POINTS`."""
        bin_km = _FINEST_BIN_KM
        while True:
            cube = np.floor((self.points + 1) * (EARTH_RADIUS_KM / bin_km)) @ [1, 1e3, 1e6]
            cubes, member = np.unique(cube, return_inverse=True)
            if len(cubes) <= MAX_POINTS:
                break
            bin_km *= 1.25
        columns = np.vstack([np.ones(len(member)), self.value, self.points.T])
        weight, value, *sums = (np.bincount(member, column / self.variance) for column in columns)
        points = np.column_stack(sums)
        return type(self)(points / np.linalg.norm(points, axis=1, keepdims=True), value / weight, 1 / weight)


class Kriging:
    """A field of zero mean and the given variance, conditioned on the scatter."""

    def __init__(self, scatter: Scatter, variance: float) -> None:
        among = correlation(scatter.points, scatter.points)
        self.points = scatter.points
        noise = np.maximum(scatter.variance / max(variance, _LEAST_VARIANCE), _LEAST_NOISE)
        self._factor = cholesky(among + np.diag(noise), lower=True, check_finite=False)
        self.weights = cho_solve((self._factor, True), scatter.value, check_finite=False).astype(np.float32)

    def explained(self, points: Floats) -> Floats:
        """The share of the field's variance that the scatter accounts for."""
        whitened = (
            solve_triangular(self._factor, correlation(chunk, self.points).T, lower=True, check_finite=False)
            for chunk in _chunks(points)
        )
        return np.asarray(
            np.concatenate([np.square(columns).sum(axis=0) for columns in whitened]).clip(max=1)
        )


def means(fields: Sequence[Kriging], points: Floats) -> Floats:
    """A row for each field. Their scatters lie at the same points, so they share the costly correlations."""
    weights = np.column_stack([field.weights for field in fields])
    return np.concatenate([correlation(chunk, fields[0].points) @ weights for chunk in _chunks(points)]).T


def _chunks(points: Floats) -> list[Floats]:
    return [points[start : start + _CHUNK] for start in range(0, len(points), _CHUNK)]
