"""One stream, kept alive: wait for its turn, connect, watch, and say why it is down."""

import asyncio
import logging
import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import NoReturn

from streamion.formats import ntrip
from streamion.gnss.geodesy import Position
from streamion.net.status import StreamStatus
from streamion.streams import failures, serial_port
from streamion.streams.address import StreamAddress
from streamion.streams.budget import StreamRecord
from streamion.streams.casters import CasterAccess, other_version
from streamion.streams.connection import Connection
from streamion.streams.failures import Failure, Fault

log = logging.getLogger(__name__)

_HEALTHY_TIMEOUTS = 3  # frames must flow for this many stall timeouts before the waits start afresh
BURST_S = 30.0  # of the rate cap: a caster may send its backlog at once
GGA_INTERVAL_S = 10.0


@dataclass(slots=True)
class _Progress:
    """One connection's counters. Seconds are the watchdog's, so a blocked event loop stalls nothing."""

    frames: int
    allowance_bytes: float
    bytes_since_frame: int = 0
    idle_s: float = 0.0
    up_s: float = 0.0
    since_gga_s: float = 0.0
    reached: bool = False
    delivered: bool = False


class Stream:
    """One stream, which connects whenever the caster's budget gives it a turn."""

    def __init__(
        self,
        status: StreamStatus,
        address: StreamAddress,
        caster: CasterAccess,
        on_data: Callable[[bytes], None],
        position_m: Position | None = None,
    ) -> None:
        self.status, self.caster, self.position_m = status, caster, position_m
        self.paused = False
        self._address = address
        self._is_serial = address.scheme == "serial"
        """Nobody minds how often a port is tried, so its waits never grow."""
        self._on_data = on_data
        self._turn = asyncio.Event()
        self.record = StreamRecord(self._turn.set, self.close)
        self._version: ntrip.Version = caster.version
        self._wished_version: ntrip.Version | None = None
        self._failure: Failure | None = None
        self._connection: Connection | None = None
        self._progress = _Progress(0, self._burst_bytes)

    async def run(self) -> NoReturn:
        while True:
            await self._turn.wait()
            self.status.reconnects += self._failure is not None
            self._show(self._failure or Failure("connecting"))
            failure = await self.connect()
            self._turn.clear()
            progress = self._progress
            healthy_s = _HEALTHY_TIMEOUTS * self.caster.settings.stall_timeout_s
            wait_s = self.caster.budget.ended(
                self.record,
                failure,
                time.monotonic(),
                was_healthy=self._is_serial or progress.up_s - progress.idle_s >= healthy_s,
            )
            if progress.reached:
                self._wished_version = self.caster.version_after(self._version, failure, self.record.failures)
            is_news = failure != self._failure or progress.delivered
            log.log(
                logging.WARNING if is_news else logging.DEBUG,
                "%s (%s): %s; next try in %.1f s or later",
                self.status.name, self._address, failure.reason, wait_s,
                extra={"alike": (self._address.caster, failure.reason)},
            )  # fmt: skip
            self._failure = failure
            self._show(failure)

    async def connect(self) -> Failure:
        """Receive for as long as possible, and return why it stopped."""
        failure = await self._receive(self.caster.version_for(self._wished_version, self._failure))
        if failure.fault is Fault.VERSION and self.caster.may_switch_at_once():
            failure = await self._receive(other_version(self._version))
        if failure.fault is Fault.NO_MOUNT:
            return await self.caster.explain_missing(self._address)
        return failure

    def close(self, failure: Failure) -> None:
        if self._connection:
            self._connection.end(failure)

    def show_waiting(self, why: Failure | None) -> None:
        """Show why the stream waits, unless it has a failure of its own."""
        if not (self._turn.is_set() or self.record.failures):
            self._show(why or self._failure or Failure("connecting"))

    @property
    def failing_for_s(self) -> float:
        """How long it has been down by a fault of its own, and not its caster's."""
        is_excused = self.status.up or (self.record.was_refused and self.caster.budget.is_paused)
        return 0.0 if is_excused else max(time.monotonic() - self.record.failing_since_s, 0.0)

    def set_paused(self, paused: bool) -> None:
        """A pause stops reading, so that TCP holds the sender back. The present read still arrives."""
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
            connection.send_gga(self.position_m)
        timeout_s = self.caster.settings.stall_timeout_s
        if progress.idle_s > timeout_s:
            stall = failures.of_stall(timeout_s, connection.replied, progress.bytes_since_frame)
            connection.end(serial_port.with_advice(stall) if self._is_serial else stall)

    @property
    def _burst_bytes(self) -> float:
        return self.caster.settings.max_bytes_per_s * BURST_S or math.inf

    def _show(self, failure: Failure) -> None:
        self.status.reason, self.status.cause = failure.reason, failure.cause

    async def _receive(self, version: ntrip.Version) -> Failure:
        self._version, self._progress = version, _Progress(self.status.frames, self._burst_bytes)
        self._connection = Connection(self._address, version, self._on_reply, self._on_body, self.position_m)
        try:
            failure = await self._connection.run(self.caster.settings)
        finally:
            self._progress.reached, self._connection = self._connection.reached, None
        if self.status.up:  # not when cancelled: a stream that a clean stop closes was never down
            self.status.up = False
            self._show(Failure("disconnected"))
        return failure

    def _on_reply(self, reply: ntrip.Reply) -> None:
        assert self._connection
        if failure := failures.of_reply(reply, self._address):
            self._connection.end(failure)
            return
        self.caster.budget.accepted(self.record, time.monotonic())
        self._connection.set_paused(self.paused)
        self._connection.send_gga(self.position_m)
        self._progress.idle_s = 0.0

    def _on_body(self, data: bytes) -> None:
        assert self._connection
        self.status.bytes_received += len(data)
        self._progress.bytes_since_frame += len(data)
        self._progress.allowance_bytes -= len(data)
        if self._progress.allowance_bytes < 0:
            cap = self.caster.settings.max_bytes_per_s
            reason = (
                f"too fast: over {cap} bytes a second; raise max_bytes_per_s, or give --date for a recording"
            )
            self._connection.end(Failure(reason, Fault.REFUSED, "too_fast"))
            return
        self._on_data(data)
        self._notice_frames()

    def _notice_frames(self) -> None:
        status, progress = self.status, self._progress
        if status.frames > progress.frames:
            progress.idle_s, progress.bytes_since_frame = 0.0, 0
            if not status.up:
                status.up, status.reason, status.cause, progress.delivered = True, "", "none", True
                self.caster.budget.delivers(self.record)
                self.caster.version_works(self._version)
                level = logging.INFO if status.reconnects else logging.DEBUG
                log.log(level, "%s is up", status.name, extra={"alike": self._address.caster})
        progress.frames = status.frames

    def _refill(self, elapsed_s: float) -> None:
        """Add to the bytes that the rate cap allows. In a pause they build up past the usual burst."""
        progress = self._progress
        ceiling_bytes = math.inf if self.paused else max(self._burst_bytes, progress.allowance_bytes)
        earned_bytes = self.caster.settings.max_bytes_per_s * elapsed_s
        progress.allowance_bytes = min(progress.allowance_bytes + earned_bytes, ceiling_bytes)
