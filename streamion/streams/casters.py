"""What the streams of one caster share: its sourcetable, and its limits on connections."""

import asyncio
import contextlib
import math

from streamion.formats import ntrip, sourcetable
from streamion.formats.sourcetable import Mountpoint
from streamion.gnss.errors import InputError
from streamion.streams import failures
from streamion.streams.address import StreamAddress, is_loopback
from streamion.streams.connection import Connection
from streamion.streams.failures import Failure, Fault
from streamion.streams.settings import StreamSettings

_CONNECT_SPACING_S = 0.05
_LOOPBACK_SPACING_S = 0.002
_TABLE_LIFE_S = 600.0


async def fetch_sourcetable(
    address: StreamAddress, settings: StreamSettings | None = None
) -> list[Mountpoint]:
    """The streams of the address's caster. Raises InputError, saying what to mend."""
    if address.scheme != "ntrip":
        raise InputError(f"{address} is a plain TCP stream: only an ntrip:// caster has a sourcetable")
    address, settings = address.with_mount(""), settings or StreamSettings()
    result = await _Download(address, 2).run(settings)
    if isinstance(result, Failure) and result.fault is Fault.VERSION:
        result = await _Download(address, 1).run(settings)
    if isinstance(result, Failure):
        raise InputError(f"no sourcetable from {address.caster}: {result.reason}")
    return await asyncio.to_thread(sourcetable.read_sourcetable, result)


class _Download:
    def __init__(self, address: StreamAddress, version: ntrip.Version) -> None:
        self._address = address
        self._connection = Connection(address, version, self._on_reply, self._on_body)
        self._body = bytearray()
        self._complete = False

    async def run(self, settings: StreamSettings) -> bytes | Failure:
        limit_s = 1.5 * settings.stall_timeout_s  # so that a failure to connect is named first
        try:
            failure = await asyncio.wait_for(self._connection.run(settings), limit_s)
        except TimeoutError:
            return Failure(f"it did not arrive within {limit_s:g} s")
        if self._complete:
            return bytes(self._body)
        if failure is failures.CLOSED:  # a part would pass for a smaller network
            return Failure("the reply is cut short or is no sourcetable: try again, and check the port")
        return failure

    def _on_reply(self, reply: ntrip.Reply) -> None:
        if reply.status != 200:
            self._connection.end(failures.of_status(reply.status, self._address))

    def _on_body(self, data: bytes) -> None:
        seen = max(len(self._body) - len(sourcetable.END) - 1, 0)
        self._body += data
        if len(self._body) > sourcetable.MAX_SOURCETABLE_BYTES:
            self._connection.end(
                Failure(f"it is larger than {sourcetable.MAX_SOURCETABLE_BYTES // 10**6} MB")
            )
        elif self._body.startswith(sourcetable.END) or b"\n" + sourcetable.END in self._body[seen:].upper():
            self._complete = True
            self._connection.end(failures.CLOSED)


class CasterAccess:
    """Keeps many streams from crowding one caster."""

    def __init__(self, address: StreamAddress, settings: StreamSettings) -> None:
        self.cap = settings.connection_cap(address)
        self.slots = asyncio.Semaphore(self.cap)
        self._settings = settings
        self._spacing_s = _LOOPBACK_SPACING_S if is_loopback(address.host) else _CONNECT_SPACING_S
        self._next_turn_s = -math.inf
        self._table: list[Mountpoint] = []
        self._table_expiry_s = -math.inf
        self._table_lock = asyncio.Lock()

    async def wait_turn(self) -> None:
        """Spreads connections out, at the start and when all drop at once."""
        now_s = asyncio.get_running_loop().time()
        self._next_turn_s = max(self._next_turn_s + self._spacing_s, now_s)
        await asyncio.sleep(self._next_turn_s - now_s)

    async def explain_missing(self, address: StreamAddress) -> Failure:
        """However many mountpoints are missing, the sourcetable is fetched once in ten minutes."""
        async with self._table_lock:
            now_s = asyncio.get_running_loop().time()
            if now_s >= self._table_expiry_s:
                self._table_expiry_s = now_s + _TABLE_LIFE_S
                with contextlib.suppress(InputError):
                    self._table = await fetch_sourcetable(address, self._settings)
        return failures.of_missing_mount(address.mount, self._table)
