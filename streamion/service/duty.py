"""Which instance publishes and notifies: the one on duty. The broker is the only arbiter.

Every instance solves every epoch. One that is off duty then waits until the broker shows that epoch, and
takes over if it does not come, or if the holder has gone. A holder that alone has lost its streams hands
over, and a standby hands back to a primary that has caught up. All publish under one client id, so the broker
closes the old holder's connection when the new one's opens, and an instance that wakes from a stall can
publish nothing.
"""

import asyncio
import hashlib
import logging
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

import aiomqtt

from streamion.alerts.results import Alert
from streamion.base.problems import Problem
from streamion.config.model import Config
from streamion.estimator.solution import Solution
from streamion.gnss.time import DAY_MS
from streamion.net.mqtt import BrokerAddress
from streamion.net.tasks import in_background, until
from streamion.outputs.mqtt.instances import ANSWER_S, Instances
from streamion.outputs.mqtt.publisher import MqttPublisher
from streamion.outputs.mqtt.topics import HANDOVER, Message
from streamion.service.alerting import Alerting
from streamion.store.journal import AlertJournal
from streamion.streams.clock import MAX_ERROR_MS, machine_ms

log = logging.getLogger(__name__)

_DRAIN_S = 5.0
_PATIENCE = 2 / 3  # of the interval, so that a takeover comes within two epochs of a stall
LEAST_PATIENCE_S, MOST_PATIENCE_S = 1.0, 30.0
_HANDOVER_EVERY_S = 0.05
_WORTH: dict[str | None, int] = {"degraded": 0, "converging": 1, "good": 2}


class Duty:
    """The duty of an instance with the embedded broker, which has it always. Call it on the event loop."""

    def __init__(self, publisher: MqttPublisher) -> None:
        self._publisher = publisher
        self._publishing: asyncio.Task[None] | None = None
        self.is_ours = True
        self.inherited_alerts: list[Alert] | None = None
        """After a takeover, what the other instance had published as active. They are ours to go on with."""

    @asynccontextmanager
    async def held(self) -> AsyncIterator[None]:
        """Publish, when on duty, while in the block. On leaving, what is queued gets a few seconds."""
        self._publishing = asyncio.create_task(self._publisher.run())
        try:
            yield
        finally:
            await self._stop_publishing(drain=True)

    async def attend(self) -> bool:
        """Between epochs: take the duty or give it up, as the broker shows. Returns whether it has come."""
        return False

    async def takes(self, solution: Solution) -> bool:
        """Whether this epoch is ours to publish. Off duty, it waits to see whether another does."""
        return True

    def is_outdated(self, solution: Solution) -> bool:
        """Whether the broker has shown a later epoch."""
        return False

    def problems(self) -> list[Problem]:
        return self._publisher.problems()

    async def _stop_publishing(self, *, drain: bool) -> None:
        if task := self._publishing:
            if drain and not await self._publisher.drain(_DRAIN_S) and self._publisher.problem:
                log.warning("stopping with messages unsent: %s", self._publisher.problem)
            self._publishing = None
            task.cancel()
            await asyncio.wait([task])


