"""Real spherical harmonics, and the Sun-fixed coefficients that SSR receivers evaluate."""

from dataclasses import dataclass
from functools import cache, lru_cache, partial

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
    """On a new last axis, the cosine and the sine of each multiple of the angle from 0 to `degree`."""
    turns = np.ones((*angle_rad.shape, degree + 1), complex)
    turns[..., 1:] = np.exp(1j * angle_rad)[..., None]
    return np.cumprod(turns, axis=-1).view(float)


@cache
def _legendre_as_waves(degree: int) -> Floats:
    """Each Legendre function is exactly a sum of the `_waves` of latitude. Indexed [m, n, wave].

    So a series is one small matrix between two sets of waves: far less work than its `basis`.
    """
    lat_rad = np.linspace(0, 2 * np.pi, 2 * degree + 2, endpoint=False)
    n, m = terms(degree)
    weights = np.zeros((degree + 1, degree + 1, 2 * degree + 2))
    weights[m[m >= 0], n[m >= 0]] = basis(lat_rad, 0.0, degree)[m >= 0] @ np.linalg.pinv(
        _waves(lat_rad, degree).T
    )
    return weights


def sun_fixed_lon_rad(lon_rad: Angles, time_ms: Ints | int) -> Floats:
    return np.asarray(lon_rad + 2 * np.pi * (time_ms % DAY_MS - _ZERO_LONGITUDE_MS) / DAY_MS)


@dataclass(frozen=True, slots=True)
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

    def series_at(self, time_ms: Ints | int, lat_rad: Angles, lon_rad: Angles) -> Floats:
        """The sum itself, which may dip below zero."""
        degree, shape = self.degree, np.broadcast(lat_rad, lon_rad).shape
        angles_rad = np.broadcast_arrays(lat_rad, sun_fixed_lon_rad(lon_rad, time_ms))
        in_lat, in_lon = _waves(np.array(angles_rad, float).reshape(2, -1), degree)
        by_order = np.array([self.c_tecu.T, self.s_tecu.T]).transpose(1, 0, 2) @ _legendre_as_waves(degree)
        along_lat = in_lat @ by_order.reshape(2 * degree + 2, -1).T
        return np.reshape(np.einsum("ij,ij->i", along_lat, in_lon), shape)

    def on_grid(self, grid: Grid) -> Floats:
        """`series_at` at its own time, on all the nodes of a grid."""
        in_lat, lon_rad = _legendre_on_rows(grid, self.degree), np.radians(grid.lon_deg)
        by_order = in_lat @ np.array([self.c_tecu, self.s_tecu]).T
        in_lon = _waves(sun_fixed_lon_rad(lon_rad, self.time_ms), self.degree)
        return np.asarray(by_order.transpose(1, 0, 2).reshape(grid.shape[0], -1) @ in_lon.T)

    def vtec_at(self, time_ms: Ints | int, lat_rad: Angles, lon_rad: Angles) -> Floats:
        return np.asarray(np.maximum(self.series_at(time_ms, lat_rad, lon_rad), 0))

    def slant_tec(self, rays: Sightlines) -> Floats:
        return rays.through(partial(self.vtec_at, rays.time_ms), self.shell)


@lru_cache(maxsize=64)
def _legendre_on_rows(grid: Grid, degree: int) -> Floats:
    """The Legendre functions at the grid's latitudes, indexed [m, row, n]."""
    (n, m), values = terms(degree), np.zeros((degree + 1, grid.shape[0], degree + 1))
    values[m[m >= 0], :, n[m >= 0]] = basis(np.radians(grid.lat_deg), 0.0, degree)[m >= 0]
    return values


@cache
def _fitters(grid: Grid, degree: int) -> tuple[Floats, Floats]:
    """`_legendre_on_rows`, and each order's pseudo-inverse of them, weighted by area."""
    designs, root_weight = _legendre_on_rows(grid, degree), np.sqrt(np.cos(np.radians(grid.lat_deg)))
    inverses = np.zeros((degree + 1, degree + 1, grid.shape[0]))
    for m in range(degree + 1):
        inverses[m, m:] = np.linalg.pinv(designs[m, :, m:] * root_weight[:, None]) * root_weight
    return designs, inverses


def fit_coefficients(
    grid: Grid, vtec_tecu: Floats, time_ms: int, degree: int = MAX_DEGREE, shell: Shell = CODE_SHELL
) -> Coefficients:
    """The area-weighted least-squares fit of a global map.

    Evenly spaced longitudes make the orders independent, so each is fitted to its Fourier term alone.
    """
    columns = grid.shape[1] - 1
    spectrum = np.fft.rfft(vtec_tecu[:, :columns].astype(float), axis=1, norm="forward")
    west_rad = float(sun_fixed_lon_rad(np.radians(grid.west_deg), time_ms))
    (designs, inverses), order = _fitters(grid, degree), np.arange(degree + 1)
    solved = inverses @ spectrum.T[order, :, None].view(float)  # real and imaginary parts side by side
    spectrum[:, order] -= (designs @ solved).view(complex)[..., 0].T
    combined = solved.view(complex)[..., 0].T * np.exp(-1j * order * west_rad) * np.where(order, 2, 1)
    misfit = np.fft.irfft(spectrum, columns, axis=1, norm="forward")
    rms_tecu = float(np.sqrt(np.sum(grid.area_weights[:, :columns] * misfit**2)))
    return Coefficients(time_ms, combined.real + 0.0, 0.0 - combined.imag, shell, rms_tecu)
