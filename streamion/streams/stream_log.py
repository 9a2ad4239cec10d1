"""The log's lines on one caster's streams. When many go down or return together, most are only counted."""

import logging
from collections import Counter

log = logging.getLogger(__name__)

MAX_NAMED = 10
"""Of those that go down for one reason, and of those that return, in a window."""
WINDOW_S = 30.0


class StreamLog:
    def __init__(self, caster: str) -> None:
        self._caster = caster
        self._counts: Counter[tuple[int, str]] = Counter()
        self._open_s = 0.0

    def level(self, usual: int, reason: str = "") -> int:
        """For the next line: WARNING is usual for a stream that fails, and INFO for one that returns."""
        self._counts[usual, reason] += 1
        return usual if self._counts[usual, reason] <= MAX_NAMED else logging.DEBUG

    def pass_time(self, elapsed_s: float) -> None:
        """A window opens with its first line, and its end gives the counts."""
        self._open_s = self._open_s + elapsed_s if self._counts else 0.0
        if self._open_s < WINDOW_S:
            return
        for level, what in (logging.WARNING, "failed; the status says why"), (logging.INFO, "came up"):
            counts = (count for (each, _), count in self._counts.items() if each == level)
            if more := sum(max(count - MAX_NAMED, 0) for count in counts):
                log.log(level, "%d more streams of %s %s", more, self._caster, what)
        self._counts.clear()
        self._open_s = 0.0
