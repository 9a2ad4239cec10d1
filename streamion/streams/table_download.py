"""One request for a caster's sourcetable."""

import asyncio

from streamion.base.errors import InputError
from streamion.formats import ntrip
from streamion.formats.sourcetable import END, MAX_SOURCETABLE_BYTES, Mountpoint, read_sourcetable
from streamion.streams import failures
from streamion.streams.address import StreamAddress
from streamion.streams.connection import Connection
from streamion.streams.failures import Failure, Fault
from streamion.streams.settings import StreamSettings

_COMPLETE = Failure("the whole sourcetable has come")


async def download_table(
    address: StreamAddress, version: ntrip.Version, settings: StreamSettings
) -> list[Mountpoint] | Failure:
    body = bytearray()

    def on_reply(reply: ntrip.Reply) -> None:
        if reply.status != 200:
            connection.end(failures.of_status(reply.status, address))

    def on_body(data: bytes) -> None:
        seen = max(len(body) - len(END) - 1, 0)
        body.extend(data)
        if len(body) > MAX_SOURCETABLE_BYTES:
            connection.end(Failure(f"it is larger than {MAX_SOURCETABLE_BYTES // 10**6} MB"))
        elif body.startswith(END) or b"\n" + END in body[seen:].upper():
            connection.end(_COMPLETE)

    connection = Connection(address.with_mount(""), version, on_reply, on_body)
    limit_s = 1.5 * settings.stall_timeout_s  # so that a failure to connect is named first
    try:
        async with asyncio.timeout(limit_s):
            ending = await connection.run(settings)
    except TimeoutError:
        return Failure(f"it did not arrive within {limit_s:g} s", Fault.OUTAGE)
    if ending is failures.CLOSED:  # a part would pass for a smaller network
        return Failure("the reply is cut short or is no sourcetable: try again, and check the port")
    try:
        return await asyncio.to_thread(read_sourcetable, bytes(body)) if ending is _COMPLETE else ending
    except InputError as error:
        return Failure(str(error))
