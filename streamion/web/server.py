"""The HTTP server of a live run: the page, its API, the metrics and the probes."""

import asyncio
import time
from collections import deque
from collections.abc import Callable, Collection, Hashable
from contextlib import suppress
from pathlib import Path

from aiohttp import web

from streamion.estimator.solution import Solution
from streamion.gnss.problems import Problem
from streamion.gnss.time import HOUR_MS, MINUTE_MS, SECOND_MS
from streamion.outputs.metrics import CONTENT_TYPE, Metrics
from streamion.outputs.payloads import Payload, alert_payload, status_payload
from streamion.streams.status import StreamStatus
from streamion.web.monitors import MAX_RECENT_ALERTS
from streamion.web.newest import LiveEpoch
from streamion.web.site import Site

_SCORE_EVERY_MS = 2 * MINUTE_MS
_SHARED_FOR_S = 2.0  # streams and files change between epochs too


class WebServer(Site):
    """`unhealthy` gives an empty string while epochs are being processed. `folder` is the run's."""

    def __init__(
        self,
        host: str,
        port: int,
        metrics: Metrics,
        streams: Collection[StreamStatus],
        problems: Callable[[], list[Problem]],
        unhealthy: Callable[[], str],
        folder: Path,
    ) -> None:
        super().__init__(host, port, folder)
        self._metrics, self._statuses, self._problems, self._unhealthy = metrics, streams, problems, unhealthy
        self._epoch: LiveEpoch | None = None
        self._observed_s = time.monotonic()
        self._alerts: dict[str, Payload] = {}
        self._scores: deque[tuple[int, float]] = deque(maxlen=24 * HOUR_MS // _SCORE_EVERY_MS)
        self._loop: asyncio.AbstractEventLoop | None = None
        self._app.router.add_get("/metrics", self._serve_metrics)
        self._app.router.add_get("/healthz", self._serve_probe)
        self._app.router.add_get("/readyz", self._serve_probe)

    def observe(self, solution: Solution) -> None:
        """It makes no JSON and waits for no client."""
        for alert in solution.anomalies.events:
            self._alerts.pop(alert.id, None)
            self._alerts[alert.id] = alert_payload(alert, simulated=solution.simulated)
            if len(self._alerts) > MAX_RECENT_ALERTS:
                del self._alerts[next(iter(self._alerts))]
        if solution.dstec and (not self._scores or solution.time_ms - self._scores[-1][0] >= _SCORE_EVERY_MS):
            self._scores.append((solution.time_ms, solution.dstec.rms_tecu))
        self._observed_s = time.monotonic()
        self._epoch = LiveEpoch(solution, tuple(self._alerts.values()), tuple(self._scores))
        if self._loop:
            with suppress(RuntimeError):  # the loop has closed
                self._loop.call_soon_threadsafe(self._push.notify)

    async def start(self) -> None:
        await super().start()
        self._loop = asyncio.get_running_loop()
        self._metrics.watch_dropped("page_clients", lambda: self._push.dropped + self._answers.refused)

    def _newest(self) -> LiveEpoch | None:
        return self._epoch

    def _version(self) -> Hashable:
        return self._epoch and self._epoch.time_ms, (time.monotonic() - self._observed_s) // _SHARED_FOR_S

    def _streams(self) -> list[StreamStatus]:
        return list(self._statuses)

    def _all_problems(self) -> list[Problem]:
        stuck = self._unhealthy()
        return [Problem("backlog", stuck)] * bool(stuck) + self._problems()

    def _status(self) -> Callable[[], Payload]:
        streams, stuck, problems = self._streams(), self._unhealthy(), self._all_problems()

        def make() -> Payload:
            epoch, age_s = self._epoch, time.monotonic() - self._observed_s
            solution = epoch.solution if epoch else None
            expired = solution is not None and age_s * SECOND_MS > solution.valid_until_ms - solution.time_ms
            return status_payload(solution, streams, problems) | {
                "live": True,
                "stale": expired or bool(solution and stuck),
                "age_s": round(age_s, 1) if epoch else None,
                "regions": epoch.regions if epoch else [],
            }

        return make

    async def _serve_metrics(self, _: web.Request) -> web.Response:
        self._metrics.show_problems(self._all_problems())
        return web.Response(
            body=await asyncio.to_thread(self._metrics.render), headers={"Content-Type": CONTENT_TYPE}
        )

    async def _serve_probe(self, request: web.Request) -> web.Response:
        problem = self._unhealthy() or "no map yet" * (request.path == "/readyz" and not self._epoch)
        return web.Response(text=f"{problem or 'ok'}\n", status=503 if problem else 200)
