"""Hundreds of live streams on one event loop, under one watchdog."""

import asyncio
from collections.abc import Callable
from dataclasses import replace
from typing import NoReturn

from streamion.gnss.errors import InputError
from streamion.gnss.geodesy import Position
from streamion.streams.address import StreamAddress
from streamion.streams.casters import CasterAccess, fetch_sourcetable
from streamion.streams.connection import tls_context
from streamion.streams.settings import StreamSettings
from streamion.streams.status import StreamStatus
from streamion.streams.stream import Stream

__all__ = ["StreamPool", "StreamSettings", "fetch_sourcetable"]


class StreamPool:
    """Call its methods on the event loop's thread.

    `recorded` says that the streams are a recording, served as fast as we read. That lifts the rate cap,
    and a silent stream counts as stalled only when all are silent: it may be waiting for the others.
    """

    def __init__(self, settings: StreamSettings, *, recorded: bool = False) -> None:
        self._settings = replace(settings, max_bytes_per_s=0) if recorded else settings
        self._recorded = recorded
        self._streams: dict[str, Stream] = {}
        self._casters: dict[str, CasterAccess] = {}
        self._tasks: asyncio.TaskGroup | None = None

    def add(
        self,
        name: str,
        address: StreamAddress,
        on_data: Callable[[bytes], None],
        position_m: Position | None = None,
        *,
        on_connect: Callable[[], None] | None = None,
    ) -> StreamStatus:
        """Before or during `run`.

        `on_data` must count valid frames in the status: that is how a stream is known to be up.
        `on_connect` comes before each connection's first data. `position_m` is sent to the caster as GGA.
        """
        if name in self._streams:
            raise InputError(f"two streams are named {name}: leave one out")
        if address.tls:
            tls_context(self._settings.ca_file)  # a bad ca_file fails here, not in every retry
        if address.caster not in self._casters:
            self._casters[address.caster] = CasterAccess(address, self._settings)
        caster = self._casters[address.caster]
        stream = Stream(StreamStatus(name), address, self._settings, caster, on_data, on_connect, position_m)
        self._streams[name] = stream
        if self._tasks:
            self._tasks.create_task(stream.run())
        return stream.status

    def pause(self, name: str) -> None:
        """Stops reading, so that TCP holds the sender back. The rest of the present read still arrives."""
        self._streams[name].set_paused(True)

    def resume(self, name: str) -> None:
        self._streams[name].set_paused(False)

    async def run(self) -> None:
        """Until cancelled, which closes every connection."""
        async with asyncio.TaskGroup() as self._tasks:
            for stream in self._streams.values():
                self._tasks.create_task(stream.run())
            try:
                await self._watch()
            finally:
                self._tasks = None

    async def _watch(self) -> NoReturn:
        loop = asyncio.get_running_loop()
        tick_s = min(1.0, self._settings.stall_timeout_s / 4)
        streams = self._streams.values()
        while True:
            before_s, frames = loop.time(), self._frames()
            await asyncio.sleep(tick_s)
            excused = self._recorded and (self._frames() != frames or any(s.paused for s in streams))
            elapsed_s = loop.time() - before_s
            for stream in streams:
                stream.watch(tick_s, elapsed_s, excused)

    def _frames(self) -> int:
        return sum(stream.status.frames for stream in self._streams.values())
