"""Publishing to an MQTT broker that may be slow, or gone."""

import asyncio
import contextlib
import logging
import secrets
from collections import deque
from collections.abc import Awaitable, Callable, Coroutine, Iterable
from itertools import islice
from typing import Any

import aiomqtt

from streamion.base.problems import Problem
from streamion.net.backoff import Backoff
from streamion.net.mqtt import TIMEOUT_S, BrokerAddress, explain
from streamion.net.tasks import in_background, until
from streamion.outputs.mqtt import home_assistant
from streamion.outputs.mqtt.named import NamedTopics, Payloads
from streamion.outputs.mqtt.sizes import SAFE_BYTES, SizeLimit
from streamion.outputs.mqtt.topics import (
    ALERTS,
    COEFFICIENTS,
    OMITTABLE,
    PREFIX,
    STATUS,
    Message,
    alert_message,
    offline_message,
)
from streamion.outputs.targets import Target
from streamion.payloads import Payload

log = logging.getLogger(__name__)

MAX_QUEUED_COEFFICIENTS = 1000
MAX_QUEUED_OTHERS = 8
"""Any other topic that falls further behind skips to its newest message."""

_PER_ROUND = 64
_NAMED_PER_S = 128  # so that thousands of stations take no more CPU from the epochs than a hundred
_FAREWELL_S = 2.0
_FIRST_RETRY_S, _LONGEST_RETRY_S = 0.2, 8.0


