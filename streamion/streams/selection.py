"""From addresses and patterns to the streams worth opening, by way of the casters' sourcetables."""

import asyncio
import logging
import math
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase

import numpy as np

from streamion.formats.names import station_name
from streamion.formats.sourcetable import Mountpoint
from streamion.gnss.errors import InputError
from streamion.gnss.geodesy import Position, distance_km, unit_vector
from streamion.streams.address import StreamAddress
from streamion.streams.casters import fetch_sourcetable
from streamion.streams.settings import StreamSettings

log = logging.getLogger(__name__)

_OPTIONAL_TABLE_WAIT_S = 5.0
_EPHEMERIS_MESSAGE = re.compile(r"(?<![\d(])10(19|20|42|44|45|46)(?!\d)")


@dataclass(frozen=True)
class StreamFilter:
    """Narrows what a pattern such as `ntrip://host/*` opens. A mountpoint named in full always opens."""

    names: tuple[str, ...] = ()
    """Stations, mountpoints or patterns, in any letter case."""
    exclude: tuple[str, ...] = ()
    countries: tuple[str, ...] = ()
    """Three-letter codes, as in the sourcetable."""
    near_deg: tuple[float, float] | None = None
    """Latitude and longitude."""
    within_km: float | None = None
    best: int | None = None
    """Of each caster's streams that pass, keep this many, spread as widely as possible."""

    def __post_init__(self) -> None:
        if (self.near_deg is None) != (self.within_km is None):
            raise InputError("a filter by distance needs both a place to be near and a distance in km")
        if self.near_deg and not (abs(self.near_deg[0]) <= 90 and -180 <= self.near_deg[1] <= 360):
            raise InputError("the place to be near must be a latitude and then a longitude, in degrees")
        if self.within_km is not None and not self.within_km > 0:
            raise InputError("the distance must be above 0 km")
        if self.best is not None and self.best < 1:
            raise InputError("best must be at least 1")
        for country in self.countries:
            if len(country) != 3:
                raise InputError(f"country {country!r} is not a three-letter code such as DEU")


NO_FILTER = StreamFilter()


@dataclass(frozen=True, slots=True)
class SelectedStream:
    address: StreamAddress
    entry: Mountpoint | None = None
    """None if no sourcetable lists it."""
    for_ephemerides: bool = False
    """Every shard needs it."""

    @property
    def position_m(self) -> Position | None:
        """The sourcetable's, good to about a kilometre."""
        return self.entry.position_m if self.entry else None

    @property
    def name(self) -> str:
        return self.address.name

    def gga_position_m(self, given_m: Position | None = None) -> Position | None:
        """What to send as GGA, if the caster wants any."""
        return (given_m or self.position_m) if self.entry and self.entry.needs_gga else None


@dataclass(frozen=True, slots=True)
class Selection:
    chosen: list[Mountpoint]
    left_out: dict[str, str]
    """Why, by mountpoint."""

    def describe_left_out(self) -> str:
        return ", ".join(f"{count} {why}" for why, count in Counter(self.left_out.values()).most_common())


async def resolve_streams(
    addresses: StreamAddress | Iterable[StreamAddress],
    filter: StreamFilter = NO_FILTER,
    settings: StreamSettings | None = None,
) -> list[SelectedStream]:
    """Give all addresses in one call, and each caster is asked for its sourcetable once.

    A pattern needs the sourcetable, and must match. A named mountpoint needs neither.
    """
    by_caster: dict[StreamAddress, list[StreamAddress]] = {}
    for address in dict.fromkeys([addresses] if isinstance(addresses, StreamAddress) else addresses):
        by_caster.setdefault(address.with_mount(""), []).append(address)
    groups = await asyncio.gather(*(_resolve_caster(group, filter, settings) for group in by_caster.values()))
    return [stream for group in groups for stream in group]


async def _resolve_caster(
    addresses: list[StreamAddress], filter: StreamFilter, settings: StreamSettings | None
) -> list[SelectedStream]:
    first = addresses[0]
    if first.scheme == "tcp":
        return [SelectedStream(address) for address in addresses]
    patterns = [address.mount for address in addresses if address.is_pattern]
    table = await (fetch_sourcetable if patterns else _optional_table)(first, settings)
    listed = {entry.name: entry for entry in table}
    entries = [listed.get(each.mount, Mountpoint(each.mount)) for each in addresses if not each.is_pattern]
    for entry in entries:
        if entry.is_virtual:
            log.warning(
                "%s looks like a virtual station, whose ionosphere is modelled: leave it out", entry.name
            )
    if patterns:
        stations = [entry for entry in table if not entry.is_ephemeris_stream]
        selection = await asyncio.to_thread(select, stations, patterns, filter)
        _report(first.caster, patterns, selection)
        named = {station_name(entry.name) for entry in entries}
        entries += [entry for entry in selection.chosen if station_name(entry.name) not in named]
        if "*" in patterns and filter.best is None and not any(each.is_ephemeris_stream for each in entries):
            entries += _ephemeris_stream(table, filter)
    placed = any(each.lat_lon_deg for each in entries)
    named_mounts = {each.mount for each in addresses} & listed.keys()
    return [
        SelectedStream(
            first.with_mount(each.name),
            listed.get(each.name),
            each.is_ephemeris_stream or (each.name in named_mounts and _only_ephemerides(each, placed)),
        )
        for each in entries
    ]


