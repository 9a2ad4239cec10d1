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
    EarlierChoice,
    SelectedStream,
    Selection,
    StreamFilter,
    choose_streams,
    lists_ephemerides,
)

MountKey = tuple[str, str]
"""A caster and a mountpoint."""

_NAMED_FOR_EPHEMERIDES = re.compile(r"^BCEP|EPHEM|EPH(?![A-Z])", re.IGNORECASE)


@dataclass(frozen=True, slots=True)
class ConfiguredStream:
    """One of the config's `[[streams]]`."""

    address: StreamAddress
    filter: StreamFilter = NO_FILTER
    name: str | None = None
    for_ephemerides: bool = False


@dataclass(slots=True)
class StreamPlan:
    """The streams to have open, and what is to be said about their choice."""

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
        """What the patterns gave with this filter. A new one starts from all that they gave on the caster."""
        on_caster = [entry for (other, _), picks in self.picks.items() if other == caster for entry in picks]
        return self.picks.get((caster, filter), on_caster)


def mount_key(address: StreamAddress) -> MountKey:
    return address.caster, address.mount


def plan_streams(
    configured_streams: Sequence[ConfiguredStream],
    tables: Mapping[StreamAddress, Sequence[Mountpoint] | None],
    before: StreamPlan,
    dead: Sequence[MountKey] = (),
    dying: Collection[MountKey] = (),
    owns: Callable[[str], bool] = lambda _: True,
) -> StreamPlan:
    """The plan that differs least from `before`. `tables` are by address without mountpoint.

    `dead` were ever given up, the earliest first. `dying` are given up now, if others can take their place.
    """
    groups: dict[tuple[StreamAddress, StreamFilter], dict[StreamAddress, None]] = defaultdict(dict)
    for configured in configured_streams:
        groups[configured.address.with_mount(""), configured.filter][configured.address] = None
    plan, found = StreamPlan(), list[SelectedStream]()
    for (login, filter), addresses in groups.items():
        if login.scheme != "ntrip":
            found += map(SelectedStream, addresses)
            continue
        caster, table = login.caster, tables.get(login)
        kept = frozenset(each for each in before.picked(caster, filter) if (caster, each.name) not in dying)
        history = EarlierChoice(kept, tuple(mount for other, mount in dead if other == caster), owns)
        streams, selection = choose_streams(list(addresses), filter, table or [], history)
        plan.picks.setdefault((caster, filter), []).extend(
            selection.chosen + [each.entry for each in streams if each.entry and each.for_ephemerides]
        )
        _note_virtual(plan, streams)
        if table is not None and (patterns := [each.mount for each in addresses if each.is_pattern]):
            _note_selection(plan, caster, patterns, selection)
        found += streams
    _name(plan, found, configured_streams, before)
    return plan


def ranks(streams: Mapping[str, SelectedStream], dying: Collection[MountKey] = ()) -> dict[str, Rank]:
    """Each stream's rank. With no live stream of ephemerides, the first station that lists them serves."""
    first = {
        name for name, each in streams.items() if each.for_ephemerides or _is_named_for_ephemerides(each)
    }
    alive = {name: each for name, each in streams.items() if mount_key(each.address) not in dying}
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


def _note_virtual(plan: StreamPlan, streams: list[SelectedStream]) -> None:
    for each in streams:
        if each.entry and each.entry.is_virtual:
            note = (
                f"{each.entry.name} looks like a virtual station, whose ionosphere is modelled: leave it out"
            )
            plan.notes.append((logging.WARNING, note))


def _note_selection(plan: StreamPlan, caster: str, patterns: list[str], selection: Selection) -> None:
    left_out = selection.describe_left_out() or "none"
    if selection.chosen:
        note = f"Chose {len(selection.chosen)} streams of {caster}; left out: {left_out}"
        plan.notes.append((logging.INFO, note))
        return
    text = f"no usable stream on {caster} matches {', '.join(patterns)} (left out: {left_out})"
    advice = "list its streams with `streamion stations --all`"
    plan.problems.append(Problem("caster", text, advice, part=caster))
    plan.may_grow |= not selection.left_out


def _name(
    plan: StreamPlan,
    found: list[SelectedStream],
    configured_streams: Sequence[ConfiguredStream],
    before: StreamPlan,
) -> None:
    """Name the streams. Of a station's two the first is taken, but a pattern's find ousts no open one."""
    by_address = {configured.address: configured for configured in configured_streams}
    earlier = {mount_key(each.address): each for each in before.streams.values()}
    names = distinct_names([each.address.mount or each.address.caster for each in found])
    for selected in found:
        known, configured = earlier.get(mount_key(selected.address)), by_address.get(selected.address)
        if known and known.entry and not selected.entry:  # some casters list only what is live
            selected = replace(known, address=selected.address)
        if configured and configured.for_ephemerides:
            selected = replace(selected, for_ephemerides=True)
        name = (configured and configured.name) or names[selected.address.mount or selected.address.caster]
        first = plan.streams.setdefault(name, selected)
        if first.address == selected.address:
            continue
        if known and first.address not in by_address:
            plan.streams[name], selected = selected, first
        note = (
            f"{selected.address} is left out, as {plan.streams[name].address} is station {name} already:"
            " give one a name in the config"
        )
        plan.notes.append((logging.WARNING, note))
