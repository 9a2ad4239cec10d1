"""A shard's HTTP server: metrics and probes, and no page."""

import asyncio
from collections.abc import Callable
from functools import partial

from aiohttp import web

from streamion.outputs.metrics import CONTENT_TYPE, Metrics
from streamion.web.listener import HttpListener


class ProbeServer(HttpListener):
    """A server of metrics and probes. `unhealthy` and `unready` give an empty string while all is well."""

    def __init__(
        self, host: str, port: int, metrics: Metrics, unhealthy: Callable[[], str], unready: Callable[[], str]
    ) -> None:
        self._metrics = metrics
        app = web.Application()
        app.router.add_get("/metrics", self._serve_metrics)
        app.router.add_get("/healthz", partial(_serve_probe, unhealthy))
        app.router.add_get("/readyz", partial(_serve_probe, unready))
        super().__init__(host, port, app)

    async def _serve_metrics(self, _: web.Request) -> web.Response:
        body = await asyncio.to_thread(self._metrics.render)
        return web.Response(body=body, headers={"Content-Type": CONTENT_TYPE})


async def _serve_probe(problem: Callable[[], str], _: web.Request) -> web.Response:
    text = problem()
    return web.Response(text=f"{text or 'ok'}\n", status=503 if text else 200)
