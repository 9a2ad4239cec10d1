"""A correction to slant TEC for the plasmasphere, which lies far above the thin shell.

Rays towards the equator cross more of the plasmasphere than the shell expects, and low rays near
the equator less. Uncorrected, this tilts the map around an isolated station and lowers its level.
"""

import numpy as np

from streamion.base.arrays import Floats
from streamion.gnss.geodesy import CODE_SHELL, EARTH_RADIUS_KM, unit_vector

DIPOLE_POLE = unit_vector(np.radians(80.6), np.radians(-72.7))  # IGRF-13, 2020

_RADIUS = 1 + 6000.0 / EARTH_RADIUS_KM  # one layer stands for it all; in Earth radii
_PLASMAPAUSE_L = 3.5
_CONTENT_TECU = 1.0  # under half of what real rays show: users of the map apply a thin shell too


def shell_error_tecu(station: Floats, pierce: Floats, slant: Floats) -> Floats:
    """The plasmasphere's slant TEC minus the thin shell's mapping of its VTEC. Places are unit vectors."""
    ray = pierce * (1 + CODE_SHELL.height_km / EARTH_RADIUS_KM) - station
    ray /= np.linalg.norm(ray, axis=1, keepdims=True)
    sin_elevation = np.sum(ray * station, axis=1)
    reach = np.sqrt(_RADIUS**2 - 1 + sin_elevation**2)
    crossing = (station + (reach - sin_elevation)[:, None] * ray) / _RADIUS
    return np.asarray(_CONTENT_TECU * (_filled(crossing) * _RADIUS / reach - _filled(pierce) * slant))


def _filled(place: Floats) -> Floats:
    """One where the layer above `place` is on field lines inside the plasmapause, zero outside."""
    inside = (_PLASMAPAUSE_L * (1 - (place @ DIPOLE_POLE) ** 2) / _RADIUS) ** 6
    return np.asarray(inside / (1 + inside))
