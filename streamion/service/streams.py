"""From the config's streams to a feed."""

import asyncio
import logging
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial

from streamion.archive.playback import Archive
from streamion.arcs.station_side import StationSide
from streamion.config.model import Config
from streamion.gnss.errors import InputError, UsageError
from streamion.service.replay import open_archive, station_side
from streamion.store.names import RECORDINGS
from streamion.streams.address import StreamAddress
from streamion.streams.backoff import Backoff
from streamion.streams.feed import StreamFeed
from streamion.streams.recorder import Recorder
from streamion.streams.selection import SelectedStream, StreamFilter, resolve_streams
from streamion.streams.stream import LONGEST_RETRY
from streamion.streams.streams import StreamPool

log = logging.getLogger(__name__)


async def name_streams(config: Config, failures: list[str] | None = None) -> dict[str, SelectedStream]:
    """Every stream to open, by station. Patterns are looked up in the casters' sourcetables.

    Given `failures`, a caster whose patterns give nothing is noted there and is no error.
    """
    groups, chosen_names = _by_caster(config)
    lookups = (
        resolve_streams(addresses, select, config.connections) for (select, _), addresses in groups.items()
    )
    marked = {stream.address() for stream in config.streams if stream.ephemerides}
    streams: dict[str, SelectedStream] = {}
    for found in await asyncio.gather(*lookups, return_exceptions=True):
        if isinstance(found, InputError) and failures is not None:
            failures.append(str(found))
            continue
        if isinstance(found, BaseException):
            raise found
        for selected in found:
            if selected.address in marked:
                selected = replace(selected, for_ephemerides=True)
            name = chosen_names.get(selected.address) or selected.name
            if streams.setdefault(name, selected).address != selected.address:
                log.warning(
                    "%s is left out, as %s is station %s already: give one a name in the config",
                    selected.address, streams[name].address, name,
                )  # fmt: skip
    for name in [] if failures else sorted({*config.monitor, *config.positions} - set(streams)):
        log.warning("station %s is named in the settings, but no stream has that name", name)
    return streams


async def add_late_casters(
    config: Config, feed: StreamFeed, failures: list[str], owns: Callable[[str], bool] = lambda _: True
) -> None:
    """Ask again, ever more slowly, until every pattern has given its streams. A shard `owns` only some."""
    backoff = Backoff(2 * config.connections.retry_s, LONGEST_RETRY * config.connections.retry_s)
    while failures:
        for failure in set(failures) - set(feed.caster_problems):
            log.warning("%s; asking again", failure)
        feed.caster_problems, failures = failures, []
        await backoff.wait()
        with suppress(InputError):
            known = {status.name for status in feed.statuses}
            for name, selected in share(await name_streams(config, failures), owns).items():
                if name not in known:
                    feed.add(name, selected, config.positions.get(name))
    feed.caster_problems = []


def share(streams: dict[str, SelectedStream], owns: Callable[[str], bool]) -> dict[str, SelectedStream]:
    return {name: each for name, each in streams.items() if owns(name) or each.for_ephemerides}


def _by_caster(
    config: Config,
) -> tuple[dict[tuple[StreamFilter, str], list[StreamAddress]], dict[StreamAddress, str | None]]:
    if not config.streams:
        raise UsageError(
            "no streams: give ntrip://USER:PASSWORD@HOST:PORT/MOUNT, or [[streams]] in a --config file"
        )
    groups, chosen_names = defaultdict(list), {}
    for stream in config.streams:
        address = stream.address()
        if stream.name and address.is_pattern:
            raise UsageError(f"{address} stands for many streams, so it cannot have the name {stream.name}")
        if address.scheme == "ntrip" and not address.mount:
            raise UsageError(f"{address} names no mountpoint: add one, or * for all its stations")
        groups[stream.select, address.caster].append(address)
        chosen_names[address] = stream.name
    return groups, chosen_names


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


def stream_feed(config: Config, side: StationSide, streams: dict[str, SelectedStream]) -> StreamFeed:
    feed = StreamFeed(
        StreamPool(config.connections, recorded=config.date is not None),
        side,
        interval_ms=config.interval_ms,
        systems=config.systems,
        start_ms=config.start_ms,
        recorder=Recorder(partial(RECORDINGS.path, config.out)) if config.files.record else None,
    )
    for name, selected in streams.items():
        feed.add(name, selected, config.positions.get(name))
    return feed
