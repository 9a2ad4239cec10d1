"""VTEC on the global grid as a linear function of the filter's field states, and their dynamics.

VTEC = rescaled IRI + amplitude * harmonics. The rescaled IRI is a weighted sum of a few shapes. The
harmonics are the sum of parts that differ in how long they last and in whether they follow the Sun.
The *weights* of the shapes and of the summed harmonics are thus fewer than the *states*.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from streamion.gnss.arrays import Floats
from streamion.gnss.geodesy import subsolar_point, unit_vector
from streamion.gnss.harmonics import MAX_DEGREE, basis, terms
from streamion.gnss.maps import IONEX_GRID, sun_turn_rad
from streamion.gnss.time import DAY_MS, HOUR_MS
from streamion.model.background import HIGH_SFU, LOW_SFU, Background
from streamion.model.kalman import Sparse


@dataclass(frozen=True)
class Part:
    """Harmonics that decay to zero. A coefficient's sigma falls as (n + 1) ** -slope."""

    degree: int
    sigma_tecu: float
    slope: float
    lasts_h: float
    follows_sun: bool
    east_west: float = 0.0


PARTS = (
    Part(degree=8, sigma_tecu=1.5, slope=1.5, lasts_h=72.0, follows_sun=True),
    Part(degree=15, sigma_tecu=1.5, slope=1.0, lasts_h=3.0, follows_sun=False),
)
"""The last part is the weather, whose noise follows the activity."""

SHAPE_MEAN = np.array([0.95, 0.3, 0.25, 0.28, 0, 0.22, 0.08])
SHAPE_SIGMA = np.array([0.2, 0.2, 0.15, 0.1, 0.15, 0.06, 0.08])
SHAPES_LAST_H = 240.0
SOLAR_SIGMA_SFU = 60.0
SOLAR_LASTS_H = 2000.0
SHAPES = 1 + len(SHAPE_MEAN)
POWER = 0.5
FLOOR = 3.0
EQUATOR = 0.0
LEVEL_POWER = 1.0
SMOOTH = (5.0, 10.0)

_LAT_RAD, _LON_RAD = (angle.ravel() for angle in IONEX_GRID.nodes_rad)
_AREA = IONEX_GRID.area_weights.ravel()
_DIPOLE_POLE = unit_vector(np.radians(80.6), np.radians(-72.7))  # IGRF-13, 2020


@dataclass(frozen=True, slots=True)
class Frame:
    """The model at one time. Nodes are those of `IONEX_GRID`, flattened."""

    base_tecu: Floats
    shapes_tecu: Floats
    amplitude: Floats
    harmonics: Floats
    weights_of_states: Sparse

    def background_tecu(self, weights: Floats) -> Floats:
        return self.base_tecu + weights[:SHAPES] @ self.shapes_tecu

    def vtec_tecu(self, weights: Floats) -> Floats:
        return self.background_tecu(weights) + self.amplitude * (self.harmonics @ weights[SHAPES:])

    def design(self, reader: Sparse) -> Floats:
        """How the weights enter `reader @ vtec_tecu`: a row for each of the reader's."""
        scaled = sparse.csr_array(
            (reader.data * self.amplitude[reader.indices], reader.indices, reader.indptr), reader.shape
        )
        return np.hstack([reader @ self.shapes_tecu.T, scaled @ self.harmonics])


