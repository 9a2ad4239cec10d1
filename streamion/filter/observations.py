"""The rays that the filter may use, their observation matrix, and their noise."""

from dataclasses import dataclass
from typing import ClassVar, Protocol

import numpy as np
from scipy import sparse

from streamion.base.arrays import Floats, Ints, Table, find
from streamion.filter.kalman import Sparse
from streamion.filter.plasmasphere import shell_error_tecu
from streamion.gnss.epochs import NetworkEpoch
from streamion.gnss.geodesy import unit_vector
from streamion.gnss.maps import IONEX_GRID
from streamion.gnss.signals import BEIDOU, GLONASS, SATELLITE_SLOTS, system_of
from streamion.gnss.slant import obliquity
from streamion.gnss.time import MINUTE_MS

# Tuned on real days, by map RMS and by dSTEC at stations left out: see docs/filter.md.
_LEVEL_TECU = 2.0
_LEVEL_PER_ROUGHNESS_TECU = 0.6
_BEIDOU_LEVEL_TECU = (
    4.0  # its satellites' biases differ by type of receiver, most of all BeiDou-2's from -3's
)
_CHANGE_PER_ROUGHNESS_TECU = 0.0735
_CHANGE_OVER_MS = 5 * MINUTE_MS
_CROWDING = 0.5  # the variance that each ray through a grid cell adds


class ArcRows(Protocol):
    """Rays in order of `key`."""

    @property
    def key(self) -> Ints: ...
    @property
    def pair(self) -> Ints: ...
    @property
    def arc(self) -> Ints: ...


@dataclass(frozen=True, slots=True, eq=False)
class UsableRays(Table):
    """Usable rays in order of `key`, which stands for the receiver and the satellite."""

    key: Ints
    ray: Ints
    """The row in the epoch's rays."""
    pair: Ints
    arc: Ints
    phase_tecu: Floats
    """Less the plasmasphere's part that a thin shell cannot represent."""
    offset_tecu: Floats
    offset_variance_tecu2: Floats
    roti_tecu_min: Floats
    """NaN where the epochs are too far apart to measure it."""
    slant: Floats
    lat_rad: Floats
    lon_rad: Floats

    DTYPES: ClassVar[dict[str, str]] = {
        "key": "<i8",
        "ray": "<i8",
        "pair": "<i8",
        "arc": "<i8",
        "phase_tecu": "<f8",
        "offset_tecu": "<f8",
        "offset_variance_tecu2": "<f8",
        "roti_tecu_min": "<f8",
        "slant": "<f8",
        "lat_rad": "<f8",
        "lon_rad": "<f8",
    }

    @property
    def receiver(self) -> Ints:
        return self.key // SATELLITE_SLOTS

    @property
    def satellite(self) -> Ints:
        return self.key % SATELLITE_SLOTS

    @property
    def levelled_tecu(self) -> Floats:
        return self.phase_tecu + self.offset_tecu

    def continuing(self, earlier: ArcRows) -> tuple[Ints, Ints]:
        """The rows here, and the rows in `earlier`, of the arcs that run through both."""
        then, found = find(earlier.key, self.key)
        now = np.flatnonzero(found)
        then = then[now]
        same = (self.arc[now] == earlier.arc[then]) & (self.pair[now] == earlier.pair[then])
        return now[same], then[same]

    def observation_matrix(self) -> Sparse:
        """The matrix that takes a flattened VTEC map to each ray's slant TEC."""
        return observation_matrix(self.lat_rad, self.lon_rad, self.slant)


