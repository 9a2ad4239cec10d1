"""Casters that misbehave to order, and a client that counts frames."""

import asyncio
import contextlib
import gzip
import socket

from streamion.formats.rtcm.frames import FrameReader, frame
from streamion.outputs.caster import Caster
from streamion.streams.address import StreamAddress

ICY = b"ICY 200 OK\r\n"
FRAME = frame(b"\xff\xf0" + bytes(40))  # a proprietary message


def unzipped(data, name):
    return gzip.decompress((data / "rtcm" / name).read_bytes())


def local(port, mount="TEST", login="", scheme="ntrip"):
    return StreamAddress.parse(f"{scheme}://{login}{'@' if login else ''}127.0.0.1:{port}/{mount}")


async def until(condition, timeout_s=60):
    async with asyncio.timeout(timeout_s):
        while not condition():
            await asyncio.sleep(0.002)


@contextlib.contextmanager
def refusing_port():
    """A port that is ours, and where nothing listens."""
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield held.getsockname()[1]


@contextlib.asynccontextmanager
async def scripted_caster(script, *, ssl=None, reads_request=True):
    """Yields its port. Runs `await script(request, reader, writer)` for each client, then hangs up."""
    tasks = []

    async def serve(reader, writer):
        with contextlib.suppress(OSError, asyncio.IncompleteReadError):
            await script(await reader.readuntil(b"\r\n\r\n") if reads_request else b"", reader, writer)

    def accept(reader, writer):
        tasks.append(asyncio.create_task(serve(reader, writer)))
        tasks[-1].add_done_callback(lambda task: writer.close())

    server = await asyncio.start_server(accept, "127.0.0.1", 0, ssl=ssl)
    try:
        yield server.sockets[0].getsockname()[1]
    finally:
        for _ in range(5):  # accepting a connection takes asyncio several turns
            await asyncio.sleep(0)
        server.close()
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)


def answer(reply, *, then=b"", close=False):
    """A script that replies, and then hangs up, repeats `then` for ever, or falls silent."""

    async def script(request, reader, writer):
        writer.write(reply)
        while then:
            writer.write(then)
            await writer.drain()
            await asyncio.sleep(0.02)
        if not close:
            await reader.read()

    return script


@contextlib.asynccontextmanager
async def serving(*mounts, credentials=None, kind=Caster, **details):
    caster = kind("127.0.0.1", 0, credentials)
    for mount in mounts:
        caster.add_mount(mount, **details)
    await caster.start()
    try:
        yield caster
    finally:
        await caster.close(timeout_s=0)


@contextlib.asynccontextmanager
async def running(pool):
    task = asyncio.create_task(pool.run())
    try:
        yield
    finally:
        task.cancel()
        with contextlib.suppress(asyncio.CancelledError):
            await task


def on_accepted(stream, callback):
    """Have the callback called whenever the caster accepts that stream."""
    budget, accepted = stream.caster.budget, stream.caster.budget.accepted

    def noting(record, now_s):
        accepted(record, now_s)
        if record is stream.record:
            callback()

    budget.accepted = noting


class Listener:
    """One stream of a pool, and all that it delivered."""

    def __init__(self, pool, address, name=None, **options):
        self.data = bytearray()
        self.connects = 0
        name = name or address.name
        self.status = pool.add(name, address, self._on_data, **options)
        self.stream = pool.streams[name]
        on_accepted(self.stream, self._on_connect)

    def _on_connect(self):
        self.connects += 1
        self._reader = FrameReader()

    def _on_data(self, data):
        self.data += data
        self.status.frames += len(self._reader.feed(data))
