"""Single-frequency positions by weighted least squares, for many stations and corrections at once.

Arrays are indexed by station, then by satellite, padded to the longest list. A station's
corrections share their satellites and weights, so its fixes differ by the correction alone.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import lru_cache

import numpy as np

from streamion.base.arrays import Bools, Floats, Ints
from streamion.gnss.delays import klobuchar_delay_m, troposphere_delay_m, troposphere_mapping
from streamion.gnss.ephemeris import Klobuchar
from streamion.gnss.epochs import Ranges
from streamion.gnss.geodesy import (
    EARTH_ROTATION_RAD_S,
    lat_lon_rad,
    local_axes,
    look_angles_along,
    to_geodetic,
)
from streamion.gnss.signals import SPEED_OF_LIGHT_M_S, delay_m_per_tecu
from streamion.gnss.slant import Sightlines, SlantModel
from streamion.spp.results import Correction

MIN_SATELLITES = 5  # with four, a wrong range leaves no trace
_MASK_RAD = np.radians(15)
_MAX_SIGMA_M = 30.0  # of position and clock together: about the GDOP of 30 at which RTKLIB gives up
_ORBIT_SIGMA_M = 0.8  # broadcast orbit and clock, and the C/A code's bias
_ZENITH_SIGMA_M = 0.3  # noise, multipath and atmosphere: they grow as 1 / sin(elevation)
_LINEAR_M = 100.0  # this near its starting point, one step of least squares is exact to a decimetre
_MAX_STEPS = 5
_BLUNDER_M = 300.0
_OUTLIER_SIGMAS = 5.0  # against the expected noise, and against the other ranges' scatter
_TIE_SIGMAS = 2.0
_GROSS_SIGMAS = 25.0  # more than any ionosphere leaves


@dataclass(frozen=True, slots=True)
class Models:
    """The ionosphere corrections on offer at one time."""

    time_ms: int
    klobuchar: Klobuchar | None
    map: SlantModel | None

    @property
    def names(self) -> list[Correction]:
        offered: dict[Correction, object] = {
            "none": True,
            "klobuchar": self.klobuchar,
            "map": self.map,
        }
        return [name for name, model in offered.items() if model is not None]


@dataclass(frozen=True, slots=True)
class Positions:
    """What `solve` found. Only the rows that are `solved` mean anything."""

    solved: Bools
    error_m: Floats
    """Station, correction, then east, north and up."""
    satellite: Ints
    used: Bools
    residual_m: Floats
    """Station, correction, satellite."""
    mean_delay_m: Floats
    """How much the last, and best, of the corrections took off each station's ranges."""


class _Places:
    """What follows from the stations' positions alone, with an axis for their satellites."""

    def __init__(self, station_bytes: bytes) -> None:
        station_m = np.frombuffer(station_bytes).reshape(-1, 1, 3)
        lat_rad, lon_rad, height_m = to_geodetic(station_m)
        self.geodetic_rad, self.geocentric_rad = (lat_rad, lon_rad), lat_lon_rad(station_m)
        self.axes = np.array([local_axes(*self.geodetic_rad), local_axes(*self.geocentric_rad)])
        self.zenith_delay_m = troposphere_delay_m(lat_rad, height_m, np.pi / 2)


_places = lru_cache(8)(_Places)


def solve(models: Models, known_m: Floats, ranges: Ranges, counts: Sequence[int]) -> Positions:
    """Each station's position minus its row of `known_m`, for each of `models.names`.

    `counts` says how many of the `ranges` each has. The known position is only where the iteration starts.
    """
    satellite, range_m, satellite_m = _padded(ranges, np.array(counts))
    start_m = known_m.astype(float)
    axes = _places(start_m.tobytes()).axes[0, :, 0]
    found = _step(models, start_m, satellite, range_m, satellite_m)
    for _ in range(_MAX_STEPS):
        far = np.abs(found.error_m[:, -1]).max(axis=1) > _LINEAR_M
        if not far.any():
            break
        start_m[far] += found.error_m[far, -1]
        again = _step(models, start_m[far], satellite[far], range_m[far], satellite_m[far])
        for column in fields(found):
            getattr(found, column.name)[far] = getattr(again, column.name)
    else:
        found.solved[far] = False
    found.error_m[:] = (found.error_m + (start_m - known_m)[:, None]) @ axes.mT
    return found


def _padded(rows: Ranges, counts: Ints) -> tuple[Ints, Floats, Floats]:
    """Satellites, ranges and positions by station.

    Padding and NaNs become satellites at the Earth's centre.
    """
    present = np.arange(max(counts.max(), MIN_SATELLITES)) < counts[:, None]
    satellite, values = np.zeros(present.shape, np.int16), np.zeros((*present.shape, 4))
    satellite[present] = rows.satellite
    values[present] = np.array([rows.range_m, rows.x_m, rows.y_m, rows.z_m]).T
    values[~(np.abs(values) < 1e10).all(axis=-1)] = 0
    return satellite, values[..., 0], values[..., 1:]


