"""What a report says of a span: its alerts, its accuracy and its stations' availability."""

from collections import Counter, defaultdict
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from streamion.base.arrays import Floats
from streamion.gnss.time import MINUTE_MS, iso_utc, parse_utc
from streamion.outputs.payloads import Payload
from streamion.report.series import Series
from streamion.report.source import Span
from streamion.spp.statistics import CORRECTIONS
from streamion.store.maps import MARK_MINUTES
from streamion.store.series import STEP_MS


@dataclass(frozen=True, slots=True)
class Event:
    """An alert as it stood at the span's end. `end_ms` is None if it had not cleared by then."""

    start_ms: int
    end_ms: int | None
    worst: Payload
    """Its worst step in the span or, if it has none there, its last one before."""
    regions: list[str]
    peak: float | None
    """A worse value that it reached between two steps of the span."""

    @property
    def severe(self) -> bool:
        return bool(self.worst["severity"] == "severe")


@dataclass(frozen=True, slots=True)
class Availability:
    """Shares of the span's 5-minute samples."""

    station: str
    with_data: float
    in_the_map: float
    longest_gap_ms: int


def events_in(steps: list[Payload], span: Span) -> list[Event]:
    """The alerts that were active at any time of the span, by their start."""
    start, end = iso_utc(span.start_ms), iso_utc(span.end_ms)
    lives = defaultdict(list)
    for step in steps:
        if step["time"] <= end:
            lives[step["id"]].append(step)
    events = []
    for life in lives.values():
        cleared = life[-1]["state"] == "clear"
        if cleared and life[-1]["time"] < start:
            continue
        raised = [step for step in life if step["state"] != "clear"] or life
        inside = [step for step in raised if step["time"] < start][-1:] + [
            step for step in raised if step["time"] >= start
        ]
        worst = max(inside, key=lambda step: (step["severity"] == "severe", abs(step["value"] or 0)))
        regions = list(dict.fromkeys(name for step in inside for name in step["where"]["regions"]))
        end_ms, peak = parse_utc(life[-1]["time"]) if cleared else None, life[-1].get("worst")
        known = [worst["value"], *(step.get("worst") for step in life if step["time"] < start)]
        is_news = all(abs(peak or 0) > abs(value or 0) for value in known)
        events.append(Event(parse_utc(worst["started"]), end_ms, worst, regions, peak if is_news else None))
    return sorted(events, key=lambda event: event.start_ms)


def active_ms(events: list[Event], span: Span) -> int:
    """How long at least one of them was active."""
    total_ms, reached_ms = 0, span.start_ms
    for event in events:
        end_ms = max(event.end_ms or span.end_ms, reached_ms)
        total_ms, reached_ms = total_ms + end_ms - min(max(event.start_ms, reached_ms), end_ms), end_ms
    return total_ms


def availability(series: Series, span: Span) -> tuple[list[Availability], float | None]:
    """Each station's, the worst first, and the share of the time for which the run has samples.

    Both count from the first time of the span for which the folder's series could tell.
    """
    rows = [row for row, sample in enumerate(series.samples) if "stations" in sample]
    if not rows:
        return [], None
    step = np.timedelta64(STEP_MS, "ms")
    first = series.times[rows[0]]
    if not rows[0]:
        first -= (first - np.datetime64(iso_utc(span.start_ms)[:-1])) // step * step
    slots = ((series.times[rows] - first) // step).tolist()
    count = max(int((np.datetime64(iso_utc(span.end_ms - 1000)[:-1]) - first) // step), slots[-1]) + 1
    heard: dict[str, list[int]] = defaultdict(list)
    used: Counter[str] = Counter()
    for row, slot in zip(rows, slots, strict=True):
        stations = series.samples[row]["stations"]
        used.update(stations["used"])
        for name in (*stations["used"], *stations["unused"]):
            heard[name].append(slot)
        for name in stations["absent"]:
            heard.setdefault(name, [])
    found = [
        Availability(
            name, len(at) / count, used[name] / count, (int(np.diff([-1, *at, count]).max()) - 1) * STEP_MS
        )
        for name, at in heard.items()
    ]
    return sorted(found, key=lambda each: (each.with_data, each.station)), len(slots) / count


def longest_gap(series: Series, span: Span, map_interval_ms: int) -> Span | None:
    """The longest time without a sample, if it is over twice the time between stored maps."""
    times_ms = [span.start_ms, *(parse_utc(sample["time"]) for sample in series.samples), span.end_ms]
    gap = Span(*max(pairwise(times_ms), key=lambda pair: pair[1] - pair[0]))
    return gap if gap.end_ms - gap.start_ms > 2 * max(map_interval_ms, MARK_MINUTES * MINUTE_MS) else None


def dstec_tecu(series: Series) -> Floats:
    return np.array([sample.get("dstec_rms_tecu") for sample in series.samples], float)


def position_errors_m(series: Series) -> tuple[dict[str, Floats], bool]:
    """By correction, and whether they are of held-out stations. The two kinds are never mixed."""
    fixes = [sample.get("spp") for sample in series.samples]
    held_out = any(each and each["held_out"] for each in fixes)
    rows: list[Payload] = [each["rms_m"] if each and each["held_out"] == held_out else {} for each in fixes]
    errors_m = {name: np.array([row.get(name) for row in rows], float) for name in CORRECTIONS}
    return {name: values for name, values in errors_m.items() if np.isfinite(values).any()}, held_out


def rms(values: Floats) -> float:
    return float(np.sqrt(np.nanmean(values**2)))
