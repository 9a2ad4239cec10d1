"""Keeps a fault that repeats from flooding the log."""

import logging
import time
from collections import Counter
from collections.abc import Callable

WINDOW_S = 60.0
MAX_REPEATS = 3
"""Of one line, in a window."""
MAX_WARNINGS = 200
"""From one place in the code, in a window, however their words differ."""


class FoldingHandler(logging.Handler):
    """Passes lines to `write`. Those past a limit are counted, and one line says so when the window ends."""

    def __init__(self, write: Callable[[str], None], clock_s: Callable[[], float] = time.monotonic) -> None:
        super().__init__()
        self._write, self._clock_s = write, clock_s
        self._window_s = clock_s()
        self._repeats: Counter[str] = Counter()
        self._warnings: Counter[str] = Counter()
        self._folded: dict[str, tuple[int, logging.LogRecord]] = {}

    def emit(self, record: logging.LogRecord) -> None:
        if self._clock_s() - self._window_s >= WINDOW_S:
            self.flush()
        line, place = record.getMessage(), f"{record.pathname}:{record.lineno}"
        if self._repeats[line] >= MAX_REPEATS:
            self._fold(line, record)
        elif self._warnings[place] >= MAX_WARNINGS:
            self._fold(place, record)
        else:
            self._repeats[line] += 1
            self._warnings[place] += record.levelno >= logging.WARNING
            self._write(self.format(record))

    def flush(self) -> None:
        """End the window. The logging module also calls this at exit."""
        folded, self._folded, self._window_s = self._folded, {}, self._clock_s()
        self._repeats.clear()
        self._warnings.clear()
        for count, last in folded.values():
            first_line = last.getMessage().partition("\n")[0]
            summary = {"msg": f"{count} more like this: {first_line}", "levelname": last.levelname}
            self._write(self.format(logging.makeLogRecord(summary)))

    def _fold(self, key: str, record: logging.LogRecord) -> None:
        self._folded[key] = self._folded.get(key, (0, record))[0] + 1, record
