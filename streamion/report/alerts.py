"""The alerts of a span: when each began and ended, and when and where it was at its worst."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

from streamion.gnss.time import parse_utc
from streamion.payloads import Payload
from streamion.report.stored_run import TimeSpan


@dataclass(frozen=True, slots=True)
class AlertValue:
    """An alert's value at a time, and at a place with `lat_deg` and `lon_deg`."""

    value: float
    time_ms: int
    where: Payload
    earliest_ms: int | None = None
    """Set where the log says only that the value came between this time and `time_ms`."""


@dataclass(frozen=True, slots=True)
class AlertEvent:
    """An alert as it stood at the span's end. `end_ms` is None if it had not cleared by then."""

    kind: str
    unit: str
    start_ms: int
    end_ms: int | None
    severe: bool
    regions: list[str]
    """The regions that any part of it touched."""
    worst: AlertValue
    """The worst reading in the span or, if it has none there, the last one before."""


def events_in(steps: list[Payload], active: list[Payload], span: TimeSpan) -> list[AlertEvent]:
    """The alerts that were active at any time of the span, by their start.

    `steps` is the alert log. `active` is the list at the run's last epoch, which has later readings.
    """
    lives = defaultdict(list)
    for step in steps:
        lives[step["id"]].append(step)
    for step in active:
        if step["id"] in lives and lives[step["id"]][-1]["state"] != "clear":
            lives[step["id"]].append(step | {"time": step["current"]["time"], "state": "active"})
    events = (_event(life, span) for life in lives.values())
    return sorted(filter(None, events), key=lambda event: event.start_ms)


def active_ms(events: list[AlertEvent], span: TimeSpan) -> int:
    """The time for which at least one of the events was active."""
    total_ms, reached_ms = 0, span.start_ms
    for event in events:
        end_ms = max(event.end_ms or span.end_ms, reached_ms)
        total_ms, reached_ms = total_ms + end_ms - min(max(event.start_ms, reached_ms), end_ms), end_ms
    return total_ms


def _event(life: list[Payload], span: TimeSpan) -> AlertEvent | None:
    """The alert with these steps. None if it was not active in the span."""
    before = [step for step in life if parse_utc(step["time"]) < span.start_ms]
    during = [step for step in life if span.start_ms <= parse_utc(step["time"]) <= span.end_ms]
    held = before[-1:] + during
    if not held or (not during and held[0]["state"] == "clear"):
        return None
    readings = [each for each in _readings(life) if each.time_ms <= span.end_ms]
    inside = [each for each in readings if (each.earliest_ms or each.time_ms) >= span.start_ms]
    return AlertEvent(
        held[0]["kind"],
        held[0]["unit"],
        parse_utc(held[0]["started"]),
        parse_utc(held[-1]["time"]) if held[-1]["state"] == "clear" else None,
        any(step["severity"] == "severe" for step in held),
        list(dict.fromkeys(name for step in held for name in step["where"]["regions"])),
        max(inside or readings[-1:], key=lambda reading: abs(reading.value)),
    )


def _readings(life: list[Payload]) -> Iterator[AlertValue]:
    """The values of an alert's steps, and the peaks that it reached between them, in order."""
    peak, previous_ms = 0.0, None
    for step in life:
        time_ms, value, worst = parse_utc(step["time"]), step["value"] or 0, step.get("worst") or 0
        if at := step.get("worst_at"):
            if abs(worst) > peak:
                yield AlertValue(worst, parse_utc(at["time"]), at)
        elif abs(worst) > max(peak, abs(value)):  # a log of release 0.1
            yield AlertValue(worst, time_ms, step["where"], previous_ms)
        if step["state"] in ("start", "update") or previous_ms is None:
            yield AlertValue(value, time_ms, step["where"])
        peak, previous_ms = max(peak, abs(worst), abs(value)), time_ms
