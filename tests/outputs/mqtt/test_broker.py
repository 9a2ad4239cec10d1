import asyncio
import logging
import socket
from contextlib import asynccontextmanager

import aiomqtt
import pytest

from streamion.base.errors import InputError
from streamion.net.mqtt import BrokerAddress
from streamion.outputs.mqtt import broker as limits
from streamion.outputs.mqtt.broker import EmbeddedBroker
from streamion.outputs.mqtt.publisher import MqttPublisher
from streamion.outputs.mqtt.topics import COEFFICIENTS, STATUS, Message, messages
from tests.support.solutions import make_solution
from tests.support.subscriber import running, subscribed, until


@asynccontextmanager
async def serving(credentials=None):
    broker = EmbeddedBroker("127.0.0.1", 0, credentials)
    await broker.start()
    try:
        async with running(MqttPublisher(broker.address)) as publisher:
            yield broker, publisher, BrokerAddress("127.0.0.1", broker.port)
    finally:
        await broker.close()


def packet(kind, *parts):
    body = b"".join(
        len(part).to_bytes(2) + part.encode() if isinstance(part, str) else part for part in parts
    )
    return bytes([kind, len(body)]) + body


async def bare_client(broker, connect):
    """A client that does nothing by itself, once the broker has accepted it."""
    reader, writer = await asyncio.open_connection("127.0.0.1", broker.port)
    writer.write(connect)
    assert await reader.readexactly(4) == b"\x20\x02\x00\x00"
    return reader, writer


def numbered(index, topic=COEFFICIENTS):
    return Message(topic, b"%d" % index, qos=1, retain=True)


@pytest.mark.slow
def test_a_subscriber_gets_every_epoch_and_then_the_offline_status_and_the_log_is_quiet(caplog):
    caplog.set_level(logging.DEBUG)
    others = messages(make_solution())[1:]

    async def scenario():
        broker = EmbeddedBroker(port=0)
        await broker.start()
        async with subscribed(BrokerAddress("127.0.0.1", broker.port)) as heard:
            async with running(MqttPublisher(broker.address)) as publisher:
                for index in range(100):
                    publisher.offer([numbered(index), *others])
                    await asyncio.sleep(0.002)
                assert await publisher.drain(60)
            await broker.close()
            await until(lambda: not heard.on("status")[-1]["online"])
        return heard

    assert asyncio.run(scenario()).on("coefficients") == list(range(100))
    assert [record.name for record in caplog.records if record.name != "asyncio"] == [
        "streamion.outputs.mqtt.publisher"
    ]
    assert max(record.levelno for record in caplog.records) == logging.INFO


def test_a_newcomer_gets_the_retained_messages_that_it_asks_for_and_no_others():
    async def scenario():
        async with serving() as (_, publisher, public), subscribed(public) as everything:
            publisher.offer([numbered(1), numbered(2, STATUS)])
            await until(lambda: len(everything) == 2)
            async with subscribed(public, "coefficients") as heard:
                await until(lambda: heard)
                publisher.offer([numbered(3)])
                await until(lambda: 3 in heard.on("#"))
                assert heard.on("#") == [1, 3]

    asyncio.run(scenario())


@pytest.mark.parametrize("credentials", [None, ("streamion", "secret")])
def test_a_subscriber_cannot_publish(credentials):
    async def scenario():
        async with serving(credentials) as (_, publisher, public):
            public = public.with_credentials("streamion", "secret")
            async with subscribed(public) as heard, public.client() as client:
                await client.publish(COEFFICIENTS, b"666", qos=1, retain=True)
                await client.subscribe("nothing")
                publisher.offer([numbered(1, STATUS)])
                await until(lambda: heard.on("status"))
                assert heard.on("#") == [1]

    asyncio.run(scenario())


def test_a_subscribers_will_is_not_published():
    async def scenario():
        async with serving() as (broker, publisher, public), subscribed(public) as heard:
            with_retained_will = packet(0x10, "MQTT", b"\x04\x26\x00\x3c", "someone", STATUS, "666")
            reader, writer = await bare_client(broker, with_retained_will)
            writer.write_eof()
            await reader.read()
            writer.close()
            publisher.offer([numbered(1)])
            await until(lambda: heard.on("coefficients"))
            assert heard.on("#") == [1]

    asyncio.run(scenario())


def test_with_credentials_only_they_are_let_in():
    async def scenario():
        async with serving(("reader", "secret")) as (_, _, public):
            for login in [(None, None), ("reader", "wrong"), ("streamion", "secret")]:
                with pytest.raises(aiomqtt.MqttError, match="Not authorized"):
                    await public.with_credentials(*login).client().__aenter__()

    asyncio.run(scenario())


@pytest.mark.parametrize("credentials", [None, ("reader", "")])
@pytest.mark.parametrize("host", ["0.0.0.0", "", "::", "broker.example"])
def test_beyond_loopback_credentials_are_required(host, credentials):
    with pytest.raises(InputError, match="user name and a password"):
        EmbeddedBroker(host, 1883, credentials)


def test_a_port_that_is_taken_is_named_with_the_remedy():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        with pytest.raises(InputError, match=rf"already in use.*--mqtt mqtt://127.0.0.1:{port}$"):
            asyncio.run(EmbeddedBroker("127.0.0.1", port).start())


@pytest.mark.slow
def test_a_subscriber_that_stalls_is_dropped_and_the_others_carry_on(caplog):
    async def scenario():
        async with serving() as (broker, publisher, public), subscribed(public, "coefficients") as heard:
            reader, writer = await bare_client(broker, packet(0x10, "MQTT", b"\x04\x02\x00\x3c", "stalled"))
            writer.write(packet(0x82, b"\x00\x01", "#", b"\x01"))
            await reader.readexactly(5)
            for index in range(40):
                publisher.offer([Message("streamion/v1/map", b"7" * (1 << 20)), numbered(index)])
                assert await publisher.drain(60)
            await until(lambda: len(heard) == 40 and broker.dropped == 1)
            writer.close()

    asyncio.run(scenario())
    assert "does not read" in caplog.text


def test_idle_sockets_give_way_to_a_subscriber(monkeypatch):
    monkeypatch.setattr(limits, "MAX_CONNECTIONS", 2)
    monkeypatch.setattr(limits, "LOGIN_TIMEOUT_S", 600)

    async def scenario():
        async with serving() as (broker, publisher, public):
            await until(lambda: publisher.connected)
            idle, writer = await asyncio.open_connection("127.0.0.1", broker.port)
            async with subscribed(public):
                assert await idle.read() == b""
            writer.close()

    asyncio.run(scenario())


def test_what_is_not_mqtt_or_too_large_or_too_many_is_turned_away(monkeypatch):
    monkeypatch.setattr(limits, "MAX_CONNECTIONS", 3)
    monkeypatch.setattr(limits, "LOGIN_TIMEOUT_S", 1.0)

    async def scenario():
        async with serving() as (broker, publisher, public), subscribed(public) as heard:
            await until(lambda: publisher.connected)
            reader, writer = await asyncio.open_connection("127.0.0.1", broker.port)
            writer.write(b"GET / HTTP/1.1\r\n\r\n")
            assert await reader.read() == b""
            writer.close()
            async with public.client() as client:
                _, extra = await asyncio.open_connection("127.0.0.1", broker.port)
                await until(lambda: broker.dropped == 2)
                extra.close()
                await client.publish("large", b"x" * 5000)
                with pytest.raises(aiomqtt.MqttError):
                    await anext(client.messages)
            publisher.offer([numbered(1)])
            await until(lambda: heard and broker.dropped == 3)

    asyncio.run(scenario())
