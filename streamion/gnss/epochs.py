"""What crosses from the station side to the estimator."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal, Self, TypeAlias

import numpy as np

from streamion.base.arrays import (
    Bool,
    Float32,
    Float64,
    Floats,
    Int16,
    Int32,
    Int64,
    Ints,
    Table,
    group_slices,
)
from streamion.base.problems import Problem
from streamion.gnss.geodesy import Position

PositionSource: TypeAlias = Literal["user", "sinex", "stream", "survey", "sourcetable"]
"""Best first. A RINEX header counts as `stream`. A `survey` is from the station's own ranges."""

SIMULATOR_RECEIVER = "STREAMION SIMULATOR"
"""A station with this receiver marks all that follows as simulated."""


@dataclass(frozen=True, slots=True, eq=False)
class Rays(Table):
    """A row for each link (station to satellite) at one epoch, from 5 degrees of elevation up.

    `phase_tecu` has an arbitrary offset that is constant along an `arc`. With `offset_tecu`, the
    running mean of code minus phase, it gives slant TEC plus the satellite's and the receiver's
    code bias for that `pair`. A `young` arc's offset is not yet fit to use. `arc` is unique within
    a station. `rate_tecu_min` is the phase's change over the last 30 s and `roti_tecu_min` its
    standard deviation over 5 minutes; both are slant, and NaN until the arc is long enough.
    `code_tecu` is this epoch's raw code. It and `offset_tecu` are NaN in a table that has only phase.
    """

    satellite: Int16
    pair: Int32
    arc: Int64
    code_tecu: Float64
    phase_tecu: Float64
    offset_tecu: Float64
    offset_variance_tecu2: Float32
    young: Bool
    rate_tecu_min: Float32
    roti_tecu_min: Float32
    elevation_rad: Float32
    azimuth_rad: Float32
    pierce_lat_rad: Float32
    pierce_lon_rad: Float32

    @property
    def levelled_tecu(self) -> Floats:
        """Slant TEC plus code biases."""
        return self.phase_tecu + self.offset_tecu


@dataclass(frozen=True, slots=True, eq=False)
class Ranges(Table):
    """GPS L1 C/A code for positioning, with all that the broadcast ephemeris knows already applied.

    `range_m` is free of the satellite's clock, relativity and group delay. The satellite's
    position is the one at transmission, in the Earth-fixed frame of that moment.
    """

    satellite: Int16
    range_m: Float64
    x_m: Float64
    y_m: Float64
    z_m: Float64


@dataclass(frozen=True)
class StationReport:
    """All that one station gives at one epoch, other than its rays and ranges.

    `generation` changes when the receiver is swapped or moved, and its biases then start again.
    `slips` counts this epoch's. `problems` says why links gave no ray.
    """

    station: str
    time_ms: int
    position_m: Position | None
    position_source: PositionSource | None = None
    generation: int = 0
    receiver: str = ""
    slips: int = 0
    problems: tuple[Problem, ...] = ()
    latency_s: float | None = None


@dataclass(frozen=True)
class StationEpoch(StationReport):
    """One station at one epoch, even with no rays."""

    rays: Rays = field(default_factory=Rays.empty)
    ranges: Ranges = field(default_factory=Ranges.empty)


@dataclass(frozen=True)
class NetworkEpoch:
    """Every station that reported for an epoch, by name, with one table of rays and one of ranges."""

    time_ms: int
    stations: tuple[StationReport, ...]
    rays: Rays
    ray_station: Ints
    """For each ray, its station's place in `stations`. It never falls from one ray to the next."""
    ranges: Ranges = field(default_factory=Ranges.empty)
    range_station: Ints = field(default_factory=lambda: np.empty(0, np.intp))
    late: tuple[StationEpoch, ...] = ()
    """The newest epoch of each station whose data comes too late, with that as its problem."""
    next_within_ms: int = 0
    """From files that keep arriving: how long the next ones may take."""
    normal_age_ms: int = 0
    """From such files: how old this epoch may grow before the next is overdue."""
    backfill: bool = False
    """It was already there when the service started, so its alerts are history."""

    @classmethod
    def of(cls, time_ms: int, stations: Sequence[StationEpoch]) -> Self:
        ordered = tuple(sorted(stations, key=lambda epoch: epoch.station))
        rays, ranges = [each.rays for each in ordered], [each.ranges for each in ordered]
        return cls(time_ms, ordered, Rays.concat(rays), _owners(rays), Ranges.concat(ranges), _owners(ranges))

    def split(self) -> list[StationEpoch]:
        """Each station with its own rays and ranges."""
        rows = (group_slices(owner, len(self.stations)) for owner in (self.ray_station, self.range_station))
        return [
            StationEpoch(**vars(report) | {"rays": self.rays.take(rays), "ranges": self.ranges.take(ranges)})
            for report, rays, ranges in zip(self.stations, *rows, strict=True)
        ]

    @cached_property
    def ray_counts(self) -> list[int]:
        return list(np.bincount(self.ray_station, minlength=len(self.stations)).tolist())

    @cached_property
    def range_counts(self) -> list[int]:
        return list(np.bincount(self.range_station, minlength=len(self.stations)).tolist())

    @cached_property
    def positions_m(self) -> Floats:
        """A row for each station, NaN without a position."""
        return np.array([each.position_m or (np.nan,) * 3 for each in self.stations], float).reshape(-1, 3)


def _owners(tables: Sequence[Table]) -> Ints:
    """For each row of the joined tables, its table's place."""
    return np.repeat(np.arange(len(tables)), np.array([len(table) for table in tables], np.intp))
