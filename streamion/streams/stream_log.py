"""The log's lines on one caster's streams. When many go down or return together, most are only counted."""

import logging
from collections import Counter

log = logging.getLogger(__name__)

MAX_NAMED = 10
"""Of those that go down, and of those that return, in a window."""
WINDOW_S = 30.0


class StreamLog:
    def __init__(self, caster: str) -> None:
        self._caster = caster
        self._counts: Counter[int] = Counter()
        self._open_s = 0.0

    def level(self, usual: int) -> int:
        """For the next line: WARNING is usual for a stream that fails, and INFO for one that returns."""
        self._counts[usual] += 1
        return usual if self._counts[usual] <= MAX_NAMED else logging.DEBUG

    def pass_time(self, elapsed_s: float) -> None:
        """A window opens with its first line, and its end gives the counts."""
        self._open_s = self._open_s + elapsed_s if self._counts else 0.0
        if self._open_s < WINDOW_S:
            return
        for level, what in (logging.WARNING, "failed; the status says why"), (logging.INFO, "came up"):
            if (more := self._counts[level] - MAX_NAMED) > 0:
                log.log(level, "%d more streams of %s %s", more, self._caster, what)
        self._counts.clear()
        self._open_s = 0.0
