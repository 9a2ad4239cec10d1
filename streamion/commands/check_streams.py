"""The part of `streamion check` that tries the casters, and looks for orbits and positions."""

import asyncio
import re
from collections import defaultdict
from collections.abc import Collection

from streamion.base.errors import InputError
from streamion.commands.findings import Finding, some
from streamion.config.model import Config, StreamEntry
from streamion.service.streams import name_streams
from streamion.streams.address import StreamAddress
from streamion.streams.probe import probe
from streamion.streams.selection import SelectedStream, lists_ephemerides

Streams = dict[str, SelectedStream]

_TRIED = 3
_ADD_EPHEMERIDES = "add a stream of them, such as BCEP00BKG0, or give current files as orbits"


async def check_streams(config: Config, *, has_orbits: bool, located: Collection[str]) -> list[Finding]:
    """Check the casters and some streams. `located` are the stations whose position is given."""
    if not config.streams:
        return [Finding("PROBLEM", "streams", "there are none: add [[streams]] with a url")]
    findings: list[Finding] = []
    groups: dict[StreamAddress, list[StreamEntry]] = defaultdict(list)
    for number, stream in enumerate(config.streams, 1):
        try:
            groups[stream.address().with_mount("")].append(stream)
        except InputError as error:
            findings.append(Finding("PROBLEM", f"stream {number}", str(error)))
    surveys = await asyncio.gather(*(_survey(config, caster, group) for caster, group in groups.items()))
    whole = not findings and all(streams for _, streams in surveys)
    findings += [finding for found, _ in surveys for finding in found]
    if whole:
        streams = {name: each for _, named in surveys for name, each in named.items()}
        findings += _ephemerides(streams, has_orbits) + _positions(streams, located) + _names(config, streams)
    return findings


async def _survey(
    config: Config, caster: StreamAddress, group: list[StreamEntry]
) -> tuple[list[Finding], Streams]:
    """The findings for one caster and login."""
    subject = f"caster {caster.caster}"
    try:
        streams = await name_streams(
            config.model_copy(update={"streams": tuple(group), "monitor": (), "positions": {}})
        )
    except InputError as error:
        return [Finding("PROBLEM", subject, str(error))], {}
    findings = await _try_some(config, subject, streams, {stream.address() for stream in group})
    if (cap := config.connections.connection_cap(caster)) < len(streams):
        text = f"{len(streams)} streams, but only {cap} may be open: raise max_connections, or select `best`"
        findings.append(Finding("PROBLEM", subject, text))
    return findings, streams


async def _try_some(
    config: Config, subject: str, streams: Streams, named: Collection[StreamAddress]
) -> list[Finding]:
    """Open a few of the streams.

    One at a time, as accounts limit connections. Streams that the table lacks are the likeliest typos.
    """
    ordered = sorted(streams, key=lambda name: streams[name].entry is not None)
    ephemerides = sorted(_with_ephemerides(streams), key=lambda name: streams[name].address not in named)
    tried = dict.fromkeys([*ordered[:_TRIED], *ephemerides[:1]])
    reasons = {name: await probe(streams[name], config.connections) for name in tried}
    good = [name for name, reason in reasons.items() if reason is None]
    findings = []
    if good:
        text = f"{len(streams)} to open, and data flows from {some(good)}"
        findings.append(Finding("ok", subject, text))
    failed: dict[str, list[str]] = defaultdict(list)
    for name, reason in reasons.items():
        if reason:
            failed[reason].append(name)
    for reason, names in failed.items():
        serious = not good or any(streams[name].address in named for name in names)
        findings.append(Finding("PROBLEM" if serious else "warning", subject, f"{some(names)}: {reason}"))
    unlisted = [name for name in ordered[_TRIED:] if not streams[name].entry]
    if unlisted and streams[ordered[-1]].entry:
        findings.append(Finding("warning", subject, f"not in the sourcetable: {some(unlisted)}"))
    return findings


def _ephemerides(streams: Streams, has_orbits: bool) -> list[Finding]:
    if sources := _with_ephemerides(streams):
        return [Finding("ok", "ephemerides", f"from {some(sources)}")]
    if has_orbits:
        return [Finding("warning", "ephemerides", "only from files, which are read once, at the start")]
    if all(each.entry and each.entry.messages for each in streams.values()):
        return [Finding("PROBLEM", "ephemerides", f"no stream lists any: {_ADD_EPHEMERIDES}")]
    text = f"no stream is known to carry any. Mark one with `ephemerides = true`, or {_ADD_EPHEMERIDES}"
    return [Finding("warning", "ephemerides", text)]


def _positions(streams: Streams, located: Collection[str]) -> list[Finding]:
    exempt = {*located, *_with_ephemerides(streams)}
    unplaced = [
        name
        for name, each in streams.items()
        if name not in exempt
        and not (each.entry and (each.position_m or re.search("100[56]", each.entry.messages)))
    ]
    if not unplaced:
        return [Finding("ok", "positions", "every station has one")]
    text = f"none for {some(unplaced)}. Unless they send message 1005 or 1006, their ranges must give it"
    return [Finding("warning", "positions", text)]


def _names(config: Config, streams: Streams) -> list[Finding]:
    return [
        Finding("warning", key, f"no stream is named {some(unknown)}")
        for key, names in {"monitor": config.monitor, "positions": config.positions}.items()
        if (unknown := sorted(set(names) - streams.keys()))
    ]


def _with_ephemerides(streams: Streams) -> list[str]:
    return [
        name
        for name, each in streams.items()
        if each.for_ephemerides or (each.entry and lists_ephemerides(each.entry))
    ]
