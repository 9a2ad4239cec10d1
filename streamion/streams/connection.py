"""One connection to a caster, a plain TCP port or a serial port, from the request to its end."""

import asyncio
import logging
import ssl
import time
from collections.abc import Callable
from functools import lru_cache
from pathlib import Path
from typing import cast

from streamion.base.errors import InputError
from streamion.formats import ntrip
from streamion.gnss.geodesy import Position
from streamion.streams import failures, serial_port
from streamion.streams.address import StreamAddress
from streamion.streams.failures import Failure, Fault
from streamion.streams.settings import StreamSettings

log = logging.getLogger(__name__)


@lru_cache(maxsize=4)
def tls_context(ca_file: Path | None) -> ssl.SSLContext:
    """A context that checks certificate and host. It is shared, as loading certificates is slow."""
    context = ssl.create_default_context()
    if ca_file:
        try:
            context.load_verify_locations(ca_file)
        except OSError as error:
            raise InputError(
                f"ca_file {ca_file} is not a readable file of PEM certificates: {error}"
            ) from None
    return context


class Connection(asyncio.Protocol):
    """One socket: it sends the request, and hands on reply and body. Its owner watches the time."""

    def __init__(
        self,
        address: StreamAddress,
        version: ntrip.Version,
        on_reply: Callable[[ntrip.Reply], None],
        on_body: Callable[[bytes], None],
        position_m: Position | None = None,
    ) -> None:
        self.reached = self.replied = False
        self._address = address
        self._request = ntrip.Request(address.mount, version, _login(address))
        self._on_reply = on_reply
        self._on_body = on_body
        self._position_m = position_m
        self._reader = ntrip.ReplyReader() if address.scheme == "ntrip" else None
        self._transport: asyncio.Transport | None = None
        self._ended: asyncio.Future[Failure] = asyncio.get_running_loop().create_future()

    @property
    def is_open(self) -> bool:
        return self._transport is not None and not self._ended.done()

    async def run(self, settings: StreamSettings) -> Failure:
        """Connect, and return why the connection ended."""
        address = self._address
        context = tls_context(settings.ca_file) if address.tls else None
        try:
            async with asyncio.timeout(settings.stall_timeout_s):
                if address.scheme != "serial":
                    await asyncio.get_running_loop().create_connection(
                        lambda: self, address.host, address.port, ssl=context
                    )
                elif failure := await serial_port.open_port(address, self):
                    return failure
            return await self._ended
        except OSError as error:
            return failures.of_connecting(error, address)
        finally:
            self.end(failures.CLOSED)

    def end(self, failure: Failure) -> None:
        """Close the connection. The first reason given stands."""
        if not self._ended.done():
            self._ended.set_result(failure)
        if self._transport:
            self._transport.abort()
            self._transport = None

    def set_paused(self, paused: bool) -> None:
        if self._transport and paused:
            self._transport.pause_reading()
        elif self._transport:
            self._transport.resume_reading()

    def send_gga(self, position_m: Position | None) -> None:
        self._position_m = position_m
        if self._transport and self._position_m and not self._transport.get_write_buffer_size():
            self._transport.write(self._gga())

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport, self.reached = cast(asyncio.Transport, transport), True
        if self._reader:
            self._transport.write(ntrip.encode_request(self._request, self._address.caster, self._gga()))
        else:
            self._deliver(ntrip.Reply(200))

    def data_received(self, data: bytes) -> None:
        try:
            for event in self._reader.feed(data) if self._reader else (data,):
                if self._ended.done():
                    return
                self._deliver(event)
        except ntrip.NtripError as error:
            hint = "" if self.replied else ": check the port; a raw stream needs tcp://, and TLS ntrips://"
            self.end(Failure(f"{error}{hint}", Fault.PASSING if self.replied else Fault.VERSION, "not_rtcm"))

    def connection_lost(self, exc: Exception | None) -> None:
        self._transport = None
        if self._address.scheme == "serial":
            self.end(serial_port.UNPLUGGED)
        else:
            self.end(failures.CLOSED if self.replied else failures.NO_REPLY)

    def _deliver(self, event: ntrip.Reply | bytes | ntrip.End) -> None:
        try:
            if isinstance(event, bytes):
                self._on_body(event)
            elif isinstance(event, ntrip.Reply):
                self.replied = True
                self._on_reply(event)
            else:
                self.end(failures.CLOSED)
        except Exception as error:
            log.exception("Handling data from %s failed", self._address)
            self.end(
                Failure(
                    f"streamion failed on this stream's data ({type(error).__name__}): see the log",
                    cause="other",
                )
            )

    def _gga(self) -> bytes:
        return ntrip.encode_gga(self._position_m, time.time()) if self._position_m else b""


def _login(address: StreamAddress) -> bytes:
    return ntrip.encode_login(address.user, address.password) if address.user or address.password else b""
