"""The streams to have open: those named, and those that patterns find in the sourcetables of the moment."""

import logging
import re
from collections import defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace

from streamion.base.problems import Problem
from streamion.formats.names import distinct_names
from streamion.formats.sourcetable import Mountpoint
from streamion.streams.address import StreamAddress
from streamion.streams.budget import Rank
from streamion.streams.selection import (
    NO_FILTER,
    History,
    SelectedStream,
    Selection,
    StreamFilter,
    choose_streams,
    lists_ephemerides,
)

Place = tuple[str, str]
"""A caster and a mountpoint."""

_NAMED_FOR_EPHEMERIDES = re.compile(r"^BCEP|EPHEM|EPH(?![A-Z])", re.IGNORECASE)


@dataclass(frozen=True, slots=True)
class Wish:
    """One of the config's `[[streams]]`."""

    address: StreamAddress
    filter: StreamFilter = NO_FILTER
    name: str | None = None
    for_ephemerides: bool = False


@dataclass(slots=True)
class Lineup:
    streams: dict[str, SelectedStream] = field(default_factory=dict)
    """By station, of all shards."""
    problems: list[Problem] = field(default_factory=list)
    notes: list[tuple[int, str]] = field(default_factory=list)
    """For the log, each with its level."""
    may_grow: bool = False
    """A caster answered, but has no station at all just now."""
    picks: dict[tuple[str, StreamFilter], list[Mountpoint]] = field(default_factory=dict)
    """What the patterns gave, by caster and filter."""

    def picked(self, caster: str, filter: StreamFilter) -> list[Mountpoint]:
        """A filter that is new starts from all that patterns gave on its caster."""
        on_caster = [entry for (other, _), picks in self.picks.items() if other == caster for entry in picks]
        return self.picks.get((caster, filter), on_caster)


def place_of(address: StreamAddress) -> Place:
    return address.caster, address.mount


def line_up(
    wishes: Sequence[Wish],
    tables: Mapping[StreamAddress, Sequence[Mountpoint] | None],
    before: Lineup,
    dead: Sequence[Place] = (),
    dying: Collection[Place] = (),
    owns: Callable[[str], bool] = lambda _: True,
) -> Lineup:
    """As little changed from `before` as may be. `tables` are by address without mountpoint.

    `dead` were ever given up, the earliest first. `dying` are given up now, if others can take their place.
    """
    groups: dict[tuple[StreamAddress, StreamFilter], dict[StreamAddress, None]] = defaultdict(dict)
    for wish in wishes:
        groups[wish.address.with_mount(""), wish.filter][wish.address] = None
    lineup, found = Lineup(), list[SelectedStream]()
    for (login, filter), addresses in groups.items():
        if login.scheme != "ntrip":
            found += map(SelectedStream, addresses)
            continue
        caster, table = login.caster, tables.get(login)
        kept = frozenset(each for each in before.picked(caster, filter) if (caster, each.name) not in dying)
        history = History(kept, tuple(mount for other, mount in dead if other == caster), owns)
        streams, selection = choose_streams(list(addresses), filter, table or [], history)
        lineup.picks.setdefault((caster, filter), []).extend(
            selection.chosen + [each.entry for each in streams if each.entry and each.for_ephemerides]
        )
        _note_virtual(lineup, streams)
        if table is not None and (patterns := [each.mount for each in addresses if each.is_pattern]):
            _note_selection(lineup, caster, patterns, selection)
        found += streams
    _name(lineup, found, wishes, before)
    return lineup


def ranks(streams: Mapping[str, SelectedStream], dying: Collection[Place] = ()) -> dict[str, Rank]:
    """With no live stream of ephemerides, the first station that lists them stands in."""
    first = {
        name for name, each in streams.items() if each.for_ephemerides or _is_named_for_ephemerides(each)
    }
    alive = {name: each for name, each in streams.items() if place_of(each.address) not in dying}
    if first.isdisjoint(alive):
        first.update(
            [name for name, each in alive.items() if each.entry and lists_ephemerides(each.entry)][:1]
        )
    return {
        name: Rank.EPHEMERIDES if name in first else Rank.LISTED if each.entry else Rank.UNLISTED
        for name, each in streams.items()
    }


def _is_named_for_ephemerides(stream: SelectedStream) -> bool:
    is_described = stream.entry and stream.entry.messages
    return not is_described and bool(_NAMED_FOR_EPHEMERIDES.search(stream.address.mount))


def _note_virtual(lineup: Lineup, streams: list[SelectedStream]) -> None:
    for each in streams:
        if each.entry and each.entry.is_virtual:
            note = (
                f"{each.entry.name} looks like a virtual station, whose ionosphere is modelled: leave it out"
            )
            lineup.notes.append((logging.WARNING, note))


def _note_selection(lineup: Lineup, caster: str, patterns: list[str], selection: Selection) -> None:
    left_out = selection.describe_left_out() or "none"
    if selection.chosen:
        note = f"Chose {len(selection.chosen)} streams of {caster}; left out: {left_out}"
        lineup.notes.append((logging.INFO, note))
        return
    text = f"no usable stream on {caster} matches {', '.join(patterns)} (left out: {left_out})"
    advice = "list its streams with `streamion stations --all`"
    lineup.problems.append(Problem("caster", text, advice, part=caster))
    lineup.may_grow |= not selection.left_out


def _name(lineup: Lineup, found: list[SelectedStream], wishes: Sequence[Wish], before: Lineup) -> None:
    """Of two streams of a station the first is taken, but a pattern's find ousts none that is open."""
    by_address = {wish.address: wish for wish in wishes}
    earlier = {place_of(each.address): each for each in before.streams.values()}
    names = distinct_names([each.address.mount or each.address.caster for each in found])
    for selected in found:
        known, wish = earlier.get(place_of(selected.address)), by_address.get(selected.address)
        if known and known.entry and not selected.entry:  # some casters list only what is live
            selected = replace(known, address=selected.address)
        if wish and wish.for_ephemerides:
            selected = replace(selected, for_ephemerides=True)
        name = (wish and wish.name) or names[selected.address.mount or selected.address.caster]
        first = lineup.streams.setdefault(name, selected)
        if first.address == selected.address:
            continue
        if known and first.address not in by_address:
            lineup.streams[name], selected = selected, first
        note = (
            f"{selected.address} is left out, as {lineup.streams[name].address} is station {name} already:"
            " give one a name in the config"
        )
        lineup.notes.append((logging.WARNING, note))
