"""Hundreds of live streams on one event loop, under one watchdog."""

import asyncio
import math
import time
from collections.abc import Callable
from dataclasses import replace
from itertools import count
from typing import NoReturn

from streamion.base.errors import InputError
from streamion.base.problems import Problem
from streamion.gnss.geodesy import Position
from streamion.net.status import StreamStatus
from streamion.streams import failures
from streamion.streams.address import StreamAddress
from streamion.streams.casters import CasterAccess
from streamion.streams.connection import tls_context
from streamion.streams.settings import StreamSettings
from streamion.streams.stream import Stream

_TURN_S = 0.05  # between two connections to a caster
_SHORTEST_TURN_S = 0.01
_TURNS_FOR_ALL = 400  # more streams than this share turns, so that all are open within 20 s
_RECORDED_PER_TURN = 50


class StreamPool:
    """All streams of a process, for the event loop's thread. `shards` processes share the casters.

    `recorded` says that the streams are a recording, served as fast as we read. That lifts the rate cap,
    and a silent stream counts as stalled only when all are silent: it may be waiting for the others.
    """

    def __init__(self, settings: StreamSettings, *, recorded: bool = False, shards: int = 1) -> None:
        self._recorded, self._shards = recorded, shards
        self.streams: dict[str, Stream] = {}
        self._running: dict[str, asyncio.Task[None]] = {}
        self._casters: dict[str, CasterAccess] = {}
        self._tasks: asyncio.TaskGroup | None = None
        self.configure(settings)

    def configure(self, settings: StreamSettings) -> None:
        """Take new settings. Open connections stay, and a paused caster is probed at once."""
        self.settings = replace(settings, max_bytes_per_s=0) if self._recorded else settings
        for caster in self._casters.values():
            caster.configure(self.settings)

    def caster(self, address: StreamAddress) -> CasterAccess:
        if address.caster not in self._casters:
            self._casters[address.caster] = CasterAccess(
                address, self.settings, shards=self._shards, recorded=self._recorded
            )
            if self._tasks:
                self._tasks.create_task(self._casters[address.caster].watch_for_return())
        return self._casters[address.caster]

    def problems(self) -> list[Problem]:
        return [problem for each in self._casters.values() if len(each.budget) and (problem := each.problem)]

    def add(
        self,
        name: str,
        address: StreamAddress,
        on_data: Callable[[bytes], None],
        position_m: Position | None = None,
    ) -> StreamStatus:
        """Add a stream, before or during `run`.

        `on_data` must count valid frames in the status: that is how a stream is known to be up.
        `position_m` is sent to the caster as GGA.
        """
        if name in self.streams:
            raise InputError(f"two streams are named {name}: leave one out")
        if address.tls:
            tls_context(self.settings.ca_file)  # a bad ca_file fails here, not in every retry
        caster = self.caster(address)
        stream = Stream(StreamStatus(name), address, caster, on_data, position_m)
        caster.welcome(address)
        caster.budget.add(stream.record)
        self.streams[name] = stream
        if self._tasks:
            self._running[name] = self._tasks.create_task(stream.run())
        return stream.status

    def remove(self, name: str) -> None:
        """Close a stream. Its `on_data` is not called again."""
        stream = self.streams.pop(name)
        if task := self._running.pop(name, None):
            task.cancel()
        stream.close(failures.CLOSED)
        stream.caster.budget.remove(stream.record)

    async def run(self) -> None:
        """Keep the streams open until cancelled, which closes every connection."""
        async with asyncio.TaskGroup() as self._tasks:
            for name, stream in self.streams.items():
                self._running[name] = self._tasks.create_task(stream.run())
            for caster in self._casters.values():
                self._tasks.create_task(caster.watch_for_return())
            self._tasks.create_task(self._give_turns())
            try:
                await self._watch()
            finally:
                self._tasks = None

    async def _give_turns(self) -> None:
        """Spread connections out, at the start and when all drop at once."""
        for turn in count():
            for caster in self._casters.values():
                rate = max(1 / self._shards, len(caster.budget) / _TURNS_FOR_ALL)
                most = (
                    _RECORDED_PER_TURN
                    if self._recorded
                    else math.ceil((turn + 1) * rate) - math.ceil(turn * rate)
                )
                caster.budget.admit(time.monotonic(), most)
            await asyncio.sleep(max(_TURN_S * min(self.settings.retry_s, 1), _SHORTEST_TURN_S))

    async def _watch(self) -> NoReturn:
        loop = asyncio.get_running_loop()
        streams = self.streams.values()
        while True:
            tick_s = min(1.0, self.settings.stall_timeout_s / 4)
            before_s, frames = loop.time(), self._frames()
            await asyncio.sleep(tick_s)
            excused = self._recorded and (self._frames() != frames or any(s.paused for s in streams))
            elapsed_s = loop.time() - before_s
            waiting = {caster: caster.why_waiting() for caster in self._casters.values()}
            for stream in streams:
                stream.watch(tick_s, elapsed_s, excused)
                stream.show_waiting(waiting[stream.caster])

    def _frames(self) -> int:
        return sum(stream.status.frames for stream in self.streams.values())
