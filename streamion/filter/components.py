"""The components: sets of functions of place that are added to the background, each with its dynamics."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from streamion.base.arrays import Floats, Ints
from streamion.filter.climate import DIPOLE_POLE, NODES
from streamion.filter.constants import CONSTANTS, Band, Harmonics
from streamion.gnss.geodesy import lat_lon_rad
from streamion.gnss.harmonics import basis, terms

# The share that each shell has of a component.
F_LAYER = (0.5, 0.5, 0.0)
F_LAYER_HEIGHT = (1.0, -1.0, 0.0)
UPPER = (0.0, 0.0, 1.0)

_EAST = np.cross([0, 0, 1], DIPOLE_POLE) / np.hypot(*DIPOLE_POLE[:2])
_DIPOLE_AXES = np.column_stack([np.cross(_EAST, DIPOLE_POLE), _EAST, DIPOLE_POLE])
DIPOLE_LAT_RAD, _DIPOLE_LON_RAD = lat_lon_rad(NODES @ _DIPOLE_AXES)
_FREER_HEIGHT = (
    0.7  # without IRI, of the pattern's added sigma: no shape then sets the height by day and night
)
_DIP_REACHES_RAD = np.radians(40.0)


@dataclass(frozen=True, slots=True)
class Component:
    """A column of `values` for each function, and a row for each node. Order -m is the sine of order m."""

    shares: tuple[float, ...]
    turns_with_sun: bool
    values: Floats
    order: Ints
    variance: Floats
    lasts_h: Floats

    def turned(self, coefficients: Floats, turn_rad: float) -> Floats:
        """Coefficients as they stand on the Earth once the Sun has turned so far, along the last axis."""
        if not self.turns_with_sun:
            return coefficients
        angle_rad = (self.order * turn_rad).astype(np.float32)
        partners = coefficients[..., np.arange(len(self.order)) - 2 * self.order]
        return np.asarray(coefficients * np.cos(angle_rad) + partners * np.sin(angle_rad))


@lru_cache(maxsize=1)
def components(dip_lat_bytes: bytes, without_iri: bool) -> tuple[Component, ...]:
    """The weather, which comes first, then the pattern, the F layer's height, and the upper shell's three.

    Magnetic latitude is the dip latitude near the equator, and the dipole's towards the poles.
    """
    dip_lat_rad = np.frombuffer(dip_lat_bytes)
    share = np.exp(-((dip_lat_rad / _DIP_REACHES_RAD) ** 2))
    magnetic = share * dip_lat_rad + (1 - share) * DIPOLE_LAT_RAD, _DIPOLE_LON_RAD
    geographic = lat_lon_rad(NODES)
    pattern = _harmonics(CONSTANTS.pattern, *geographic)
    freer = _variance(CONSTANTS.pattern_without_iri)
    pattern[2][: len(freer)] += without_iri * freer
    height = _harmonics(CONSTANTS.height, *geographic)
    height[2] += without_iri * _FREER_HEIGHT**2 * freer[: len(height[2])]
    weather = zip(_harmonics(CONSTANTS.weather, *magnetic), _band(CONSTANTS.tropics, *magnetic), strict=True)
    listed = [
        (F_LAYER, False, list(map(np.concatenate, weather))),
        (F_LAYER, True, pattern),
        (F_LAYER_HEIGHT, True, height),
        (UPPER, True, _harmonics(CONSTANTS.upper_pattern, *magnetic)),
        (UPPER, False, _band(CONSTANTS.upper_zones, *magnetic)),
        (UPPER, False, _harmonics(CONSTANTS.upper_weather, *magnetic)),
    ]
    return tuple(
        Component(shares, turns, np.ascontiguousarray(rows.T, np.float32), order.astype(int), *dynamics)
        for shares, turns, (rows, order, *dynamics) in listed
    )


def _harmonics(process: Harmonics, lat_rad: Floats, lon_rad: Floats) -> list[Floats]:
    """The functions' values, orders, variances and time constants, with a row for each function."""
    n, m = terms(process.degree)
    lasts_h = process.lasts_h * (8 / (n + 1)) ** process.small_fade_faster
    return [basis(lat_rad, lon_rad, process.degree), m.astype(float), _variance(process), lasts_h]


def _variance(process: Harmonics) -> Floats:
    n, m = terms(process.degree)
    spectrum = (n + 1.0) ** (-2 * process.slope) * np.where((n + m) % 2, process.asymmetry**2, 1)
    return np.asarray(spectrum * process.sigma_tecu**2 / spectrum.sum())


def _band(process: Band, lat_rad: Floats, lon_rad: Floats) -> list[Floats]:
    """As `_harmonics`. Across the band, eigenvectors of a Gaussian covariance; along it, waves."""
    lat_deg = np.arange(-90.0, 91.0)
    inside = np.exp(-0.5 * (lat_deg / process.half_width_deg) ** 4)
    covariance = np.exp(-0.5 * ((lat_deg[:, None] - lat_deg) / process.correlation_deg) ** 2)
    values, vectors = np.linalg.eigh(covariance * np.outer(inside, inside))
    profiles = vectors[:, -process.profiles :] * np.sqrt(values[-process.profiles :])
    profiles *= np.sign(profiles[lat_deg > 0][2])  # an eigenvector's sign differs between machines
    across = np.array([np.interp(np.degrees(lat_rad), lat_deg, each) for each in profiles.T])
    m = np.arange(-process.order, process.order + 1.0)
    along = np.where(m[:, None] < 0, np.sin(-m[:, None] * lon_rad), np.cos(m[:, None] * lon_rad))
    variance = np.where(m, 1, 0.5) / (1 + (m / process.half_sigma_order) ** 2) ** 2
    variance *= process.sigma_tecu**2 / variance[m >= 0].sum()
    rows = (across[:, None] * along).reshape(-1, len(lat_rad))
    repeated = (np.tile(each, process.profiles) for each in (m, variance))
    return [rows, *repeated, np.full(len(rows), process.lasts_h)]
