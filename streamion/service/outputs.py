"""A live run's network outputs: the broker, the page and metrics, the SSR mountpoint and the webhook."""

import asyncio
import logging
from collections.abc import AsyncIterator, Callable, Collection, Sequence
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Protocol, TypeVar

from streamion.base.errors import InputError
from streamion.base.problems import Problem
from streamion.config.logins import Listen
from streamion.config.model import Config, Mqtt
from streamion.estimator.solution import Solution
from streamion.gnss.time import iso_utc
from streamion.net.address import is_loopback
from streamion.net.mqtt import BrokerAddress
from streamion.net.status import StreamStatus
from streamion.outputs.caster import SsrCaster
from streamion.outputs.metrics import Metrics
from streamion.outputs.mqtt import topics
from streamion.outputs.mqtt.broker import EmbeddedBroker
from streamion.outputs.mqtt.named import Payloads, named_payloads
from streamion.outputs.mqtt.publisher import MqttPublisher
from streamion.service.alerting import Alerting
from streamion.service.duty import Duty, SharedDuty
from streamion.service.run import ssr_frame
from streamion.store.journal import AlertJournal
from streamion.web.mqtt_gateway import MqttGateway
from streamion.web.server import WebServer

log = logging.getLogger(__name__)

HTTP_PORT, MQTT_PORT, SSR_PORT, WEBSOCKET_PORT = 8080, 1883, 2102, 9001


class Listener(Protocol):
    """A server on a TCP port."""

    host: str
    port: int

    async def start(self) -> None: ...

    async def close(self) -> None: ...


L = TypeVar("L", bound=Listener)


async def listen(
    stack: AsyncExitStack, make: Callable[[str, int], L], where: str | None, usual_port: int
) -> L:
    """Start a server.

    An address that the user gave must be free. If the default port is taken, any free one is used.
    """
    listener = make(*(Listen.parse(where) if where else Listen("127.0.0.1", usual_port)))
    try:
        await listener.start()
    except InputError:
        if where:
            raise
        listener = make("127.0.0.1", 0)
        await listener.start()
    stack.push_async_callback(listener.close)
    return listener


@dataclass(frozen=True, slots=True)
class Publication:
    """One epoch, encoded for the network."""

    solution: Solution
    messages: list[topics.Message]
    named: Payloads
    ssr_frame: bytes
    """Empty if the coefficients do not fit the format."""


