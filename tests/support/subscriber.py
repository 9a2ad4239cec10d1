"""MQTT subscribers, a webhook and background tasks for asyncio tests."""

import asyncio
import json
from contextlib import asynccontextmanager

from aiohttp import web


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


@asynccontextmanager
async def receiver(port, statuses=()):
    """A webhook. Answers with `statuses` in turn, then with 204. Yields the bodies that it got."""
    bodies, answers = [], iter(statuses)

    async def handle(request):
        bodies.append(await request.json())
        return web.Response(status=next(answers, 204), headers={"Location": "/elsewhere"})

    runner = web.ServerRunner(web.Server(handle, access_log=None))
    await runner.setup()
    await web.TCPSite(runner, "127.0.0.1", port).start()
    try:
        yield bodies
    finally:
        await runner.cleanup()


def without_text(body):
    """A webhook's body as the alert step that it holds."""
    return {key: value for key, value in body.items() if key not in ("text", "content")}
