"""A sharded monitor of real processes, and a caster that plays only when told."""

import asyncio
import contextlib
import threading
from itertools import islice

from streamion.outputs.caster import Caster
from streamion.simulate.serving import Player
from tests.support.processes import Running


class AnyRole(Running):
    """`get` and `metric` work for a shard too, which announces no page."""

    def says(self, pattern):
        return super().says(pattern.replace("page and metrics", "(?:page and metrics|metrics and probes)"))


class SteppedCaster:
    def __init__(self, feed):
        self._feed, self._caster, self._loop = feed, Caster("127.0.0.1", 0), asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever)
        Player(self._caster, feed)  # adds the mountpoints

    def __enter__(self):
        self._thread.start()
        self._call(self._caster.start())
        self.url = f"ntrip://127.0.0.1:{self._caster.port}"
        return self

    def __exit__(self, *_):
        with contextlib.closing(self._loop):
            self._call(self._caster.close(0))
            self._loop.call_soon_threadsafe(self._loop.stop)
            self._thread.join()

    def clients(self):
        return self._caster.clients()

    def play(self, epochs):
        async def publish(pieces):
            for piece in pieces:
                if piece.greeting:
                    self._caster.set_greeting(piece.mount, piece.greeting)
                self._caster.publish(piece.mount, piece.data)

        for pieces in islice(self._feed.epochs, epochs):
            self._call(publish(pieces))

    def _call(self, job):
        return asyncio.run_coroutine_threadsafe(job, self._loop).result(60)
