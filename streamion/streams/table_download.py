"""One request for a caster's sourcetable."""

import asyncio

from streamion.base.errors import InputError
from streamion.formats import ntrip, sourcetable
from streamion.formats.sourcetable import Mountpoint
from streamion.streams import failures
from streamion.streams.address import StreamAddress
from streamion.streams.connection import Connection
from streamion.streams.failures import Failure, Fault
from streamion.streams.settings import StreamSettings


class TableDownload:
    """One request for a sourcetable."""

    def __init__(self, address: StreamAddress, version: ntrip.Version) -> None:
        self._address = address
        self._connection = Connection(address, version, self._on_reply, self._on_body)
        self._body = bytearray()
        self._complete = False

    async def run(self, settings: StreamSettings) -> list[Mountpoint] | Failure:
        limit_s = 1.5 * settings.stall_timeout_s  # so that a failure to connect is named first
        try:
            async with asyncio.timeout(limit_s):
                failure = await self._connection.run(settings)
        except TimeoutError:
            return Failure(f"it did not arrive within {limit_s:g} s", Fault.OUTAGE)
        if self._complete:
            try:
                return await asyncio.to_thread(sourcetable.read_sourcetable, bytes(self._body))
            except InputError as error:
                return Failure(str(error))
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
