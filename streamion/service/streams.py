"""From the config's streams to a feed."""

import asyncio
import logging
from collections.abc import Callable, Collection
from dataclasses import replace
from functools import partial

from streamion.archive.playback import Archive
from streamion.arcs.station_side import StationSide
from streamion.base.errors import InputError, UsageError
from streamion.base.problems import Problem
from streamion.config.model import Config
from streamion.service.replay import open_archive, station_side
from streamion.shards.protocol import Shard
from streamion.store.names import RECORDINGS
from streamion.streams.address import StreamAddress
from streamion.streams.budget import Rank
from streamion.streams.connection import tls_context
from streamion.streams.feed import StreamFeed
from streamion.streams.plan import ConfiguredStream, MountKey, StreamPlan, mount_key, plan_streams, ranks
from streamion.streams.pool import StreamPool
from streamion.streams.recorder import Recorder
from streamion.streams.selection import SelectedStream
from streamion.streams.table_reader import TableReader

log = logging.getLogger(__name__)

LONG_DEAD = 600  # times retry_s
_REMEMBERED_DEAD = 10_000
_WHOLE = Shard(0, 1)


class LiveStreams:
    """The streams that a config asks for, kept up to date. Call `look_up`, and then `open`."""

    def __init__(self, config: Config, shard: Shard = _WHOLE) -> None:
        self.chosen: dict[str, SelectedStream] = {}
        """What this process opens, by station."""
        self._config, self._configured_streams, self._shard = config, _configured_streams(config), shard
        self.pool = StreamPool(config.connections, recorded=config.date is not None, shards=shard.count)
        self._readers: dict[StreamAddress, TableReader] = {}
        self.plan = StreamPlan()
        self._dead: dict[MountKey, None] = {}
        self._news = asyncio.Event()
        self._feed: StreamFeed | None = None
        self.complete = False
        """Every pattern has been matched, so a station that is not `chosen` has no stream."""

    @property
    def hopeless(self) -> str:
        """Why there is no stream at all, if waiting is unlikely to bring one."""
        if self.plan.streams or self.plan.may_grow:
            return ""
        return "\n".join(replace(problem, part="").sentence for problem in self.problems())

    def problems(self) -> list[Problem]:
        unread = [
            Problem(
                "caster",
                f"no sourcetable from {reader.address.caster}: {reader.failure.reason}",
                "run `streamion check`",
                part=reader.address.caster,
            )
            for reader in self._readers.values()
            if reader.has_patterns and reader.table is None and reader.failure
        ]
        return [*unread, *self.plan.problems, *self.pool.problems()]

    async def look_up(self) -> None:
        """Read the sourcetables and choose the streams. A silent caster is one of the `problems`."""
        self._list_readers()
        await asyncio.gather(*(reader.read() for reader in self._readers.values()))
        await self._choose()

    def open(self, side: StationSide) -> StreamFeed:
        self._feed, self._side = stream_feed(self._config, side, self.pool), side
        self._feed.chooser = self
        self._open({})
        return self._feed

    def prepare(self, config: Config) -> Callable[[], None]:
        """Prepare a reload. It raises for a bad config, and only what it returns makes the change."""
        configured_streams = _configured_streams(config)
        if any(configured.address.tls for configured in configured_streams):
            tls_context.cache_clear()
            tls_context(config.connections.ca_file)

        def apply() -> None:
            for station, position_m in config.positions.items():
                self._side.locate(station, position_m)
            self._config, self._configured_streams, self.complete = config, configured_streams, False
            self.pool.configure(config.connections)
            self._news.set()

        return apply

    async def follow(self) -> None:
        """Match the patterns again whenever a sourcetable or the config is new, until cancelled."""
        reading: dict[TableReader, asyncio.Task[None]] = {}
        followed = self._configured_streams
        async with asyncio.TaskGroup() as tasks:
            while True:
                for reader in self._readers.values():
                    if reader not in reading:
                        reading[reader] = tasks.create_task(reader.follow(self._news.set))
                await self._news.wait()
                self._news.clear()
                if followed is not self._configured_streams:
                    followed = self._configured_streams
                    self._list_readers()
                    while reading:
                        reading.popitem()[1].cancel()
                await self._choose()

    def _list_readers(self) -> None:
        self._readers = {}
        for address in (each.address for each in self._configured_streams if each.address.scheme == "ntrip"):
            if (login := address.with_mount("")) not in self._readers:
                self._readers[login] = TableReader(self.pool.caster(login), login)
            self._readers[login].has_patterns |= address.is_pattern

    async def _choose(self) -> None:
        configured_streams, readers, dying = self._configured_streams, self._readers.values(), self._dying()
        tables = {reader.address: reader.table for reader in readers}
        complete = all(reader.table is not None for reader in readers if reader.has_patterns)
        plan = await asyncio.to_thread(
            plan_streams, configured_streams, tables, self.plan, list(self._dead), dying, self._shard.owns
        )
        if configured_streams is not self._configured_streams:
            return
        if complete:
            unknown = sorted({*self._config.monitor, *self._config.positions} - plan.streams.keys())
            note = "station {} is named in the settings, but no stream has that name"
            plan.notes += [(logging.WARNING, note.format(name)) for name in unknown]
        said = set(self.plan.notes)
        for level, note in plan.notes:
            if (level, note) not in said:
                log.log(level, "%s", note)
        before, self.plan, self.complete = self.chosen, plan, complete
        self.chosen = self._share_of(plan.streams, dying)
        self._open(before, dying)

    def _share_of(
        self, streams: dict[str, SelectedStream], dying: Collection[MountKey]
    ) -> dict[str, SelectedStream]:
        """This shard's streams. If none of them has ephemerides, it also opens another shard's that has."""
        own = {name: each for name, each in streams.items() if self._shard.owns(name) or each.for_ephemerides}
        if self._config.online or self._config.orbits or Rank.EPHEMERIDES in ranks(own, dying).values():
            return own
        ranked = ranks(streams, self._dead)
        return own | {name: streams[name] for name, rank in ranked.items() if rank is Rank.EPHEMERIDES}

    def _dying(self) -> set[MountKey]:
        if not self._feed:
            return set()
        limit_s = LONG_DEAD * self._config.connections.retry_s
        dying = {
            mount_key(each.address)
            for name, each in self.chosen.items()
            if self.pool.streams[name].failing_for_s > limit_s
        }
        latest = [*(place for place in self._dead if place not in dying), *sorted(dying)]
        self._dead = dict.fromkeys(latest[-_REMEMBERED_DEAD:])
        return dying

    def _open(self, before: dict[str, SelectedStream], dying: Collection[MountKey] = ()) -> None:
        """Open the chosen streams. It closes the others first, so that too many are never open."""
        if not (feed := self._feed):
            return
        staying = {
            name
            for name, each in self.chosen.items()
            if name in before and before[name].address == each.address
        }
        for name in before.keys() - staying:
            log.info("%s (%s) is closed, as it is no longer chosen", name, before[name].address)
            feed.remove(name)
        for name, rank in ranks(self.chosen, dying).items():
            selected, position_m = self.chosen[name], self._config.positions.get(name)
            if name not in staying:
                feed.add(name, selected, position_m)
            elif selected.position_m and selected.position_m != before[name].position_m:
                self._side.locate(name, selected.position_m, "sourcetable")
            stream = self.pool.streams[name]
            stream.record.rank, stream.position_m = rank, selected.gga_position_m(position_m)


