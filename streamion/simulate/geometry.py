"""Which satellites each simulated station tracks, and how far their signals have come."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from streamion.base.arrays import Floats, Ints
from streamion.gnss.geodesy import EARTH_ROTATION_RAD_S, look_angles, to_geodetic, unit_vector
from streamion.gnss.signals import SPEED_OF_LIGHT_M_S
from streamion.gnss.time import HOUR_MS, MINUTE_MS
from streamion.simulate.constellation import Constellation

_MASK_RAD = np.radians(5.0)
_TYPICAL_FLIGHT_S = 0.08
_RISE_STEP_MS = 5 * MINUTE_MS  # a satellite climbs less than the mask in this time
_LONGEST_PASS_MS = 14 * HOUR_MS


@dataclass(frozen=True, slots=True)
class LinkGeometry:
    """A row for each station and satellite above the mask, as places in their lists."""

    station: Ints
    satellite: Ints
    elevation_rad: Floats
    azimuth_rad: Floats
    range_m: Floats
    """Geometry, both clocks and the troposphere: all that is the same on every signal."""
    risen_ms: Ints


class NetworkGeometry:
    """The geometry between all simulated stations and satellites."""

    def __init__(self, constellations: Sequence[Constellation], stations_m: Floats) -> None:
        self._constellations = constellations
        self._stations_m = stations_m
        self._up = stations_m / np.linalg.norm(stations_m, axis=1, keepdims=True)
        lat_rad, lon_rad, height_m = to_geodetic(stations_m)
        self._vertical = unit_vector(lat_rad, lon_rad)
        self._zenith_delay_m = 2.3 * np.exp(-height_m / 8400) + 0.12 * np.exp(-height_m / 2000)
        satellites = sum(len(constellation.satellite) for constellation in constellations)
        self._last_below_ms = np.zeros((len(stations_m), satellites), np.int64)
        self._checked_ms = 0

    def links(self, time_ms: int, receiver_clock_s: Floats) -> LinkGeometry:
        """The links as measured when each receiver's own clock shows `time_ms`."""
        sent_m, clock_s = self._state(time_ms, _TYPICAL_FLIGHT_S)
        velocity_m_s = (sent_m - self._state(time_ms, _TYPICAL_FLIGHT_S + 0.01)[0]) / 0.01
        station, satellite = np.nonzero(self._sin_elevation(sent_m) > np.sin(_MASK_RAD))
        station_m, sent_m, velocity_m_s = (
            self._stations_m[station],
            sent_m[satellite],
            velocity_m_s[satellite],
        )
        elevation_rad, azimuth_rad = look_angles(station_m, sent_m)

        line_m = sent_m - station_m
        distance_m = np.sqrt(_dot(line_m, line_m))
        direction = line_m / distance_m[:, None]
        later_s = _TYPICAL_FLIGHT_S - distance_m / SPEED_OF_LIGHT_M_S - receiver_clock_s[station]
        swept_m2 = sent_m[:, 0] * station_m[:, 1] - sent_m[:, 1] * station_m[:, 0]
        # Black and Eisner's mapping of the troposphere
        mapping = 1.001 / np.sqrt(0.002001 + _dot(direction, self._vertical[station]) ** 2)
        range_m = (
            distance_m
            + _dot(direction, velocity_m_s) * later_s
            + EARTH_ROTATION_RAD_S * swept_m2 / SPEED_OF_LIGHT_M_S
            + SPEED_OF_LIGHT_M_S * (receiver_clock_s[station] - clock_s[satellite])
            + self._zenith_delay_m[station] * mapping
        )
        risen_ms = self._risen_ms(time_ms)[station, satellite]
        return LinkGeometry(station, satellite, elevation_rad, azimuth_rad, range_m, risen_ms)

    def _state(self, time_ms: int, earlier_s: float = 0.0) -> tuple[Floats, Floats]:
        positions_m, clocks_s = zip(*(c.state(time_ms, earlier_s) for c in self._constellations), strict=True)
        return np.concatenate(positions_m), np.concatenate(clocks_s)

    def _sin_elevation(self, satellites_m: Floats) -> Floats:
        """A row for each station and a column for each satellite."""
        radius_m = np.linalg.norm(self._stations_m, axis=1, keepdims=True)
        upward_m = self._up @ satellites_m.T
        distance_m = np.sqrt(_dot(satellites_m, satellites_m) + radius_m * (radius_m - 2 * upward_m))
        return np.asarray((upward_m - radius_m) / distance_m)

    def _risen_ms(self, time_ms: int) -> Ints:
        """The last whole step at which each satellite was below each station's horizon."""
        mark_ms = time_ms - time_ms % _RISE_STEP_MS
        if not mark_ms - _LONGEST_PASS_MS <= self._checked_ms <= mark_ms:
            self._checked_ms = mark_ms - _LONGEST_PASS_MS
        while self._checked_ms < mark_ms:
            self._checked_ms += _RISE_STEP_MS
            self._last_below_ms[self._sin_elevation(self._state(self._checked_ms)[0]) < 0] = self._checked_ms
        return self._last_below_ms


def _dot(first: Floats, second: Floats) -> Floats:
    return np.asarray(np.einsum("ij,ij->i", first, second))
