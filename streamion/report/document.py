"""`streamion report`: one HTML file that needs nothing else."""

import base64
import io
from collections import Counter
from contextlib import suppress
from typing import Any

import jinja2
import numpy as np
from matplotlib.figure import Figure

from streamion import __version__
from streamion.base.errors import InputError
from streamion.gnss.maps import ONLY_IRI_SHARE
from streamion.gnss.regions import WORLD_BANDS, Region
from streamion.gnss.time import DAY_MS, MINUTE_MS, SECOND_MS, parse_utc
from streamion.outputs.alert_text import KINDS, coordinates, duration
from streamion.payloads import Payload
from streamion.report import findings
from streamion.report.alerts import AlertEvent, active_ms, events_in
from streamion.report.maps import map_figure
from streamion.report.series import HIGHEST, Series, accuracy_figure, indices_figure
from streamion.report.station import ArcOptions, station_figure
from streamion.report.stored_run import StoredRun, TimeSpan, minute_text

MAX_LISTED_ALERTS = 500

_HOURLY_UP_TO_MS = DAY_MS + DAY_MS // 24
_NEXT_MAP_MS = 7 * MINUTE_MS  # so that the nearest map is the first after an event, not the last before
_CORRECTIONS = {"none": "no correction", "klobuchar": "GPS's broadcast model", "map": "this map"}
_COLUMNS = {  # heading, decimals, and whether a period has its mean rather than its extreme
    "vtec_tecu": ("Mean VTEC (TECU)", 1, True),
    HIGHEST: ("Highest measured VTEC (TECU)", 1, False),
    "departure_percent": ("Largest departure (%)", 0, False),
    "roti_tecu_min": ("Highest ROTI (TECU/min)", 2, False),
    "gradient_hourly_mm_km": ("Highest gradient of the hour before (mm/km)", 1, False),
}


def report_html(run: StoredRun, span: TimeSpan) -> str:
    active = run.summary.get("last_epoch", {}).get("alerts", [])
    series, events = Series(run, span), events_in(run.folder.alert_steps(), active, span)
    stations, running = findings.availability(series, span)
    regions, unmeasured = _regions(run, series)
    peaks = _peaks(series, [name for name in regions if not _is_band(name)] or regions)
    listed = sorted(events, key=lambda event: not event.severe)[:MAX_LISTED_ALERTS]
    return _template().render(
        version=__version__,
        span=span,
        simulated=run.simulated,
        summary=run.summary,
        events=events,
        listed=sorted(listed, key=lambda event: event.start_ms),
        counts=Counter(event.kind for event in events),
        active_ms=active_ms(events, span),
        has_data=bool(series.samples),
        longest_gap=findings.longest_gap(series, span, run.summary.get("map_interval_s", 0) * SECOND_MS),
        peaks=peaks,
        has_converged=not series.converging.all(),
        only_station=run.only_station,
        arcs=_arcs_picture(run, span),
        regions=[_region(run, series, name, span) for name in regions],
        unmeasured=unmeasured,
        moments=_worst_moments(run, span, events, peaks),
        accuracy=_accuracy(run, series, span),
        stations=stations,
        held_out={
            name for name, each in run.summary.get("stations", {}).items() if each["state"] == "monitor"
        }
        | set(run.summary.get("settings", {}).get("monitor", ())),
        running=running,
    )


def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("streamion.report", "."), autoescape=True,
        undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True,
    )  # fmt: skip
    environment.filters |= {
        "minute": minute_text,
        "duration": duration,
        "worst": _worst_text,
        "percent": lambda share: f"{np.floor(share * 1000 + 1e-9) / 10:g}%",  # so that only all is 100%
    }
    return environment.get_template("report.html.jinja", globals={"kinds": KINDS})


def _is_band(name: str) -> bool:
    return any(name == band.name for band in WORLD_BANDS)


def _regions(run: StoredRun, series: Series) -> tuple[list[str], list[str]]:
    """The regions to show, and the built-in bands that were only the IRI model and had no ROTI."""
    if run.only_station and "world" in series.indices:  # all that is measured in the world is its sky
        return ["world", *(name for name in series.indices if not _is_band(name))], []
    unmeasured = [
        name
        for name, indices in series.indices.items()
        if _is_band(name)
        and (indices["iri_share"] >= ONLY_IRI_SHARE).all()
        and np.isnan(indices["roti_tecu_min"]).all()
    ]
    shown = [
        name
        for name in series.indices
        if name not in unmeasured and np.isfinite(series.indices[name]["vtec_tecu"]).any()
    ]
    return sorted(shown, key=_is_band), unmeasured


def _peaks(series: Series, regions: list[str]) -> dict[str, Payload]:
    """Each index's peak: the value furthest from 0 in any of the regions, with its region and time."""
    peaks = {}
    for name in _COLUMNS:
        values = np.array(
            [series.indices[region][name] for region in reversed(regions)]
        )  # a band before the world
        if np.isfinite(values).any():
            place, row = np.unravel_index(np.nanargmax(np.abs(values)), values.shape)
            time_ms = parse_utc(series.samples[row]["time"])
            region = regions[-1 - place]
            peaks[name] = {"value": values[place, row], "region": region, "time_ms": time_ms}
    return peaks


