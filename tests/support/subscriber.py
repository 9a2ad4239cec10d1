"""MQTT subscribers and background tasks for asyncio tests."""

import asyncio
import json
from contextlib import asynccontextmanager


async def until(condition, timeout_s=60):
    async with asyncio.timeout(timeout_s):
        while not condition():
            await asyncio.sleep(0.01)


@asynccontextmanager
async def running(output):
    """Runs `output.run()` for the length of the block, and fails if it does."""
    task = asyncio.create_task(output.run())
    try:
        yield output
    finally:
        task.cancel()
        await asyncio.wait([task], timeout=60)
        assert task.cancelled(), task.exception()


class Heard(list):
    def on(self, topic):
        """The JSON payloads of a topic under streamion/v1/, in order."""
        return [
            json.loads(message.payload) for message in self if message.topic.matches(f"streamion/v1/{topic}")
        ]


@asynccontextmanager
async def subscribed(address, topic="#", **options):
    heard = Heard()

    async def listen():
        async for message in client.messages:
            heard.append(message)

    async with address.client(**options) as client:
        await client.subscribe(f"streamion/v1/{topic}", qos=1)
        task = asyncio.create_task(listen())
        try:
            yield heard
        finally:
            task.cancel()
            await asyncio.gather(task, return_exceptions=True)