class LiveOutputs:
    """The broker, the page, the SSR caster and the alert targets.

    No method waits for a receiver. `encode` is for the worker thread, the rest for the event loop.
    """

    def __init__(
        self,
        config: Config,
        streams: Collection[StreamStatus],
        problems: Callable[[], list[Problem]],
        unhealthy: Callable[[], str],
        journal: AlertJournal,
    ) -> None:
        self._config, self._streams = config, streams
        self._local_broker = _stays_local(config.mqtt)
        self.metrics = Metrics(live=config.date is None)
        self.metrics.places = config.places
        self.metrics.watch_streams(streams)
        self._new_web_server = lambda host, port: WebServer(
            host, port, self.metrics, streams, problems, unhealthy, config.out, config.http.allow_origins
        )
        self.alerting = Alerting(journal, self.metrics, problems)
        self._journal, self._instance = journal, "standby" if config.standby else "primary"
        self._broker_problems: Callable[[], list[Problem]] = list

    @asynccontextmanager
    async def opened(self, stop: asyncio.Event) -> AsyncIterator[None]:
        """Serve while in the block. On leaving, what is queued gets a few seconds to go out."""
        config, metrics = self._config, self.metrics
        async with AsyncExitStack() as stack:
            web = self._web = await listen(stack, self._new_web_server, config.http.listen, HTTP_PORT)
            web.instance = self._instance
            self._mqtt = MqttPublisher(config.mqtt.address() or await _embed_broker(stack, config, metrics))
            if config.mqtt.websocket:
                await _open_gateway(stack, config, self._mqtt.address)
            make_caster = partial(SsrCaster, credentials=config.ssr.credentials())
            caster = self._caster = await listen(stack, make_caster, config.ssr.listen, SSR_PORT)
            caster.add_mount(config.ssr.mount, identifier="streamion VTEC", messages=config.ssr.message)
            metrics.watch_dropped("ssr_clients", lambda: caster.dropped_clients)
            if config.mqtt.url:
                self.duty: Duty = SharedDuty(config, self._mqtt, self.alerting, self._journal, stop)
            else:
                self.duty = Duty(self._mqtt)
            metrics.watch(
                "on_duty", "1 while this instance publishes and notifies.", lambda: self.duty.is_ours
            )
            metrics.watch_output("mqtt", lambda: self._mqtt.problem)
            metrics.watch_dropped("mqtt", lambda: self._mqtt.dropped + self.alerting.delivery.dropped("mqtt"))
            page_url = f"http://{Listen(web.host, web.port)}/"
            await self.alerting.open(config, self._mqtt, page_url)
            await stack.enter_async_context(self.duty.held())
            self._broker_problems = self.duty.problems
            await stack.enter_async_context(self.alerting.running())
            log.info("page and metrics: %s", page_url)
            log.info("MQTT: %s, topics under %s", self._mqtt.address, self._mqtt.address.topic(topics.PREFIX))
            log.info("SSR corrections: ntrip://%s/%s", Listen(caster.host, caster.port), config.ssr.mount)
            yield

    async def configure(self, config: Config) -> None:
        """Take a reloaded config's targets and topics."""
        await self.alerting.reload(config)
        self._config, self.metrics.places = config, config.places
        self._mqtt.withdraw(lambda topic: topics.family_of(topic) in ("regional", *config.mqtt.omit))

    def encode(self, solution: Solution, problems: Sequence[Problem]) -> Publication:
        frame = ssr_frame(solution, self._config)
        mqtt, streams = self._config.mqtt, list(self._streams)
        shared_frame = b"" if solution.simulated and not self._local_broker else frame
        messages = topics.messages(solution, streams, problems, shared_frame, mqtt.omit, self._instance)
        names = [stream.name for stream in streams]
        discovery_of = f"{mqtt.prefix}/v1/" if mqtt.home_assistant else None
        named = named_payloads(solution, self._config.places, names, mqtt.omit, discovery_of)
        regions = [region.name for region in self._config.regions]
        named |= dict.fromkeys(topics.optional_retained(regions, mqtt.omit))
        return Publication(solution, messages, named, frame)

    def publish(self, publication: Publication, update_s: float, *, on_duty: bool) -> None:
        """Queue an epoch for every receiver.

        `update_s` is the wall time that the epoch took to solve and encode. Off duty, MQTT is silent.
        """
        solution = publication.solution
        if on_duty:
            self._mqtt.offer(publication.messages)
            self._mqtt.offer_named(publication.named)
        if solution.simulated:
            self._caster.mark_simulated()
        self._caster.publish(self._config.ssr.mount, publication.ssr_frame)
        self._caster.set_greeting(self._config.ssr.mount, publication.ssr_frame)
        self.alerting.observe(solution)
        self.metrics.observe(solution, update_s)
        self._web.observe(solution)
        for alert in solution.anomalies.events:
            if alert.state != "update":
                log.info("alert %s at %s: %s", alert.state, iso_utc(alert.time_ms), alert.message)

    def publish_status(self, solution: Solution | None, problems: Sequence[Problem]) -> None:
        if self.duty.is_ours:
            shown = None if solution and self.duty.is_outdated(solution) else solution
            self._mqtt.offer([topics.status_message(shown, list(self._streams), problems, self._instance)])

    def problems(self) -> list[Problem]:
        return self._broker_problems() + self.alerting.delivery.problems()


def _stays_local(mqtt: Mqtt) -> bool:
    """Whether the broker is on loopback."""
    broker = mqtt.address() or Listen.parse(mqtt.listen or "127.0.0.1:0")
    return is_loopback(broker.host)


async def _embed_broker(stack: AsyncExitStack, config: Config, metrics: Metrics) -> BrokerAddress:
    make = partial(EmbeddedBroker, credentials=config.mqtt.credentials())
    broker = await listen(stack, make, config.mqtt.listen, MQTT_PORT)
    metrics.watch_dropped("broker_clients", lambda: broker.dropped)
    return replace(broker.address, prefix=config.mqtt.prefix)


async def _open_gateway(stack: AsyncExitStack, config: Config, broker: BrokerAddress) -> None:
    make = partial(MqttGateway, broker=broker, allow_origins=config.http.allow_origins)
    gateway = await listen(stack, make, config.mqtt.websocket, WEBSOCKET_PORT)
    origins = ", ".join(config.http.allow_origins) or "no page, as allow_origins under [http] is empty"
    log.info("MQTT over WebSocket: ws://%s/ for %s", Listen(gateway.host, gateway.port), origins)
