"""A live run's alerts on their way out: to MQTT, the webhook and the notify targets."""

import asyncio
import json
import logging
import zlib
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager
from functools import partial

from streamion.alerts.results import Alert
from streamion.base.problems import Problem
from streamion.config.model import Config
from streamion.estimator.solution import Solution
from streamion.net.tasks import in_background
from streamion.outputs.metrics import Metrics
from streamion.outputs.mqtt.publisher import MqttAlerts, MqttPublisher
from streamion.payloads import alert_payload
from streamion.service.delivery import Delivery
from streamion.service.problem_alerts import NO_MAP_FROM_FILES_MS, NO_MAP_MS, ProblemAlerts
from streamion.service.targets import configured_targets, page_url
from streamion.store.journal import AlertJournal
from streamion.streams.clock import machine_ms

log = logging.getLogger(__name__)

_DRAIN_S = 5.0
WATCH_S = 5.0


class Alerting:
    """The delivery of alerts, and of the service's problems as alerts.

    `problems` gives the service's own, for the targets that ask for them. Call it on the event loop.
    """

    def __init__(
        self, journal: AlertJournal, metrics: Metrics, problems: Callable[[], list[Problem]]
    ) -> None:
        self._journal, self._metrics, self._service_problems = journal, metrics, problems
        self.delivery = Delivery(journal)
        self._solution: Solution | None = None
        self._in_metrics = {"mqtt"}
        self.is_on_duty: Callable[[], bool] = lambda: True
        """Off duty, the service's own problems raise no alert."""

    async def open(self, config: Config, mqtt: MqttPublisher, listening_at: str) -> None:
        self._no_map_ms = NO_MAP_FROM_FILES_MS if config.follows_files else NO_MAP_MS
        self._mqtt, self._listening_at = MqttAlerts(mqtt), listening_at
        self._problem_alerts = ProblemAlerts(dict(self._journal.notes.get("problems", {})), machine_ms())
        await self.reload(config)

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        """Deliver while in the block. On leaving, the waiting steps get a few seconds to go out."""
        try:
            async with in_background(self._watch_problems()):
                yield
        finally:
            await self.delivery.close(_DRAIN_S)

    async def reload(self, config: Config) -> None:
        """Replace the webhook and the notify targets. If it raises InputError, nothing has changed."""
        targets = await asyncio.to_thread(configured_targets, config, page_url(config, self._listening_at))
        await self.delivery.set_targets([self._mqtt, *targets])
        for output in sorted({target.output for target in targets} - self._in_metrics):
            self._in_metrics.add(output)
            self._metrics.watch_dropped(output, partial(self.delivery.dropped, output))
            self._metrics.watch_output(output, partial(self.delivery.problems, output))

    def observe(self, solution: Solution) -> None:
        """Take note of a solution whose alert steps are in the journal."""
        self._solution = solution
        self.delivery.wake()

    def handover(self) -> bytes:
        """What another instance needs so that it tells nobody anything twice, and leaves nothing untold."""
        state = {"targets": self.delivery.progress(), "problems": self._journal.notes.get("problems", {})}
        return zlib.compress(json.dumps(state).encode())

    async def take_over(self, handover: bytes, active: Sequence[Alert]) -> None:
        """Go on from another instance's `handover`, or else from the alerts that it published as active."""
        try:
            state = json.loads(zlib.decompress(handover))
            targets, problems = state["targets"], state["problems"]
        except (zlib.error, ValueError, LookupError, TypeError):
            log.info("the broker holds no handover, so the targets are taken to know the active alerts")
            targets, problems = {}, {}
        self._problem_alerts = ProblemAlerts(dict(problems), machine_ms())
        await asyncio.to_thread(self._journal.append, [], None, problems=problems)
        await self.delivery.take_over(targets, list(map(alert_payload, active)))

    async def _watch_problems(self) -> None:
        while True:
            await asyncio.sleep(WATCH_S)
            alerts = self._problem_alerts
            if self.is_on_duty() and (
                steps := alerts.steps(machine_ms(), self._solution, self._service_problems(), self._no_map_ms)
            ):
                await asyncio.to_thread(self._journal.append, steps, None, problems=dict(alerts.active))
                self.delivery.wake()
