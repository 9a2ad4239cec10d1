"""The background: seven global shapes, made from IRI, whose weighted sum is the rescaled IRI."""

from functools import cache

import numpy as np

from streamion.base.arrays import Floats
from streamion.gnss.geodesy import subsolar_point, unit_vector
from streamion.gnss.maps import IONEX_GRID
from streamion.gnss.time import gps_calendar
from streamion.iri.background import HIGH_SFU, LOW_SFU, Background

DIPOLE_POLE = unit_vector(np.radians(80.6), np.radians(-72.7))  # IGRF-13, 2020
NODES = unit_vector(*IONEX_GRID.nodes_rad).reshape(-1, 3)
"""The nodes of `IONEX_GRID`, flattened, on which the filter holds every function of place."""
AREA = IONEX_GRID.area_weights.ravel()

_BLUR_LAT_DEG, _BLUR_LON_DEG = 5.0, 10.0
_CREST_RAD, _CREST_WIDTH_RAD = np.radians(15.0), np.radians(8.0)  # in dip latitude
_CREST_LAG_RAD = np.radians(30.0)  # two hours behind the Sun
_TROPICS_RAD = np.radians(26.0)
_LEVEL_FACTOR = np.array([0.8, 1.05])  # real TEC grows with F10.7 a little faster than IRI
_FLAT_TECU = np.array([6.0, 25.0])  # IRI's global mean at the two solar levels
_PLASMASPHERE = (1 - (NODES @ DIPOLE_POLE) ** 2) ** 3


class Climate:
    """IRI and the magnetic equator, at the nodes."""

    def __init__(self, background: Background) -> None:
        self._background = background
        self.is_flat = background.name == "none"
        self._year, self._dip_lat_rad = 0, np.arcsin(NODES @ DIPOLE_POLE)

    def iri_tecu(self, time_ms: int) -> tuple[Floats, Floats]:
        """IRI's VTEC as a straight line in F10.7: its value at zero, and its slope.

        It is blurred, because its detail is seldom in the right place.
        """
        if self.is_flat:
            low, high = np.repeat(_FLAT_TECU[:, None], len(NODES), axis=1)
        else:
            levels_tecu = blurred(self._background.levels_tecu(time_ms))
            low, high = levels_tecu.reshape(2, -1) * _LEVEL_FACTOR[:, None]
        per_sfu = (high - low) / (HIGH_SFU - LOW_SFU)
        return low - LOW_SFU * per_sfu, per_sfu

    def shapes(self, time_ms: int, iri_tecu: Floats) -> Floats:
        """The shapes, a row each. They are linear in `iri_tecu`."""
        mean_tecu = iri_tecu @ AREA
        if self.is_flat:
            return np.vstack([iri_tecu, iri_tecu, np.zeros((5, len(NODES)))])
        sun_lat_rad, sun_lon_rad = subsolar_point(time_ms)
        hour_angle_rad = IONEX_GRID.nodes_rad[1].ravel() - sun_lon_rad
        daylight = np.maximum(NODES @ unit_vector(sun_lat_rad, sun_lon_rad + _CREST_LAG_RAD) + 0.4, 0)
        crests = np.exp(-(((np.abs(self.dip_lat_rad(time_ms)) - _CREST_RAD) / _CREST_WIDTH_RAD) ** 2))
        return np.array(
            [
                iri_tecu,
                np.full(len(NODES), mean_tecu),
                mean_tecu * _PLASMASPHERE,  # which IRI lacks
                mean_tecu * crests * daylight,  # of the equatorial anomaly
                mean_tecu * NODES[:, 2],  # north against south
                iri_tecu * np.sin(hour_angle_rad),  # evening against morning
                iri_tecu * np.cos(hour_angle_rad),  # day against night
            ]
        )

    def tropics(self, time_ms: int) -> Floats:
        """One at the magnetic equator, falling to zero beyond the crests."""
        return np.asarray(np.exp(-((self.dip_lat_rad(time_ms) / _TROPICS_RAD) ** 2)))

    def dip_lat_rad(self, time_ms: int) -> Floats:
        """The dip latitude. Without a background it is the dipole's."""
        if not self.is_flat and (year := gps_calendar(time_ms).year) != self._year:
            inclination_rad = self._background.inclination_rad(year).ravel()
            self._year, self._dip_lat_rad = year, np.arctan(np.tan(inclination_rad) / 2)
        return np.asarray(self._dip_lat_rad)


def blurred(maps: Floats) -> Floats:
    """Maps on `IONEX_GRID`, smoothed over some degrees."""
    across_rows, across_columns = _blurs()
    return np.asarray(across_rows @ maps @ across_columns)


@cache
def _blurs() -> tuple[Floats, Floats]:
    return _blur(IONEX_GRID.lat_deg, _BLUR_LAT_DEG), _blur(IONEX_GRID.lon_deg, _BLUR_LON_DEG).T


def _blur(nodes_deg: Floats, sigma_deg: float) -> Floats:
    """Gaussian smoothing along one axis of the grid, as a matrix that counts the date line once."""
    apart = ((nodes_deg[:, None] - nodes_deg + 180) % 360 - 180) / sigma_deg
    kernel = np.exp(-0.5 * apart**2) * (np.abs(apart) < 5) * (nodes_deg != 180)
    return np.asarray(kernel / kernel.sum(axis=1, keepdims=True))
