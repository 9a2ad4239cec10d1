"""From the config's streams to a feed."""

import logging
from collections import defaultdict

from streamion.arcs.station_side import StationSide
from streamion.config.model import Config
from streamion.gnss.errors import InputError, UsageError
from streamion.service.replay import open_archive, station_side
from streamion.sources.address import StreamAddress
from streamion.sources.archive import Archive
from streamion.sources.recorder import Recorder
from streamion.sources.selection import SelectedStream, StreamFilter, resolve_streams
from streamion.sources.stream_feed import StreamFeed
from streamion.sources.streams import StreamPool

log = logging.getLogger(__name__)


async def name_streams(config: Config) -> dict[str, SelectedStream]:
    """Every stream to open, by station. Patterns are looked up in the casters' sourcetables."""
    if not config.streams:
        raise UsageError(
            "no streams: give ntrip://USER:PASSWORD@HOST:PORT/MOUNT, or [[streams]] in a --config file"
        )
    groups: dict[StreamFilter, list[StreamAddress]] = defaultdict(list)
    chosen_names = {}
    for stream in config.streams:
        address = stream.address()
        if stream.name and address.is_pattern:
            raise UsageError(f"{address} stands for many streams, so it cannot have the name {stream.name}")
        groups[stream.select].append(address)
        chosen_names[address] = stream.name
    streams: dict[str, SelectedStream] = {}
    for select, addresses in groups.items():
        for selected in await resolve_streams(addresses, select, config.connections):
            name = chosen_names.get(selected.address) or selected.name
            if name in streams and streams[name].address != selected.address:
                log.warning(
                    "%s is left out, as %s is station %s already: give one a name in the config",
                    selected.address, streams[name].address, name,
                )  # fmt: skip
            streams.setdefault(name, selected)
    for name in sorted({*config.monitor, *config.positions} - set(streams)):
        log.warning("station %s is named in the settings, but no stream has that name", name)
    return streams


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
        recorder=Recorder(config.out / "recordings") if config.files.record else None,
    )
    for name, selected in streams.items():
        feed.add(name, selected, config.positions.get(name) if selected.needs_gga else None)
    return feed
