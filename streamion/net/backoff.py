"""How long to wait before the next attempt to reach a caster, a broker or a webhook."""

import asyncio
import math
import random

_JITTER = 0.25  # under a third, so that each wait is longer than the one before


def jitter() -> float:
    """A random factor for a wait, so that clients do not retry in step."""
    return random.uniform(1 - _JITTER, 1 + _JITTER)


class Backoff:
    """Waits that double from `first_s` to `longest_s`, with jitter."""

    def __init__(self, first_s: float, longest_s: float) -> None:
        self._first_s, self._longest_s = first_s, longest_s
        self._next_s = first_s

    def reset(self) -> None:
        """Start again from `first_s`, after a connection that held."""
        self._next_s = self._first_s

    def next_wait_s(self, at_least_s: float = 0.0, at_most_s: float = math.inf) -> float:
        """The next wait. `at_least_s` skips the short ones, where a quick retry would not help."""
        wait_s = min(max(self._next_s, at_least_s), self._longest_s, at_most_s)
        self._next_s = 2 * wait_s
        return wait_s * jitter()

    async def wait(self) -> None:
        await asyncio.sleep(self.next_wait_s())
