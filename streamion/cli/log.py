"""Keeps a fault that repeats from flooding the log."""

import logging
import time
from collections import Counter
from collections.abc import Callable

WINDOW_S = 60.0
MAX_REPEATS = 3
"""Of one line, in a window."""
MAX_ALIKE = 10
"""Of the lines that are logged with the same `extra={"alike": KEY}`, in a window."""
MAX_WARNINGS = 200
"""From one place in the code, in a window, however their words differ."""


class FoldingHandler(logging.Handler):
    """A log handler that passes lines to `write`, and counts those past a limit in one line."""

    def __init__(self, write: Callable[[str], None], clock_s: Callable[[], float] = time.monotonic) -> None:
        super().__init__()
        self._write, self._clock_s = write, clock_s
        self._window_s = clock_s()
        self._written: Counter[str] = Counter()
        self._folded: dict[str, tuple[int, logging.LogRecord]] = {}

    def emit(self, record: logging.LogRecord) -> None:
        if self._clock_s() - self._window_s >= WINDOW_S:
            self.flush()
        limits = {record.getMessage(): MAX_REPEATS}
        if alike := getattr(record, "alike", None):
            limits[f"{record.lineno} {alike}"] = MAX_ALIKE
        if record.levelno >= logging.WARNING:
            limits[f"{record.pathname}:{record.lineno}"] = MAX_WARNINGS
        if full := next((key for key, limit in limits.items() if self._written[key] >= limit), None):
            self._folded[full] = self._folded.get(full, (0, record))[0] + 1, record
        else:
            self._written.update(limits.keys())
            self._write(self.format(record))

    def flush(self) -> None:
        """End the window. The logging module also calls this at exit."""
        folded, self._folded, self._window_s = self._folded, {}, self._clock_s()
        self._written.clear()
        for count, last in folded.values():
            first_line = last.getMessage().partition("\n")[0]
            summary = {"msg": f"{count} more like this: {first_line}", "levelname": last.levelname}
            self._write(self.format(logging.makeLogRecord(summary)))