class MqttPublisher:
    """A queue for each topic. A message leaves it only once it is sent or, at QoS 1, acknowledged.

    While the broker is away, every topic but the alerts keeps only its newest message.
    Cancelling `run` leaves an offline status behind, unless `says_farewell` is unset.
    """

    def __init__(self, address: BrokerAddress, *, timeout_s: float = TIMEOUT_S) -> None:
        self.dropped = 0
        self._offered, self._named_offered, self._sent = asyncio.Event(), asyncio.Event(), asyncio.Event()
        self.address = address
        self._timeout_s = timeout_s
        self.connected = False
        self.identifier = f"streamion-{secrets.token_hex(6)}"
        self.sizes = SizeLimit()
        self._on_trial: Message | None = None
        self.clear()

    def clear(self) -> None:
        """Forget all that was offered. Call it while `run` is not running."""
        self.problem = ""
        """Why the last attempt failed, in plain words; empty if all is well."""
        self.says_farewell = True
        self._queues: dict[str, deque[Message]] = {COEFFICIENTS: deque(), ALERTS: deque()}
        self._retained: dict[str, Message] = {}
        self._named = NamedTopics()

    def offer(self, messages: Iterable[Message]) -> None:
        """Queue messages, without waiting. Call it on the event loop."""
        for message in messages:
            if message.only_if_new and message == self._retained.get(message.topic):
                continue
            if message.retain:
                self._retained[message.topic] = message
            if self.sizes.is_refused(message):
                continue
            self._queues.setdefault(message.topic, deque()).append(message)
            self._trim(message.topic)
            self._offered.set()

    def offer_named(self, payloads: Payloads) -> None:
        """Take all the retained topics that come and go. Any other such topic is removed from the broker."""
        self._named.update(payloads)
        self._named_offered.set()

    def problems(self) -> list[Problem]:
        down = Problem("broker", self.problem, "check the broker, and [mqtt] in the config")
        return [down, *self.sizes.problems()] if self.problem else self.sizes.problems()

    async def publish_alert(self, step: Payload) -> None:
        """Publish an alert step, and wait until the broker has acknowledged it, however long that takes."""
        self.offer([alert_message(step)])
        await until(lambda: not self._queues[ALERTS], None, self._sent)

    def withdraw(self, unwanted: Callable[[str], bool]) -> None:
        """Stop sending those topics again after a reconnect. The others all get a new trial of their size."""
        for topic in list(self._retained):
            self.sizes.forget(topic)
            if unwanted(topic):
                del self._retained[topic]
                self._queues.get(topic, deque()).clear()

    async def drain(self, timeout_s: float) -> bool:
        """Whether all that was offered got out in time."""
        return await until(lambda: not (any(self._queues.values()) or self._named.waiting), timeout_s)

    async def run(self, may_connect: Callable[[], Awaitable[None]] | None = None) -> None:
        """Connect and reconnect until cancelled. `may_connect` is awaited before each attempt."""
        backoff = Backoff(_FIRST_RETRY_S, _LONGEST_RETRY_S)
        while True:
            started_s = asyncio.get_running_loop().time()
            try:
                if may_connect:
                    await may_connect()
                await self._connect()
            except aiomqtt.MqttError as error:
                self._fail(error)
            if asyncio.get_running_loop().time() - started_s > _LONGEST_RETRY_S:
                backoff.reset()
            await backoff.wait()

    async def _connect(self) -> None:
        lost = offline_message("the connection to the broker was lost")
        will = aiomqtt.Will(self.address.topic(lost.topic), lost.payload, lost.qos, lost.retain)
        async with self.address.client(
            identifier=self.identifier, will=will, timeout=self._timeout_s
        ) as client:
            log.info("publishing to %s", self.address)
            self.connected, self.problem = True, ""
            self.sizes.accepted_bytes, self._on_trial = SAFE_BYTES, None
            # A broker that has restarted may have lost what it retained.
            self.offer([kept for topic, kept in self._retained.items() if not self._queues.get(topic)])
            self._named.send_again()
            self._named_offered.set()
            try:
                await _together([self._send(client), self._send_named(client), self._receive(client)])
            except asyncio.CancelledError:
                with contextlib.suppress(aiomqtt.MqttError, TimeoutError):
                    async with asyncio.timeout(_FAREWELL_S):
                        if self.says_farewell:
                            await self._publish(client, offline_message("stopped"))
                raise
            finally:
                self.connected = False
                client.timeout = min(self._timeout_s, _FAREWELL_S)

    async def _send(self, client: aiomqtt.Client) -> None:
        """Send in rounds, so that a bulky topic holds up coefficients and alerts by one message at most."""
        while True:
            await until(lambda: any(self._queues.values()), None, self._offered)
            batch = [
                message
                for topic, queue in self._queues.items()
                for message in islice(queue, _PER_ROUND if topic in (COEFFICIENTS, ALERTS) else 1)
            ]
            untried = sorted(filter(self.sizes.is_untried, batch), key=lambda each: len(each.payload))
            batch = [message for message in batch if not self.sizes.is_untried(message)]
            for start in range(0, len(batch), _PER_ROUND):
                part = batch[start : start + _PER_ROUND]
                await _together(self._publish(client, message) for message in part)
                self._forget(part)
                self._sent.set()
            for message in untried[:1]:
                await _round_trip(client)
                self._on_trial = message
                await self._publish(client, message)
                await _round_trip(client)
                self._on_trial = None
                self.sizes.note_accepted(message)
                self._forget([message])

    async def _send_named(self, client: aiomqtt.Client) -> None:
        """Send the topics of stations and places, beside the others and at a pace of their own."""
        await self._find_retained(client)
        while True:
            await until(lambda: self._named.waiting, None, self._named_offered)
            batch = self._named.first(_PER_ROUND)
            await _together(self._publish(client, message) for message in batch)
            self._named.note_sent(batch)
            if self._named.waiting and len(batch) == _PER_ROUND:
                await asyncio.sleep(_PER_ROUND / _NAMED_PER_S)

    async def _find_retained(self, client: aiomqtt.Client) -> None:
        """Have the broker send what it retains, which may be from an earlier run."""
        ours = self.address.topic(PREFIX)
        filters = [ours + each for each in ("station/+", "place/+", "regional/+", *OMITTABLE)]
        filters.append(home_assistant.topic_filter(ours))
        await client.subscribe([(each, 0) for each in filters])
        await client.unsubscribe(filters)

    async def _receive(self, client: aiomqtt.Client) -> None:
        """Note the retained topics that come, until the connection is lost."""
        async for message in client.messages:
            if message.retain:
                self._named.note_retained(self.address.unprefixed(message.topic.value))
                self._named_offered.set()

    async def _publish(self, client: aiomqtt.Client, message: Message) -> None:
        await client.publish(self.address.topic(message.topic), message.payload, message.qos, message.retain)

    def _forget(self, sent: list[Message]) -> None:
        for message in sent:
            queue = self._queues[message.topic]
            if queue and queue[0] is message:
                queue.popleft()

    def _trim(self, topic: str) -> None:
        queue = self._queues[topic]
        if topic == ALERTS:
            return
        if self.problem:
            keep = 1
        elif topic == COEFFICIENTS:
            keep = MAX_QUEUED_COEFFICIENTS
        else:
            keep = 1 if len(queue) > MAX_QUEUED_OTHERS else MAX_QUEUED_OTHERS
        while len(queue) > keep:
            queue.popleft()
            self.dropped += 1

    def _fail(self, error: aiomqtt.MqttError) -> None:
        if message := self._on_trial:
            self._on_trial = None
            self.sizes.note_failure(message)
            if self.sizes.is_refused(message):
                self._queues[message.topic].clear()
        self.problem = f"cannot publish to {self.address}: {explain(error)}"
        for topic in self._queues:
            self._trim(topic)


class MqttAlerts(Target):
    """The topic `alerts`. The publisher does its own retrying, and reports its own problem."""

    output, key, name = "mqtt", "mqtt", "the broker"

    def __init__(self, publisher: MqttPublisher) -> None:
        self._publisher = publisher

    async def send(self, step: Payload) -> None:
        await self._publisher.publish_alert(step)


async def _together(jobs: Iterable[Coroutine[Any, Any, None]]) -> None:
    """Run them at once. The first failure cancels the rest and is raised as it is."""
    async with in_background(*jobs) as tasks:
        await asyncio.gather(*tasks)


async def _round_trip(client: aiomqtt.Client) -> None:
    """Wait until the broker has taken all that came before. This needs no right, and changes nothing."""
    await client.unsubscribe(STATUS)
