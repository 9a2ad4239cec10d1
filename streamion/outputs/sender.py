"""What the outputs that send from a queue have in common."""

import asyncio
import contextlib
from abc import ABC, abstractmethod
from collections.abc import Iterable

from streamion.outputs.payloads import Payload


class Sender(ABC):
    """Call it on the event loop. To stop, `drain` and then cancel `run`."""

    def __init__(self) -> None:
        self.problem = ""
        """Why the last attempt failed, in plain words; empty if all is well."""
        self.dropped = 0
        self._offered, self._idle = asyncio.Event(), asyncio.Event()
        self._idle.set()

    @abstractmethod
    async def run(self) -> None:
        """Send until cancelled."""

    @abstractmethod
    def offer_alerts(self, payloads: Iterable[Payload]) -> None:
        """Never waits. A full queue loses its oldest."""

    @abstractmethod
    def unsent_alerts(self) -> list[Payload]: ...

    async def drain(self, timeout_s: float) -> bool:
        """Whether all that was offered got out in time."""
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(timeout_s):
                await self._idle.wait()
        return self._idle.is_set()

    def _wake(self) -> None:
        self._idle.clear()
        self._offered.set()
