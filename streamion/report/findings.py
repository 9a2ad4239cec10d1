"""What a report says of a span: its gaps, its accuracy and its stations' availability."""

from collections import Counter, defaultdict
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from streamion.base.arrays import Floats
from streamion.gnss.time import MINUTE_MS, iso_utc, parse_utc
from streamion.payloads import Payload
from streamion.report.series import Series
from streamion.report.stored_run import StoredRun, TimeSpan
from streamion.spp.statistics import CORRECTIONS
from streamion.store.maps import MARK_MINUTES
from streamion.store.series import STEP_MS

_RUN_TIMES = ("first_time", "last_time")


@dataclass(frozen=True, slots=True)
class Availability:
    """A station's availability, as shares of the span's 5-minute samples."""

    station: str
    with_data: float
    in_the_map: float
    longest_gap_ms: int


def availability(series: Series, span: TimeSpan) -> tuple[list[Availability], float | None]:
    """Each station's availability, the worst first, and the share of the time that has samples.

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


def longest_gap(series: Series, span: TimeSpan, map_interval_ms: int) -> TimeSpan | None:
    """The longest time without a sample, if it is over twice the time between stored maps."""
    times_ms = [span.start_ms, *(parse_utc(sample["time"]) for sample in series.samples), span.end_ms]
    gap = TimeSpan(*max(pairwise(times_ms), key=lambda pair: pair[1] - pair[0]))
    return gap if gap.end_ms - gap.start_ms > 2 * max(map_interval_ms, MARK_MINUTES * MINUTE_MS) else None


def running_dstec_tecu(series: Series) -> Floats:
    """The running dSTEC at each sample. Each value already covers the four hours before it."""
    return np.array([sample.get("dstec_rms_tecu") for sample in series.samples], float)


def last_dstec(run: StoredRun, series: Series, span: TimeSpan) -> tuple[int, float] | None:
    """The time and value of the span's last running dSTEC: at the run's end, the summary's."""
    if run.summary.get("dstec") and span.holds(last_ms := parse_utc(run.summary["last_time"])):
        return last_ms, run.summary["dstec"]["rms_tecu"]
    for sample in reversed(series.samples):
        if sample.get("dstec_rms_tecu") is not None:
            return parse_utc(sample["time"]), sample["dstec_rms_tecu"]
    return None


def position_errors_m(series: Series) -> tuple[dict[str, Floats], bool]:
    """Each sample's 3-D RMS error by correction, and whether the errors are those of held-out stations."""
    fixes = [sample.get("spp") for sample in series.samples]
    held_out = any(each and each["held_out"] for each in fixes)
    rows: list[Payload] = [each["rms_m"] if each and each["held_out"] == held_out else {} for each in fixes]
    errors_m = {name: np.array([row.get(name) for row in rows], float) for name in CORRECTIONS}
    return {name: values for name, values in errors_m.items() if np.isfinite(values).any()}, held_out


def position_rms_m(run: StoredRun, series: Series, span: TimeSpan) -> dict[str, float]:
    """The span's 3-D RMS error by correction: for a whole run the summary's, which counts every epoch."""
    errors_m, held_out = position_errors_m(series)
    scored = run.summary.get("spp") or {}
    groups = [scored.get("monitor")] if held_out else list(scored.get("regions", {}).values())
    totals = [group["errors"] for group in groups if group]
    is_whole = bool(totals) and all(span.holds(parse_utc(run.summary[key])) for key in _RUN_TIMES)
    stations = np.array([(sample.get("spp") or {}).get("stations", 0) for sample in series.samples])
    rms_m = {}
    for name, values_m in errors_m.items():
        known = np.isfinite(values_m)
        parts = [(each[name]["rms_m"]["3d"], each[name]["fixes"]) for each in totals if name in each]
        parts_m, fixes = np.transpose(parts) if is_whole and parts else (values_m[known], stations[known])
        rms_m[name] = float(np.sqrt(np.average(parts_m**2, weights=fixes)))
    return rms_m
