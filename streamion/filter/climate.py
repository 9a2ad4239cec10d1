"""The background: seven global shapes, made from IRI, whose weighted sum is the rescaled IRI."""

from functools import cache

import numpy as np

from streamion.base.arrays import Floats
from streamion.filter.plasmasphere import DIPOLE_POLE
from streamion.gnss.geodesy import subsolar_point, unit_vector
from streamion.gnss.maps import IONEX_GRID
from streamion.gnss.time import gps_calendar
from streamion.iri.background import Background

# Each shape's usual weight and its spread. The weights are rounded from fits to published maps of
# eight days from 2011 to 2024, none of them a day of the reference run.
USUAL_WEIGHT, WEIGHT_SIGMA = np.array(
    [
        (0.95, 0.12),  # IRI, blurred: its detail is seldom in the right place
        (0.30, 0.12),  # a constant
        (0.25, 0.10),  # the plasmasphere, which IRI lacks
        (0.28, 0.06),  # the crests of the equatorial anomaly, by day
        (0.00, 0.10),  # north against south
        (0.22, 0.04),  # IRI, evening against morning
        (0.08, 0.05),  # IRI, day against night
    ]
).T

_BLUR_LAT_DEG, _BLUR_LON_DEG = 5.0, 10.0
_CREST_RAD, _CREST_WIDTH_RAD = np.radians(15.0), np.radians(8.0)  # in dip latitude
_CREST_LAG_RAD = np.radians(30.0)  # two hours behind the Sun
_TROPICS_RAD = np.radians(26.0)
_LEVEL_FACTOR = np.array([0.8, 1.05])  # real TEC grows with F10.7 a little faster than IRI
_FLAT_TECU = np.array([6.0, 25.0])  # IRI's global mean at the two solar levels

_NODES = unit_vector(*IONEX_GRID.nodes_rad).reshape(-1, 3)
_PLASMASPHERE = (1 - (_NODES @ DIPOLE_POLE) ** 2) ** 3
AREA = IONEX_GRID.area_weights.ravel()


class Climate:
    """Nodes are those of `IONEX_GRID`, flattened."""

    def __init__(self, background: Background) -> None:
        self._background = background
        self.is_flat = background.name == "none"
        self._year = 0
        self._crests = self._tropics = np.zeros(len(_NODES))
        self._dip_lat_rad = np.arcsin(_NODES @ DIPOLE_POLE)

    def iri_tecu(self, time_ms: int) -> Floats:
        """IRI's VTEC, blurred: a row for each of the background's two solar levels."""
        if self.is_flat:
            return np.repeat(_FLAT_TECU[:, None], len(_NODES), axis=1)
        across_rows, across_columns = _blurs()
        blurred = across_rows @ self._background.levels_tecu(time_ms) @ across_columns
        return np.asarray(blurred.reshape(2, -1) * _LEVEL_FACTOR[:, None])

    def shapes_tecu(self, time_ms: int, iri_tecu: Floats) -> Floats:
        """A row for each of `USUAL_WEIGHT`. They are linear in `iri_tecu`."""
        shapes = np.zeros((len(USUAL_WEIGHT), len(_NODES)))
        shapes[0], shapes[1] = iri_tecu, iri_tecu @ AREA
        if not self.is_flat:
            self._find_equator(time_ms)
            sun_lat_rad, sun_lon_rad = subsolar_point(time_ms)
            hour_angle_rad = np.radians(IONEX_GRID.lon_deg) - sun_lon_rad
            daylight = np.maximum(_NODES @ unit_vector(sun_lat_rad, sun_lon_rad + _CREST_LAG_RAD) + 0.4, 0)
            shapes[2:5] = _PLASMASPHERE, self._crests * daylight, _NODES[:, 2]
            shapes[2:5] *= shapes[1, 0]
            daily = np.stack([np.sin(hour_angle_rad), np.cos(hour_angle_rad)])[:, None]
            shapes[5:] = (iri_tecu.reshape(IONEX_GRID.shape) * daily).reshape(2, -1)
        return shapes

    def tropics(self, time_ms: int) -> Floats:
        """One at the magnetic equator, falling to zero beyond the crests."""
        if not self.is_flat:
            self._find_equator(time_ms)
        return self._tropics

    def dip_lat_rad(self, time_ms: int) -> Floats:
        """The dipole's, without a background."""
        if not self.is_flat:
            self._find_equator(time_ms)
        return np.asarray(self._dip_lat_rad)

    def _find_equator(self, time_ms: int) -> None:
        if (year := gps_calendar(time_ms).year) != self._year:
            dip_lat_rad = np.arctan(np.tan(self._background.inclination_rad(year).ravel()) / 2)
            self._year, self._dip_lat_rad = year, dip_lat_rad
            self._crests = np.exp(-(((np.abs(dip_lat_rad) - _CREST_RAD) / _CREST_WIDTH_RAD) ** 2))
            self._tropics = np.exp(-((dip_lat_rad / _TROPICS_RAD) ** 2))


@cache
def _blurs() -> tuple[Floats, Floats]:
    return _blur(IONEX_GRID.lat_deg, _BLUR_LAT_DEG), _blur(IONEX_GRID.lon_deg, _BLUR_LON_DEG).T


def _blur(nodes_deg: Floats, sigma_deg: float) -> Floats:
    """Gaussian smoothing along one axis of the grid, as a matrix that counts the date line once."""
    apart = ((nodes_deg[:, None] - nodes_deg + 180) % 360 - 180) / sigma_deg
    kernel = np.exp(-0.5 * apart**2) * (np.abs(apart) < 5) * (nodes_deg != 180)
    return np.asarray(kernel / kernel.sum(axis=1, keepdims=True))
