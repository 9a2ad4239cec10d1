"""A two-way connection to the broker that reconnects by itself."""

import asyncio
import logging
from collections.abc import Callable, Coroutine, Sequence
from dataclasses import replace
from typing import Any

import aiomqtt

from streamion.net.backoff import Backoff
from streamion.net.mqtt import BrokerAddress, explain

log = logging.getLogger(__name__)

_RETRY_S = 1.5
_GOODBYE_S = 2.0


class BrokerLink:
    """The connection. It takes and gives topics by their names under `streamion/`, whatever the prefix."""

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

    async def run(
        self, topics: Callable[[], Sequence[str]], talk: Callable[[aiomqtt.Client], Coroutine[Any, Any, None]]
    ) -> None:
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

    async def _converse(
        self,
        client: aiomqtt.Client,
        topics: Sequence[str],
        talk: Callable[[aiomqtt.Client], Coroutine[Any, Any, None]],
    ) -> None:
        await client.subscribe([(self._address.topic(topic), 1) for topic in topics])
        self.connected, self.cause = True, ""
        tasks = [asyncio.create_task(self._listen(client)), asyncio.create_task(talk(client))]
        try:
            done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            done.pop().result()
        finally:
            self.connected, client.timeout = False, _GOODBYE_S
            for each in tasks:
                each.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)

    async def _listen(self, client: aiomqtt.Client) -> None:
        async for message in client.messages:
            self._on_message(self._address.unprefixed(message.topic.value), message.payload)
