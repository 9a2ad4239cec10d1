"""The rays that the filter may use, their noise, and how they take turns in a large network."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from streamion.base.arrays import Bool, Bools, Float64, Floats, Int64, Ints, Table, find
from streamion.filter.constants import CONSTANTS
from streamion.filter.field import Field
from streamion.filter.paths import Paths
from streamion.gnss.epochs import NetworkEpoch
from streamion.gnss.geodesy import lat_lon_rad
from streamion.gnss.signals import BEIDOU, GLONASS, SATELLITE_SLOTS, system_of
from streamion.gnss.slant import Sightlines
from streamion.gnss.time import HOUR_MS, MINUTE_MS

_CHANGE_OVER_MS = 5 * MINUTE_MS
_SHORTEST_CHANGE_MS = MINUTE_MS  # below it, the phase's own noise outweighs the model's
_CELL = 0.15  # in Earth radii: about 1000 km
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)  # Fibonacci hashing


@dataclass(frozen=True, slots=True, eq=False)
class UsableRays(Table):
    """Usable rays in order of `key`, which stands for the receiver and the satellite."""

    key: Int64
    ray: Int64
    """The row in the epoch's rays."""
    pair: Int64
    arc: Int64
    phase_tecu: Float64
    offset_tecu: Float64
    """NaN where a ray gives only its change of phase."""
    offset_variance_tecu2: Float64
    young: Bool
    roti_tecu_min: Float64
    """NaN where the epochs are too far apart to measure it."""
    lat_rad: Float64
    lon_rad: Float64
    elevation_rad: Float64
    azimuth_rad: Float64

    @property
    def receiver(self) -> Ints:
        return self.key // SATELLITE_SLOTS

    @property
    def satellite(self) -> Ints:
        return self.key % SATELLITE_SLOTS

    @property
    def levelled_tecu(self) -> Floats:
        return self.phase_tecu + self.offset_tecu

    def paths(self) -> Paths:
        return Paths.of(Sightlines(0, self.lat_rad, self.lon_rad, self.elevation_rad, self.azimuth_rad))

    def continuing(self, earlier: Self) -> tuple[Ints, Ints]:
        """The rows here, and the rows in `earlier`, of the arcs that run through both."""
        then, found = find(earlier.key, self.key)
        now = np.flatnonzero(found)
        then = then[now]
        same = (self.arc[now] == earlier.arc[then]) & (self.pair[now] == earlier.pair[then])
        return now[same], then[same]


def usable_rays(epoch: NetworkEpoch, receiver: Ints, masks_rad: tuple[float, float]) -> UsableRays:
    """`receiver` is each station's number, or 0 to leave it out. The masks are for phase and for levels.

    GLONASS gives no level, since each of its links has a bias of its own.
    """
    rays, ray_receiver = epoch.rays, receiver[epoch.ray_station]
    lat_rad, lon_rad = (angle[epoch.ray_station] for angle in lat_lon_rad(epoch.positions_m))
    known = np.isfinite(rays.phase_tecu + rays.azimuth_rad + lat_rad)
    rows = np.flatnonzero((ray_receiver > 0) & (rays.elevation_rad >= masks_rad[0]) & known)
    key, first = np.unique(ray_receiver[rows] * SATELLITE_SLOTS + rays.satellite[rows], return_index=True)
    rows = rows[first]
    has_level = (rays.elevation_rad >= masks_rad[1]) & (system_of(rays.satellite) != GLONASS)
    has_level &= np.isfinite(rays.offset_tecu + rays.offset_variance_tecu2)
    return UsableRays(
        key=key,
        ray=rows,
        pair=rays.pair[rows].astype(np.int64),
        arc=rays.arc[rows],
        phase_tecu=rays.phase_tecu[rows],
        offset_tecu=np.where(has_level, rays.offset_tecu, np.nan)[rows],
        offset_variance_tecu2=rays.offset_variance_tecu2[rows].astype(float),
        young=rays.young[rows],
        roti_tecu_min=rays.roti_tecu_min[rows].astype(float),
        lat_rad=lat_rad[rows],
        lon_rad=lon_rad[rows],
        elevation_rad=rays.elevation_rad[rows].astype(float),
        azimuth_rad=rays.azimuth_rad[rows].astype(float),
    )


@dataclass(frozen=True, slots=True, eq=False)
class RayNoise(Table):
    """The sigmas of each ray's two observations, the model's own error included."""

    level_tecu: Float64
    least_level_tecu: Float64
    """The model's part of that. The rest is the receiver's, and is learnt."""
    change_tecu: Float64
    """Of the phase's change over five minutes."""
    rough_change_tecu: Float64
    """The same with what the local detail does meanwhile."""
    crowding: Float64
    """Rays through one cell share their errors, so the variance of each is multiplied by this."""

    @classmethod
    def of(cls, rays: UsableRays, paths: Paths, field: Field, scale: float, roughness_tecu: Floats) -> Self:
        """`roughness_tecu` is that of each ray's place."""
        amplitude, slant = scale * paths.at_pierce(field.noisiness), paths.obliquity
        change_tecu = (
            np.hypot(CONSTANTS.change_tecu, CONSTANTS.change_per_amplitude_tecu * amplitude) * slant**2
        )
        detail_tecu = scale * roughness_tecu * slant
        least_level_tecu = CONSTANTS.level_per_amplitude_tecu * amplitude * slant
        level_tecu2 = CONSTANTS.level_tecu**2 + least_level_tecu**2
        level_tecu2 += CONSTANTS.beidou_level_tecu**2 * (system_of(rays.satellite) == BEIDOU)
        return cls(
            np.sqrt(level_tecu2 + detail_tecu**2 + np.nan_to_num(rays.offset_variance_tecu2)),
            least_level_tecu,
            change_tecu,
            np.hypot(change_tecu, CONSTANTS.detail_in_a_step * detail_tecu),
            1 + CONSTANTS.crowding * np.minimum(paths.crowding(), CONSTANTS.most_crowded),
        )


def change_growth(elapsed_ms: int) -> float:
    """The factor on `RayNoise.change_tecu` for a change over `elapsed_ms`."""
    return float(np.sqrt(max(elapsed_ms, _SHORTEST_CHANGE_MS) / _CHANGE_OVER_MS))


def spread_out(wanted: Bools, rays: UsableRays, paths: Paths, most: int, time_ms: int) -> Ints:
    """At most `most` of the wanted rows, spread evenly over the globe. The choice changes every hour."""
    rows = np.flatnonzero(wanted)
    cell = np.floor(paths.pierce[rows] / _CELL) @ [1, 100, 10_000]
    return rows[in_turn(cell, shuffled(rays.key[rows], time_ms // HOUR_MS), most)]


def shuffled(key: Ints, seed: int) -> Ints:
    """A number for each key that sorts as if at random, whichever other keys there are."""
    mixed = (key.astype(np.uint64) + np.uint64(seed << 32)) * _GOLDEN
    return np.asarray((mixed ^ mixed >> np.uint64(29)) * _GOLDEN)


def in_turn(group: Ints | Floats, rank: Ints | Floats, most: int) -> Ints:
    """At most `most` rows, in order: the one of lowest rank in each group, then the second, and so on."""
    if len(group) <= most:
        return np.arange(len(group))
    order = np.lexsort((rank, group))
    turn = np.arange(len(group)) - np.searchsorted(group[order], group[order])
    return np.sort(order[np.lexsort((rank[order], turn))[:most]])
