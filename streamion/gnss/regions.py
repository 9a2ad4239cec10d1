"""Boxes of latitude and longitude that get their own indices, and their own map when configured."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from streamion.base.arrays import Bools, Floats
from streamion.base.errors import InputError
from streamion.gnss.maps import Grid

MAX_REGIONS = 32
AUTOMATIC_REGION = "network"
"""The name of the region that a dense network gets when none is configured."""
_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9_-]{0,39}")


def check_name(kind: str, name: str) -> None:
    """Raises unless a region's or a place's name is safe in a path and a topic."""
    if not _NAME.fullmatch(name):
        raise InputError(
            f"{kind} name {name!r} goes into file names and topics: use up to 40 letters (A to Z), digits, "
            "- and _, starting with a letter or digit"
        )


@dataclass(frozen=True)
class Region:
    """A named box, eastwards from `west_deg` to `east_deg`: 170 to -170 crosses the date line."""

    name: str
    south_deg: float
    north_deg: float
    west_deg: float
    east_deg: float

    def __post_init__(self) -> None:
        check_name("region", self.name)
        if not -90 <= self.south_deg < self.north_deg <= 90:
            raise InputError(
                f"region {self.name}: south_deg ({self.south_deg}) must be below north_deg "
                f"({self.north_deg}), and both from -90 to 90"
            )
        span_deg = self.east_deg - self.west_deg
        in_range = -180 <= self.west_deg <= 360 and -180 <= self.east_deg <= 360
        if not in_range or span_deg == 0 or not -360 < span_deg <= 360:
            raise InputError(
                f"region {self.name}: west_deg ({self.west_deg}) and east_deg ({self.east_deg}) must be two "
                "different longitudes from -180 to 360, at most one turn apart; -180 and 180 go right round"
            )

    @property
    def width_deg(self) -> float:
        return (self.east_deg - self.west_deg) % 360 or 360.0

    @property
    def share_of_globe(self) -> float:
        south, north = np.sin(np.radians([self.south_deg, self.north_deg]))
        return float(north - south) / 2 * self.width_deg / 360

    def contains(self, lat_deg: Floats, lon_deg: Floats, margin_deg: float = 0.0) -> Bools:
        inside = (lat_deg >= self.south_deg - margin_deg) & (lat_deg <= self.north_deg + margin_deg)
        if self.width_deg < 360:
            inside = inside & (
                (lon_deg - self.west_deg + margin_deg) % 360 <= self.width_deg + 2 * margin_deg
            )
        return np.asarray(inside)

    def area_weights(self, grid: Grid) -> Floats:
        """Each cell's share of the region, on a global grid. The outer rows reach the poles."""
        edges_deg = np.concatenate([[90.0], (grid.lat_deg[1:] + grid.lat_deg[:-1]) / 2, [-90.0]])
        rows = -np.diff(np.sin(np.radians(np.clip(edges_deg, self.south_deg, self.north_deg))))
        start_deg = (grid.lon_deg - grid.lon_step_deg / 2 - self.west_deg) % 360
        stop_deg = start_deg + grid.lon_step_deg
        columns = np.maximum(np.minimum(stop_deg, self.width_deg) - start_deg, 0)
        columns += np.clip(stop_deg - 360, 0, self.width_deg)
        columns[-1] = 0
        weights = np.outer(rows, columns)
        return np.asarray(weights / weights.sum())


WORLD_BANDS = (
    Region("world", -90, 90, -180, 180),
    Region("north-high", 60, 90, -180, 180),
    Region("north-mid", 30, 60, -180, 180),
    Region("equatorial", -30, 30, -180, 180),
    Region("south-mid", -60, -30, -180, 180),
    Region("south-high", -90, -60, -180, 180),
)


def check_regions(regions: Sequence[Region]) -> tuple[Region, ...]:
    """The configured regions, if their number and names can be used."""
    if len(regions) > MAX_REGIONS:
        raise InputError(f"{len(regions)} regions are configured; the limit is {MAX_REGIONS}")
    taken = {band.name: "a built-in band" for band in WORLD_BANDS}
    for region in regions:
        if owner := taken.get(region.name.lower()):
            raise InputError(f"region name {region.name!r} is taken by {owner}: choose another")
        taken[region.name.lower()] = "another region"
    return tuple(regions)
