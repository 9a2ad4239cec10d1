"""What the rules need of the network: where stations are, and what each link showed before."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from streamion.base.arrays import Bools, Floats, Ints, find, quantiles
from streamion.base.stored import Stateful
from streamion.filter.estimate import Estimate
from streamion.gnss.epochs import NetworkEpoch, Rays
from streamion.gnss.geodesy import subsolar_point, unit_vector
from streamion.gnss.keys import Keys, mix, station_keys
from streamion.gnss.maps import IONEX_GRID
from streamion.gnss.slant import obliquity
from streamion.gnss.time import MINUTE_MS

MAX_GAP_MS = 10 * MINUTE_MS
"""Evidence counts as unbroken over a gap up to this: twice the longest interval."""

_MIN_ELEVATION_RAD = np.radians(10)
_SUNLIT_COSINE = np.cos(np.radians(80))


@dataclass(frozen=True, slots=True)
class Network:
    """One epoch's stations and rays. `up` is each station's unit vector, NaN without a position."""

    time_ms: int
    names: tuple[str, ...]
    station_key: Keys
    up: Floats
    sunlit: Bools
    distrusted: Bools
    rays: Rays
    ray_station: Ints
    arc_key: Keys
    slant: Floats
    map_tecu: Floats
    """The map's VTEC at each ray's pierce point."""
    span_ms: int = 0
    """The time that a published map stands for. An epoch is an instant."""

    @classmethod
    def without_stations(cls, time_ms: int, span_ms: int) -> Self:
        keys, flags, none = np.empty(0, np.uint64), np.empty(0, bool), np.empty(0)
        up, ray_station = np.empty((0, 3)), np.empty(0, np.intp)
        return cls(time_ms, (), keys, up, flags, flags, Rays.empty(), ray_station, keys, none, none, span_ms)

    @classmethod
    def of(cls, epoch: NetworkEpoch, estimate: Estimate) -> Self:
        names = tuple(station.station for station in epoch.stations)
        station_key = station_keys(epoch)
        up = epoch.positions_m / np.linalg.norm(epoch.positions_m, axis=1, keepdims=True)
        usable = (epoch.rays.elevation_rad >= _MIN_ELEVATION_RAD) & np.isfinite(up[epoch.ray_station, 0])
        rays, ray_station = epoch.rays.take(usable), epoch.ray_station[usable]
        return cls(
            epoch.time_ms,
            names,
            station_key,
            up,
            up @ unit_vector(*subsolar_point(epoch.time_ms)) > _SUNLIT_COSINE,
            np.array([name in estimate.station_problems for name in names], dtype=bool),
            rays,
            ray_station,
            mix(mix(station_key[ray_station], rays.arc), rays.satellite),
            obliquity(rays),
            estimate.map.vtec_at(epoch.time_ms, rays.pierce_lat_rad, rays.pierce_lon_rad),
        )


class LastSamples(Stateful):
    """A row of numbers for each key, forgotten once the key has been away for over `MAX_GAP_MS`."""

    _keys: Keys
    _time_ms: Ints
    _values: Floats

    def __init__(self, columns: int) -> None:
        self._keys = np.empty(0, np.uint64)
        self._time_ms = np.empty(0, np.int64)
        self._values = np.empty((columns, 0))

    def recall(self, time_ms: int, keys: Keys) -> tuple[Floats, Floats]:
        """The age of each key's row in minutes, and the rows as columns. NaN for an unknown key."""
        if not len(self._keys):
            return np.full(len(keys), np.nan), np.full((len(self._values), len(keys)), np.nan)
        rows, found = find(self._keys, keys)
        age_ms = time_ms - self._time_ms[rows]
        found &= (age_ms > 0) & (age_ms <= MAX_GAP_MS)
        return np.where(found, age_ms / MINUTE_MS, np.nan), np.where(found, self._values[:, rows], np.nan)

    def store(self, time_ms: int, keys: Keys, *columns: Floats) -> None:
        order = np.argsort(keys)
        kept = (time_ms - self._time_ms < MAX_GAP_MS) & ~find(keys[order], self._keys)[1]
        merged = np.concatenate([keys[order], self._keys[kept]])
        merge = np.argsort(merged, kind="stable")
        self._keys = merged[merge]
        self._time_ms = np.concatenate([np.full(len(keys), time_ms), self._time_ms[kept]])[merge]
        self._values = np.concatenate([np.array(columns)[:, order], self._values[:, kept]], axis=1)[:, merge]


@dataclass(frozen=True, slots=True)
class Samples:
    """An index measured at pierce points."""

    lat_deg: Floats
    lon_deg: Floats
    value: Floats

    def layer(self, share: float) -> Floats:
        """Each cell's quantile on the map's grid, NaN where there is no sample."""
        grid, (rows, columns) = IONEX_GRID, IONEX_GRID.shape
        row = np.clip(np.rint((grid.north_deg - self.lat_deg) / grid.lat_step_deg), 0, rows - 1)
        column = np.rint((self.lon_deg - grid.west_deg) / grid.lon_step_deg) % (columns - 1)
        cell = (row * columns + column).astype(np.intp)
        layer = quantiles(self.value, cell, rows * columns, share).reshape(rows, columns)
        layer[:, -1] = layer[:, 0]
        return layer


NO_SAMPLES = Samples(*np.empty((3, 0)))
