"""The time by which live streams are dated.

An observation's stamp names no week, so the machine's clock chooses it. A clock that is set a week ahead
would date good data a week ahead, and no stream could contradict it.
"""

import time
from collections.abc import Callable
from itertools import islice

from streamion.base.problems import Problem
from streamion.formats.rtcm.ephemerides import stated_time
from streamion.gnss.time import DAY_MS, HOUR_MS, MINUTE_MS, SECOND_MS, WEEK_MS, from_unix, nearest

MAX_ERROR_MS = 10 * MINUTE_MS
"""An epoch further than this from the clock is left out."""
HOLD_MS = HOUR_MS
"""How long a step forward is ignored, unless the streams confirm it."""

_ASKED = 9
_ROLLOVER_MS = 1024 * WEEK_MS  # of the GPS week number


def machine_ms() -> int:
    return from_unix(time.time())


class SteadyClock:
    """The machine's clock, except that a sudden step forward is not followed at once.

    A step back is followed, as it may be a correction, and so is the step that undoes it.
    """

    def __init__(
        self, machine_ms: Callable[[], int] = machine_ms, steady_s: Callable[[], float] = time.monotonic
    ) -> None:
        self._machine_ms, self._steady_s = machine_ms, steady_s
        self._step_ms = self._set_back_ms = 0
        self._follow(machine_ms())

    def now_ms(self) -> int:
        shown_ms = self._machine_ms()
        held_ms = round((self._steady_s() - self._followed_s) * SECOND_MS)
        self._step_ms = shown_ms - self._followed_ms - held_ms
        undone = abs(self._step_ms - self._set_back_ms) <= MAX_ERROR_MS
        if self._step_ms < -MAX_ERROR_MS or undone:
            self._set_back_ms = 0 if undone else self._set_back_ms - self._step_ms
        if self._step_ms <= MAX_ERROR_MS or undone or held_ms > HOLD_MS:
            self._follow(shown_ms)
        return shown_ms - self._step_ms

    def agrees(self, time_ms: int) -> bool:
        """Whether an epoch is of the present. One that fits only the stepped clock confirms the step."""
        now_ms = self.now_ms()
        if abs(time_ms - now_ms) <= MAX_ERROR_MS:
            return True
        shown_ms = now_ms + self._step_ms
        if abs(nearest(time_ms, WEEK_MS, shown_ms) - shown_ms) <= MAX_ERROR_MS:
            self._follow(shown_ms)
        return abs(time_ms - self.now_ms()) <= MAX_ERROR_MS

    def is_confirmed_by(self, ephemerides: list[bytes]) -> bool | None:
        """Whether most of these messages name the present week. None if there are none."""
        now_ms = self.now_ms()
        stated_ms = [
            stated[0] for each in islice(filter(None, ephemerides), _ASKED) if (stated := stated_time(each))
        ]
        right = sum(abs(nearest(each_ms, _ROLLOVER_MS, now_ms) - now_ms) < DAY_MS for each_ms in stated_ms)
        return 2 * right > len(stated_ms) if stated_ms else None

    @property
    def problem(self) -> Problem | None:
        if not self._step_ms:
            return None
        text = f"this machine's clock has jumped {self._step_ms / HOUR_MS:.1f} h ahead: ignored for an hour"
        return Problem("clock", text, "check its time service")

    def _follow(self, shown_ms: int) -> None:
        self._followed_ms, self._followed_s, self._step_ms = shown_ms, self._steady_s(), 0