class Field:
    def __init__(self, background: Background, year: int) -> None:
        self._background = background
        dip_rad = background.inclination_rad(year).ravel()
        modip_rad = np.arctan(dip_rad / np.sqrt(np.cos(_LAT_RAD)))
        self._dip_lat_rad = np.arctan(np.tan(dip_rad) / 2)
        self.harmonics = np.ascontiguousarray(basis(modip_rad, _LON_RAD).T)
        self._nodes = unit_vector(_LAT_RAD, _LON_RAD)
        self._plasmasphere = (1 - (self._nodes @ _DIPOLE_POLE) ** 2) ** 3
        self._crests = np.exp(-(((np.abs(self._dip_lat_rad) - 0.26) / 0.14) ** 2))
        self._tropics = 1 + EQUATOR * np.exp(-((self._dip_lat_rad / 0.45) ** 2))
        self._blur_lat = _blur(IONEX_GRID.lat_deg, SMOOTH[0])
        self._blur_lon = _blur(IONEX_GRID.lon_deg, SMOOTH[1])
        spectra = [_spectrum(part) for part in PARTS]
        self.variance = np.concatenate([[SOLAR_SIGMA_SFU**2], SHAPE_SIGMA**2, *spectra])
        lasts_h = [SOLAR_LASTS_H] + [SHAPES_LAST_H] * (SHAPES - 1)
        self.lasts_ms = HOUR_MS * np.concatenate(
            [lasts_h, *(np.full(len(s), p.lasts_h) for s, p in zip(spectra, PARTS, strict=True))]
        )
        self.size = len(self.variance)
        self.weather = slice(self.size - len(spectra[-1]), self.size)

    def frame(self, time_ms: int, f107_sfu: float) -> Frame:
        """`f107_sfu` sets the size of the shapes and of the harmonics, and not the map's level."""
        low, high = self._shapes_tecu(time_ms)
        change = (high - low) / (HIGH_SFU - LOW_SFU)
        shapes = low + change * (f107_sfu - LOW_SFU)
        per_sfu = SHAPE_MEAN @ change
        base = SHAPE_MEAN @ low - LOW_SFU * per_sfu
        iri, mean = shapes[0], shapes[1, 0]
        shapes = np.vstack([per_sfu, shapes])
        amplitude = (
            self._tropics
            * np.maximum((iri + FLOOR) / (mean + FLOOR), 0.1) ** POWER
            * ((mean + FLOOR) / (6 + FLOOR)) ** LEVEL_POWER
        )
        return Frame(base, shapes, amplitude, self.harmonics, _weights_of_states(time_ms))

    def _shapes_tecu(self, time_ms: int) -> Floats:
        """By solar level, shape and node."""
        sun_lat_rad, sun_lon_rad = subsolar_point(time_ms)
        hour_angle_rad = np.radians(IONEX_GRID.lon_deg) - sun_lon_rad
        iri = self._blur_lat @ self._background.levels_tecu(time_ms) @ self._blur_lon.T
        daylight = np.maximum(self._nodes @ unit_vector(sun_lat_rad, sun_lon_rad + 0.5) + 0.4, 0)
        fixed = np.stack(
            [np.ones_like(daylight), self._plasmasphere, self._crests * daylight, self._nodes[:, 2]]
        )
        daily = np.stack([np.sin(hour_angle_rad), np.cos(hour_angle_rad)])[:, None]
        flat = iri.reshape(2, 1, -1)
        if self._background.name == "none":
            flat = flat + np.array([6.0, 22.0])[:, None, None]
        return np.concatenate(
            [flat, (flat @ _AREA)[..., None] * fixed, (iri[:, None] * daily).reshape(2, 2, -1)], axis=1
        )


def _blur(nodes_deg: Floats, sigma_deg: float) -> Floats:
    """Gaussian smoothing along one axis of the grid, as a matrix."""
    kernel = np.exp(-0.5 * (((nodes_deg[:, None] - nodes_deg + 180) % 360 - 180) / sigma_deg) ** 2)
    kernel[:, nodes_deg == 180] = 0
    return np.asarray(kernel / kernel.sum(axis=1, keepdims=True))


def _spectrum(part: Part) -> Floats:
    n, m = terms(part.degree)
    variance = (n + 1.0) ** (-2 * part.slope) * np.exp(-part.east_west * np.abs(m))
    return np.asarray(variance * part.sigma_tecu**2 / variance.sum())


def _weights_of_states(time_ms: int) -> Sparse:
    """Adds the parts up, after turning those that follow the Sun into the Earth's frame."""
    rows, columns, values = [np.arange(SHAPES)], [np.arange(SHAPES)], [np.ones(SHAPES)]
    first = SHAPES
    for part in PARTS:
        _, m = terms(part.degree)
        term = np.arange(len(m))
        angle_rad = m * sun_turn_rad(time_ms % DAY_MS) * part.follows_sun
        rows += [SHAPES + term, SHAPES + term - 2 * m]
        columns += [first + term] * 2
        values += [np.cos(angle_rad), -np.sin(angle_rad)]
        first += len(m)
    entries = np.concatenate(values), (np.concatenate(rows), np.concatenate(columns))
    mapping = sparse.csr_array(entries, shape=(SHAPES + (MAX_DEGREE + 1) ** 2, first))
    mapping.eliminate_zeros()
    return mapping
