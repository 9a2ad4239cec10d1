"""The least area that an event on the map must cover."""

import numpy as np
from scipy import ndimage

from streamion.alerts.rules import NEARLY_MODERATE, QUIET, SEVERE
from streamion.base.arrays import Bools, Floats, Ints
from streamion.gnss.geodesy import EARTH_RADIUS_KM
from streamion.gnss.maps import IONEX_GRID

EARTH_KM2 = 4 * np.pi * EARTH_RADIUS_KM**2
CELL_KM2: Floats = IONEX_GRID.area_weights * EARTH_KM2
_LEAST_PATCH_SHARE = 0.2  # of the least area


def wide_enough(level: Ints, cell_km2: Floats, least_km2: float) -> Ints:
    """The cells' levels, held down to the highest that covers the least area. Small patches are quiet.

    `cell_km2` is the area of each cell that counts, and zero elsewhere.
    """
    level = np.where(cell_km2 > 0, level, QUIET)
    if not level.any() or cell_km2[level > QUIET].sum() < least_km2:
        return np.zeros_like(level)
    patch = _patches(level > QUIET)
    level[np.bincount(patch.ravel(), cell_km2.ravel())[patch] < _LEAST_PATCH_SHARE * least_km2] = QUIET
    steps = range(NEARLY_MODERATE, SEVERE + 1)
    return np.minimum(level, sum(bool(cell_km2[level >= step].sum() >= least_km2) for step in steps))


def area_of_cells_km2(points: Floats) -> float:
    """The area of the cells around those unit vectors, to a thousand km²."""
    return round(float(CELL_KM2.max() * np.hypot(points[:, 0], points[:, 1]).sum()), -3)


def _patches(raised: Bools) -> Ints:
    """A number for each patch of touching cells, across the date line too."""
    patch: Ints = ndimage.label(raised, np.ones((3, 3)))[0]
    for row in np.flatnonzero(raised[:, 0] & raised[:, -2]):
        patch[patch == patch[row, -2]] = patch[row, 0]
    return patch
