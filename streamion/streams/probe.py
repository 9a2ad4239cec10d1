"""Tries a stream once, and says what to mend."""

import asyncio

from streamion.formats.rtcm.frames import FrameReader
from streamion.net.status import StreamStatus
from streamion.net.tasks import in_background
from streamion.streams.casters import CasterAccess
from streamion.streams.selection import SelectedStream
from streamion.streams.settings import StreamSettings
from streamion.streams.stream import Stream

_TICK_S = 0.05


async def probe(selected: SelectedStream, settings: StreamSettings) -> str | None:
    """Why a stream does not work, from one attempt. None if valid frames flow."""
    status, reader = StreamStatus(selected.name), FrameReader()

    def count_frames(data: bytes) -> None:
        status.frames += len(reader.feed(data))

    caster = CasterAccess(selected.address, settings)
    stream = Stream(status, selected.address, caster, count_frames, position_m=selected.gga_position_m())
    async with in_background(stream.connect()) as [attempt]:
        while not (status.frames or attempt.done()):
            await asyncio.wait([attempt], timeout=_TICK_S)
            stream.watch(_TICK_S, _TICK_S)
        return None if status.frames else attempt.result().reason
