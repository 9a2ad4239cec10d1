"""What crosses from the station side to the estimator."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal, Self, TypeAlias

import numpy as np

from streamion.base.arrays import Bool, Float32, Float64, Floats, Int16, Int32, Int64, Ints, Table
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


@dataclass(frozen=True, slots=True)
class StationEpoch:
    """One station at one epoch, even with no rays.

    `generation` changes when the receiver is swapped or moved, and its biases then start again.
    `slips` counts this epoch's. `problems` says why links gave no ray.
    """

    station: str
    time_ms: int
    position_m: Position | None
    position_source: PositionSource | None = None
    generation: int = 0
    receiver: str = ""
    rays: Rays = field(default_factory=Rays.empty)
    ranges: Ranges = field(default_factory=Ranges.empty)
    slips: int = 0
    problems: tuple[Problem, ...] = ()
    latency_s: float | None = None


@dataclass(frozen=True, slots=True)
class NetworkEpoch:
    """Every station that reported for an epoch, by name, and their rays as one table."""

    time_ms: int
    stations: tuple[StationEpoch, ...]
    rays: Rays
    ray_station: Ints
    """For each ray, its station's place in `stations`."""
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
        counts = np.array([len(epoch.rays) for epoch in ordered], dtype=np.intp)
        rays = Rays.concat([epoch.rays for epoch in ordered])
        return cls(time_ms, ordered, rays, np.repeat(np.arange(len(ordered)), counts))
