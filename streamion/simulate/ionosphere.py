"""The true ionosphere of a simulation: a quiet one, made up or from a published map, and events on it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Protocol

import numpy as np

from streamion.base.arrays import Floats
from streamion.base.errors import InputError
from streamion.gnss.geodesy import EARTH_RADIUS_KM, Angles, subsolar_point, unit_vector
from streamion.gnss.maps import IONEX_GRID, Grid, MapSeries, sun_turn_rad
from streamion.gnss.slant import Sightlines
from streamion.gnss.time import DAY_MS, HOUR_MS
from streamion.simulate.keyed_random import keys, normal, uniform

_LEAST_TECU = 0.1
_WAVES = 16
_NORTH_DIPOLE = unit_vector(np.radians(80.7), np.radians(-72.7))  # IGRF-13, 2020


class Ionosphere(Protocol):
    """VTEC as a function of time and place."""

    def vtec_tecu(self, time_ms: int, lat_rad: Angles, lon_rad: Angles) -> Floats: ...


class Disturbance(Protocol):
    """A disturbance of a quiet ionosphere."""

    def added_tecu(
        self, time_ms: int, lat_rad: Angles, lon_rad: Angles, quiet_tecu: Floats
    ) -> Floats | float:
        """What the event adds to the quiet VTEC at these places."""


def magnetic_lat_deg(lat_rad: Angles, lon_rad: Angles) -> Floats:
    """The dipole's latitude near the poles; nearer the equator, from a rough dip equator."""
    dipole_deg = np.degrees(np.arcsin(np.clip(unit_vector(lat_rad, lon_rad) @ _NORTH_DIPOLE, -1, 1)))
    equator_deg = 2.5 + 8 * np.sin(lon_rad + 0.3) + 3 * np.cos(2 * lon_rad - 0.3)
    share = np.cos(lat_rad) ** 2
    return np.asarray(share * (np.degrees(lat_rad) - equator_deg) + (1 - share) * dipole_deg)


def local_time_h(time_ms: int, lon_rad: Angles) -> Floats:
    return np.asarray((time_ms % DAY_MS / HOUR_MS + np.degrees(lon_rad) / 15) % 24)


def cos_solar_zenith(time_ms: int, lat_rad: Angles, lon_rad: Angles) -> Floats:
    return np.asarray(unit_vector(lat_rad, lon_rad) @ unit_vector(*subsolar_point(time_ms)))


def bell(distance: Floats, width: float) -> Floats:
    return np.asarray(np.exp(-0.5 * (distance / width) ** 2))


class SyntheticIonosphere:
    """A made-up ionosphere: day and night, equatorial crests, night-side trough and drifting structure.

    It is neither IRI nor a sum of harmonics to degree 15, so neither can fit it for free.
    `peak_tecu` is about the day's highest value: 30 at quiet Sun, 90 near solar maximum.
    """

    def __init__(self, peak_tecu: float = 60.0, seed: int = 0) -> None:
        self.peak_tecu = peak_tecu
        wave = keys(seed, "waves", np.arange(_WAVES))
        directions = normal(keys(wave, np.arange(3)[:, None]))
        wavelength_km = np.geomspace(600, 12_000, _WAVES)
        self._wave_vectors = directions / np.linalg.norm(directions, axis=0) / wavelength_km
        self._wave_period_ms = wavelength_km * uniform(keys(wave, "pace"), 1.0, 3.0) * 10_000
        self._wave_share = 0.05 * np.sqrt(2 * wavelength_km / wavelength_km.sum())

    def vtec_tecu(self, time_ms: int, lat_rad: Angles, lon_rad: Angles) -> Floats:
        magnetic_deg, hour = magnetic_lat_deg(lat_rad, lon_rad), local_time_h(time_ms, lon_rad)

        def around(peak_h: float, sharpness: float) -> Floats:
            return np.asarray(np.exp(sharpness * (np.cos((hour - peak_h) * np.pi / 12) - 1)))

        # The ionosphere lags the Sun by about two hours.
        day = 1 / (1 + np.exp(1.2 - 4 * cos_solar_zenith(time_ms - 2 * HOUR_MS, lat_rad, lon_rad)))
        tropics = bell(magnetic_deg, 28)
        crests = (bell(magnetic_deg - 15, 6.5) + bell(magnetic_deg + 15, 6.5)) * around(16, 1.1)
        trough = bell(np.abs(magnetic_deg) - 60, 4) * around(1, 1.5)
        shape = 0.07 + 0.08 * tropics + day * (0.17 + 0.36 * tropics)
        shape = (shape + 0.36 * crests * (1 + 0.12 * np.cos(4 * lon_rad))) * (1 - 0.5 * trough)
        return np.asarray(self.peak_tecu * shape * (1 + self._structure(time_ms, lat_rad, lon_rad)))

    def _structure(self, time_ms: int, lat_rad: Angles, lon_rad: Angles) -> Floats:
        cycles = EARTH_RADIUS_KM * unit_vector(lat_rad, lon_rad) @ self._wave_vectors
        cycles += time_ms / self._wave_period_ms % 1
        return np.asarray(np.sin((2 * np.pi * cycles).astype(np.float32)) @ self._wave_share)


class MappedIonosphere:
    """A published map as a thin shell. Before its first map and after its last, it only follows the Sun."""

    def __init__(self, maps: MapSeries) -> None:
        if not (maps.grid.is_global and len(maps.time_ms) and np.isfinite(maps.vtec_tecu).all()):
            raise InputError("the truth must be a global map with no missing values")
        self.maps = maps

    def vtec_tecu(self, time_ms: int, lat_rad: Angles, lon_rad: Angles) -> Floats:
        within_ms = int(np.clip(time_ms, self.maps.time_ms[0], self.maps.time_ms[-1]))
        return self.maps.vtec_at(within_ms, lat_rad, lon_rad + sun_turn_rad(time_ms - within_ms))


@dataclass(frozen=True)
class Truth:
    """A quiet ionosphere and its events, as one thin shell."""

    quiet: Ionosphere
    events: Sequence[Disturbance] = ()

    def vtec_tecu(self, time_ms: int, lat_rad: Angles, lon_rad: Angles) -> Floats:
        quiet_tecu = self.quiet.vtec_tecu(time_ms, lat_rad, lon_rad)
        added_tecu = sum(event.added_tecu(time_ms, lat_rad, lon_rad, quiet_tecu) for event in self.events)
        return np.asarray(np.maximum(quiet_tecu + added_tecu, _LEAST_TECU))

    def slant_tec(self, rays: Sightlines) -> Floats:
        """The true slant TEC along rays of one epoch."""
        return rays.through(partial(self.vtec_tecu, int(rays.time_ms)))


def as_maps(
    ionosphere: Ionosphere, start_ms: int, end_ms: int, step_ms: int = HOUR_MS, grid: Grid = IONEX_GRID
) -> MapSeries:
    """Maps from `start_ms` to `end_ms`, both included: a reference to score against, or a history."""
    times_ms = np.arange(start_ms, end_ms + 1, step_ms)
    maps = [ionosphere.vtec_tecu(int(time_ms), *grid.nodes_rad) for time_ms in times_ms]
    return MapSeries(grid, times_ms, np.array(maps))
