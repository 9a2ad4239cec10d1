"""Real spherical harmonics, and the Sun-fixed coefficients that SSR receivers evaluate."""

from dataclasses import dataclass, replace
from functools import cache, cached_property, lru_cache, partial
from typing import Self

import numpy as np

from streamion.base.arrays import Floats, Ints
from streamion.gnss.geodesy import CODE_SHELL, Angles, Shell
from streamion.gnss.maps import Grid
from streamion.gnss.slant import Sightlines
from streamion.gnss.time import DAY_MS, HOUR_MS

MAX_DEGREE = 15
_ZERO_LONGITUDE_MS = 14 * HOUR_MS  # SSR puts Sun-fixed longitude zero at 14:00 local time


@cache
def terms(degree: int) -> tuple[Ints, Ints]:
    """Degree n and order m of each row of `basis`: row n*n + n + m, with m < 0 for the sines.

    A lower degree's rows are thus the first rows of a higher one's.
    """
    n = np.repeat(np.arange(degree + 1), 2 * np.arange(degree + 1) + 1)
    return n, np.arange(len(n)) - n * n - n


@cache
def _recursion(n: int) -> tuple[Floats, Floats, float]:
    m = np.arange(n)[:, None]
    first = np.sqrt((4 * n * n - 1) / (n * n - m * m))
    second = np.sqrt((2 * n + 1) * ((n - 1) ** 2 - m * m) / (abs(2 * n - 3) * (n * n - m * m)))
    return first, second[: n - 1], np.sqrt(3.0 if n == 1 else (2 * n + 1) / (2 * n))


def basis(lat_rad: Angles, lon_rad: Angles, degree: int = MAX_DEGREE) -> Floats:
    """A row for each term and a column for each point: 4-pi normalised, with no (-1)^m factor."""
    lat, lon = (np.ravel(angle).astype(float) for angle in np.broadcast_arrays(lat_rad, lon_rad))
    sin_lat, cos_lat = np.sin(lat), np.cos(lat)
    turns = np.cumprod(np.broadcast_to(np.exp(1j * lon), (degree, len(lon))), axis=0)
    cosines, sines = turns.real.copy(), turns.imag.copy()
    rows = np.empty(((degree + 1) ** 2, len(lat)))
    rows[0] = 1
    older, old = np.empty((0, len(lat))), np.ones((1, len(lat)))
    for n in range(1, degree + 1):
        first, second, sectoral = _recursion(n)
        legendre = np.empty((n + 1, len(lat)))
        np.multiply(first * sin_lat, old, out=legendre[:n])
        legendre[: n - 1] -= second * older
        legendre[n] = sectoral * cos_lat * old[n - 1]
        middle = n * n + n
        rows[middle] = legendre[0]
        np.multiply(legendre[1:], cosines[:n], out=rows[middle + 1 : middle + n + 1])
        np.multiply(legendre[1:], sines[:n], out=rows[middle - 1 : n * n - 1 : -1])
        older, old = old, legendre
    return rows


def _waves(angle_rad: Floats, degree: int) -> Floats:
    """The cosine and the sine of each multiple of the angles up to `degree`, indexed [multiple, 2, angle]."""
    waves, known = np.empty((degree + 2, 2, len(angle_rad))), 1
    waves[0], waves[1] = [[1], [0]], (np.cos(angle_rad), np.sin(angle_rad))
    while known < degree:  # f(a + b) = 2 f(a) cos(b) - f(a - b) holds for both, and doubles what is known
        more = min(known, degree - known)
        new = np.multiply(2 * waves[known], waves[1 : more + 1, :1], out=waves[known + 1 : known + more + 1])
        new -= waves[known - more : known][::-1]
        known += more
    return waves[:-1]


@cache
def _legendre_as_waves(degree: int) -> Floats:
    """The Legendre functions as sums of the `_waves` of colatitude, indexed [m, n, multiple].

    Even orders need only the cosines, and odd ones the sines. So a series is two small matrices between two
    sets of waves: far less work than its `basis`.
    """
    colatitude_rad = np.linspace(0, 2 * np.pi, 2 * degree + 2, endpoint=False)
    legendre = _legendre(np.pi / 2 - colatitude_rad, degree)
    inverses = np.linalg.pinv(_waves(colatitude_rad, degree).transpose(1, 0, 2))
    return np.asarray(legendre @ inverses[np.arange(degree + 1) % 2])


def _legendre(lat_rad: Floats, degree: int) -> Floats:
    """The Legendre functions, indexed [m, n, latitude]."""
    (n, m), values = terms(degree), np.zeros((degree + 1, degree + 1, len(lat_rad)))
    values[m[m >= 0], n[m >= 0]] = basis(lat_rad, 0.0, degree)[m >= 0]
    return values


@lru_cache(maxsize=64)
def _on_axes(grid: Grid, degree: int) -> tuple[Floats, Floats]:
    """The Legendre functions at a grid's rows, and the `_waves` of its columns as one matrix."""
    waves = _waves(np.radians(grid.lon_deg), degree)
    return _legendre(np.radians(grid.lat_deg), degree), waves.reshape(-1, grid.shape[1])


def sun_fixed_lon_rad(lon_rad: Angles, time_ms: Ints | int) -> Floats:
    return np.asarray(lon_rad + 2 * np.pi * (time_ms % DAY_MS - _ZERO_LONGITUDE_MS) / DAY_MS)


