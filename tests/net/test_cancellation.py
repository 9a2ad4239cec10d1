"""A stop is a cancellation. It must end a task at whichever turn of the event loop it comes."""

import asyncio
from itertools import count

from streamion.net.mqtt import BrokerAddress
from streamion.streams.casters import CasterAccess
from streamion.streams.settings import StreamSettings
from tests.support.mosquitto import Mosquitto
from tests.support.ntrip import answer, local, refusing_port, scripted_caster


async def cancel_at_every_turn(work):
    for turns in count():
        task = asyncio.create_task(work())
        for _ in range(turns):
            await asyncio.sleep(0.001 if turns > 200 else 0)
        if not task.cancel():
            task.result()
            return
        await asyncio.wait([task])
        assert task.cancelled(), f"it went on after a cancellation at turn {turns}"


def test_a_request_for_the_sourcetable_can_be_cancelled():
    async def scenario(closed_port):
        async with scripted_caster(answer(b"HTTP/1.1 401 No\r\n\r\n")) as port:
            for address in (local(closed_port), local(port)):
                await cancel_at_every_turn(
                    lambda at=address: CasterAccess(at, StreamSettings()).read_table(at)
                )

    with refusing_port() as closed_port:
        asyncio.run(scenario(closed_port))


def test_a_wait_for_the_broker_can_be_cancelled(program, tmp_path):
    async def scenario(address):
        async with address.client() as client:
            for _ in range(10):
                await cancel_at_every_turn(lambda: client.publish("a", b"b", qos=1))

    with Mosquitto(program("mosquitto"), tmp_path) as broker:
        asyncio.run(scenario(BrokerAddress.parse(broker.url)))
