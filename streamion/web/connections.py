"""The cap and the time limits on HTTP connections. A newcomer always gets in, so a probe does too."""

import asyncio
import socket
import time
from contextlib import suppress
from typing import cast

from aiohttp import web
from aiohttp.typedefs import Handler

from streamion.net.server import OpenConnections
from streamion.web.limits import Limits

_FIRST_REQUEST_S = 1.0  # for this long a new connection is taken to be about to ask


class HttpConnections(OpenConnections["HttpConnection"]):
    """A server's connections. `dropped` counts those closed to make room, or in mid-answer."""

    def __init__(self, limits: Limits) -> None:
        super().__init__(limits.connections)
        self.limits = limits
        self.dropped = 0


class HttpConnection(asyncio.Protocol):
    """A client's socket with its deadline. It passes everything on to `http`, aiohttp's protocol."""

    def __init__(self, connections: HttpConnections, http: asyncio.Protocol) -> None:
        self._connections, self._http = connections, http
        self._timer: asyncio.TimerHandle | None = None
        self._is_new, self._is_busy, self._is_listener, self._is_closed = True, False, False, False
        self._since_s = time.monotonic()

    @staticmethod
    def of(request: web.Request) -> "HttpConnection":
        if request.transport is None:
            raise ConnectionResetError("the client has gone")
        return cast(HttpConnection, request.transport.get_protocol())

    def priority(self) -> tuple[bool, bool, float]:
        """The lowest makes room: the longest idle, or failing that the oldest request."""
        is_awaited = self._is_new and time.monotonic() - self._since_s < _FIRST_REQUEST_S
        return self._is_listener, self._is_busy or is_awaited, self._since_s

    def turn_away(self) -> None:
        self._connections.dropped += 1
        self.close()

    def begin_request(self) -> None:
        self._is_new, self._is_busy = False, True
        self._close_after(self._connections.limits.request_s)

    def end_request(self) -> None:
        self._is_busy = self._is_listener = False
        self._close_after(self._connections.limits.idle_s)

    def become_listener(self, buffer_bytes: int) -> None:
        """Lift the deadline. Small buffers let a client that does not read be noticed."""
        self._is_listener = True
        self._close_after(None)
        self._transport.set_write_buffer_limits(0)
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, buffer_bytes)

    def close(self) -> None:
        """Close it by a shutdown, since asyncio cannot abort a transport that is sending a file."""
        self._forget()
        with suppress(OSError):
            self._socket.shutdown(socket.SHUT_RDWR)

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._socket = transport.get_extra_info("socket")
        self._connections.add(self)
        self._close_after(self._connections.limits.idle_s)
        self._http.connection_made(transport)

    def connection_lost(self, error: Exception | None) -> None:
        self._forget()
        self._http.connection_lost(error)

    def data_received(self, data: bytes) -> None:
        self._http.data_received(data)

    def pause_writing(self) -> None:
        self._http.pause_writing()

    def resume_writing(self) -> None:
        self._http.resume_writing()

    def _forget(self) -> None:
        self._is_closed = True
        self._close_after(None)
        self._connections.discard(self)

    def _close_after(self, delay_s: float | None) -> None:
        self._since_s = time.monotonic()
        if self._timer:
            self._timer.cancel()
        if delay_s is not None and not self._is_closed:
            self._timer = asyncio.get_running_loop().call_later(delay_s, self._expire)

    def _expire(self) -> None:
        self._connections.dropped += self._is_busy
        self.close()


@web.middleware
async def track_request(request: web.Request, handler: Handler) -> web.StreamResponse:
    """Tell the connection when a request begins, and when its task ends with the answer sent."""
    connection, task = HttpConnection.of(request), asyncio.current_task()
    assert task
    connection.begin_request()
    task.add_done_callback(lambda _: connection.end_request())
    return await handler(request)
