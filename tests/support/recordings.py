"""Simulated networks as RTCM, in files or served from a thread of the test."""

import asyncio
import contextlib
import threading
from collections import defaultdict
from itertools import groupby

from streamion.gnss.time import MINUTE_MS, gps_calendar
from streamion.outputs.caster import Caster
from streamion.simulate.serving import simulation_feed


def write_recordings(folder, simulation, minutes):
    """A file for each station, and one of ephemerides."""
    feed, streams = simulation_feed(simulation, minutes * MINUTE_MS), defaultdict(bytearray)
    for mount in feed.mounts:
        streams[mount.name] += mount.greeting
    for pieces in feed.epochs:
        for piece in pieces:
            streams[piece.mount] += piece.data
    folder.mkdir(parents=True)
    for name, data in streams.items():
        (folder / f"{name}.rtcm3").write_bytes(data)
    return folder


def recordings_in_parts(simulation, minutes, parts):
    """One unbroken recording, cut into parts of that length. Gives each part's bytes by file name."""
    feed = simulation_feed(simulation, parts * minutes * MINUTE_MS)
    greetings = {mount.name: mount.greeting for mount in feed.mounts}
    pieces = (piece for epoch in feed.epochs for piece in epoch)
    for _, part in groupby(
        pieces, lambda piece: (piece.time_ms - simulation.start_ms) // (minutes * MINUTE_MS)
    ):
        streams = {name: bytearray(greeting) for name, greeting in greetings.items()}
        for piece in part:
            streams[piece.mount] += piece.data
            greetings[piece.mount] = piece.greeting or greetings[piece.mount]
        yield {f"{name}.rtcm3": data for name, data in streams.items()}


def write_files(folder, files):
    folder.mkdir(parents=True, exist_ok=True)
    for name, data in files.items():
        (folder / name).write_bytes(data)


class SteppedCaster:
    """A real caster that sends a simulation's epochs when the test says so."""

    def __init__(self, simulation):
        self._feed = simulation_feed(simulation)
        self.date = str(gps_calendar(simulation.start_ms).date())
        self.mounts = [mount.name for mount in self._feed.mounts]
        self._greetings = {mount.name: mount.greeting for mount in self._feed.mounts}
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever)
        self.port = 0

    def __enter__(self):
        self._thread.start()
        self.start()
        return self

    def __exit__(self, *_):
        with contextlib.suppress(Exception):
            self.stop()
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()

    @property
    def urls(self):
        return [f"ntrip://127.0.0.1:{self.port}/{mount}" for mount in self.mounts]

    def start(self):
        self._caster = Caster("127.0.0.1", self.port)
        for name, greeting in self._greetings.items():
            self._caster.add_mount(name, greeting=greeting)
        self._call(self._caster.start())
        self.port = self._caster.port

    def stop(self):
        self._call(self._caster.close(0))

    def wait_for_everyone(self):
        async def everyone():
            while not all(map(self._caster.clients, self.mounts)):
                await asyncio.sleep(0.02)

        self._call(everyone())

    def send(self, epochs, spoil=lambda mount, data: data):
        """Returns the time of the last."""

        async def publish(pieces):
            for piece in pieces:
                if piece.greeting:
                    self._greetings[piece.mount] = piece.greeting
                    self._caster.set_greeting(piece.mount, piece.greeting)
                if data := spoil(piece.mount, piece.data):
                    self._caster.publish(piece.mount, data)

        for _ in range(epochs):
            pieces = next(self._feed.epochs)
            self._call(publish(pieces))
        return min(piece.time_ms for piece in pieces)

    def _call(self, coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, self._loop).result(300)
