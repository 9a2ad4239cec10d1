"""Which stations to position, and whether their known positions are fit to judge by."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from streamion.gnss.epochs import PositionSource, StationReport
from streamion.gnss.time import HOUR_MS, MINUTE_MS
from streamion.spp.results import Correction

_SILENCE_MS = HOUR_MS
_REGROWTH = 1.5

_MEMORY_MS = 6 * HOUR_MS
_SETTLING_MS = 2 * HOUR_MS  # orbit and ionosphere errors last about this long
_HORIZONTAL_LIMIT_M = 1.5
_VERTICAL_LIMIT_M = 3.0
_ROUGH_SOURCES = ("survey", "sourcetable")
_SURVEYED_FACTOR = 5.0
_CLEARING_SHARE = 0.7


@dataclass(slots=True)
class Spread:
    """A few stations far from each other, which change seldom.

    One is replaced after an hour's silence. All are chosen anew when the network has grown by half,
    as it does while the streams first connect.
    """

    size: int
    seen_ms: dict[str, int] = field(default_factory=dict)
    network_size: int = 0

    def update(self, time_ms: int, able: Sequence[StationReport]) -> None:
        """`able` are the stations that could be positioned at this epoch."""
        if len(able) > _REGROWTH * self.network_size:
            self.network_size, self.seen_ms = len(able), {}
        self.seen_ms |= {each.station: time_ms for each in able if each.station in self.seen_ms}
        self.seen_ms = {name: ms for name, ms in self.seen_ms.items() if time_ms - ms <= _SILENCE_MS}
        if len(self.seen_ms) < self.size and any(each.station not in self.seen_ms for each in able):
            self._fill(time_ms, able)

    def _fill(self, time_ms: int, able: Sequence[StationReport]) -> None:
        """Adds the stations farthest from those chosen; sourcetable positions only as a last resort."""
        position_m = np.array([each.position_m for each in able])
        merit = np.array([1e-9 if each.position_source in _ROUGH_SOURCES else 1 for each in able])
        chosen = np.array([each.station in self.seen_ms for each in able])
        while len(self.seen_ms) < self.size and not chosen.all():
            apart_m = np.linalg.norm(position_m[:, None] - position_m[chosen], axis=-1)
            nearest_m = apart_m.min(axis=1, initial=2e7)
            best = int(np.argmax(np.where(chosen, -1, merit * (nearest_m + 1))))
            chosen[best], self.seen_ms[able[best].station] = True, time_ms


def leftover_delay_m(correction: Correction, mean_delay_m: float) -> float:
    """A generous guess at the ionosphere's delay that a correction leaves in the ranges."""
    return {"none": 25.0, "klobuchar": 2.0 + mean_delay_m, "map": 0.5 * mean_delay_m}[correction]


@dataclass(slots=True)
class PositionCheck:
    """The running mean of a station's errors, and whether it is more than single-frequency fixes leave.

    The limits widen with the delay left over, so that a poor correction is not blamed on the
    position, and start wide, as a few fixes prove little.
    """

    rough: bool = False
    offset_m: list[float] = field(default_factory=lambda: [0.0, 0.0, 0.0])
    leftover_m: float = 0.0
    span_ms: float = 0.0

    def update(
        self, elapsed_ms: int, error_m: Sequence[float], leftover_m: float, source: PositionSource | None
    ) -> None:
        weight_ms = min(max(elapsed_ms, 1), 5 * MINUTE_MS)
        self.span_ms = min(self.span_ms + weight_ms, _MEMORY_MS)
        share = weight_ms / self.span_ms
        self.offset_m = [old + share * (new - old) for old, new in zip(self.offset_m, error_m, strict=True)]
        self.leftover_m += share * (leftover_m - self.leftover_m)
        limit = _SURVEYED_FACTOR if source in ("user", "sinex") else 1.0
        self.rough = source in _ROUGH_SOURCES or self.excess > limit * (_CLEARING_SHARE if self.rough else 1)

    @property
    def excess(self) -> float:
        """The mean error over its limit."""
        east_m, north_m, up_m = self.offset_m
        horizontal = math.hypot(east_m, north_m) / (_HORIZONTAL_LIMIT_M + 0.25 * self.leftover_m)
        vertical = abs(up_m) / (_VERTICAL_LIMIT_M + self.leftover_m)
        return max(horizontal, vertical) / (1 + 3 * math.exp(-self.span_ms / _SETTLING_MS))
