"""What a service and a shard both serve: `/metrics`, `/healthz` and `/readyz`."""

from collections.abc import Callable
from functools import partial

from aiohttp import web

from streamion.base.problems import Problem
from streamion.outputs.metrics import CONTENT_TYPE, Metrics
from streamion.web.answers import Answer, AnswerQueue
from streamion.web.limits import Limits


def add_probes(
    app: web.Application,
    metrics: Metrics,
    problems: Callable[[], list[Problem]],
    unhealthy: Callable[[], str],
    unready: Callable[[], str],
) -> None:
    """Add the three routes. `unhealthy` and `unready` give an empty string while all is well."""
    scrapes = AnswerQueue(Limits(), kept=0)

    async def scrape(request: web.Request) -> web.Response:
        metrics.show_problems(problems())
        answer = await scrapes.get("", lambda: Answer.of(metrics.render(), CONTENT_TYPE))
        return answer.response(request)

    async def probe(fault: Callable[[], str], _: web.Request) -> web.Response:
        text = fault()
        return web.Response(text=f"{text or 'ok'}\n", status=503 if text else 200)

    app.on_cleanup.append(scrapes.close)
    app.router.add_get("/metrics", scrape)
    app.router.add_get("/healthz", partial(probe, unhealthy))
    app.router.add_get("/readyz", partial(probe, lambda: unhealthy() or unready()))
