"""The HTTP server of a live run: the page, its API, the metrics and the probes."""

import asyncio
import time
from collections.abc import Callable, Collection, Hashable
from contextlib import suppress
from pathlib import Path

from streamion.base.errors import InputError
from streamion.base.problems import Problem
from streamion.estimator.solution import Solution
from streamion.gnss.time import SECOND_MS
from streamion.net.status import StreamStatus
from streamion.outputs.metrics import Metrics
from streamion.payloads import Payload, alert_payload, status_payload
from streamion.web.limits import Limits
from streamion.web.monitors import MAX_RECENT_ALERTS
from streamion.web.newest import LastEpoch, LiveEpoch, page_status, read_last_epoch
from streamion.web.probes import add_probes
from streamion.web.site import PageServer


class WebServer(PageServer):
    """A live run's server. `unhealthy` gives an empty string while epochs are being processed."""

    def __init__(
        self,
        host: str,
        port: int,
        metrics: Metrics,
        streams: Collection[StreamStatus],
        problems: Callable[[], list[Problem]],
        unhealthy: Callable[[], str],
        folder: Path,
        allow_origins: Collection[str] = (),
        limits: Limits | None = None,
    ) -> None:
        super().__init__(host, port, folder, allow_origins, limits or Limits())
        self._metrics, self._statuses, self._problems, self._unhealthy = metrics, streams, problems, unhealthy
        self._epoch: LiveEpoch | None = None
        self.instance = "primary"
        self._observed_s = time.monotonic()
        self._alerts: dict[str, Payload] = {}
        self._stored: LastEpoch | None = None
        self._loop: asyncio.AbstractEventLoop | None = None
        add_probes(
            self._app, metrics, self._all_problems, unhealthy, lambda: "" if self._epoch else "no map yet"
        )

    def observe(self, solution: Solution) -> None:
        """Take an epoch's solution. This makes no JSON and waits for no client."""
        for alert in solution.anomalies.events:
            self._alerts.pop(alert.id, None)
            self._alerts[alert.id] = alert_payload(alert, simulated=solution.simulated)
            if len(self._alerts) > MAX_RECENT_ALERTS:
                del self._alerts[next(iter(self._alerts))]
        self._observed_s = time.monotonic()
        self._epoch = LiveEpoch(solution, tuple(self._alerts.values()))
        if self._loop:
            with suppress(RuntimeError):  # the loop has closed
                self._loop.call_soon_threadsafe(self._events.notify)

    async def start(self) -> None:
        with suppress(InputError):  # a new folder
            self._stored = await asyncio.to_thread(read_last_epoch, self._folder)
        await super().start()
        self._loop = asyncio.get_running_loop()
        self._metrics.watch_dropped("page_clients", self._turned_away)

    def _turned_away(self) -> int:
        return self._connections.dropped + self._events.dropped + sum(queue.refused for queue in self._queues)

    def _newest(self, *, must_be_current: bool = False) -> LiveEpoch | LastEpoch | None:
        return self._epoch or (None if must_be_current else self._stored)

    def _version(self) -> Hashable:
        age_s = time.monotonic() - self._observed_s
        return self._epoch and self._epoch.time_ms, age_s // self._limits.shared_s

    def _streams(self) -> list[StreamStatus]:
        return list(self._statuses)

    def _all_problems(self) -> list[Problem]:
        stuck = self._unhealthy()
        return [Problem("backlog", stuck), *self._problems()] if stuck else self._problems()

    def _status(self) -> Callable[[], Payload]:
        streams, stuck, problems = self._streams(), self._unhealthy(), self._all_problems()

        def make() -> Payload:
            epoch, age_s = self._epoch, time.monotonic() - self._observed_s
            solution = epoch.solution if epoch else None
            expired = solution is not None and age_s * SECOND_MS > solution.valid_until_ms - solution.time_ms
            status = status_payload(solution, streams, problems)
            if delay := status.get("delay"):  # files come in batches, so their maps have always expired
                expired = delay["age_s"] > delay["normal_s"] and not delay["backfill"]
            return status | {
                "instance": self.instance,
                "live": True,
                "running": True,
                "stale": expired or bool(solution and stuck),
                "age_s": round(age_s, 1) if epoch else None,
                **page_status(epoch or self._stored),
            }

        return make
