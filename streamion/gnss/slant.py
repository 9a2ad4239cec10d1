"""Between vertical and slant TEC.

Every model of the ionosphere answers `slant_tec(rays)`, so no caller needs to know its shells.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np
from numpy.typing import ArrayLike

from streamion.base.arrays import Bools, Floats, Ints
from streamion.gnss.epochs import NetworkEpoch, Rays
from streamion.gnss.geodesy import (
    CODE_SHELL,
    Position,
    Shell,
    from_geodetic,
    lat_lon_rad,
    pierce_point,
    slant_factor,
    stacked,
)


@dataclass(frozen=True, slots=True)
class Sightlines:
    """The geometry of rays: when, from which geocentric latitude and longitude, and in which direction."""

    time_ms: Ints | int
    lat_rad: Floats
    lon_rad: Floats
    elevation_rad: Floats
    azimuth_rad: Floats
    known_pierce_rad: tuple[Floats, Floats] | None = None
    """On `CODE_SHELL`, if the station side has worked it out."""

    @classmethod
    def of(cls, time_ms: Ints | int, station_m: Floats | Position, rays: Rays) -> Self:
        """`station_m` is one position, or one for each ray."""
        pierce_rad = rays.pierce_lat_rad, rays.pierce_lon_rad
        return cls(time_ms, *lat_lon_rad(station_m), rays.elevation_rad, rays.azimuth_rad, pierce_rad)

    @classmethod
    def of_epoch(cls, epoch: NetworkEpoch, rows: Ints | Bools | slice = slice(None)) -> Self:
        rays, station = epoch.rays, epoch.ray_station[rows]
        lat_rad, lon_rad = (angle[station] for angle in lat_lon_rad(epoch.positions_m))
        pierce_rad = rays.pierce_lat_rad[rows], rays.pierce_lon_rad[rows]
        return cls(
            epoch.time_ms, lat_rad, lon_rad, rays.elevation_rad[rows], rays.azimuth_rad[rows], pierce_rad
        )

    @classmethod
    def from_degrees(
        cls,
        time_ms: Ints | int,
        lat_deg: ArrayLike,
        lon_deg: ArrayLike,
        elevation_deg: ArrayLike,
        azimuth_deg: ArrayLike,
    ) -> Self:
        """Rays as users give them, from places in WGS 84. Raises ValueError for an angle out of range."""
        lat_rad, _ = lat_lon_rad(from_geodetic(_radians("lat_deg", lat_deg, -90, 90), 0.0))
        lon_rad, azimuth_rad = _radians("lon_deg", lon_deg), _radians("azimuth_deg", azimuth_deg)
        return cls(time_ms, lat_rad, lon_rad, _radians("elevation_deg", elevation_deg, 0, 90), azimuth_rad)

    def take(self, rows: Ints) -> Self:
        columns = self.time_ms, self.lat_rad, self.lon_rad, self.elevation_rad, self.azimuth_rad
        time_ms, lat, lon, elevation, azimuth = (column[rows] for column in np.broadcast_arrays(*columns))
        return type(self)(time_ms, lat, lon, elevation, azimuth)

    def pierce_rad(self, shell: Shell = CODE_SHELL) -> tuple[Floats, Floats]:
        """Latitude and longitude where each ray crosses the shell."""
        if self.known_pierce_rad and shell == CODE_SHELL:
            return self.known_pierce_rad
        return pierce_point(self.lat_rad, self.lon_rad, self.elevation_rad, self.azimuth_rad, shell)

    def crossings(self, shells: Sequence[Shell]) -> tuple[Floats, Floats, Floats]:
        """The pierce points' latitudes and longitudes, and the slant factors, with a first axis of shells."""
        angles_rad = self.lat_rad, self.lon_rad, self.elevation_rad, self.azimuth_rad
        stack = stacked(shells, np.broadcast(*angles_rad).ndim)
        return *pierce_point(*angles_rad, stack), slant_factor(self.elevation_rad, stack)

    def through(self, vertical_at: Callable[[Floats, Floats], Floats], shell: Shell = CODE_SHELL) -> Floats:
        """One shell's slant TEC, given its VTEC as a function of latitude and longitude."""
        return vertical_at(*self.pierce_rad(shell)) * slant_factor(self.elevation_rad, shell)


class SlantModel(Protocol):
    def slant_tec(self, rays: Sightlines) -> Floats:
        """In TECU, along each ray. NaN where the model has no value."""


def obliquity(rays: Rays) -> Floats:
    """Divide a measured slant value by it for the equivalent vertical one, at the ray's pierce point."""
    return slant_factor(rays.elevation_rad.astype(float))


def to_vertical(stec_tecu: Floats, rays: Rays) -> Floats:
    """The `vtec_tecu` of a slant TEC table: what one shell would hold at each ray's pierce point."""
    return stec_tecu / slant_factor(rays.elevation_rad)


def _radians(name: str, degrees: ArrayLike, low: float = -360, high: float = 360) -> Floats:
    values = np.asarray(degrees, dtype=float)
    if not np.all((values >= low) & (values <= high)):
        raise ValueError(f"{name} must be from {low} to {high}")
    return np.asarray(np.radians(values))
