"""How far the files that have arrived may be solved. The caller passes the times in.

Time is judged in quarters of an hour, the shortest usual file. A quarter is ready when every station with
data within three hours of it has delivered up to its end, or `wait_s` after its first file came. A file that
begins or ends within a quarter had an outage, and stands for its whole quarter, hour or day.
"""

import math
from dataclasses import dataclass, field

from streamion.archive.playback import Span
from streamion.gnss.time import DAY_MS, HOUR_MS, MINUTE_MS, SECOND_MS

QUARTER_MS = 15 * MINUTE_MS
EXPECTED_MS = 3 * HOUR_MS
"""A station is waited for this near to any of its data."""

_FILE_LENGTHS_MS = (QUARTER_MS, HOUR_MS, DAY_MS)
_REST_STEPS = 1.5  # a file that a receiver is still writing grows at each step
_PRESENT_MS = 2 * DAY_MS  # daily files are younger when they come


@dataclass(slots=True)
class _Quarter:
    """A quarter of an hour, and the stations whose files have come for it."""

    first_file_s: float = math.inf
    last_ms: int = 0
    stations: set[str] = field(default_factory=set)
    delivered_s: dict[str, float] = field(default_factory=dict)
    """From when each station is no longer waited for."""


@dataclass(frozen=True, slots=True)
class Readiness:
    """The last epoch that may be solved, and what holds up the quarter from `next_ms` on, if anything."""

    until_ms: int
    next_ms: int | None = None
    awaited: frozenset[str] = frozenset()
    stray: bool = False
    """That quarter follows a gap, and too few stations have got there to believe its date."""


class Schedule:
    """The quarters that files have come for."""

    def __init__(self, wait_s: float) -> None:
        self.wait_s = wait_s
        self.overdue_ms = 0
        """No station is waited for before this time."""
        self._quarters: dict[int, _Quarter] = {}
        self._longest_ms: dict[str, int] = {}

    def add(self, span: Span, arrived_s: float, *, cut: bool = False) -> None:
        """Note a file. The rest of one that is `cut` off is still waited for."""
        # A file that also holds the first epoch of the next quarter does not start that quarter's wait.
        for start_ms in range(_start_ms(span.first_ms), max(span.last_ms, span.first_ms + 1), QUARTER_MS):
            quarter, end_ms = self._quarters.setdefault(start_ms, _Quarter()), start_ms + QUARTER_MS
            quarter.first_file_s = min(quarter.first_file_s, arrived_s)
            quarter.last_ms = max(quarter.last_ms, min(span.last_ms, end_ms - 1))
            quarter.stations.add(span.station)
            if span.last_ms + span.step_ms >= end_ms:
                quarter.delivered_s[span.station] = -math.inf
        rested_s = math.inf if cut else arrived_s + _REST_STEPS * span.step_ms / SECOND_MS
        for start_ms in self._meant_quarters_ms(span):
            delivered_s = self._quarters.setdefault(start_ms, _Quarter()).delivered_s
            if delivered_s.get(span.station) != -math.inf:
                delivered_s[span.station] = rested_s

    def has_had(self, span: Span) -> bool:
        """Whether the station's data for the file's last quarter has come before, as in another file."""
        quarter = self._quarters.get(_start_ms(span.last_ms - 1))
        return quarter is not None and span.station in quarter.delivered_s

    def readiness(self, solved_ms: int, now_s: float, now_ms: int, at_most: int) -> Readiness:
        """Judge up to `at_most` quarters after `solved_ms`, which is 0 before the first epoch."""
        self._quarters = {
            ms: each for ms, each in self._quarters.items() if ms >= solved_ms - 2 * EXPECTED_MS
        }
        waiting = sorted(ms for ms, quarter in self._quarters.items() if quarter.last_ms > solved_ms)
        until_ms = solved_ms
        for start_ms in waiting[:at_most]:
            quarter = self._quarters[start_ms]
            after_gap = until_ms > 0 and start_ms > _start_ms(until_ms) + QUARTER_MS
            expected = self._stations_near(until_ms if after_gap else start_ms)
            if after_gap and not 0 <= now_ms - start_ms < _PRESENT_MS:
                beyond = {name for ms in waiting if ms >= start_ms for name in self._quarters[ms].stations}
                if 2 * len(beyond) <= len(expected):
                    return Readiness(until_ms, start_ms, frozenset(quarter.stations), stray=True)
            delivered = {name for name, since_s in quarter.delivered_s.items() if since_s <= now_s}
            awaited = expected if after_gap else expected - delivered
            if awaited and start_ms >= self.overdue_ms and now_s - quarter.first_file_s < self.wait_s:
                next_ms = _start_ms(until_ms) + QUARTER_MS if after_gap else start_ms
                return Readiness(until_ms, next_ms, frozenset(awaited))
            until_ms = quarter.last_ms
        return Readiness(until_ms)

    def _meant_quarters_ms(self, span: Span) -> range:
        """The starts of the quarters that a file would cover without an outage at either end."""
        longest_ms = max(self._longest_ms.get(span.station, 0), span.last_ms - span.first_ms)
        self._longest_ms[span.station] = longest_ms
        length_ms = next((each for each in _FILE_LENGTHS_MS if longest_ms <= each), DAY_MS)
        start_ms, end_ms = _start_ms(span.first_ms), _start_ms(span.last_ms + span.step_ms)
        if span.first_ms - start_ms > span.step_ms:
            start_ms -= start_ms % length_ms
        if span.last_ms > end_ms:
            end_ms += length_ms - end_ms % length_ms
        return range(start_ms, end_ms, QUARTER_MS)

    def _stations_near(self, time_ms: int) -> set[str]:
        starts_ms = range(_start_ms(time_ms) - EXPECTED_MS, time_ms + EXPECTED_MS, QUARTER_MS)
        return {name for ms in starts_ms if ms in self._quarters for name in self._quarters[ms].stations}


def _start_ms(time_ms: int) -> int:
    return time_ms // QUARTER_MS * QUARTER_MS
