"""Server-sent events. Nothing queues: each listener gets the newest status when it is ready for one."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress

from aiohttp import web

from streamion.web.answers import Answer
from streamion.web.query import Refusal

MAX_LISTENERS = 256
HEARTBEAT_S = 5.0
_LEAST_GAP_S = 0.2
_STALLED_S = 30.0


class Push:
    """For the event loop."""

    def __init__(self, status: Callable[[], Awaitable[Answer]]) -> None:
        self._status = status
        self._listeners: set[asyncio.Event] = set()
        self._closed = False
        self.dropped = 0

    def notify(self) -> None:
        for listener in self._listeners:
            listener.set()

    def close(self) -> None:
        self._closed = True
        self.notify()

    async def serve(self, request: web.Request) -> web.StreamResponse:
        if len(self._listeners) >= MAX_LISTENERS:
            self.dropped += 1
            raise Refusal(503, f"{MAX_LISTENERS} clients are listening already: poll /api/v1/status")
        changed = asyncio.Event()
        self._listeners.add(changed)
        response = web.StreamResponse(
            headers={"Content-Type": "text/event-stream", "X-Accel-Buffering": "no"}
        )
        try:
            await response.prepare(request)
            await self._send(response, changed)
        except TimeoutError:
            self.dropped += 1
            if request.transport:
                request.transport.abort()
        except (ConnectionError, Refusal):
            pass  # the client connects again
        finally:
            self._listeners.discard(changed)
        return response

    async def _send(self, response: web.StreamResponse, changed: asyncio.Event) -> None:
        while not self._closed:
            changed.clear()
            status = await self._status()
            async with asyncio.timeout(_STALLED_S):
                await response.write(b"event: status\ndata: " + status.text + b"\n\n")
            await asyncio.sleep(_LEAST_GAP_S)
            with suppress(TimeoutError):
                async with asyncio.timeout(HEARTBEAT_S):
                    await changed.wait()