def _step(
    models: Models, start_m: Floats, satellite: Ints, range_m: Floats, satellite_m: Floats
) -> Positions:
    """One linear solution. Its `error_m` is still Earth-fixed, and counted from `start_m`."""
    station_m, places = start_m[:, None], _places(start_m.tobytes())
    sight_m = satellite_m - station_m
    distance_m = np.sqrt(np.vecdot(sight_m, sight_m))
    geodetic, geocentric = zip(*look_angles_along(sight_m, places.axes), strict=True)
    elevation_rad, azimuth_rad = geodetic
    visible = elevation_rad >= _MASK_RAD
    elevation_rad = np.maximum(elevation_rad, _MASK_RAD)

    delays_m: list[Floats] = [np.zeros_like(range_m)]
    if models.klobuchar is not None:
        angles = (*places.geodetic_rad, elevation_rad, azimuth_rad)
        delays_m.append(klobuchar_delay_m(models.klobuchar, models.time_ms, *angles))
    if models.map is not None:
        rays = Sightlines(models.time_ms, *places.geocentric_rad, *geocentric)
        delays_m.append(models.map.slant_tec(rays) * delay_m_per_tecu())
    delay_m = np.stack(delays_m, axis=1)

    swept_m2 = satellite_m[..., 0] * station_m[..., 1] - satellite_m[..., 1] * station_m[..., 0]
    rotation_m = EARTH_ROTATION_RAD_S / SPEED_OF_LIGHT_M_S * swept_m2
    excess_m = range_m - distance_m - rotation_m - places.zenith_delay_m * troposphere_mapping(elevation_rad)
    excess_m, used = _without_clock(excess_m, visible)

    design = np.concatenate([-sight_m / distance_m[..., None], np.ones_like(distance_m)[..., None]], axis=-1)
    sigma_m = np.hypot(_ORBIT_SIGMA_M, _ZENITH_SIGMA_M / np.sin(elevation_rad))
    solved, shift_m, residual_m = _fit_without_outliers(design, excess_m[:, None] - delay_m, sigma_m, used)
    mean_delay_m = np.sum(delays_m[-1] * used, axis=1) / np.maximum(used.sum(axis=1), 1)
    return Positions(solved, shift_m, satellite, used, residual_m, mean_delay_m)


def _without_clock(excess_m: Floats, visible: Bools) -> tuple[Floats, Bools]:
    """Each station's ranges less their median, and those that are no blunders.

    The limit grows with their scatter, which is large while the starting point is far off.
    """
    stations, middle = np.arange(len(visible)), visible.sum(axis=1) // 2
    ordered_m = np.sort(np.where(visible, excess_m, excess_m.max()), axis=1)
    excess_m = excess_m - ordered_m[stations, middle, None]
    apart_m = np.sort(np.where(visible, np.abs(excess_m), np.inf), axis=1)
    limit_m = np.maximum(_BLUNDER_M + 10 * apart_m[stations, middle], apart_m[:, MIN_SATELLITES - 1])
    return excess_m, visible & (np.abs(excess_m) <= limit_m[:, None])


def _fit_without_outliers(
    design: Floats, excess_m: Floats, sigma_m: Floats, used: Bools
) -> tuple[Bools, Floats, Floats]:
    """Which stations have a solution, their shifts and their residuals. Outliers are struck from `used`.

    They are sought, worst first, under the correction that fits best, so that the ionosphere is
    not taken for a fault. Where several ranges explain the misfit equally well, all of them go.
    """
    stations = np.arange(len(used))
    while True:
        count = used.sum(axis=1)
        weighted = design * (used / sigma_m)[..., None]
        covariance = np.linalg.inv(weighted.mT @ weighted + 1e-12 * np.eye(4))
        gain = weighted @ covariance
        shift_m = (excess_m / sigma_m[:, None]) @ gain
        residual_m = (excess_m - shift_m @ design.mT) * used[:, None]

        squares = (residual_m / sigma_m[:, None]) ** 2
        best = squares[stations, squares.sum(axis=2).argmin(axis=1)]
        redundancy = np.maximum(1 - np.sum(gain * weighted, axis=-1), 1e-6)
        drop = best / redundancy  # by how much the sum of squares would fall without each range
        worst = drop.max(axis=1)
        others = (best.sum(axis=1) - worst) / np.maximum(count - 5, 1)
        gross = worst > _GROSS_SIGMAS**2
        outlier = gross | (worst > _OUTLIER_SIGMAS**2 * np.maximum(others, 1))
        strike = outlier & (count > MIN_SATELLITES)
        if not strike.any():
            break
        used[strike] &= drop[strike] < worst[strike, None] * (1 - 1e-6) - _TIE_SIGMAS**2
    variance_m2 = np.abs(np.trace(covariance, axis1=1, axis2=2))
    determined = (count >= MIN_SATELLITES) & (variance_m2 < _MAX_SIGMA_M**2)
    return determined & ~gross, shift_m[..., :3] * determined[:, None, None], residual_m
