"""When a caster is asked for its sourcetable."""

import asyncio
import time
from collections.abc import Callable
from contextlib import suppress

from streamion.formats.sourcetable import Mountpoint
from streamion.net.backoff import Backoff
from streamion.streams import budget
from streamion.streams.address import StreamAddress
from streamion.streams.casters import CasterAccess
from streamion.streams.failures import Failure, Fault

# In units of retry_s.
_FIRST_REREAD, _LONGEST_REREAD = 30, 300
_BESIDE_STREAMS = 20  # the streams probe the caster too

_OPTIONAL_TABLE_WAIT_S = 5.0


class TableReader:
    """The reader of one caster's sourcetable for one login. For patterns it reads again and again."""

    def __init__(self, caster: CasterAccess, address: StreamAddress) -> None:
        self.address, self.has_patterns = address, False
        self.failure: Failure | None = None
        self._was_asked = False
        self._caster = caster

    @property
    def table(self) -> list[Mountpoint] | None:
        return self._caster.tables.get(self.address.user)

    async def read(self) -> None:
        """Read it once. Named mountpoints work without it, so they do not wait long."""
        with suppress(TimeoutError):
            async with asyncio.timeout(
                None if self.has_patterns or self._was_asked else _OPTIONAL_TABLE_WAIT_S
            ):
                self.failure = await self._caster.read_table(self.address)
        self._was_asked = True

    async def follow(self, on_read: Callable[[], None]) -> None:
        """Read until there is a table. For patterns go on reading, unless the streams are a recording."""
        shards, until_read = self._caster.budget.shards, self._caster.budget.recorded
        rereads = Backoff(_FIRST_REREAD, _LONGEST_REREAD)
        retries = Backoff(2 * shards, budget.REFUSAL_WAIT * shards)
        read_s = time.monotonic()
        if not self._was_asked and (self.table is None or self.has_patterns):
            await self.read()
            on_read()
        while self.table is None or (self.has_patterns and not until_read):
            retry_s = self._caster.settings.retry_s
            if self.table is None:
                wait = self._retry_wait(retries, (time.monotonic() - read_s) / retry_s, shards)
            else:
                wait = rereads.next_wait_s()
            await asyncio.sleep(wait * retry_s)
            if self.table is None or not self._caster_is_away():
                await self.read()
            on_read()

    def _retry_wait(self, retries: Backoff, failing_for: float, shards: int) -> float:
        least = _BESIDE_STREAMS * shards if len(self._caster.budget) else 0
        fault = self.failure.fault if self.failure else Fault.OUTAGE
        may_return = fault in (Fault.OUTAGE, Fault.FULL) or (
            fault is not Fault.REFUSED and failing_for < budget.GRACE
        )
        if self.has_patterns and may_return:
            return retries.next_wait_s(least, budget.SLOWEST_RETURN)
        return retries.next_wait_s(least)

    def _caster_is_away(self) -> bool:
        """Whether one stream is probe enough. A caster that only lacks our mountpoints may have others."""
        caster = self._caster.budget
        return (
            caster.is_down
            and caster.failure is not None
            and caster.failure.fault not in (Fault.NO_MOUNT, Fault.PASSING)
        )
