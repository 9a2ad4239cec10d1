"""A day's GPS arcs for the published method, each levelled to its code as a whole."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from streamion.base.arrays import Bool, Bools, Float32, Float64, Int16, Int32, Ints, Table
from streamion.gnss.epochs import NetworkEpoch, Rays
from streamion.gnss.geodesy import Shell, slant_factor
from streamion.gnss.harmonics import sun_fixed_lon_rad
from streamion.gnss.signals import GPS, SIGNAL_SLOTS, signal_id, system_of
from streamion.gnss.time import DAY_MS, HOUR_MS

# All as in Yang, Zhou, Su and Li (2021), Journal of Tongji University 49(11).
SET_MS = 2 * HOUR_MS
MASK_DEG = 15.0
PAPER_SHELL = Shell("mslm-450", 450.0, 450.0, 0.9782)

_P1 = [signal_id(name) for name in ("1W", "1P", "1Y")]
_P2 = [signal_id(name) for name in ("2W", "2P", "2Y", "2D")]
_C1 = signal_id("1C")
_GPS_SLOTS = 100


@dataclass(frozen=True, slots=True, eq=False)
class RaySamples(Table):
    """Rays above the mask. `arc` is a row of `Arcs`, and the longitude is Sun-fixed."""

    arc: Int32
    phase_tecu: Float32
    slant_factor: Float32
    lat_rad: Float32
    lon_rad: Float32


@dataclass(frozen=True, slots=True, eq=False)
class Arcs(Table):
    """A day's arcs, each levelled as a whole.

    `offset_tecu` is code minus phase over the whole arc. A `young` one ended too soon to be levelled.
    """

    receiver: Int32
    satellite: Int16
    has_p1: Bool
    offset_tecu: Float64
    young: Bool


@dataclass(frozen=True, slots=True)
class DayArcs:
    """A day's arcs, and their rays."""

    start_ms: int
    receivers: tuple[str, ...]
    """Each receiver's station. One whose receiver was swapped comes more than once."""
    arcs: Arcs
    sets: dict[int, RaySamples]
    """By the two-hour set's place in the day."""


class ArcCollector:
    """A collector of one day's epochs, in order, which keeps 20 bytes of each ray."""

    def __init__(self, start_ms: int, leave_out: Collection[str] = ()) -> None:
        self._start_ms, self._leave_out = start_ms, leave_out
        self._receivers: dict[tuple[str, int], int] = {}
        self._open = np.zeros((0, _GPS_SLOTS, 2), np.int64)  # each link's arc: its id, and its row here
        self._arcs = np.zeros(0, Arcs.record_dtype())
        self._arc_count = 0
        self._sets: dict[int, list[RaySamples]] = {}

    def add(self, epoch: NetworkEpoch) -> None:
        receiver = self._receiver_numbers(epoch)[epoch.ray_station]
        rows = np.flatnonzero((receiver >= 0) & _is_usable(epoch.rays))
        rays = epoch.rays.take(rows)
        arc = self._arc_rows(receiver[rows], rays)
        high = rays.elevation_rad >= np.radians(MASK_DEG)
        columns = (
            rays.phase_tecu,
            slant_factor(rays.elevation_rad, PAPER_SHELL),
            rays.pierce_lat_rad,
            sun_fixed_lon_rad(rays.pierce_lon_rad, epoch.time_ms),
        )
        samples = RaySamples(arc[high].astype(np.int32), *(each[high].astype(np.float32) for each in columns))
        self._sets.setdefault(epoch.time_ms % DAY_MS // SET_MS, []).append(samples)

    def finish(self) -> DayArcs:
        sets = {place: RaySamples.concat(self._sets.pop(place)) for place in list(self._sets)}
        receivers = tuple(station for station, _ in self._receivers)
        return DayArcs(self._start_ms, receivers, Arcs.from_records(self._arcs[: self._arc_count]), sets)

    def _receiver_numbers(self, epoch: NetworkEpoch) -> Ints:
        known = self._receivers
        numbers = [
            -1
            if each.station in self._leave_out
            else known.setdefault((each.station, each.generation), len(known))
            for each in epoch.stations
        ]
        if len(known) > len(self._open):
            self._open = np.pad(self._open, ((0, len(known) - len(self._open)), (0, 0), (0, 0)))
        return np.array(numbers, np.intp)

    def _arc_rows(self, receiver: Ints, rays: Rays) -> Ints:
        """Each ray's row among the arcs. An arc's last running mean is the mean of all of it."""
        arc_id, row = self._open[receiver, rays.satellite].T
        new = arc_id != rays.arc
        row[new] = self._arc_count + np.arange(new.sum())
        self._arc_count += int(new.sum())
        if self._arc_count > len(self._arcs):
            self._arcs = np.concatenate([self._arcs, np.zeros(self._arc_count, self._arcs.dtype)])
        self._open[receiver, rays.satellite] = np.column_stack([rays.arc, row])
        has_p1 = rays.pair // SIGNAL_SLOTS != _C1
        self._arcs[row] = Arcs(receiver, rays.satellite, has_p1, rays.offset_tecu, rays.young).to_records()
        return np.asarray(row)


def _is_usable(rays: Rays) -> Bools:
    first, second = np.divmod(rays.pair, SIGNAL_SLOTS)
    codes = np.isin(first, [*_P1, _C1]) & np.isin(second, _P2)
    return np.asarray((system_of(rays.satellite) == GPS) & codes & np.isfinite(rays.levelled_tecu))
