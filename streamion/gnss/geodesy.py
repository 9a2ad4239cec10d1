"""Places on the Earth, directions to satellites, and the thin shell.

Latitudes are geocentric, and elevations are over the sphere, unless a name says geodetic.
Vectors have x, y, z on their last axis.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from streamion.base.arrays import Floats
from streamion.gnss.time import DAY_MS, SECOND_MS, leap_seconds

Position: TypeAlias = tuple[float, float, float]
"""Earth-centred, Earth-fixed, in metres."""
Angles: TypeAlias = Floats | float

EARTH_RADIUS_KM = 6371.0  # IONEX
EARTH_ROTATION_RAD_S = 7.2921151467e-5  # WGS 84
_WGS84_A_M = 6_378_137.0
_WGS84_E2 = 6.69437999014e-3
_J2000_GPS_DAYS = 7300.5


@dataclass(frozen=True)
class Shell:
    """Where rays pierce the ionosphere, and how slant TEC relates to vertical TEC there."""

    name: str
    height_km: float
    mapping_height_km: float
    zenith_scale: float
    radius_km: float = EARTH_RADIUS_KM


CODE_SHELL = Shell("code-mslm", 450.0, 506.7, 0.9782)  # CODE's modified single-layer model
SSR_SHELL = Shell("thin-shell", 450.0, 450.0, 1.0, 6370.0)  # what an SSR receiver applies


def thin_shell(height_km: float) -> Shell:
    """A shell with the geometric slant factor of its own height."""
    return Shell("thin-shell", height_km, height_km, 1.0)


def stacked(shells: Sequence[Shell], axes: int) -> Shell:
    """Several shells as one, for rays on so many axes. Its results have a new first axis, of the shells."""
    numbers = [(each.height_km, each.mapping_height_km, each.zenith_scale, each.radius_km) for each in shells]
    return Shell("stacked", *np.array(numbers).T.reshape(4, len(shells), *[1] * axes))


def slant_factor(elevation_rad: Angles, shell: Shell = CODE_SHELL) -> Floats:
    """Slant TEC over vertical TEC: 1 at the zenith, about 2.2 at 15 degrees."""
    zenith_rad = shell.zenith_scale * (np.pi / 2 - elevation_rad)
    ratio = shell.radius_km / (shell.radius_km + shell.mapping_height_km)
    return np.asarray(1 / np.sqrt(1 - (ratio * np.sin(zenith_rad)) ** 2))


def unit_vector(lat_rad: Angles, lon_rad: Angles) -> Floats:
    cos_lat = np.cos(lat_rad)
    x = cos_lat * np.cos(lon_rad)
    vector = np.empty((*x.shape, 3), x.dtype)
    vector[..., 0], vector[..., 1], vector[..., 2] = x, cos_lat * np.sin(lon_rad), np.sin(lat_rad)
    return vector


def _components(vector: Floats | Position) -> tuple[Floats, Floats, Floats]:
    vector = np.asarray(vector)
    return vector[..., 0], vector[..., 1], vector[..., 2]


def fibonacci_lattice(count: int) -> tuple[Floats, Floats]:
    """Latitudes and longitudes of points spread evenly over the globe."""
    number = np.arange(count)
    return np.arcsin((2 * number + 1) / count - 1), wrap_rad(number * np.pi * (3 - np.sqrt(5)))


def lat_lon_rad(vector: Floats | Position) -> tuple[Floats, Floats]:
    x, y, z = _components(vector)
    return np.arctan2(z, np.sqrt(x * x + y * y)), np.arctan2(y, x)


def distance_km(lat_rad: Angles, lon_rad: Angles, other_lat_rad: Angles, other_lon_rad: Angles) -> Floats:
    """Along the ground."""
    half_chord2 = (
        np.sin((lat_rad - other_lat_rad) / 2) ** 2
        + np.cos(lat_rad) * np.cos(other_lat_rad) * np.sin((lon_rad - other_lon_rad) / 2) ** 2
    )
    return np.asarray(2 * EARTH_RADIUS_KM * np.arcsin(np.sqrt(np.clip(half_chord2, 0, 1))))


def from_geodetic(lat_rad: Angles, lon_rad: Angles, height_m: Floats | float = 0.0) -> Floats:
    normal_m = _WGS84_A_M / np.sqrt(1 - _WGS84_E2 * np.sin(lat_rad) ** 2)
    position_m = unit_vector(lat_rad, lon_rad) * np.asarray(normal_m + height_m)[..., None]
    position_m[..., 2] -= _WGS84_E2 * normal_m * np.sin(lat_rad)
    return np.asarray(position_m)


def to_geodetic(position_m: Floats | Position) -> tuple[Floats, Floats, Floats]:
    """WGS 84 latitude and longitude in radians, and height in metres."""
    x, y, z = _components(position_m)
    axis_m = np.hypot(x, y)
    lat_rad = np.arctan2(z, axis_m * (1 - _WGS84_E2))
    for _ in range(3):
        normal_m = _WGS84_A_M / np.sqrt(1 - _WGS84_E2 * np.sin(lat_rad) ** 2)
        lat_rad = np.arctan2(z + _WGS84_E2 * normal_m * np.sin(lat_rad), axis_m)
    height_m = axis_m * np.cos(lat_rad) + z * np.sin(lat_rad) - _WGS84_A_M**2 / normal_m
    return lat_rad, np.arctan2(y, x), height_m


def is_on_earth(position_m: Position) -> bool:
    """False for the zeros, NaNs and wrong units that stand in headers for an unknown position."""
    return bool(6.34e6 < np.linalg.norm(position_m) < 6.39e6)


def local_axes(lat_rad: Angles, lon_rad: Angles) -> Floats:
    """The unit vectors to the east, to the north and upwards, as the rows of a matrix for each place."""
    sin_lat, cos_lat, sin_lon, cos_lon = np.sin(lat_rad), np.cos(lat_rad), np.sin(lon_rad), np.cos(lon_rad)
    east = -sin_lon, cos_lon, 0 * sin_lon
    north = -sin_lat * cos_lon, -sin_lat * sin_lon, cos_lat
    up = cos_lat * cos_lon, cos_lat * sin_lon, sin_lat
    return np.moveaxis(np.array([east, north, up]), (0, 1), (-2, -1))


def antenna_position(marker_m: Position, up_m: float, north_m: float, east_m: float) -> Position:
    """Where an antenna stands that has those offsets from its marker."""
    lat_rad, lon_rad, _ = to_geodetic(marker_m)
    axes = local_axes(lat_rad, lon_rad)
    x, y, z = (np.array(marker_m) + np.array([east_m, north_m, up_m]) @ axes).tolist()
    return x, y, z


def look_angles(station_m: Floats, satellite_m: Floats) -> tuple[Floats, Floats]:
    """Elevation, and azimuth from north through east (0 to 2 pi), in radians."""
    return look_angles_along(satellite_m - station_m, local_axes(*lat_lon_rad(station_m)))


def look_angles_along(sight_m: Floats, axes: Floats) -> tuple[Floats, Floats]:
    """The `look_angles` of vectors, in their stations' `local_axes`."""
    east, north, up = _components(np.einsum("...ij,...j->...i", axes, sight_m))
    return np.arctan2(up, np.sqrt(east**2 + north**2)), np.pi - np.arctan2(east, -north)