def lists_ephemerides(entry: Mountpoint) -> bool:
    return bool(_EPHEMERIS_MESSAGE.search(entry.messages))


def _only_ephemerides(entry: Mountpoint, others_are_placed: bool) -> bool:
    """Where no messages are listed, as for a recording, the lack of a position tells."""
    if entry.messages:
        return lists_ephemerides(entry) and not entry.has_observations
    return others_are_placed and entry.lat_lon_deg is None


def _ephemeris_stream(table: Sequence[Mountpoint], filter: StreamFilter) -> list[Mountpoint]:
    """The one that lists the most messages, if there is any."""
    found = [each for each in table if each.is_ephemeris_stream and not _matches(each, filter.exclude)]
    return sorted(found, key=lambda each: -each.messages.count(","))[:1]


async def _optional_table(address: StreamAddress, settings: StreamSettings | None) -> list[Mountpoint]:
    try:
        return await asyncio.wait_for(fetch_sourcetable(address, settings), _OPTIONAL_TABLE_WAIT_S)
    except (InputError, TimeoutError):
        log.info("No sourcetable from %s: going on without its positions", address.caster)
        return []


def _report(caster: str, patterns: Sequence[str], selection: Selection) -> None:
    left_out = selection.describe_left_out() or "none"
    if not selection.chosen:
        raise InputError(
            f"no usable stream on {caster} matches {', '.join(patterns)} (left out: {left_out});"
            " `streamion stations --all` lists its streams"
        )
    log.info("Chose %d streams of %s; left out: %s", len(selection.chosen), caster, left_out)


def select(table: Sequence[Mountpoint], patterns: Sequence[str], filter: StreamFilter) -> Selection:
    """One stream for each real station that passes, in the table's order."""
    left_out: dict[str, str] = {}
    stations: dict[str, Mountpoint] = {}
    for entry in sorted(table, key=_richness, reverse=True):
        if why := _why_unwanted(entry, patterns, filter) or _why_useless(entry):
            left_out[entry.name] = why
        elif stations.setdefault(station_name(entry.name), entry) is not entry:
            left_out[entry.name] = "repeating a station"
    if filter.best is not None:
        best = {entry.name for entry in widest(list(stations.values()), filter.best)}
        left_out |= {
            each.name: f"not in the best {filter.best}" for each in stations.values() if each.name not in best
        }
    return Selection([entry for entry in table if entry.name not in left_out], left_out)


def _richness(entry: Mountpoint) -> tuple[bool, int, bool]:
    return entry.lat_lon_deg is not None, entry.systems.count("+"), "1077" in entry.messages


def _matches(entry: Mountpoint, patterns: Sequence[str]) -> bool:
    names = {entry.name.upper(), station_name(entry.name)}
    return any(fnmatchcase(name, pattern.upper()) for name in names for pattern in patterns)


def _why_unwanted(entry: Mountpoint, patterns: Sequence[str], filter: StreamFilter) -> str:
    if not _matches(entry, patterns) or (filter.names and not _matches(entry, filter.names)):
        return "with another name"
    if _matches(entry, filter.exclude):
        return "excluded"
    if filter.countries and entry.country not in [country.upper() for country in filter.countries]:
        return "in another country"
    if filter.near_deg and filter.within_km:
        if entry.lat_lon_deg is None:
            return "without a position"
        if distance_km(*map(math.radians, (*entry.lat_lon_deg, *filter.near_deg))) > filter.within_km:
            return "too far away"
    return ""


def _why_useless(entry: Mountpoint) -> str:
    if not entry.is_rtcm3:
        return "not RTCM 3"
    if entry.is_virtual:
        return "virtual"
    return "" if entry.has_observations else "without usable observations"


def widest(entries: Sequence[Mountpoint], count: int) -> list[Mountpoint]:
    """Starting from the most central, each next station is the farthest from those already chosen.

    That needs no scale, so it suits a province and the globe alike. Stations without a position come last.
    """
    placed = [entry for entry in entries if entry.lat_lon_deg]
    order: list[int] = []
    if placed:
        points = unit_vector(*np.radians(np.array([entry.lat_lon_deg for entry in placed])).T)
        nearness = np.full(len(placed), -1.0)  # cosine of the angle to the nearest chosen station
        pick = int(np.argmax(points @ points.sum(axis=0)))
        for _ in range(min(count, len(placed))):
            order.append(pick)
            nearness = np.maximum(nearness, points @ points[pick])
            nearness[pick] = np.inf
            pick = int(np.argmin(nearness))
    return ([placed[at] for at in order] + [entry for entry in entries if not entry.lat_lon_deg])[:count]
