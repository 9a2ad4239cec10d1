"""Values on a latitude and longitude grid, and reading them between nodes and between times."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Self

import numpy as np

from streamion.base.arrays import Floats, Ints
from streamion.base.errors import InputError
from streamion.gnss.geodesy import CODE_SHELL, Angles, Shell
from streamion.gnss.slant import Sightlines
from streamion.gnss.time import DAY_MS


@dataclass(frozen=True)
class Grid:
    """Rows from north to south and columns from west to east, both ends included, as in IONEX."""

    north_deg: float
    south_deg: float
    lat_step_deg: float
    west_deg: float
    east_deg: float
    lon_step_deg: float

    @cached_property
    def shape(self) -> tuple[int, int]:
        return (
            round((self.north_deg - self.south_deg) / self.lat_step_deg) + 1,
            round((self.east_deg - self.west_deg) / self.lon_step_deg) + 1,
        )

    @property
    def is_global(self) -> bool:
        return self.east_deg - self.west_deg >= 360 - 1e-6

    @cached_property
    def lat_deg(self) -> Floats:
        return np.linspace(self.north_deg, self.south_deg, self.shape[0])

    @cached_property
    def lon_deg(self) -> Floats:
        return np.linspace(self.west_deg, self.east_deg, self.shape[1])

    @cached_property
    def nodes_rad(self) -> tuple[Floats, Floats]:
        """Latitude and longitude of every node, each in the grid's shape."""
        lat_rad, lon_rad = np.meshgrid(np.radians(self.lat_deg), np.radians(self.lon_deg), indexing="ij")
        return lat_rad, lon_rad

    @cached_property
    def area_weights(self) -> Floats:
        """They sum to one, and count the date line once."""
        weights = np.cos(self.nodes_rad[0])
        if self.is_global:
            weights[:, -1] = 0
        return np.asarray(weights / weights.sum())

    def sample(self, values: Floats, lat_rad: Angles, lon_rad: Angles) -> Floats:
        """Bilinear, over the last two axes of `values`.

        A global grid's outer rows serve up to the poles. Outside a regional grid the result is NaN.
        """
        rows, columns = self.shape
        y = (self.north_deg - np.degrees(lat_rad, dtype=float)) / self.lat_step_deg
        east_deg = np.degrees(lon_rad, dtype=float) - (self.west_deg - 1e-9)
        x = (east_deg - 360 * np.floor(east_deg / 360)) / self.lon_step_deg
        row, down = _cell(y, rows)
        column, across = _cell(x, columns)
        flat, first = values.reshape(*values.shape[:-2], rows * columns), row * columns + column
        upper, lower = (
            flat.take(left, axis=-1) * (1 - across) + flat.take(left + 1, axis=-1) * across
            for left in (first, first + columns)
        )
        result = np.asarray(upper * (1 - down) + lower * down)
        if self.is_global:
            return result
        return np.where((y > -1e-6) & (y < rows - 1 + 1e-6) & (x < columns - 1 + 1e-6), result, np.nan)

    def turned(self, values: Floats, elapsed_ms: int) -> Floats:
        """A global map as it stands `elapsed_ms` later if it only follows the Sun."""
        columns = self.shape[1]
        whole, part = divmod(elapsed_ms * (columns - 1) / DAY_MS, 1)
        shifted = values.take((np.arange(columns + 1) + int(whole)) % (columns - 1), axis=-1).astype(float)
        return np.asarray(shifted[..., :-1] * (1 - part) + shifted[..., 1:] * part)


IONEX_GRID = Grid(87.5, -87.5, 2.5, -180.0, 180.0, 5.0)


def _cell(coordinate: Floats, nodes: int) -> tuple[Ints, Floats]:
    coordinate = np.minimum(np.maximum(coordinate, 0), nodes - 1)
    index = np.fmin(coordinate, nodes - 2).astype(np.intp)
    return index, coordinate - index


def sun_turn_rad(elapsed_ms: Ints | int) -> Floats:
    """Add it to a longitude to find the same local time on a map that is `elapsed_ms` old."""
    return np.asarray(2 * np.pi * elapsed_ms / DAY_MS)


