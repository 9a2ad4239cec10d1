"""Answers that are made on demand, off the event loop, once for all who ask, and only while someone waits."""

import asyncio
import gzip
import json
import threading
import time
from collections.abc import Callable, Hashable
from concurrent.futures import CancelledError, ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Self

from aiohttp import web

from streamion.payloads import Payload
from streamion.web.limits import Limits
from streamion.web.query import ApiError

TEXT = "text/plain; charset=utf-8"


@dataclass(frozen=True, slots=True)
class Answer:
    """A response's body, plain and compressed, with its headers."""

    text: bytes
    packed: bytes
    headers: dict[str, str]

    @classmethod
    def of(cls, text: bytes, content_type: str, **headers: str) -> Self:
        return cls(text, gzip.compress(text, 1), {"Content-Type": content_type} | headers)

    @classmethod
    def json(cls, payload: Payload) -> Self:
        text = json.dumps(payload, separators=(",", ":"), allow_nan=False)
        return cls.of(text.encode(), "application/json")

    @classmethod
    def file(cls, name: str, text: str) -> Self:
        return cls.of(text.encode(), TEXT, **attachment(name))

    def response(self, request: web.Request) -> web.Response:
        headers = self.headers | {"Vary": "Accept-Encoding"}
        if "gzip" in request.headers.get("Accept-Encoding", ""):
            return web.Response(body=self.packed, headers=headers | {"Content-Encoding": "gzip"})
        return web.Response(body=self.text, headers=headers)


def attachment(name: str) -> dict[str, str]:
    return {"Content-Disposition": f'attachment; filename="{name}"'}


Make = Callable[[], Payload | Answer]


@dataclass(slots=True)
class _Job:
    make: Make
    clients: int = 1
    future: asyncio.Future[Answer] = field(init=False)


class AnswerQueue:
    """A queue of answers to make, on one thread that rests so as to leave the interpreter to the filter.

    A key holds all that its answer depends on. The last `kept` answers are reused. For the event loop.
    """

    def __init__(self, limits: Limits, kept: int) -> None:
        self._limits, self._most_kept = limits, kept
        self._pool, self._closed = ThreadPoolExecutor(1, "page"), threading.Event()
        self._kept: dict[Hashable, Answer] = {}
        self._jobs: dict[Hashable, _Job] = {}
        self._rested_s = -float("inf")
        self.refused = 0

    async def get(self, key: Hashable, make: Make) -> Answer:
        answer = self._kept.pop(key, None) or await self._made(key, make)
        self._kept[key] = answer
        if len(self._kept) > self._most_kept:
            del self._kept[next(iter(self._kept))]
        return answer

    async def close(self, _: web.Application) -> None:
        """Stop the thread. It suits an application's `on_cleanup`."""
        self._closed.set()
        self._pool.shutdown(wait=False, cancel_futures=True)

    async def _made(self, key: Hashable, make: Make) -> Answer:
        if job := self._jobs.get(key):
            job.clients += 1
        else:
            job = self._jobs[key] = self._new_job(make)
        try:
            return await asyncio.shield(job.future)
        finally:
            job.clients -= 1
            if not job.clients:
                self._jobs.pop(key).future.cancel()

    def _new_job(self, make: Make) -> _Job:
        if len(self._jobs) >= self._limits.waiting:
            self.refused += 1
            raise ApiError(503, "too many requests are waiting: try again shortly")
        job = _Job(make)
        job.future = asyncio.get_running_loop().run_in_executor(self._pool, self._work, job)
        return job

    def _work(self, job: _Job) -> Answer:
        if (rest_s := self._rested_s - time.monotonic()) > 0 and (
            self._closed.wait(rest_s) or not job.clients
        ):
            raise CancelledError
        limits, started_s, cpu_s = self._limits, time.monotonic(), time.thread_time()
        try:
            made = job.make()
            return made if isinstance(made, Answer) else Answer.json(made)
        finally:
            earliest_s = started_s - limits.burst_s / limits.busy_share
            self._rested_s = (
                max(self._rested_s, earliest_s) + (time.thread_time() - cpu_s) / limits.busy_share
            )