@dataclass(frozen=True)
class Coefficients:
    """VTEC in geocentric latitude and Sun-fixed longitude. `c_tecu` and `s_tecu` are indexed [n, m]."""

    time_ms: int
    c_tecu: Floats
    s_tecu: Floats
    shell: Shell = CODE_SHELL
    fit_rms_tecu: float = 0.0

    @property
    def degree(self) -> int:
        return len(self.c_tecu) - 1

    @classmethod
    def of_earth_fixed(cls, time_ms: int, by_order: Floats, shell: Shell = CODE_SHELL) -> Self:
        """From the coefficients of a series in geographic longitude, indexed [m, cosine or sine, n]."""
        turned = _to_sun_fixed(time_ms, len(by_order) - 1) @ by_order + 0.0
        return cls(time_ms, turned[:, 0].T, turned[:, 1].T, shell)

    def series_at(self, time_ms: Ints | int, lat_rad: Angles, lon_rad: Angles) -> Floats:
        """The sum itself, which may dip below zero."""
        lon_rad = sun_fixed_lon_rad(lon_rad, time_ms)
        angles_rad = np.empty((2, *np.broadcast(lat_rad, lon_rad).shape))
        angles_rad[0], angles_rad[1] = np.subtract(np.pi / 2, lat_rad, dtype=float), lon_rad
        waves, points = _waves(angles_rad.ravel(), self.degree), angles_rad.size // 2
        in_lat, in_lon = waves[..., :points], waves[..., points:]
        total = np.zeros(points)
        for parity, matrix in enumerate(self._between_waves):
            along_lat = matrix @ in_lat[:, parity]
            total += np.einsum(
                "ijk,ijk->k", along_lat.reshape(len(matrix) // 2, 2, points), in_lon[parity::2]
            )
        return total.reshape(angles_rad.shape[1:])

    def on_grid(self, grid: Grid) -> Floats:
        """`series_at` at its own time, on all the nodes of a grid."""
        legendre, waves = _on_axes(grid, self.degree)
        along_lat = _to_sun_fixed(self.time_ms, self.degree).mT @ self._by_order @ legendre
        return np.asarray(along_lat.reshape(len(waves), -1).T @ waves)

    def with_misfit(self, grid: Grid, vtec_tecu: Floats) -> Self:
        """The same series, with its RMS difference from a global map as `fit_rms_tecu`."""
        misfit_tecu = self.on_grid(grid) - vtec_tecu
        return replace(self, fit_rms_tecu=float(np.sqrt(np.vdot(grid.area_weights, misfit_tecu**2))))

    def vtec_at(self, time_ms: Ints | int, lat_rad: Angles, lon_rad: Angles) -> Floats:
        return np.asarray(np.maximum(self.series_at(time_ms, lat_rad, lon_rad), 0))

    def slant_tec(self, rays: Sightlines) -> Floats:
        return rays.through(partial(self.vtec_at, rays.time_ms), self.shell)

    @property
    def _by_order(self) -> Floats:
        return np.array([self.c_tecu.T, self.s_tecu.T]).swapaxes(0, 1)

    @cached_property
    def _between_waves(self) -> list[Floats]:
        """For the even and the odd orders, the matrix between the waves of longitude and of colatitude."""
        matrices = self._by_order @ _legendre_as_waves(self.degree)
        return [matrices[parity::2].reshape(-1, self.degree + 1) for parity in (0, 1)]


@lru_cache(maxsize=8)
def _to_sun_fixed(time_ms: int, degree: int) -> Floats:
    """For each order, the matrix that turns its cosine and sine coefficient to Sun-fixed longitude."""
    turns_rad = sun_fixed_lon_rad(0.0, time_ms) * np.arange(degree + 1)
    cos, sin = np.cos(turns_rad), np.sin(turns_rad)
    return np.column_stack([cos, -sin, sin, cos]).reshape(-1, 2, 2)


def sums_with_basis(grid: Grid, values: Floats, degree: int) -> Floats:
    """The sum over a grid's nodes of the values times each term, indexed [m, cosine or sine, n]."""
    legendre, waves = _on_axes(grid, degree)
    return np.asarray((waves @ values.T).reshape(degree + 1, 2, -1) @ legendre.mT)


@cache
def _fitters(grid: Grid, degree: int) -> tuple[Floats, Floats]:
    """The pseudo-inverses of `_on_axes`: weighted by area, and with the date line once."""
    (legendre, waves), root_weight = _on_axes(grid, degree), np.sqrt(np.cos(np.radians(grid.lat_deg)))
    of_rows = np.zeros((degree + 1, grid.shape[0], degree + 1))
    for m in range(degree + 1):
        of_rows[m, :, m:] = np.linalg.pinv(legendre[m, m:] * root_weight) * root_weight[:, None]
    return of_rows, np.linalg.pinv(waves[:, :-1].T) * waves.any(axis=1, keepdims=True)


def fit_series(grid: Grid, vtec_tecu: Floats, time_ms: int, degree: int, shell: Shell) -> Coefficients:
    """The area-weighted least-squares fit of a global map.

    Evenly spaced longitudes make the orders independent, so each is fitted to its Fourier term alone.
    """
    of_rows, of_columns = _fitters(grid, degree)
    spectrum = (of_columns @ vtec_tecu[:, :-1].T).reshape(degree + 1, 2, -1)
    return Coefficients.of_earth_fixed(time_ms, spectrum @ of_rows, shell)


def fit_coefficients(
    grid: Grid, vtec_tecu: Floats, time_ms: int, degree: int = MAX_DEGREE, shell: Shell = CODE_SHELL
) -> Coefficients:
    """`fit_series`, with its misfit."""
    return fit_series(grid, vtec_tecu, time_ms, degree, shell).with_misfit(grid, vtec_tecu)
