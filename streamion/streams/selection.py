"""From addresses and patterns to the streams worth opening, by way of the casters' sourcetables."""

import math
import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase

import numpy as np

from streamion.base.errors import InputError
from streamion.formats.names import distinct_names, long_name, station_name
from streamion.formats.sourcetable import Mountpoint
from streamion.gnss.geodesy import Position, distance_km, unit_vector
from streamion.streams.address import StreamAddress

_EPHEMERIS_MESSAGE = re.compile(r"(?<![\d(])10(19|20|42|44|45|46)(?!\d)")


@dataclass(frozen=True)
class StreamFilter:
    """A choice among the stations that a pattern matches. A mountpoint named in full always opens."""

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
    """A stream to open, with its line of the sourcetable."""

    address: StreamAddress
    entry: Mountpoint | None = None
    """None if no sourcetable lists it."""
    for_ephemerides: bool = False
    """Every shard needs it."""

    @property
    def position_m(self) -> Position | None:
        """The sourcetable's position, good to about a kilometre."""
        return self.entry.position_m if self.entry else None

    @property
    def name(self) -> str:
        return self.address.name

    @property
    def long_name(self) -> str:
        """The IGS long name in the mountpoint, or else from four characters and the sourcetable's country."""
        mount = self.address.mount
        return long_name(mount) or long_name(f"{mount}00{self.entry.country if self.entry else ''}")

    def gga_position_m(self, given_m: Position | None = None) -> Position | None:
        """What to send as GGA, if the caster wants any."""
        return (given_m or self.position_m) if self.entry and self.entry.needs_gga else None


@dataclass(frozen=True, slots=True)
class Selection:
    """The mountpoints that patterns and a filter chose, and those that they left out."""

    chosen: list[Mountpoint]
    left_out: dict[str, str]
    """Why, by mountpoint."""

    def describe_left_out(self) -> str:
        return ", ".join(f"{count} {why}" for why, count in Counter(self.left_out.values()).most_common())


@dataclass(frozen=True)
class EarlierChoice:
    """What a running process knows of one caster's streams, so that a new choice disturbs little."""

    kept: frozenset[Mountpoint] = frozenset()
    """Open, and not long dead. They stay even if the sourcetable no longer lists them."""
    dead: tuple[str, ...] = ()
    """Mountpoints that were given up, the earliest first."""
    owns: Callable[[str], bool] = lambda _: True
    """Whether this shard opens that station."""


FIRST_CHOICE = EarlierChoice()


def choose_streams(
    addresses: Sequence[StreamAddress],
    filter: StreamFilter,
    table: Sequence[Mountpoint],
    earlier: EarlierChoice = FIRST_CHOICE,
) -> tuple[list[SelectedStream], Selection]:
    """Every stream to open for addresses of one caster and login, and what their patterns gave."""
    listed = {entry.name: entry for entry in (*earlier.kept, *table)}
    named = [each.mount for each in addresses if not each.is_pattern]
    patterns = [each.mount for each in addresses if each.is_pattern]
    entries = [listed.get(mount, Mountpoint(mount)) for mount in named]
    selection = Selection([], {})
    if patterns:
        selection = select(table, patterns, filter, earlier, ephemerides=False)
        names = distinct_names([*named, *(entry.name for entry in selection.chosen)])
        stations = {names[mount] for mount in named}
        entries += [entry for entry in selection.chosen if names[entry.name] not in stations]
        if "*" in patterns and filter.best is None and not any(each.is_ephemeris_stream for each in entries):
            entries += _ephemeris_stream(table, filter, earlier)
    placed = any(each.lat_lon_deg for each in entries)
    named_and_listed = listed.keys() & named
    return [
        SelectedStream(
            addresses[0].with_mount(each.name),
            listed.get(each.name),
            each.is_ephemeris_stream or (each.name in named_and_listed and _only_ephemerides(each, placed)),
        )
        for each in entries
    ], selection


def lists_ephemerides(entry: Mountpoint) -> bool:
    return bool(_EPHEMERIS_MESSAGE.search(entry.messages))


def _only_ephemerides(entry: Mountpoint, others_are_placed: bool) -> bool:
    """Whether it has ephemerides alone. Where no messages are listed, the lack of a position tells."""
    if entry.messages:
        return lists_ephemerides(entry) and not entry.has_observations
    return others_are_placed and entry.lat_lon_deg is None


def _ephemeris_stream(
    table: Sequence[Mountpoint], filter: StreamFilter, earlier: EarlierChoice
) -> list[Mountpoint]:
    """The stream of ephemerides that is open, or else the one that lists the most messages, if any."""
    found = [
        each
        for each in (*table, *earlier.kept)
        if each.is_ephemeris_stream and not _matches(each, filter.exclude)
    ]
    standing = _standing(earlier)
    return sorted(found, key=lambda each: (standing.get(each.name, 0), -each.messages.count(",")))[:1]


