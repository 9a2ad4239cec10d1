"""One stream, kept alive: connect, watch, say why it is down, wait, and connect again."""

import asyncio
import contextlib
import logging
import math
from collections.abc import AsyncIterator, Callable
from dataclasses import dataclass
from typing import NoReturn

from streamion.formats import ntrip
from streamion.gnss.geodesy import Position
from streamion.streams import failures
from streamion.streams.address import StreamAddress
from streamion.streams.backoff import Backoff
from streamion.streams.casters import CasterAccess
from streamion.streams.connection import Connection
from streamion.streams.failures import Failure, Fault
from streamion.streams.settings import StreamSettings
from streamion.streams.status import StreamStatus

log = logging.getLogger(__name__)

LONGEST_RETRY = 256  # times the first: BKG's client waits 1, 2, 4 ... 256 s
_RETRY_AFTER_REFUSAL = 4
_HEALTHY_TIMEOUTS = 3  # frames must flow for this many stall timeouts before the waits start afresh
BURST_S = 30.0  # of the rate cap: a caster may send its backlog at once
GGA_INTERVAL_S = 10.0


@dataclass(slots=True)
class _Progress:
    """Of one connection. Its seconds are the watchdog's ticks, so a blocked event loop stalls nothing."""

    frames: int
    allowance_bytes: float
    bytes_since_frame: int = 0
    idle_s: float = 0.0
    up_s: float = 0.0
    since_gga_s: float = 0.0


class Stream:
    def __init__(
        self,
        status: StreamStatus,
        address: StreamAddress,
        settings: StreamSettings,
        caster: CasterAccess,
        on_data: Callable[[bytes], None],
        on_connect: Callable[[], None] | None = None,
        position_m: Position | None = None,
    ) -> None:
        self.status = status
        self.paused = False
        self._address = address
        self._settings = settings
        self._caster = caster
        self._on_data = on_data
        self._on_connect = on_connect
        self._position_m = position_m
        self._burst_bytes = settings.max_bytes_per_s * BURST_S or math.inf
        self._backoff = Backoff(settings.retry_s, LONGEST_RETRY * settings.retry_s)
        self._version: ntrip.Version = 2
        self._tried_both_versions = False
        self._connection: Connection | None = None
        self._progress = _Progress(0, self._burst_bytes)

    async def run(self) -> NoReturn:
        while True:
            failure = await self.connect()
            refused = failure.fault in (Fault.REFUSED, Fault.NO_MOUNT)
            wait_s = self._backoff.next_wait_s(refused * _RETRY_AFTER_REFUSAL * self._settings.retry_s)
            level = logging.DEBUG if failure.reason == self.status.reason else logging.WARNING
            log.log(
                level,
                "%s (%s): %s; next try in %.1f s",
                self.status.name,
                self._address,
                failure.reason,
                wait_s,
            )
            self.status.reason = failure.reason
            await asyncio.sleep(wait_s)
            self.status.reconnects += 1

    async def connect(self) -> Failure:
        """Receives for as long as it can, and returns why it stopped."""
        async with self._slot():
            failure = await self._receive()
            if failure.fault is Fault.VERSION and not self._tried_both_versions:
                self._tried_both_versions = True
                failure = await self._receive()
            if failure.fault is Fault.NO_MOUNT:
                return await self._caster.explain_missing(self._address)
            return failure

    def set_paused(self, paused: bool) -> None:
        if paused != self.paused:
            self.paused = paused
            self._progress.idle_s = 0.0
            if self._connection and self._connection.replied:
                self._connection.set_paused(paused)

    def watch(self, tick_s: float, elapsed_s: float, excused: bool = False) -> None:
        """The watchdog's visit. Silence does not count against a stream that is `excused` or paused."""
        connection, progress = self._connection, self._progress
        if not connection or not connection.is_open:
            return
        self._notice_frames()
        self._refill(elapsed_s)
        progress.idle_s = 0.0 if connection.replied and (excused or self.paused) else progress.idle_s + tick_s
        progress.up_s += tick_s if self.status.up else 0.0
        progress.since_gga_s += tick_s
        if progress.since_gga_s >= GGA_INTERVAL_S:
            progress.since_gga_s = 0.0
            connection.send_gga()
        timeout_s = self._settings.stall_timeout_s
        if progress.up_s - progress.idle_s >= _HEALTHY_TIMEOUTS * timeout_s:
            self._backoff.reset()
        if progress.idle_s > timeout_s:
            connection.end(failures.of_stall(timeout_s, connection.replied, progress.bytes_since_frame))

    @contextlib.asynccontextmanager
    async def _slot(self) -> AsyncIterator[None]:
        """Held only while connected, so a stream that fails makes room for one that waits."""
        status, reason = self.status, self.status.reason
        if self._caster.slots.locked():
            status.reason = (
                f"waiting: the cap of {self._caster.cap} connections to {self._address.caster} is reached;"
                " raise max_connections, or choose fewer streams"
            )
            level = logging.DEBUG if status.reconnects else logging.WARNING
            log.log(level, "%s (%s): %s", status.name, self._address, status.reason)
        async with self._caster.slots:
            status.reason = reason
            yield

    async def _receive(self) -> Failure:
        await self._caster.wait_turn()
        self._progress = _Progress(self.status.frames, self._burst_bytes)
        self._connection = Connection(
            self._address, self._version, self._on_reply, self._on_body, self._position_m
        )
        try:
            failure = await self._connection.run(self._settings)
        finally:
            self._connection = None
            self.status.up = False
            self.status.reason = self.status.reason or "disconnected"
        if failure.fault is Fault.VERSION:  # RTKLIB's caster, for one, hangs up on version 2
            self._version = 1 if self._version == 2 else 2
        return failure

    def _on_reply(self, reply: ntrip.Reply) -> None:
        assert self._connection
        if failure := failures.of_reply(reply, self._address):
            self._connection.end(failure)
            return
        self._connection.set_paused(self.paused)
        self._connection.send_gga()
        self._progress.idle_s = 0.0
        if self._on_connect:
            self._on_connect()

    def _on_body(self, data: bytes) -> None:
        assert self._connection
        self.status.bytes_received += len(data)
        self._progress.bytes_since_frame += len(data)
        self._progress.allowance_bytes -= len(data)
        if self._progress.allowance_bytes < 0:
            cap = self._settings.max_bytes_per_s
            reason = (
                f"too fast: over {cap} bytes a second; raise max_bytes_per_s, or give --date for a recording"
            )
            self._connection.end(Failure(reason, Fault.REFUSED))
            return
        self._on_data(data)
        self._notice_frames()

    def _notice_frames(self) -> None:
        status, progress = self.status, self._progress
        if status.frames > progress.frames:
            progress.idle_s, progress.bytes_since_frame = 0.0, 0
            if not status.up:
                status.up, status.reason = True, ""
                log.log(logging.INFO if status.reconnects else logging.DEBUG, "%s is up", status.name)
        progress.frames = status.frames

    def _refill(self, elapsed_s: float) -> None:
        """What a pause holds back arrives later, so credit then builds up past the usual burst."""
        progress = self._progress
        ceiling_bytes = math.inf if self.paused else max(self._burst_bytes, progress.allowance_bytes)
        earned_bytes = self._settings.max_bytes_per_s * elapsed_s
        progress.allowance_bytes = min(progress.allowance_bytes + earned_bytes, ceiling_bytes)