class SharedDuty(Duty):
    """The duty at an outside broker, where there may be a standby or, by mistake, a second primary."""

    def __init__(
        self,
        config: Config,
        publisher: MqttPublisher,
        alerting: Alerting,
        journal: AlertJournal,
        stop: asyncio.Event,
    ) -> None:
        super().__init__(publisher)
        self._alerting, self._journal, self._stop = alerting, journal, stop
        self._standby, self._is_recording = config.standby, config.date is not None
        self._patience_s = min(max(_PATIENCE * config.interval_s, LEAST_PATIENCE_S), MOST_PATIENCE_S)
        self._view = Instances(publisher.address, standby=config.standby)
        self._token = self._view.own.token
        self.is_ours = False
        self._taken_ms = 0
        self._alone = True
        self._was_relieved = False
        """Another instance has had the duty since we last had it."""
        publisher.identifier = _client_id(publisher.address)
        alerting.delivery.may_send, alerting.is_on_duty = self._may_send, self._holds

    @asynccontextmanager
    async def held(self) -> AsyncIterator[None]:
        async with in_background(self._view.run(), self._keep_handover()):
            try:
                await self._join()
                yield
                await self._leave()
            finally:
                self._offer_handover()
                await self._stop_publishing(drain=True)

    async def attend(self) -> bool:
        view = self._view
        self._was_relieved |= view.is_holder_another
        if self.is_ours and not self._holds():
            log.warning("another instance has taken over, so this one stands by")
            await self._stand_down(drain=False)
        if not view.is_current:
            return False
        if self.is_ours:
            if view.holder is None:  # the broker has restarted
                await view.name_holder(self._token)
            elif not self._alerting.delivery.is_sending:
                await self._give_way()
            return False
        if view.holder == self._token:
            self._was_relieved = True
            await self._take_over("the other instance has handed over")
        elif view.is_holder_gone and not self._stop.is_set():
            await self._take_over(
                "the other instance has gone" if view.has_met_others or self._standby else ""
            )
        return self.is_ours

    async def takes(self, solution: Solution) -> bool:
        view, since_s = self._view, time.monotonic()
        self._note_solved(solution)
        await self._confirm()
        while True:
            await self.attend()
            if solution.time_ms <= self._published_ms():
                return False
            if self.is_ours:
                return True
            if self._stop.is_set() or (self._standby and not view.is_current):
                return False
            if time.monotonic() < max(since_s, view.holder_since_s) + self._patience_s:
                await until(lambda: view.published_ms >= solution.time_ms, 0.1, view.heard)
                continue
            await view.catch_up()  # it may be this instance that has stalled
            if solution.time_ms > view.published_ms:
                await self._take_over("no other instance has published this epoch")
                since_s = time.monotonic()

    def is_outdated(self, solution: Solution) -> bool:
        return solution.time_ms < self._published_ms()

    def problems(self) -> list[Problem]:
        view = self._view
        found = super().problems() if self.is_ours else []
        if not self.is_ours and not view.is_current:
            cause = view.link.cause or "the broker does not pass on what this user publishes"
            text = f"this instance cannot see the other at {self._publisher.address}: {cause}"
            found.append(Problem("broker", text, "check the broker, its ACL, and [mqtt] in the config"))
        if self._standby and self.is_ours:
            text = "the standby is publishing, as the primary is gone, lacks streams or has not caught up"
            found.append(Problem("standby", text, "start the primary, or look at its page"))
        if not self._standby and (hosts := [each.host for each in view.others if not each.standby]):
            text = f"a second primary, on {hosts[0]}, has the same prefix; only one of the two publishes"
            found.append(Problem("two_primaries", text, "give one --standby, or another [mqtt] prefix"))
        return found

    def _holds(self) -> bool:
        return self.is_ours and self._view.has_won

    def _published_ms(self) -> int:
        if not self._is_recording and self._view.published_ms > machine_ms() + MAX_ERROR_MS:
            self._view.forget_published()  # by a clock that was wrong
        return self._view.published_ms

    def _note_solved(self, solution: Solution) -> None:
        view = self._view
        view.own.solved_ms = solution.time_ms
        view.own.stations = sum(station.state in ("used", "waiting") for station in solution.stations)
        has_just_come = time.monotonic() - view.published_s < self._patience_s / 2
        in_time = solution.time_ms > view.published_ms or (
            solution.time_ms == view.published_ms and has_just_come
        )
        if in_time and _WORTH[solution.quality] >= _WORTH.get(view.state, 0):
            view.own.caught_up_ms = solution.time_ms
        view.beat()

    async def _confirm(self) -> None:
        """Learn of a takeover during a stall. Without an answer, we go on as if alone."""
        if self.is_ours and (self._view.others or not self._alone):
            self._alone = not (await self._view.catch_up() and self._view.others)

    async def _may_send(self) -> None:
        """Return when an alert step may go out."""
        await self._confirm()
        await until(self._holds)

    async def _may_connect(self) -> None:
        """Return when the publisher may connect, which would close another holder's connection."""
        view = self._view
        if view.has_met_others and not await view.catch_up():
            raise aiomqtt.MqttError(view.link.cause or "Operation timed out")
        await until(lambda: view.has_won)

    async def _take_over(self, reason: str) -> None:
        """Take the duty. A primary that sees no broker does so all the same, so that alerts reach people."""
        view, publisher = self._view, self._publisher
        if view.is_current:
            if not await view.name_holder(self._token):
                return
        elif self._standby:
            return
        view.has_won = True
        self._publishing = asyncio.create_task(publisher.run(self._may_connect))
        if view.is_current:
            await until(lambda: publisher.connected or publisher.problem, ANSWER_S)
            await view.catch_up()  # the old holder can add nothing now
        if reason:
            log.warning("this instance now publishes and notifies: %s", reason)
        notes = self._journal.notes
        is_behind = self._published_ms() > notes.get("epoch_ms", 0) or not notes.get("on_duty", True)
        if is_behind or self._was_relieved:
            self.inherited_alerts = view.active
            await self._alerting.take_over(view.handover, view.active)
        self.is_ours, self._taken_ms, self._alone = True, view.own.solved_ms, not view.others
        self._was_relieved = False

    async def _give_way(self) -> None:
        """Hand over if another instance should have the duty."""
        own = self._view.own
        for other in self._view.others:
            if other.solved_ms == own.solved_ms and own.lacks_streams_of(other):
                await self._hand_over(other.token, "the other instance has over twice the stations")
                return
            has_caught_up = other.caught_up_ms >= max(own.solved_ms, self._taken_ms + 1)
            if own.standby and not other.standby and has_caught_up and not other.lacks_streams_of(own):
                await self._hand_over(other.token, "the primary has caught up")
                return

    async def _hand_over(self, token: str, reason: str) -> None:
        log.info("handing over: %s", reason)
        self._offer_handover()
        await self._stand_down(drain=True)
        await self._view.name_holder(token)

    async def _join(self) -> None:
        view = self._view
        await until(lambda: view.is_current or view.link.cause, ANSWER_S)
        if view.is_holder_gone and (self._is_recording or machine_ms() - view.published_ms > DAY_MS):
            view.forget_published()
        is_first = view.state is None and view.holder is None  # a holder may have said nothing yet
        if not self._standby and (is_first or view.is_holder_gone):
            await self._take_over("")
        await self.attend()

    async def _leave(self) -> None:
        """Hand over before a stop. Only the last instance to stop says that the service is offline."""
        view = self._view
        view.own.gone = True
        if not (view.has_met_others and view.is_current and await view.catch_up()):
            return
        while view.holder == self._token:
            await self.attend()
            if not (self.is_ours and (others := view.others)):
                return
            await self._hand_over(others[0].token, "this instance is stopping")
            if view.holder == others[0].token and not view.is_holder_another:
                await self._take_over("")  # it was stopping too

    async def _stand_down(self, *, drain: bool) -> None:
        self.is_ours = False
        await self._alerting.delivery.restart()
        self._publisher.says_farewell = False
        await self._stop_publishing(drain=drain)
        self._publisher.clear()

    async def _keep_handover(self) -> None:
        changed = self._alerting.delivery.changed
        while True:
            await changed.wait()
            changed.clear()
            self._offer_handover()
            await asyncio.sleep(_HANDOVER_EVERY_S)

    def _offer_handover(self) -> None:
        if self.is_ours:
            message = Message(HANDOVER, self._alerting.handover(), qos=1, retain=True, only_if_new=True)
            self._publisher.offer([message])


def _client_id(address: BrokerAddress) -> str:
    """The holder's client id. Whoever uses it cuts the holder off, so it is a slow hash of the password."""
    secret, salt = (address.password or "").encode(), address.prefix.encode()
    return "streamion-" + hashlib.pbkdf2_hmac("sha256", secret, salt, 50_000)[:6].hex()
