"""Tries an address once, and says what to mend."""

import asyncio

from streamion.formats.rtcm.frames import FrameReader
from streamion.gnss.errors import InputError
from streamion.streams.address import StreamAddress
from streamion.streams.casters import CasterAccess
from streamion.streams.selection import NO_FILTER, SelectedStream, StreamFilter, resolve_streams
from streamion.streams.settings import StreamSettings
from streamion.streams.status import StreamStatus
from streamion.streams.stream import Stream

_TRIES = 3  # of a pattern's streams, as any one station may be down
_TICK_S = 0.05


async def probe(
    address: StreamAddress, settings: StreamSettings | None = None, filter: StreamFilter = NO_FILTER
) -> str | None:
    """None if valid frames flow. For a pattern, one of its first few streams is enough."""
    settings = settings or StreamSettings()
    try:
        for stream in (await resolve_streams(address, filter, settings))[:_TRIES]:
            reason = await _try(stream, settings)
            if reason is None:
                return None
    except InputError as error:
        return str(error)
    return f"{stream.address.mount}: {reason}" if address.is_pattern else reason


async def _try(selected: SelectedStream, settings: StreamSettings) -> str | None:
    status, reader = StreamStatus(selected.name), FrameReader()

    def count_frames(data: bytes) -> None:
        status.frames += len(reader.feed(data))

    caster = CasterAccess(selected.address, settings)
    stream = Stream(
        status, selected.address, settings, caster, count_frames, position_m=selected.gga_position_m
    )
    attempt = asyncio.create_task(stream.connect())
    try:
        while not (status.frames or attempt.done()):
            await asyncio.wait([attempt], timeout=_TICK_S)
            stream.watch(_TICK_S, _TICK_S)
        return None if status.frames else attempt.result().reason
    finally:
        attempt.cancel()
        await asyncio.wait([attempt])