def select(
    table: Sequence[Mountpoint],
    patterns: Sequence[str],
    filter: StreamFilter,
    earlier: EarlierChoice = FIRST_CHOICE,
    *,
    ephemerides: bool = True,
) -> Selection:
    """One stream for each real station that passes, in the table's order.

    With `ephemerides`, streams of those are among the ones left out; without, they are passed over.
    """
    listed, standing = {entry.name for entry in table}, _standing(earlier)
    unlisted = sorted((each for each in earlier.kept if each.name not in listed), key=lambda each: each.name)
    entries = [each for each in (*table, *unlisted) if ephemerides or not each.is_ephemeris_stream]
    left_out: dict[str, str] = {}
    stations: dict[str, Mountpoint] = {}
    names = distinct_names([entry.name for entry in entries])
    for entry in sorted(
        entries, key=lambda each: (-standing.get(each.name, 0), _richness(each)), reverse=True
    ):
        if why := _why_unwanted(entry, patterns, filter) or _why_useless(entry):
            left_out[entry.name] = why
        elif stations.setdefault(names[entry.name], entry) is not entry:
            left_out[entry.name] = "repeating a station"
    if filter.best is not None:
        best = _best(
            list(stations.values()), filter.best, earlier, _first_choice(table, patterns, filter, earlier)
        )
        left_out |= {
            each.name: f"not in the best {filter.best}" for each in stations.values() if each.name not in best
        }
    return Selection([entry for entry in entries if entry.name not in left_out], left_out)


def _standing(earlier: EarlierChoice) -> dict[str, int]:
    """Each mountpoint's precedence, the lowest first: those kept, then any other at 0, then the dead."""
    return {name: at for at, name in enumerate(earlier.dead, 1)} | {each.name: -1 for each in earlier.kept}


def _first_choice(
    table: Sequence[Mountpoint], patterns: Sequence[str], filter: StreamFilter, earlier: EarlierChoice
) -> list[Mountpoint] | None:
    """The choice by the sourcetable alone, which is the same in every shard."""
    return None if earlier is FIRST_CHOICE else select(table, patterns, filter).chosen


def _best(
    stations: list[Mountpoint], count: int, earlier: EarlierChoice, first_choice: list[Mountpoint] | None
) -> set[str]:
    """The best `count`. A shard fills only the places that the first choice gives it, so the sum holds."""
    if first_choice is None:
        return {each.name for each in widest(stations, count)}
    chosen = [each for each in first_choice if not earlier.owns(station_name(each.name))]
    count = len(first_choice) if chosen else count
    standing = _standing(earlier)
    own = [each for each in stations if earlier.owns(station_name(each.name))]
    kept = [each for each in own if standing.get(each.name, 0) < 0]
    fresh = [each for each in own if each.name not in standing]
    for tier in kept, [] if kept else [each for each in fresh if each in first_choice], fresh:
        chosen += widest([each for each in tier if each not in chosen], count - len(chosen), chosen)
    dead = sorted((each for each in own if standing.get(each.name, 0) > 0), key=lambda e: standing[e.name])
    return {each.name for each in (chosen + dead)[:count]}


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


def widest(entries: Sequence[Mountpoint], count: int, beside: Sequence[Mountpoint] = ()) -> list[Mountpoint]:
    """The most widely spread stations: the most central, then always the farthest from those chosen.

    That needs no scale, so it suits a province and the globe alike. Stations without a position come last.
    Those `beside` count as chosen before.
    """
    placed = [entry for entry in entries if entry.lat_lon_deg]
    order: list[int] = []
    if placed:
        points = unit_vector(*np.radians(np.array([entry.lat_lon_deg for entry in placed])).T)
        nearness = np.full(len(placed), -1.0)  # cosine of the angle to the nearest chosen station
        pick = int(np.argmax(points @ points.sum(axis=0)))
        if others_deg := [entry.lat_lon_deg for entry in beside if entry.lat_lon_deg]:
            nearness = (points @ unit_vector(*np.radians(np.array(others_deg)).T).T).max(axis=1)
            pick = int(np.argmin(nearness))
        for _ in range(min(count, len(placed))):
            order.append(pick)
            nearness = np.maximum(nearness, points @ points[pick])
            nearness[pick] = np.inf
            pick = int(np.argmin(nearness))
    return ([placed[at] for at in order] + [entry for entry in entries if not entry.lat_lon_deg])[:count]
