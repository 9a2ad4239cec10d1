"""Server-sent events. Nothing queues: each listener gets the newest status when it is ready for one."""

import asyncio
import time
from collections.abc import Awaitable, Callable

from aiohttp import web

from streamion.net.tasks import is_set_within
from streamion.web.answers import Answer
from streamion.web.connections import HttpConnection
from streamion.web.limits import Limits
from streamion.web.query import ApiError

_LEAST_GAP_S = 0.2
_BUFFER_BYTES = 16 << 10


class EventStream:
    """The listeners to `events`. For the event loop."""

    def __init__(self, status: Callable[[], Awaitable[Answer]], limits: Limits) -> None:
        self._status, self._limits = status, limits
        self._listeners: dict[asyncio.Event, tuple[float, HttpConnection]] = {}
        """When each listener came, the oldest first."""
        self._closed = False
        self.dropped = 0

    def notify(self) -> None:
        for listener in self._listeners:
            listener.set()

    def close(self) -> None:
        self._closed = True
        self.notify()

    async def serve(self, request: web.Request) -> web.StreamResponse:
        if len(self._listeners) >= self._limits.listeners:
            self._make_room()
        changed, connection = asyncio.Event(), HttpConnection.of(request)
        connection.become_listener(_BUFFER_BYTES)
        self._listeners[changed] = time.monotonic(), connection
        response = web.StreamResponse(
            headers={"Content-Type": "text/event-stream", "X-Accel-Buffering": "no"}
        )
        try:
            await response.prepare(request)
            await self._send(request, response, changed)
        except TimeoutError:
            self.dropped += 1
            connection.close()
        except (ConnectionError, ApiError):
            pass  # the client connects again
        finally:
            self._listeners.pop(changed, None)
        return response

    def _make_room(self) -> None:
        """Close the oldest listener: its system may go on taking events for minutes while it reads none."""
        self.dropped += 1
        oldest, (since_s, connection) = next(iter(self._listeners.items()))
        if time.monotonic() - since_s < self._limits.idle_s:
            raise ApiError(503, f"{len(self._listeners)} clients are listening already: poll /api/v1/status")
        del self._listeners[oldest]
        connection.close()

    async def _send(self, request: web.Request, response: web.StreamResponse, changed: asyncio.Event) -> None:
        while not self._closed:
            changed.clear()
            status = await self._status()
            async with asyncio.timeout(self._limits.idle_s):
                await response.write(b"event: status\ndata: " + status.text + b"\n\n")
                await request.writer.drain()
            await asyncio.sleep(_LEAST_GAP_S)
            await is_set_within(changed, self._limits.heartbeat_s)
            if self._closed:
                await response.write(b"event: stopped\ndata: " + status.text + b"\n\n")
