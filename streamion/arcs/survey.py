"""The position of a station that gives none, found from its own GPS code ranges."""

import math

import numpy as np

from streamion.gnss.epochs import Ranges
from streamion.gnss.geodesy import (
    Position,
    from_geodetic,
    is_on_earth,
    lat_lon_rad,
    local_axes,
    to_geodetic,
)
from streamion.gnss.time import SECOND_MS
from streamion.spp.positioning import MIN_SATELLITES, Models, solve

_APART_MS = 30 * SECOND_MS
_SAME_PLACE_M = 100.0


class Survey:
    """Two fixes, half a minute apart, must agree: a receiver that moves gets no position.

    Their mean is good to some tens of metres. Elevations and pierce points need no more.
    """

    def __init__(self) -> None:
        self._earlier_ms = 0
        self._earlier_m: Position | None = None

    def add(self, time_ms: int, ranges: Ranges) -> Position | None:
        """The position, once this epoch confirms it."""
        if abs(time_ms - self._earlier_ms) < _APART_MS or not (fix_m := first_fix(time_ms, ranges)):
            return None
        earlier_m, self._earlier_m, self._earlier_ms = self._earlier_m, fix_m, time_ms
        if earlier_m is None or math.dist(earlier_m, fix_m) > _SAME_PLACE_M:
            return None
        x_m, y_m, z_m = np.mean([earlier_m, fix_m], axis=0).tolist()
        return x_m, y_m, z_m


def first_fix(time_ms: int, ranges: Ranges) -> Position | None:
    """A position from one epoch. The search starts on the ground under the middle of the satellites."""
    if len(ranges) < MIN_SATELLITES:
        return None
    middle_m = np.mean([ranges.x_m, ranges.y_m, ranges.z_m], axis=1)
    start_m = from_geodetic(*lat_lon_rad(middle_m))
    found = solve(Models(time_ms, None, None), start_m[None], ranges, [len(ranges)])
    axes = local_axes(*to_geodetic(start_m)[:2])
    x_m, y_m, z_m = (start_m + found.error_m[0, 0] @ axes).tolist()
    return (x_m, y_m, z_m) if found.solved[0] and is_on_earth((x_m, y_m, z_m)) else None
