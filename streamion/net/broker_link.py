"""A two-way connection to the broker that reconnects by itself."""

import asyncio
import logging
from collections.abc import Callable, Coroutine, Sequence
from dataclasses import replace
from typing import Any

import aiomqtt

from streamion.net.backoff import Backoff
from streamion.net.mqtt import BrokerAddress, explain
from streamion.net.tasks import in_background

log = logging.getLogger(__name__)

Talk = Callable[[aiomqtt.Client], Coroutine[Any, Any, None]]

_RETRY_S = 1.5
_GOODBYE_S = 2.0


class BrokerLink:
    """A link to the broker. Its topics have their names under `streamion/`, whatever the prefix."""

    def __init__(
        self,
        address: BrokerAddress,
        on_message: Callable[[str, bytes], None],
        will: aiomqtt.Will | None = None,
        log_level: int = logging.WARNING,
    ) -> None:
        self._address, self._on_message, self._log_level = address, on_message, log_level
        self._will = will and replace(will, topic=address.topic(will.topic))
        self.connected = False
        self.cause = ""
        """Why the last attempt failed, in plain words; empty if all is well."""

    @property
    def problem(self) -> str:
        return self.cause and f"no link to the other processes at {self._address}: {self.cause}"

    async def run(self, topics: Callable[[], Sequence[str]], talk: Talk | None = None) -> None:
        """On each connection, subscribe to `topics` and `talk`. It ends when `talk` does."""
        backoff = Backoff(_RETRY_S, _RETRY_S)
        while True:
            try:
                async with self._address.client(will=self._will) as client:
                    return await self._converse(client, topics(), talk)
            except aiomqtt.MqttError as error:
                if self.cause != explain(error):
                    self.cause = explain(error)
                    log.log(self._log_level, "%s; retrying", self.problem)
            await backoff.wait()

    async def publish(
        self, client: aiomqtt.Client, topic: str, payload: bytes, qos: int = 0, retain: bool = False
    ) -> None:
        await client.publish(self._address.topic(topic), payload, qos, retain)

    async def _converse(self, client: aiomqtt.Client, topics: Sequence[str], talk: Talk | None) -> None:
        await client.subscribe([(self._address.topic(topic), 1) for topic in topics])
        self.connected, self.cause = True, ""
        async with in_background(
            self._listen(client), talk(client) if talk else asyncio.Event().wait()
        ) as tasks:
            try:
                await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            finally:
                self.connected, client.timeout = False, _GOODBYE_S

    async def _listen(self, client: aiomqtt.Client) -> None:
        async for message in client.messages:
            self._on_message(self._address.unprefixed(message.topic.value), message.payload)
