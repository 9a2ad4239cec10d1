"""The HTTP server of a live run."""

import asyncio
from collections.abc import Callable, Collection
from pathlib import Path

from aiohttp import web

from streamion.gnss.errors import InputError
from streamion.outputs.metrics import CONTENT_TYPE, Metrics
from streamion.solution import Solution
from streamion.sources.status import StreamStatus


class WebServer:
    """`unhealthy` gives an empty string while epochs are being processed. `folder` is the run's."""

    def __init__(
        self,
        host: str,
        port: int,
        metrics: Metrics,
        streams: Collection[StreamStatus],
        problems: Callable[[], list[str]],
        unhealthy: Callable[[], str],
        folder: Path,
    ) -> None:
        self.host, self.port = host, port
        self._metrics, self._unhealthy = metrics, unhealthy
        self._solution: Solution | None = None
        app = web.Application()
        app.router.add_get("/metrics", self._serve_metrics)
        app.router.add_get("/healthz", self._serve_health)
        app.router.add_get("/readyz", self._serve_readiness)
        self._runner = web.AppRunner(app, access_log=None, shutdown_timeout=1)

    def observe(self, solution: Solution) -> None:
        """Called on the worker thread."""
        self._solution = solution

    async def start(self) -> None:
        await self._runner.setup()
        try:
            await web.TCPSite(self._runner, self.host, self.port).start()
        except OSError as error:
            await self._runner.cleanup()
            raise InputError(f"cannot serve HTTP on {self.host}:{self.port}: {error.strerror}") from None
        self.port = self._runner.addresses[0][1]

    async def close(self) -> None:
        await self._runner.cleanup()

    async def _serve_metrics(self, _: web.Request) -> web.Response:
        return web.Response(
            body=await asyncio.to_thread(self._metrics.render), headers={"Content-Type": CONTENT_TYPE}
        )

    async def _serve_health(self, _: web.Request) -> web.Response:
        problem = self._unhealthy()
        return web.Response(text=f"{problem or 'ok'}\n", status=503 if problem else 200)

    async def _serve_readiness(self, _: web.Request) -> web.Response:
        problem = self._unhealthy() or ("" if self._solution else "no map yet")
        return web.Response(text=f"{problem or 'ok'}\n", status=503 if problem else 200)