def pierce_point(
    lat_rad: Angles, lon_rad: Angles, elevation_rad: Angles, azimuth_rad: Angles, shell: Shell = CODE_SHELL
) -> tuple[Floats, Floats]:
    """Latitude and longitude where a ray from the ground crosses the shell. Right over the poles too."""
    sin_elevation, cos_elevation = np.sin(elevation_rad), np.cos(elevation_rad)
    sin_zenith = shell.radius_km / (shell.radius_km + shell.height_km) * cos_elevation
    cos_zenith = np.sqrt(1 - sin_zenith**2)
    up = sin_elevation * cos_zenith + cos_elevation * sin_zenith
    along = cos_elevation * cos_zenith - sin_elevation * sin_zenith
    east, north = along * np.sin(azimuth_rad), along * np.cos(azimuth_rad)
    sin_lat, cos_lat = np.sin(lat_rad), np.cos(lat_rad)
    outward, z = up * cos_lat - north * sin_lat, up * sin_lat + north * cos_lat
    return np.arctan2(z, np.sqrt(outward**2 + east**2)), wrap_rad(lon_rad + np.arctan2(east, outward))


def wrap_rad(angle_rad: Angles) -> Floats:
    """Into -pi to pi."""
    return np.asarray(angle_rad - 2 * np.pi * np.floor(angle_rad / (2 * np.pi) + 0.5))


def subsolar_point(time_ms: int) -> tuple[float, float]:
    """Latitude and longitude under the Sun, to 0.01 degrees (the Astronomical Almanac's short formulae)."""
    days = (time_ms - leap_seconds(time_ms) * SECOND_MS) / DAY_MS - _J2000_GPS_DAYS
    anomaly_rad = np.radians(357.529 + 0.98560028 * days)
    ecliptic_rad = np.radians(
        280.459 + 0.98564736 * days + 1.915 * np.sin(anomaly_rad) + 0.020 * np.sin(2 * anomaly_rad)
    )
    obliquity_rad = np.radians(23.439 - 3.6e-7 * days)
    ascension_rad = np.arctan2(np.cos(obliquity_rad) * np.sin(ecliptic_rad), np.cos(ecliptic_rad))
    sidereal_rad = np.radians(280.46061837 + 360.98564736629 * days)
    declination_rad = np.arcsin(np.sin(obliquity_rad) * np.sin(ecliptic_rad))
    return float(declination_rad), float(wrap_rad(ascension_rad - sidereal_rad))


def chord(distance_km: float) -> float:
    """The straight distance between unit vectors that lie so far apart on the ground."""
    return float(2 * np.sin(min(distance_km / EARTH_RADIUS_KM, np.pi) / 2))
