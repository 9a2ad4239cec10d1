"""JSON that is made on demand, off the event loop, and once for all who ask."""

import asyncio
import gzip
import json
from collections.abc import Callable, Hashable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Self

from aiohttp import web

from streamion.outputs.payloads import Payload
from streamion.web.query import Refusal

MAX_WAITING = 64
_KEPT = 32
_THREADS = 2


@dataclass(frozen=True, slots=True)
class Answer:
    text: bytes
    packed: bytes

    @classmethod
    def of(cls, payload: Payload) -> Self:
        text = json.dumps(payload, separators=(",", ":"), allow_nan=False).encode()
        return cls(text, gzip.compress(text, 1))

    def response(self, request: web.Request) -> web.Response:
        headers = {"Content-Type": "application/json", "Vary": "Accept-Encoding"}
        if "gzip" in request.headers.get("Accept-Encoding", ""):
            return web.Response(body=self.packed, headers=headers | {"Content-Encoding": "gzip"})
        return web.Response(body=self.text, headers=headers)


class Answers:
    """For the event loop. A key holds all that its answer depends on."""

    def __init__(self) -> None:
        self._pool = ThreadPoolExecutor(_THREADS, "page")
        self._kept: dict[Hashable, asyncio.Future[Answer]] = {}
        self._waiting: set[asyncio.Future[Answer]] = set()
        self.refused = 0

    async def get(self, key: Hashable, make: Callable[[], Payload]) -> Answer:
        future = self._kept.pop(key, None) or self._start(make)
        self._kept[key] = future
        if len(self._kept) > _KEPT:
            del self._kept[next(iter(self._kept))]
        return await asyncio.shield(future)

    def close(self) -> None:
        self._pool.shutdown(wait=False, cancel_futures=True)

    def _start(self, make: Callable[[], Payload]) -> asyncio.Future[Answer]:
        if len(self._waiting) >= MAX_WAITING:
            self.refused += 1
            raise Refusal(503, "too many requests are waiting: try again shortly")
        future = asyncio.get_running_loop().run_in_executor(self._pool, lambda: Answer.of(make()))
        self._waiting.add(future)
        future.add_done_callback(self._waiting.discard)
        return future
