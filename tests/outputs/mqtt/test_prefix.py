"""Two monitors on one Mosquitto, told apart by `[mqtt] prefix`."""

import asyncio

import pytest

from streamion.base.errors import InputError
from streamion.client import Client
from streamion.config.load import load_config
from streamion.gnss.time import MINUTE_MS
from streamion.net.broker_link import BrokerLink
from streamion.outputs.mqtt.publisher import MqttPublisher
from streamion.outputs.mqtt.topics import messages
from streamion.shards.protocol import REPORTS
from tests.support.mosquitto import Mosquitto
from tests.support.solutions import START_MS, make_solution
from tests.support.subscriber import running


@pytest.fixture
def url(program, tmp_path):
    with Mosquitto(program("mosquitto"), tmp_path) as broker:
        yield broker.url


def address(url, prefix):
    return load_config(mqtt={"url": url, "prefix": prefix}).mqtt.address()


def test_each_client_gets_the_model_of_its_own_monitor(url):
    async def publish(prefix, time_ms):
        async with running(MqttPublisher(address(url, prefix))) as publisher:
            publisher.offer(messages(make_solution(time_ms, stations=2)))
            assert await publisher.drain(60)

    asyncio.run(publish("streamion", START_MS))
    asyncio.run(publish("centre/north/", START_MS + MINUTE_MS))
    with Client(url) as usual, Client(url, prefix="centre/north") as north:
        assert (north.model().time - usual.model().time).total_seconds() == 60


def test_shards_hear_only_those_of_their_own_monitor(url):
    heard = {"streamion": [], "north": []}

    async def join(prefix):
        link = BrokerLink(address(url, prefix), lambda *message: heard[prefix].append(message))

        async def talk(client):
            while min(map(len, heard.values())) < 3:
                await link.publish(client, REPORTS, prefix.encode(), qos=1)

        await link.run(lambda: [REPORTS], talk)

    async def scenario():
        await asyncio.gather(*map(join, heard))

    asyncio.run(scenario())
    assert all(set(messages) == {(REPORTS, prefix.encode())} for prefix, messages in heard.items())


@pytest.mark.parametrize("prefix", ["", "a/#", "a/+/b", "$SYS", "/a", "a//b", "a b", "a" * 101])
def test_a_prefix_that_is_no_topic_is_refused(prefix):
    with pytest.raises(InputError, match="between levels"):
        load_config(mqtt={"prefix": prefix})