def usable_rays(epoch: NetworkEpoch, receiver: Ints, mask_rad: float) -> UsableRays:
    """`receiver` is each station's number, or 0 where it is not to be assimilated."""
    rays, ray_receiver = epoch.rays, receiver[epoch.ray_station]
    known = rays.levelled_tecu + rays.offset_variance_tecu2 + rays.pierce_lat_rad + rays.pierce_lon_rad
    usable = (ray_receiver > 0) & ~rays.young & (system_of(rays.satellite) != GLONASS)
    rows = np.flatnonzero(usable & (rays.elevation_rad >= mask_rad) & np.isfinite(known))
    key, first = np.unique(ray_receiver[rows] * SATELLITE_SLOTS + rays.satellite[rows], return_index=True)
    rows = rows[first]
    lat_rad, lon_rad = rays.pierce_lat_rad[rows].astype(float), rays.pierce_lon_rad[rows].astype(float)
    slant = obliquity(rays)[rows]
    places = np.array([station.position_m or (1, 0, 0) for station in epoch.stations], float).reshape(-1, 3)
    places /= np.linalg.norm(places, axis=1, keepdims=True)
    error_tecu = shell_error_tecu(places[epoch.ray_station[rows]], unit_vector(lat_rad, lon_rad), slant)
    return UsableRays(
        key=key,
        ray=rows,
        pair=rays.pair[rows].astype(np.int64),
        arc=rays.arc[rows],
        phase_tecu=rays.phase_tecu[rows] - error_tecu,
        offset_tecu=rays.offset_tecu[rows],
        offset_variance_tecu2=rays.offset_variance_tecu2[rows].astype(float),
        roti_tecu_min=rays.roti_tecu_min[rows].astype(float),
        slant=slant,
        lat_rad=lat_rad,
        lon_rad=lon_rad,
    )


def observation_matrix(lat_rad: Floats, lon_rad: Floats, factor: Floats) -> Sparse:
    """`factor * IONEX_GRID.sample(values, lat_rad, lon_rad)`, as a matrix on the flattened values."""
    rows, columns = IONEX_GRID.shape
    y = np.clip((IONEX_GRID.north_deg - np.degrees(lat_rad)) / IONEX_GRID.lat_step_deg, 0, rows - 1)
    x = (np.degrees(lon_rad) - IONEX_GRID.west_deg) % 360 / IONEX_GRID.lon_step_deg
    row, column = np.minimum(y.astype(int), rows - 2), np.minimum(x.astype(int), columns - 2)
    down, across = y - row, x - column
    nodes = (row * columns + column)[:, None] + [0, 1, columns, columns + 1]
    shares = [(1 - down) * (1 - across), (1 - down) * across, down * (1 - across), down * across]
    entries = (np.stack(shares, axis=1) * factor[:, None]).ravel(), nodes.ravel(), np.arange(len(y) + 1) * 4
    return sparse.csr_array(entries, shape=(len(y), rows * columns))


@dataclass(frozen=True, slots=True)
class RayNoise:
    """The sigmas of each ray's two observations, the model's own error included."""

    level_tecu: Floats
    change_tecu: Floats
    """Of the phase's change over five minutes."""
    crowding: Floats
    """Rays through one cell share their errors, so the variance of each is multiplied by this."""

    @classmethod
    def of(cls, rays: UsableRays, roughness: Floats) -> "RayNoise":
        vertical = observation_matrix(rays.lat_rad, rays.lon_rad, np.ones(len(rays)))
        along_ray = rays.slant * (vertical @ roughness)
        level_tecu2 = _LEVEL_TECU**2 + (_LEVEL_PER_ROUGHNESS_TECU * along_ray) ** 2
        level_tecu2 += _BEIDOU_LEVEL_TECU**2 * (system_of(rays.satellite) == BEIDOU)
        return cls(
            np.sqrt(level_tecu2 + rays.offset_variance_tecu2),
            _CHANGE_PER_ROUGHNESS_TECU * along_ray * np.sqrt(rays.slant),
            1 + _CROWDING * (vertical @ vertical.sum(axis=0)),
        )


def change_growth(elapsed_ms: int) -> float:
    """The factor on `RayNoise.change_tecu` for a change over `elapsed_ms`."""
    return float(np.sqrt(elapsed_ms / _CHANGE_OVER_MS))
