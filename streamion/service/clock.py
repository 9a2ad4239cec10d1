"""What time it is for a run: the machine's for live streams, the data's own for a recording."""

import time

from streamion.config.model import Config
from streamion.streams.clock import machine_ms


class Clock:
    """The machine's clock. Live streams go on whether or not the run keeps up with them."""

    live = True

    def now_ms(self) -> int:
        return machine_ms()

    def elapsed_s(self) -> float:
        """Seconds from an arbitrary start, by which late stations are waited for."""
        return time.monotonic()

    def reach(self, time_ms: int) -> None:
        """Learn the time that the data has reached."""

    def spend(self, busy_s: float) -> None:
        """Learn that the run has been computing for so long."""


class DataClock(Clock):
    """The time of data that waits for the run: as far as it has been solved, from `start_ms` on."""

    live = False

    def __init__(self, start_ms: int) -> None:
        self._start_ms = self._reached_ms = start_ms
        self._busy_s = 0.0

    def now_ms(self) -> int:
        return max(self._reached_ms, self._start_ms)  # GPS time's midnight lies in the UTC day before

    def elapsed_s(self) -> float:
        """It stands still while the run computes, so that computing makes no station late."""
        return time.monotonic() - self._busy_s

    def reach(self, time_ms: int) -> None:
        self._reached_ms = time_ms

    def spend(self, busy_s: float) -> None:
        self._busy_s += busy_s


def clock_for(config: Config) -> Clock:
    """The run's clock. A watched folder's files may be of any date, so it shows 0 until some have come."""
    if config.watch:
        return DataClock(0)
    return Clock() if config.start_ms is None else DataClock(config.start_ms)