def _region(run: StoredRun, series: Series, name: str, span: TimeSpan) -> Payload:
    indices, hourly = series.indices[name], span.end_ms - span.start_ms <= _HOURLY_UP_TO_MS
    columns = {}
    for index, (heading, decimals, mean) in _COLUMNS.items():
        periods, values = series.by_period(indices[index], "h" if hourly else "D", mean=mean)
        if np.isfinite(values).any():
            columns[heading] = [
                "" if np.isnan(value) else f"{round(value, decimals) + 0:.{decimals}f}" for value in values
            ]
    labels = [str(period).replace("T", " ") + ":00" * hourly for period in periods]
    known_share = indices["iri_share"][np.isfinite(indices["iri_share"])]
    return {
        "name": f"Above {run.only_station}" if run.only_station and name == "world" else name,
        "picture": _embedded(indices_figure(series, name, span)),
        "iri_share": float(known_share.mean()) if len(known_share) else 0.0,
        "headings": ["Hour (UTC)" if hourly else "Day (UTC)", *columns],
        "rows": list(zip(labels, *columns.values(), strict=True)),
    }


def _worst_moments(
    run: StoredRun, span: TimeSpan, events: list[AlertEvent], peaks: dict[str, Payload]
) -> list[Payload]:
    """The worst alert of each kind, and the highest VTEC. A picture is None if its map is no longer kept."""
    wanted = []
    for kind, words in KINDS.items():
        if of_kind := [event for event in events if event.kind == kind]:
            event = max(
                of_kind, key=lambda it: (span.holds(it.worst.time_ms), it.severe, abs(it.worst.value))
            )
            area = _around(event.worst.where) if words.layer in ("roti", "gradient") else run.area(None)
            caption = f"{words.name[0].upper()}{words.name[1:]}: {_worst_text(event)}."
            wanted.append((caption, words.layer, area, max(event.worst.time_ms, span.start_ms)))
    if peak := peaks.get(HIGHEST):
        above = f" above {run.only_station}" if run.only_station and peak["region"] == "world" else ""
        caption = (
            f"Vertical TEC reached {peak['value']:.1f} TECU{above} at {minute_text(peak['time_ms'])} UTC."
        )
        wanted.append((caption, "vtec", run.regions.get(peak["region"]) or run.area(None), peak["time_ms"]))
    elif times_ms := [each for each in run.map_times_ms if span.holds(each)]:
        wanted.append(("The span's last map.", "vtec", run.area(None), times_ms[-1]))
    moments = []
    for caption, layer, area, time_ms in wanted:
        picture = None
        with suppress(InputError):
            picture = _embedded(map_figure(run, layer, area, run.nearest_time_ms(time_ms + _NEXT_MAP_MS)))
        moments.append({"caption": caption, "picture": picture})
    return moments


def _worst_text(event: AlertEvent) -> str:
    """The worst reading in words, like `2.4 TECU/min near 1°S 48°W at 2024-01-10 01:12 UTC`."""
    worst, when = event.worst, f"at {minute_text(event.worst.time_ms)}"
    if worst.earliest_ms:
        when = f"between {minute_text(worst.earliest_ms)} and {minute_text(worst.time_ms)}"
    value = f"{worst.value:+.0f}%" if event.unit == "%" else f"{worst.value:.3g} {event.unit}"
    return f"{value} near {coordinates(worst.where)} {when} UTC"


def _arcs_picture(run: StoredRun, span: TimeSpan) -> str | None:
    """A lone station's arcs over the span's last day. None for a network, or if no arc is stored."""
    if run.only_station:
        with suppress(InputError):
            last_day = TimeSpan(max(span.start_ms, span.end_ms - _HOURLY_UP_TO_MS), span.end_ms)
            return _embedded(station_figure(run, run.only_station, last_day, ArcOptions()))
    return None


def _around(where: Payload) -> Region:
    west_deg, east_deg = ((where["lon_deg"] + offset + 180) % 360 - 180 for offset in (-30, 30))
    return Region(
        "alert", max(where["lat_deg"] - 18, -90), min(where["lat_deg"] + 18, 90), west_deg, east_deg
    )


def _accuracy(run: StoredRun, series: Series, span: TimeSpan) -> Payload:
    dstec_tecu = findings.running_dstec_tecu(series)
    errors_m, held_out = findings.position_errors_m(series)
    curves: dict[str, dict[str, Any]] = {}
    if np.isfinite(dstec_tecu).any():
        curves["dSTEC (TECU)"] = {"running dSTEC of the held-out stations": dstec_tecu}
    if errors_m:
        curves["Position error (m)"] = {_CORRECTIONS[name]: values for name, values in errors_m.items()}
    states = Counter(sample["state"] for sample in series.samples if "state" in sample)
    return {
        "dstec": findings.last_dstec(run, series, span),
        "errors_m": {
            _CORRECTIONS[name]: rms_m for name, rms_m in findings.position_rms_m(run, series, span).items()
        },
        "held_out": held_out,
        "states": {state: count / states.total() for state, count in states.most_common()},
        "picture": _embedded(accuracy_figure(series, span, curves)) if curves else None,
    }


def _embedded(figure: Figure) -> str:
    """The figure as a PNG in a `data:` URL."""
    figure.savefig(png := io.BytesIO(), format="png")
    return "data:image/png;base64," + base64.b64encode(png.getvalue()).decode()
