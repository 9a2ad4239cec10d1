"""A shard's HTTP server: metrics and probes, and no page."""

import asyncio
from collections.abc import Callable
from functools import partial

from aiohttp import web

from streamion.gnss.errors import InputError
from streamion.outputs.metrics import CONTENT_TYPE, Metrics


class ProbeServer:
    """`unhealthy` and `unready` give an empty string while all is well."""

    def __init__(
        self, host: str, port: int, metrics: Metrics, unhealthy: Callable[[], str], unready: Callable[[], str]
    ) -> None:
        self.host, self.port, self._metrics = host, port, metrics
        app = web.Application()
        app.router.add_get("/metrics", self._serve_metrics)
        app.router.add_get("/healthz", partial(_serve_probe, unhealthy))
        app.router.add_get("/readyz", partial(_serve_probe, unready))
        self._runner = web.AppRunner(app, access_log=None, shutdown_timeout=1)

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
        body = await asyncio.to_thread(self._metrics.render)
        return web.Response(body=body, headers={"Content-Type": CONTENT_TYPE})


async def _serve_probe(problem: Callable[[], str], _: web.Request) -> web.Response:
    text = problem()
    return web.Response(text=f"{text or 'ok'}\n", status=503 if text else 200)
