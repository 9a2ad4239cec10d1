"""The part of `streamion check` that tries the casters, and looks for orbits and positions."""

import asyncio
from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass, field

from streamion.config.model import Config, Stream
from streamion.formats.sourcetable import Mountpoint
from streamion.gnss.errors import InputError
from streamion.service.findings import Finding, some
from streamion.service.streams import name_streams
from streamion.streams.address import StreamAddress
from streamion.streams.probe import probe
from streamion.streams.selection import SelectedStream, lists_ephemerides

_TRIED = 3
_ADD_EPHEMERIDES = "add a stream of them, such as BCEP00BKG0, or give current files as orbits"


@dataclass(slots=True)
class _Survey:
    """Of one caster and login."""

    findings: list[Finding] = field(default_factory=list)
    streams: dict[str, SelectedStream] = field(default_factory=dict)
    entries: dict[str, Mountpoint] = field(default_factory=dict)
    """Of the streams that the sourcetable lists."""
    with_ephemerides: list[str] = field(default_factory=list)


async def check_streams(config: Config, *, has_orbits: bool, located: Collection[str]) -> list[Finding]:
    """`located` are the stations whose position the config or its files give."""
    if not config.streams:
        return [Finding("PROBLEM", "streams", "there are none: add [[streams]] with a url")]
    findings: list[Finding] = []
    groups: dict[StreamAddress, list[Stream]] = defaultdict(list)
    for number, stream in enumerate(config.streams, 1):
        try:
            groups[stream.address().with_mount("")].append(stream)
        except InputError as error:
            findings.append(Finding("PROBLEM", f"stream {number}", str(error)))
    surveys = await asyncio.gather(*(_survey(config, caster, group) for caster, group in groups.items()))
    whole = not findings and all(survey.streams for survey in surveys)
    findings += [finding for survey in surveys for finding in survey.findings]
    if whole:
        findings += _ephemerides(surveys, has_orbits) + _positions(surveys, located) + _names(config, surveys)
    return findings


async def _survey(config: Config, caster: StreamAddress, group: list[Stream]) -> _Survey:
    subject = f"caster {caster.caster}"
    try:
        streams = await name_streams(
            config.model_copy(update={"streams": tuple(group), "monitor": (), "positions": {}})
        )
    except InputError as error:
        return _Survey([Finding("PROBLEM", subject, str(error))])
    survey = _Survey(streams=streams)
    survey.entries = {name: each.entry for name, each in streams.items() if each.entry}
    survey.with_ephemerides = [
        name
        for name, each in streams.items()
        if each.for_ephemerides or (each.entry and lists_ephemerides(each.entry))
    ]
    survey.findings = await _try_some(config, subject, survey, {stream.address() for stream in group})
    if (cap := config.connections.connection_cap(caster)) < len(streams):
        text = f"{len(streams)} streams, but only {cap} may be open: raise max_connections, or select `best`"
        survey.findings.append(Finding("PROBLEM", subject, text))
    return survey


async def _try_some(
    config: Config, subject: str, survey: _Survey, named: Collection[StreamAddress]
) -> list[Finding]:
    """One at a time, as accounts limit connections. Streams that the table lacks are the likeliest typos."""
    streams = survey.streams
    ordered = sorted(streams, key=lambda name: name in survey.entries)
    ephemerides = sorted(survey.with_ephemerides, key=lambda name: streams[name].address not in named)
    tried = dict.fromkeys([*ordered[:_TRIED], *ephemerides[:1]])
    reasons = {name: await probe(streams[name].address, config.connections) for name in tried}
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
    if survey.entries and (unlisted := [name for name in ordered[_TRIED:] if name not in survey.entries]):
        findings.append(Finding("warning", subject, f"not in the sourcetable: {some(unlisted)}"))
    return findings


def _ephemerides(surveys: list[_Survey], has_orbits: bool) -> list[Finding]:
    if sources := [name for survey in surveys for name in survey.with_ephemerides]:
        return [Finding("ok", "ephemerides", f"from {some(sources)}")]
    if has_orbits:
        return [Finding("warning", "ephemerides", "only from files, which are read once, at the start")]
    if all(_messages(survey, name) for survey in surveys for name in survey.streams):
        return [Finding("PROBLEM", "ephemerides", f"no stream lists any: {_ADD_EPHEMERIDES}")]
    text = f"no stream is known to carry any. Mark one with `ephemerides = true`, or {_ADD_EPHEMERIDES}"
    return [Finding("warning", "ephemerides", text)]


def _positions(surveys: list[_Survey], located: Collection[str]) -> list[Finding]:
    unplaced = [
        name
        for survey in surveys
        for name, stream in survey.streams.items()
        if name not in located
        and not stream.position_m
        and name not in survey.with_ephemerides
        and not any(number in _messages(survey, name) for number in ("1005", "1006"))
    ]
    if not unplaced:
        return [Finding("ok", "positions", "every station has one")]
    text = f"none for {some(unplaced)}. Unless they send message 1005 or 1006, add them under [positions]"
    return [Finding("warning", "positions", text)]


def _names(config: Config, surveys: list[_Survey]) -> list[Finding]:
    known = {name for survey in surveys for name in survey.streams}
    return [
        Finding("warning", key, f"no stream is named {some(unknown)}")
        for key, names in {"monitor": config.monitor, "positions": config.positions}.items()
        if (unknown := sorted(set(names) - known))
    ]


def _messages(survey: _Survey, name: str) -> str:
    return survey.entries[name].messages if name in survey.entries else ""
