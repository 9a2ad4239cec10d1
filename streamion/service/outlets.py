"""A live run's network outputs: the broker, the page and metrics, the SSR mountpoint and the webhook."""

import asyncio
import logging
from collections.abc import AsyncIterator, Callable, Collection, Sequence
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass
from typing import Protocol, TypeVar

from streamion.config.logins import Listen
from streamion.config.model import Config
from streamion.estimator.solution import Solution
from streamion.gnss.errors import InputError
from streamion.outputs.caster import Caster
from streamion.outputs.metrics import Metrics
from streamion.outputs.mqtt import topics
from streamion.outputs.mqtt.broker import EmbeddedBroker
from streamion.outputs.mqtt.publisher import BrokerAddress, MqttPublisher
from streamion.outputs.payloads import Payload
from streamion.outputs.sender import Sender
from streamion.outputs.webhook import Webhook
from streamion.streams.status import StreamStatus
from streamion.web.server import WebServer

log = logging.getLogger(__name__)

HTTP_PORT, MQTT_PORT, SSR_PORT = 8080, 1883, 2102
_DRAIN_S = 5.0


class Listener(Protocol):
    host: str
    port: int

    async def start(self) -> None: ...

    async def close(self) -> None: ...


L = TypeVar("L", bound=Listener)


async def listen(
    stack: AsyncExitStack, make: Callable[[str, int], L], where: str | None, usual_port: int
) -> L:
    """An address that was asked for must be free. The usual port gives way to any free one."""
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
class Outlets:
    metrics: Metrics
    web: WebServer
    publisher: MqttPublisher
    caster: Caster
    mount: str
    webhook: Webhook | None

    def publish(self, solution: Solution, messages: Sequence[topics.Message], ssr_frame: bytes) -> None:
        self.publisher.offer(messages)
        self.caster.publish(self.mount, ssr_frame)
        self.caster.set_greeting(self.mount, ssr_frame)
        if self.webhook:
            self.webhook.offer(solution.anomalies.events, simulated=solution.simulated)

    def problems(self) -> list[str]:
        return [each.problem for each in self.senders.values() if each.problem]

    @property
    def senders(self) -> dict[str, Sender]:
        return {"mqtt": self.publisher, **({"webhook": self.webhook} if self.webhook else {})}

    def unsent_alerts(self) -> dict[str, list[Payload]]:
        return {name: alerts for name, each in self.senders.items() if (alerts := each.unsent_alerts())}

    def send_again(self, unsent: dict[str, list[Payload]]) -> None:
        for name, sender in self.senders.items():
            sender.offer_alerts(unsent.get(name, ()))


@asynccontextmanager
async def open_outlets(
    config: Config,
    streams: Collection[StreamStatus],
    problems: Callable[[], list[str]],
    unhealthy: Callable[[], str],
) -> AsyncIterator[Outlets]:
    """On leaving, what is queued gets a few seconds to go out."""
    metrics = Metrics(live=config.date is None)
    metrics.watch_streams(streams)
    webhook = Webhook(url) if (url := config.webhook.read_url()) else None
    async with AsyncExitStack() as stack:
        web = await listen(
            stack,
            lambda host, port: WebServer(host, port, metrics, streams, problems, unhealthy, config.out),
            config.http.listen,
            HTTP_PORT,
        )
        publisher = MqttPublisher(config.mqtt.address() or await _embed_broker(stack, config, metrics))
        login = config.ssr.credentials()
        caster = await listen(
            stack, lambda host, port: Caster(host, port, login), config.ssr.listen, SSR_PORT
        )
        caster.add_mount(config.ssr.mount, identifier="streamion VTEC", messages=config.ssr.message)
        metrics.watch_dropped("ssr_clients", lambda: caster.dropped_clients)
        outlets = Outlets(metrics, web, publisher, caster, config.ssr.mount, webhook)
        for name, sender in outlets.senders.items():
            _watch(metrics, name, sender)
            await stack.enter_async_context(_sending(sender))
        log.info("page and metrics: http://%s/", Listen(web.host, web.port))
        log.info("MQTT: %s, topics under %s", publisher.address, topics.PREFIX)
        log.info("SSR corrections: ntrip://%s/%s", Listen(caster.host, caster.port), config.ssr.mount)
        yield outlets


async def _embed_broker(stack: AsyncExitStack, config: Config, metrics: Metrics) -> BrokerAddress:
    login = config.mqtt.credentials()
    broker = await listen(
        stack, lambda host, port: EmbeddedBroker(host, port, login), config.mqtt.listen, MQTT_PORT
    )
    metrics.watch_dropped("broker_clients", lambda: broker.dropped)
    return broker.address


def _watch(metrics: Metrics, name: str, sender: Sender) -> None:
    metrics.watch_dropped(name, lambda: sender.dropped)
    metrics.watch_output(name, lambda: sender.problem)


@asynccontextmanager
async def _sending(sender: Sender) -> AsyncIterator[None]:
    task = asyncio.create_task(sender.run())
    try:
        yield
    finally:
        if not await sender.drain(_DRAIN_S) and sender.problem:
            log.warning("stopping with messages unsent: %s", sender.problem)
        task.cancel()
        await asyncio.wait([task])
