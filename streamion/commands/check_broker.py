"""The part of `streamion check` that tries an outside broker. It leaves the public topics alone."""

import asyncio
import math
import secrets

import aiomqtt

from streamion.commands.findings import Finding
from streamion.config.model import Config
from streamion.filter.regional import region_grid
from streamion.gnss.maps import IONEX_GRID
from streamion.net.mqtt import BrokerAddress, explain
from streamion.outputs.mqtt.sizes import SAFE_BYTES, too_large
from streamion.outputs.mqtt.topics import PREFIX, family_of

_WAIT_S = 10.0
_ECHO_S = 3.0
_NO_ECHO = "it accepts us, but a message did not return: see that its ACL lets this user write {}/#"
_FORECAST_BYTES = 90_000
_MAP_BYTES_PER_NODE = 31  # six layers as JSON
_REGIONAL_BYTES_PER_NODE = 16  # three


async def check_broker(address: BrokerAddress, config: Config) -> list[Finding]:
    """Check that the broker takes the run's messages.

    Brokers silently drop what a user may not publish, so each test message must come back.
    """
    subject = f"broker {address}"
    try:
        if not await _echoes(address, 0):
            return [Finding("warning", subject, _NO_ECHO.format(address.prefix))]
    except aiomqtt.MqttError as error:
        return [Finding("PROBLEM", subject, f"{explain(error)}. Check the broker, and [mqtt] in the config")]
    findings = [Finding("ok", subject, "it accepts us and passes a message on")]
    for topic, size_bytes in _large_topics(config).items():
        try:
            passed = await _echoes(address, size_bytes)
        except aiomqtt.MqttError:
            passed = False
        if not passed:
            findings.append(Finding("PROBLEM", subject, too_large(topic, size_bytes).sentence))
    return findings


def _large_topics(config: Config) -> dict[str, int]:
    """The topics that a broker's size limit may refuse, with their usual sizes."""
    sizes = {
        PREFIX + "map": _MAP_BYTES_PER_NODE * math.prod(IONEX_GRID.shape),
        PREFIX + "forecast": _FORECAST_BYTES,
    }
    for region in config.regions:
        nodes = math.prod(region_grid(region).shape)
        sizes[f"{PREFIX}regional/{region.name}"] = _REGIONAL_BYTES_PER_NODE * nodes
    wanted = (topic for topic in sizes if family_of(topic) not in config.mqtt.omit)
    return {topic: sizes[topic] for topic in wanted if sizes[topic] > SAFE_BYTES}


async def _echoes(address: BrokerAddress, size_bytes: int) -> bool:
    """Whether a test message comes back.

    At QoS 0, so that a connection that the broker closes is noticed without a wait.
    """
    topic = f"{address.prefix}/check/{secrets.token_hex(6)}"
    async with address.client(timeout=_WAIT_S) as client:
        await client.subscribe(topic)
        await client.publish(topic, bytes(size_bytes))
        try:
            async with asyncio.timeout(_WAIT_S if size_bytes else _ECHO_S):
                await anext(client.messages)
        except TimeoutError:
            return False
    return True
