"""The API's answers about alerts and about how good the map is."""

import math
from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass

from streamion.gnss.time import DAY_MS, iso_utc
from streamion.outputs.payloads import Payload, active_alerts_payload, number
from streamion.spp.statistics import CORRECTIONS
from streamion.store.lines import sample_edges_ms
from streamion.web.maps import live_solution, window_ms
from streamion.web.newest import LiveEpoch, Scene
from streamion.web.query import Query

MAX_RECENT_ALERTS = 200


def alerts(scene: Scene, query: Query) -> Payload:
    start_ms, end_ms = window_ms(scene, query)
    start, end = iso_utc(start_ms), iso_utc(end_ms)
    steps = scene.folder.last_alert_steps(min(start_ms, end_ms - DAY_MS), end_ms)
    if isinstance(scene.newest, LiveEpoch):  # the file lags by an epoch, and by more on a full disk
        steps |= {step["id"]: step for step in scene.newest.alerts if step["time"] <= end}
    solution = live_solution(scene, query)
    active = (
        active_alerts_payload(solution) if solution else [s for s in steps.values() if s["state"] != "clear"]
    )
    recent = [step for step in steps.values() if step["state"] == "clear" and step["time"] >= start]
    return {
        "time": end,
        "active": sorted(
            active, key=lambda step: (step["severity"] == "severe", step["started"]), reverse=True
        ),
        "recent": sorted(recent, key=lambda step: step["time"], reverse=True)[:MAX_RECENT_ALERTS],
    }


def quality(scene: Scene, query: Query) -> Payload:
    start_ms, end_ms = window_ms(scene, query)
    scores = scene.newest.scores if isinstance(scene.newest, LiveEpoch) else ()
    shown = [(time_ms, rms_tecu) for time_ms, rms_tecu in scores if start_ms <= time_ms <= end_ms]
    return {
        "time": iso_utc(end_ms),
        "simulated": scene.newest.simulated,
        "dstec": scene.newest.status["dstec"],
        "dstec_history": {
            "time": [iso_utc(time_ms) for time_ms, _ in shown],
            "rms_tecu": [number(rms_tecu, 3) for _, rms_tecu in shown],
        },
        "spp": _spp(_fixes(scene, start_ms, end_ms)),
    }


@dataclass(slots=True)
class _Fixes:
    """A station at one epoch: the square of its 3-D error, by correction."""

    time: str
    station: str
    assimilated: bool
    squares_m2: dict[str, float]


def _fixes(scene: Scene, start_ms: int, end_ms: int) -> list[_Fixes]:
    """Those with a known position and a fix from the map, so that the corrections are compared alike."""
    found: dict[tuple[str, str], _Fixes] = {}
    for row in scene.folder.spp_samples(sample_edges_ms(start_ms, end_ms)):
        with suppress(ValueError, KeyError):
            if row["rough_position"] == "false":
                square_m2 = sum(float(row[name]) ** 2 for name in ("east_m", "north_m", "up_m"))
                key = row["time"], row["station"]
                fixes = found.setdefault(key, _Fixes(*key, row["assimilated"] == "true", {}))
                fixes.squares_m2[row["correction"]] = square_m2
    return [fixes for fixes in found.values() if "map" in fixes.squares_m2]


def _spp(fixes: list[_Fixes]) -> Payload:
    held_out = [each for each in fixes if not each.assimilated]
    by_time, by_station = defaultdict(list), defaultdict(list)
    for each in held_out or fixes:
        by_time[each.time].append(each)
    for each in fixes:
        by_station[each.station].append(each)
    epochs = [_rms_m(group) for group in by_time.values()]
    return {
        "held_out": bool(held_out),
        "rms_m": _rms_m(held_out or fixes),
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
