"""Streams played through a caster, at any speed. `simulation_feed` and `files.FileFeed` supply them."""

import asyncio
import contextlib
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import count

from streamion.formats.rtcm.encode import encode_date, encode_ephemeris, encode_msm7, encode_station
from streamion.gnss.epochs import SIMULATOR_RECEIVER
from streamion.gnss.geodesy import Position
from streamion.gnss.time import MINUTE_MS, SECOND_MS, from_unix
from streamion.outputs.caster import Caster
from streamion.simulate.simulation import Simulation

EPHEMERIS_MOUNT = "EPH"
REPEAT_MS = 10 * MINUTE_MS
"""How often, in the data's time, station messages and ephemerides are renewed."""

_SETTLE_S = 5.0
_KEEP_ALIVE_S = 5.0  # clients commonly give up after 20 s of silence
_LONGEST_PAUSE_MS = REPEAT_MS
_LAST_READ_S = 60.0
_MSM7 = {"G": 1077, "R": 1087, "E": 1097, "J": 1117, "C": 1127}
_EPHEMERIS = {"G": 1019, "R": 1020, "E": 1046, "J": 1044, "C": 1042}
_SOURCETABLE_SYSTEMS = {"G": "GPS", "R": "GLO", "E": "GAL", "C": "BDS", "J": "QZS"}


@dataclass(frozen=True, slots=True)
class Mount:
    """A mountpoint. A new client first gets its `greeting`. `systems` are letters: `GEC`."""

    name: str
    identifier: str
    greeting: bytes = b""
    position_m: Position | None = None
    systems: str = ""
    messages: str = ""


@dataclass(frozen=True, slots=True)
class Piece:
    """A mountpoint's bytes for one moment, and its greeting from then on if that changes."""

    time_ms: int
    mount: str
    data: bytes
    greeting: bytes | None = None


@dataclass(frozen=True, slots=True)
class CasterFeed:
    """Mountpoints and their data, to be played once. `epochs` gives each moment's pieces, in order."""

    mounts: Sequence[Mount]
    epochs: Iterator[list[Piece]]


def station_messages(systems: str) -> str:
    """The sourcetable's list for a station that we encode."""
    return ",".join(map(str, [1006, 1013, 1033, *sorted(_MSM7[letter] for letter in systems)]))


def ephemeris_messages(systems: str) -> str:
    return ",".join(map(str, [1013, *sorted(_EPHEMERIS[letter] for letter in systems)]))


def simulation_feed(simulation: Simulation, duration_ms: int | None = None) -> CasterFeed:
    """A mountpoint for each site, and `EPHEMERIS_MOUNT`. Without a duration it never ends."""
    infos = {station: simulation.info(station) for station in simulation.sites}
    descriptions = {station: encode_station(info) for station, info in infos.items()}

    def greetings(time_ms: int) -> dict[str, bytes]:
        date = encode_date(time_ms)
        ephemerides = b"".join(map(encode_ephemeris, simulation.ephemerides(time_ms)))
        return {EPHEMERIS_MOUNT: date + ephemerides} | {
            name: date + own for name, own in descriptions.items()
        }

    def pieces(time_ms: int) -> list[Piece]:
        renewed = greetings(time_ms) if time_ms % REPEAT_MS < simulation.interval_ms else {}
        return [Piece(time_ms, mount, greeting, greeting) for mount, greeting in renewed.items()] + [
            Piece(time_ms, station, encode_msm7(cells))
            for station, cells in simulation.observe(time_ms).items()
        ]

    first, systems = greetings(simulation.start_ms), simulation.systems
    mounts = [
        Mount(
            station, SIMULATOR_RECEIVER, first[station], info.position_m, systems, station_messages(systems)
        )
        for station, info in infos.items()
    ]
    mounts.append(
        Mount(
            EPHEMERIS_MOUNT,
            SIMULATOR_RECEIVER,
            first[EPHEMERIS_MOUNT],
            None,
            systems,
            ephemeris_messages(systems),
        )
    )
    endless = count(simulation.start_ms, simulation.interval_ms)
    return CasterFeed(
        mounts, map(pieces, endless if duration_ms is None else simulation.times_ms(duration_ms))
    )


class Player:
    """A player of a feed through a caster, which the caller starts and closes.

    `speed` is data time over clock time; at 0 the feed goes as fast as the slowest client reads.
    A `live` feed starts at once, and each epoch goes out when the system clock reaches it.
    `settle_s` is the wait for one more client. A greeting is repeated after `keep_alive_s` of silence.
    """

    def __init__(
        self,
        caster: Caster,
        feed: CasterFeed,
        speed: float = 1.0,
        *,
        live: bool = False,
        settle_s: float = _SETTLE_S,
        keep_alive_s: float = _KEEP_ALIVE_S,
    ) -> None:
        self._caster, self._feed, self._speed, self._live = caster, feed, speed, live
        self._settle_s, self._keep_alive_s = settle_s, keep_alive_s
        self._greetings = {mount.name: mount.greeting for mount in feed.mounts}
        self._silent = set(self._greetings)
        for mount in feed.mounts:
            caster.add_mount(
                mount.name,
                position_m=mount.position_m,
                identifier=mount.identifier,
                messages=mount.messages,
                systems="+".join(_SOURCETABLE_SYSTEMS[letter] for letter in mount.systems),
                greeting=mount.greeting,
            )

    async def play(self) -> None:
        """Play until the feed has ended and the streams are closed. Cancel it to stop earlier."""
        keep_alive = asyncio.create_task(self._keep_alive())
        try:
            if not self._live:
                await self._wait_for_clients()
            await self._play_epochs()
            await self._caster.drain()
        finally:
            keep_alive.cancel()
        await self._caster.close(_LAST_READ_S)

    async def _wait_for_clients(self) -> None:
        """Wait until every mountpoint has a client, or some have and no more come."""
        await self._caster.wait_for_clients()
        with contextlib.suppress(TimeoutError):
            while not all(map(self._caster.clients, self._greetings)):
                async with asyncio.timeout(self._settle_s):
                    await self._caster.wait_for_clients(self._caster.clients() + 1)

    async def _play_epochs(self) -> None:
        due_s, previous_ms = time.monotonic(), None
        while (pieces := await asyncio.to_thread(next, self._feed.epochs, None)) is not None:
            if not pieces:
                continue
            time_ms = pieces[0].time_ms
            if self._live:
                await asyncio.sleep((time_ms - from_unix(time.time())) / SECOND_MS)
            elif self._speed:
                due_s += min(time_ms - (previous_ms or time_ms), _LONGEST_PAUSE_MS) / SECOND_MS / self._speed
                await asyncio.sleep(due_s - time.monotonic())
            else:
                await self._caster.drain()
                if not self._caster.clients():
                    await self._wait_for_clients()
            previous_ms = time_ms
            for piece in pieces:
                self._publish(piece)

    def _publish(self, piece: Piece) -> None:
        if piece.greeting is not None:
            self._greetings[piece.mount] = piece.greeting
            self._caster.set_greeting(piece.mount, piece.greeting)
        if piece.data:
            self._caster.publish(piece.mount, piece.data)
            self._silent.discard(piece.mount)

    async def _keep_alive(self) -> None:
        """Repeat the greeting on silent mountpoints, as epochs 30 s apart would look like a stall."""
        while True:
            await asyncio.sleep(self._keep_alive_s)
            for mount in self._silent:
                if self._greetings[mount]:
                    self._caster.publish(mount, self._greetings[mount])
            self._silent = set(self._greetings)
