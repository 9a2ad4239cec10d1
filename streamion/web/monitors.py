"""The API's answers about alerts and about how good the map is."""

import json
import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass

from streamion.gnss.time import DAY_MS, MINUTE_MS, iso_utc, parse_utc
from streamion.payloads import Payload, number
from streamion.spp.statistics import CORRECTIONS
from streamion.store.lines import between, sample_edges_ms
from streamion.store.names import ALERTS
from streamion.web.maps import live_solution, window_ms
from streamion.web.newest import LastEpoch, LiveEpoch, RunData
from streamion.web.query import Query

MAX_RECENT_ALERTS = 200
_MAX_SEARCHED_BYTES = 8 << 20
_LONGEST_WITHOUT_A_STEP_MS = 7 * DAY_MS  # longer than any storm, and than any span
_RECENT_FIXES_MS = 15 * MINUTE_MS


def alerts(run: RunData, query: Query) -> Payload:
    start_ms, end_ms = window_ms(run, query)
    steps = _last_steps(run, query, end_ms - _LONGEST_WITHOUT_A_STEP_MS, end_ms)
    active = [step for step in steps if step["state"] != "clear"]
    if live_solution(run, query):
        active = list(run.newest.active_alerts)
    recent = [step for step in steps if step["state"] == "clear" and step["time"] >= iso_utc(start_ms)]
    recent = sorted(recent, key=lambda step: step["time"], reverse=True)[:MAX_RECENT_ALERTS]
    return {
        "time": max([iso_utc(end_ms), *(step["time"] for step in steps)]),
        "active": sorted(
            active, key=lambda step: (step["severity"] == "severe", step["started"]), reverse=True
        ),
        "recent": recent,
        "were_severe": _were_severe(run, recent),
    }


def _last_steps(run: RunData, query: Query, start_ms: int, end_ms: int) -> list[Payload]:
    newest = run.newest
    is_last = isinstance(newest, LastEpoch) and query.time_ms is None
    steps = run.folder.last_alert_steps(start_ms, end_ms + DAY_MS * is_last)  # a killed run's summary lags
    if isinstance(newest, LiveEpoch):  # the file lags by an epoch, and by more on a full disk
        steps |= {step["id"]: step for step in newest.steps if step["time"] <= iso_utc(end_ms)}
    elif is_last:  # the summary has the current values
        for step in newest.active_alerts:
            if steps.get(step["id"], step)["time"] <= step["time"]:
                steps[step["id"]] = step
    return list(steps.values())


def _were_severe(run: RunData, cleared: Sequence[Payload]) -> list[str]:
    """The ids of the cleared alerts that were ever severe. A clearing step has only the last severity."""
    if not cleared:
        return []
    severe = {step["id"] for step in cleared if step["severity"] == "severe"}
    span = min(step["started"] for step in cleared), max(step["time"] for step in cleared)
    start_ms, end_ms = map(parse_utc, span)
    for line in between(ALERTS.path(run.folder.path), start_ms, end_ms, _MAX_SEARCHED_BYTES):
        if b'"severity":"severe"' in line:
            with suppress(ValueError, RecursionError, KeyError, TypeError):
                severe.add(json.loads(line)["id"])
    return [step["id"] for step in cleared if step["id"] in severe]


def quality(run: RunData, query: Query) -> Payload:
    start_ms, end_ms = window_ms(run, query)
    status, end = run.newest.status, iso_utc(end_ms)
    scores = {each["time"]: each.get("dstec_rms_tecu") for each in run.folder.samples(start_ms, end_ms)}
    if status["dstec"] and iso_utc(start_ms) <= status["time"] <= end:
        scores[status["time"]] = status["dstec"]["rms_tecu"]
    scored = sorted(time for time, rms_tecu in scores.items() if rms_tecu is not None)
    return {
        "time": end,
        "simulated": run.newest.simulated,
        "dstec": status["dstec"],
        "dstec_time": status["time"],
        "dstec_history": {"time": scored, "rms_tecu": [scores[time] for time in scored]},
        "spp": _spp(_fixes(run, start_ms, end_ms), iso_utc(end_ms - _RECENT_FIXES_MS)),
    }


@dataclass(slots=True)
class _Fixes:
    """A station at one epoch: the square of its 3-D error, by correction."""

    time: str
    station: str
    assimilated: bool
    squares_m2: dict[str, float]


def _fixes(run: RunData, start_ms: int, end_ms: int) -> list[_Fixes]:
    """The span's fixes with a known position and one from the map, so that corrections compare alike."""
    found: dict[tuple[str, str], _Fixes] = {}
    for row in run.folder.spp_samples(sample_edges_ms(start_ms, end_ms)):
        with suppress(ValueError, KeyError):
            if row["rough_position"] == "false":
                square_m2 = sum(float(row[name]) ** 2 for name in ("east_m", "north_m", "up_m"))
                key = row["time"], row["station"]
                fixes = found.setdefault(key, _Fixes(*key, row["assimilated"] == "true", {}))
                fixes.squares_m2[row["correction"]] = square_m2
    return [fixes for fixes in found.values() if "map" in fixes.squares_m2]


def _spp(fixes: list[_Fixes], recent_from: str) -> Payload:
    held_out = [each for each in fixes if not each.assimilated]
    by_time, by_station = defaultdict(list), defaultdict(list)
    for each in held_out or fixes:
        by_time[each.time].append(each)
    for each in fixes:
        by_station[each.station].append(each)
    epochs = [_rms_m(group) for group in by_time.values()]
    recent = [each for each in held_out or fixes if each.time >= recent_from]
    return {
        "held_out": bool(held_out),
        "rms_m": _rms_m(held_out or fixes),
        "recent": {"from": recent[0].time, "to": recent[-1].time, "rms_m": _rms_m(recent)}
        if recent
        else None,
        "time": list(by_time),
        "error_m": {correction: [epoch[correction] for epoch in epochs] for correction in CORRECTIONS},
        "stations": [
            {"name": name, "assimilated": group[-1].assimilated, "rms_m": _rms_m(group)}
            for name, group in sorted(by_station.items())
        ],
    }


def _rms_m(fixes: Iterable[_Fixes]) -> dict[str, float | None]:
    squares_m2 = defaultdict(list)
    for each in fixes:
        for correction, square_m2 in each.squares_m2.items():
            squares_m2[correction].append(square_m2)
    rms_m = {correction: math.sqrt(sum(values) / len(values)) for correction, values in squares_m2.items()}
    return {correction: number(rms_m.get(correction), 3) for correction in CORRECTIONS}