@dataclass(frozen=True, slots=True)
class MapSeries:
    """VTEC maps in order of time, as an IONEX file holds them: time, row, column. NaN where missing."""

    grid: Grid
    time_ms: Ints
    vtec_tecu: Floats
    sigma_tecu: Floats | None = None
    shell: Shell = CODE_SHELL

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        """The maps of all parts, and of two at one time the first."""
        first = parts[0]
        if any((part.grid, part.shell) != (first.grid, first.shell) for part in parts):
            raise InputError("it joins IONEX files with different grids: keep them apart")
        time_ms, rows = np.unique(np.concatenate([part.time_ms for part in parts]), return_index=True)
        vtec_tecu = np.concatenate([part.vtec_tecu for part in parts])[rows]
        if all(part.sigma_tecu is None for part in parts):
            return cls(first.grid, time_ms, vtec_tecu, None, first.shell)
        sigmas = [part.vtec_tecu * np.nan if part.sigma_tecu is None else part.sigma_tecu for part in parts]
        return cls(first.grid, time_ms, vtec_tecu, np.concatenate(sigmas)[rows], first.shell)

    def vtec_at(self, time_ms: Ints | int, lat_rad: Angles, lon_rad: Angles) -> Floats:
        return self.sample(self.vtec_tecu, time_ms, lat_rad, lon_rad)

    def slant_tec(self, rays: Sightlines) -> Floats:
        return rays.through(partial(self.sample, self.vtec_tecu, rays.time_ms), self.shell)

    def slant_sigma(self, rays: Sightlines) -> Floats:
        assert self.sigma_tecu is not None
        return rays.through(partial(self.sample, self.sigma_tecu, rays.time_ms), self.shell)

    def sample(self, maps: Floats, time_ms: Ints | int, lat_rad: Angles, lon_rad: Angles) -> Floats:
        """Linear between the two nearest maps, global ones each turned with the Sun. NaN outside the span."""
        times_ms, lat, lon = np.broadcast_arrays(time_ms, lat_rad, lon_rad)
        place = np.interp(times_ms, self.time_ms, np.arange(len(self.time_ms)), left=np.nan, right=np.nan)
        result = np.where(np.isnan(place), np.nan, 0.0)
        known = place[~np.isnan(place)]
        for index in np.unique([np.floor(known), np.ceil(known)]).astype(int):
            weight = 1 - np.abs(place - index)
            near = weight > 0
            turn_rad = sun_turn_rad(times_ms[near] - self.time_ms[index]) if self.grid.is_global else 0.0
            result[near] += weight[near] * self.grid.sample(maps[index], lat[near], lon[near] + turn_rad)
        return result


@dataclass(frozen=True, slots=True)
class IonosphereMap:
    """One epoch's estimate.

    `background_tecu` is the rescaled IRI, to which the map relaxes without data. `iri_share` runs
    from 0, where measurements decide the value, to 1, where it is only that background.
    """

    time_ms: int
    grid: Grid
    vtec_tecu: Floats
    sigma_tecu: Floats
    background_tecu: Floats
    iri_share: Floats

    def vtec_at(self, time_ms: Ints | int, lat_rad: Angles, lon_rad: Angles) -> Floats:
        return self.sample(self.vtec_tecu, time_ms, lat_rad, lon_rad)

    def slant_tec(self, rays: Sightlines) -> Floats:
        return rays.through(partial(self.sample, self.vtec_tecu, rays.time_ms))

    def slant_sigma(self, rays: Sightlines) -> Floats:
        return rays.through(partial(self.sample, self.sigma_tecu, rays.time_ms))

    def sample(self, layer: Floats, time_ms: Ints | int, lat_rad: Angles, lon_rad: Angles) -> Floats:
        """A layer's values at a time near the map's own. A global map is turned with the Sun."""
        turn_rad = sun_turn_rad(time_ms - self.time_ms) if self.grid.is_global else 0.0
        return self.grid.sample(layer, lat_rad, lon_rad + turn_rad)


@dataclass(frozen=True, slots=True)
class RegionalMap(IonosphereMap):
    """A region's one-shell map, and the vertical correction that its rays ask of the model of slant TEC."""

    correction_tecu: Floats


ONLY_IRI_SHARE = 0.8
"""From this `iri_share` up, a cell counts as only IRI: drawn as such, and never the cause of an alert."""