async def name_streams(config: Config) -> dict[str, SelectedStream]:
    """Every stream to open, by station. Raises InputError if a caster's patterns give nothing."""
    streams = LiveStreams(config)
    await streams.look_up()
    if problems := streams.problems():
        raise InputError("\n".join(problem.text for problem in problems))
    return streams.chosen


def _configured_streams(config: Config) -> list[ConfiguredStream]:
    if not config.streams:
        raise UsageError(
            "no streams: give ntrip://USER:PASSWORD@HOST:PORT/MOUNT, or [[streams]] in a --config file"
        )
    configured_streams = [
        ConfiguredStream(each.address(), each.select, each.name, each.ephemerides) for each in config.streams
    ]
    for configured in configured_streams:
        address = configured.address
        if configured.name and address.is_pattern:
            raise UsageError(
                f"{address} stands for many streams, so it cannot have the name {configured.name}"
            )
        if address.scheme == "ntrip" and not address.mount:
            raise UsageError(f"{address} names no mountpoint: add one, or * for all its stations")
    return configured_streams


def read_support_files(config: Config) -> tuple[StationSide, Archive]:
    """A station side that knows the config's orbits and positions, and the archive that they came from."""
    side = station_side(config)
    with open_archive(config) as archive:
        archive.read([*config.orbits, *config.position_files])
        if bad := [report for report in archive.reports if report.status == "unreadable"]:
            raise InputError("\n".join(f"{report.path}: {report.reason}" for report in bad))
        archive.load_orbits(side.orbits)
    for station, position_m in archive.positions_m.items():
        side.locate(station, position_m, "sinex")
    return side, archive


def stream_feed(config: Config, side: StationSide, pool: StreamPool | None = None) -> StreamFeed:
    return StreamFeed(
        pool or StreamPool(config.connections),
        side,
        interval_ms=config.interval_ms,
        systems=config.systems,
        start_ms=config.start_ms,
        recorder=Recorder(partial(RECORDINGS.path, config.out)) if config.files.record else None,
    )
