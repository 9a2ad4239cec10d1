"""A solution and the streams as metric families, with bounded label sets."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice, product
from typing import TypeAlias, get_args

import numpy as np
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from streamion.alerts.places import in_words
from streamion.alerts.results import Alert, AlertKind, Place, Severity
from streamion.base.problems import Problem
from streamion.estimator.solution import Quality, Solution, StationState
from streamion.gnss.time import to_utc
from streamion.net.status import StreamStatus
from streamion.outputs.places import NamedPlace, Overhead, over_places, over_stations
from streamion.payloads import MAX_LISTED, global_mean

Row: TypeAlias = tuple[tuple[str, ...], float | None]
"""Label values, and the sample. A sample that is None or NaN is left out."""

MAX_NAMED = 2000
"""Streams and stations with series of their own, those in trouble first. The totals cover all."""
MAX_SCORED = 100
"""Stations with SPP or dSTEC series of their own."""

# Why a message was discarded is free text, which would make a label unbounded.
DISCARD_CAUSES = {
    "leap_second": r"leap second",
    "cut_short": r"cut short",
    "unknown_signal": r"unknown signal",
    "glonass_channel": r"channel",
    "repeated": r"also carried",
    "message_type": r"lacks full ranges",
    "time": r"time stamp|clock|after their epoch",
}


def _discard_cause(reason: str) -> str:
    return next(
        (cause for cause, words in DISCARD_CAUSES.items() if re.search(words, reason.lower())), "other"
    )


def family(name: str, text: str, labels: Sequence[str], rows: Iterable[Row]) -> Metric:
    kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
    metric = kind(f"streamion_{name}", text, labels=labels)
    for values, sample in rows:
        if sample is not None and math.isfinite(sample):
            metric.add_metric(values, float(sample))
    return metric


def single(name: str, text: str, sample: float | None) -> Metric:
    return family(name, text, (), [((), sample)])


def stream_families(streams: Sequence[StreamStatus]) -> Iterator[Metric]:
    up = sum(stream.up for stream in streams)
    yield family("streams", "Streams by state.", ["state"], [(("up",), up), (("down",), len(streams) - up)])
    named = sorted(streams, key=lambda stream: stream.up)[:MAX_NAMED]
    for name, attribute, text in [
        ("up", "up", "1 while the stream delivers."),
        ("latency_seconds", "latency_s", "Arrival of the stream's newest epoch minus its time."),
        ("bytes_total", "bytes_received", "Bytes received."),
        ("frames_total", "frames", "Good RTCM frames."),
        ("bad_frames_total", "bad_frames", "RTCM frames that could not be used."),
        ("reconnects_total", "reconnects", "Times that the stream was opened again."),
    ]:
        yield _by("stream", f"stream_{name}", text, ((s.name, getattr(s, attribute)) for s in named))
    down = [((stream.name, stream.cause), 1) for stream in named if not stream.up]
    yield family("stream_down", "1 for a stream that is down, with the cause.", ["stream", "cause"], down)
    by_reason: Counter[str] = Counter()
    for stream in streams:
        by_reason.update(stream.discarded)
    by_cause = dict.fromkeys([*DISCARD_CAUSES, "other"], 0)
    for reason, count in by_reason.items():
        by_cause[_discard_cause(reason)] += count
    yield _by("cause", "discarded_total", "Messages and cells that could not be used.", by_cause.items())


def problem_families(problems: Sequence[Problem]) -> Iterator[Metric]:
    listed = problems[:MAX_LISTED]
    rows = sorted({(each.kind, each.station) for each in listed})
    text = "1 for each problem that the status lists."
    yield family("problem", text, ["cause", "station"], ((each, 1) for each in rows))
    advice = {(each.kind, each.subject): each.advice for each in listed}
    text = "1 for each problem, with what it concerns and what to do."
    yield family(
        "problem_info", text, ["cause", "subject", "advice"], (((*key, advice[key]), 1) for key in advice)
    )


def alert_places(alerts: Iterable[Alert]) -> Metric:
    rows = {(alert.kind, alert.severity, _where(alert.where)): 1 for alert in islice(alerts, MAX_LISTED)}
    text = "1 for each alert that is active or has just ended, with its place."
    return family("alert_info", text, ["kind", "severity", "where"], rows.items())


def _where(place: Place) -> str:
    """Like `48°N 11°E in europe, near WTZR`."""
    regions = f" in {' and '.join(place.regions)}" if place.regions else ""
    return (
        in_words(place.lat_deg, place.lon_deg)
        + regions
        + (f", near {place.stations[0]}" if place.stations else "")
    )


def solution_families(solution: Solution, places: Sequence[NamedPlace]) -> Iterator[Metric]:
    yield from _overhead("place", over_places(solution, places))
    for families in (_filter, _stations, _satellites, _dstec, _spp, _alerts, _regions, _forecast):
        yield from families(solution)


def _by(label: str, name: str, text: str, samples: Iterable[tuple[str, float | None]]) -> Metric:
    return family(name, text, [label], (((value,), sample) for value, sample in samples))


def _filter(solution: Solution) -> Iterator[Metric]:
    estimate, grid = solution.estimate, solution.map
    states = [(state, state == solution.quality) for state in get_args(Quality)]
    yield _by("state", "map_state", "1 for the state that the map is in.", states)
    yield _by("background", "background_info", "The model that fills gaps.", [(estimate.background, 1)])
    for name, text, sample in [
        ("simulated", "1 if the data is simulated.", solution.simulated),
        ("map_timestamp_seconds", "The map's epoch, as Unix time.", to_utc(solution.time_ms).timestamp()),
        ("epoch_rays_used", "Rays used in the newest epoch.", estimate.used.sum()),
        ("epoch_rays_rejected", "Rays rejected in the newest epoch.", estimate.rejected.sum()),
        ("innovation_rms_tecu", "RMS of the rays minus their prediction.", estimate.innovation_rms_tecu),
        ("filter_activity", "The learnt factor on the process noise.", estimate.activity),
        ("f107_sfu", "The solar level that the background stands for.", estimate.f107_sfu),
        ("iri_share", "Global mean share of the map that is only IRI.", global_mean(grid, grid.iri_share)),
        ("vtec_mean_tecu", "Global mean VTEC.", global_mean(grid, grid.vtec_tecu)),
        ("vtec_max_tecu", "Highest VTEC of the map.", grid.vtec_tecu.max()),
        ("sigma_mean_tecu", "Global mean sigma of the map.", global_mean(grid, grid.sigma_tecu)),
        ("fit_rms_tecu", "Misfit of the coefficients to the map.", solution.coefficients.fit_rms_tecu),
    ]:
        yield single(name, text, sample)


def _stations(solution: Solution) -> Iterator[Metric]:
    counts = Counter(station.state for station in solution.stations)
    yield _by("state", "stations", "Stations by state.", ((s, counts[s]) for s in get_args(StationState)))
    named = sorted(solution.stations, key=lambda station: station.state == "used")[:MAX_NAMED]
    yield family(
        "station_state",
        "1 for the state that a station is in, with the cause if it gives less than it could.",
        ["station", "state", "cause"],
        (((station.name, station.state, station.cause), 1) for station in named),
    )
    for name, text, samples in [
        ("slips_total", "Cycle slips.", [(s.name, s.slips) for s in named]),
        ("rays_used", "Its rays used in the newest epoch.", [(s.name, s.rays_used) for s in named]),
    ]:
        yield _by("station", f"station_{name}", text, samples)
    yield from _overhead("station", over_stations(solution, named))


def _overhead(label: str, overhead: Overhead) -> Iterator[Metric]:
    for name, key, text in [
        ("vtec_tecu", "vtec_tecu", f"VTEC over the {label}."),
        ("sigma_tecu", "sigma_tecu", f"Sigma of the VTEC over the {label}."),
        ("l1_delay_meters", "l1_delay_m", f"Vertical delay on L1 at the {label}."),
        ("roti_tecu_min", "roti_tecu_min", f"ROTI at the {label}, in TECU a minute."),
    ]:
        yield _by(label, f"{label}_{name}", text, zip(overhead.names, overhead.columns[key], strict=True))


def _satellites(solution: Solution) -> Iterator[Metric]:
    rows = (((name, why.kind), 1) for name, why in solution.satellites_left_out.items())
    text = "1 for a satellite that is tracked and gives no ray at any station."
    yield family("satellite_left_out", text, ["satellite", "cause"], rows)


def _dstec(solution: Solution) -> Iterator[Metric]:
    if score := solution.dstec:
        yield single("dstec_rms_tecu", "Running dSTEC error at the monitor stations.", score.rms_tecu)
        yield single("dstec_signal_rms_tecu", "The dSTEC that an empty map would get.", score.signal_rms_tecu)
        yield single("dstec_samples", "Samples in the running dSTEC.", score.samples)
        scores = islice(score.by_station_tecu.items(), MAX_SCORED)
        yield _by("station", "station_dstec_rms_tecu", "Running dSTEC error at the station.", scores)


def _spp(solution: Solution) -> Iterator[Metric]:
    errors: list[Row] = []
    residuals: list[Row] = []
    squares_m2: dict[tuple[str, ...], list[float]] = defaultdict(list)
    for place, station in enumerate(fixes for fixes in solution.spp if not fixes.rough_position):
        for correction, fix in station.fixes.items():
            axes = {"east": fix.east_m, "north": fix.north_m, "up": fix.up_m}
            role = "assimilated" if station.assimilated else "monitor"
            squares_m2[correction, role].append(sum(error_m**2 for error_m in axes.values()))
            if place < MAX_SCORED:
                errors += [((station.station, correction, axis), error_m) for axis, error_m in axes.items()]
                residuals.append(((station.station, correction), np.sqrt(np.mean(fix.residual_m**2))))
    rms = [(labels, np.sqrt(np.mean(values))) for labels, values in squares_m2.items()]
    yield family("spp_rms_meters", "3D position error, RMS over stations.", ["correction", "role"], rms)
    labels = ["station", "correction"]
    yield family("spp_error_meters", "Position minus the known one.", [*labels, "axis"], errors)
    yield family("spp_residual_rms_meters", "RMS of the range residuals.", labels, residuals)


def _alerts(solution: Solution) -> Iterator[Metric]:
    active, kinds = solution.anomalies.active, get_args(AlertKind)
    counts = Counter((alert.kind, alert.severity) for alert in active)
    rows = [(key, counts[key]) for key in product(kinds, get_args(Severity))]
    yield family("alerts_active", "Alerts now active.", ["kind", "severity"], rows)
    touched = Counter((region, alert.kind) for alert in active for region in alert.where.regions)
    rows = [(key, touched[key]) for key in product(solution.anomalies.regions, kinds)]
    yield family("region_alerts_active", "Active alerts that touch the region.", ["region", "kind"], rows)
    notices = sorted({(each.kind, each.subject) for each in solution.anomalies.problems})
    text = "1 for an alert rule that is blind or off."
    yield family("notice", text, ["cause", "subject"], ((each, 1) for each in notices))


def _regions(solution: Solution) -> Iterator[Metric]:
    regions = solution.anomalies.regions.items()
    for name, text in [
        ("vtec_tecu", "Mean VTEC of the region."),
        ("max_vtec_tecu", "Highest VTEC of the region."),
        ("iri_share", "Share of the region's map that is only IRI."),
        ("departure_percent", "The region's VTEC against its normal for the hour."),
        ("roti_tecu_min", "ROTI of the region, in TECU a minute."),
        ("gradient_mm_km", "Change of the L1 delay across the region, in mm per km."),
        ("gradient_hourly_mm_km", "The 95th percentile of that over the last whole hour."),
    ]:
        yield _by("region", f"region_{name}", text, ((region, getattr(i, name)) for region, i in regions))


def _forecast(solution: Solution) -> Iterator[Metric]:
    if not (forecast := solution.forecast):
        return
    issued_s = to_utc(forecast.issued_ms).timestamp()
    yield single("forecast_issued_timestamp_seconds", "The newest forecast's start, as Unix time.", issued_s)
    history_s = forecast.history_days * 86_400
    yield single("forecast_history_seconds", "The whole days of history behind the forecast.", history_s)
    rows = [
        ((str(score.lead_h), method), rms_tecu)
        for score in forecast.scores
        for method, rms_tecu in (("forecast", score.rms_tecu), ("yesterday", score.yesterday_rms_tecu))
    ]
    yield family("forecast_rms_tecu", "Error of earlier forecasts.", ["lead_hours", "method"], rows)
    shares = ((str(score.lead_h), score.within_sigma) for score in forecast.scores)
    yield _by("lead_hours", "forecast_within_sigma_ratio", "Share of those errors within one sigma.", shares)
