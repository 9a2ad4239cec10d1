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
from streamion.outputs.payloads import Payload
from streamion.report import findings
from streamion.report.findings import Event
from streamion.report.maps import map_figure
from streamion.report.series import Series, accuracy_figure, indices_figure
from streamion.report.source import Source, Span, minute_text

MAX_LISTED_ALERTS = 500

_HOURLY_UP_TO_MS = DAY_MS + DAY_MS // 24
_NEXT_MAP_MS = 7 * MINUTE_MS  # so that the nearest map is the first after an event, not the last before
_CORRECTIONS = {"none": "no correction", "klobuchar": "GPS's broadcast model", "map": "this map"}
_COLUMNS = {  # heading, decimals, and whether a period has its mean rather than its extreme
    "vtec_tecu": ("Mean VTEC (TECU)", 1, True),
    "max_vtec_tecu": ("Highest VTEC (TECU)", 1, False),
    "departure_percent": ("Largest departure (%)", 0, False),
    "roti_tecu_min": ("Highest ROTI (TECU/min)", 2, False),
    "gradient_hourly_mm_km": ("Highest gradient of the hour before (mm/km)", 1, False),
}


def report_html(source: Source, span: Span) -> str:
    series, events = Series(source, span), findings.events_in(source.folder.alert_steps(), span)
    stations, running = findings.availability(series, span)
    regions, unmeasured = _regions(series)
    peaks = _peaks(series, [name for name in regions if not _is_band(name)] or regions)
    listed = sorted(events, key=lambda event: not event.severe)[:MAX_LISTED_ALERTS]
    return _template().render(
        version=__version__,
        span=span,
        simulated=source.simulated,
        summary=source.summary,
        events=events,
        listed=sorted(listed, key=lambda event: event.start_ms),
        counts=Counter(event.worst["kind"] for event in events),
        active_ms=findings.active_ms(events, span),
        has_data=bool(series.samples),
        longest_gap=findings.longest_gap(series, span, source.summary.get("map_interval_s", 0) * SECOND_MS),
        peaks=peaks,
        regions=[_region(series, name, span) for name in regions],
        unmeasured=unmeasured,
        moments=_worst_moments(source, span, events, peaks),
        accuracy=_accuracy(series, span),
        stations=stations,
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
        "coordinates": coordinates,
        "percent": lambda share: f"{np.floor(share * 1000 + 1e-9) / 10:g}%",  # so that only all is 100%
    }
    return environment.get_template("report.html.jinja", globals={"kinds": KINDS})


def _is_band(name: str) -> bool:
    return any(name == band.name for band in WORLD_BANDS)


def _regions(series: Series) -> tuple[list[str], list[str]]:
    """Those to show, and the built-in bands that were only the IRI model throughout and had no ROTI."""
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
    """Of each index, the value furthest from 0 in any of the regions, with its region and time."""
    peaks = {}
    for name in _COLUMNS:
        values = np.array(
            [series.indices[region][name] for region in reversed(regions)]
        )  # a band before the world
        if np.isfinite(values).any():
            place, row = np.unravel_index(np.nanargmax(np.abs(values)), values.shape)
            time_ms = parse_utc(series.samples[row]["time"])
            region = regions[-1 - place]
            modelled = series.indices[region]["iri_share"][row] >= 0.5
            peaks[name] = {
                "value": values[place, row],
                "region": region,
                "time_ms": time_ms,
                "modelled": modelled,
            }
    return peaks


def _region(series: Series, name: str, span: Span) -> Payload:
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
        "name": name,
        "picture": _embedded(indices_figure(series, name, span)),
        "iri_share": float(known_share.mean()) if len(known_share) else 0.0,
        "headings": ["Hour (UTC)" if hourly else "Day (UTC)", *columns],
        "rows": list(zip(labels, *columns.values(), strict=True)),
    }


def _worst_moments(
    source: Source, span: Span, events: list[Event], peaks: dict[str, Payload]
) -> list[Payload]:
    """The worst alert of each kind, and the highest VTEC. A picture is None if its map is no longer kept."""
    wanted = []
    for kind, words in KINDS.items():
        if of_kind := [event.worst for event in events if event.worst["kind"] == kind]:
            inside = [step for step in of_kind if parse_utc(step["time"]) >= span.start_ms]
            step = max(inside or of_kind, key=lambda it: (it["severity"] == "severe", abs(it["value"] or 0)))
            area = _around(step["where"]) if words.layer in ("roti", "gradient") else source.area(None)
            earlier = f"Still active. At {minute_text(parse_utc(step['time']))} UTC: "
            caption = earlier * (not inside) + step["message"]
            wanted.append((caption, words.layer, area, max(parse_utc(step["time"]), span.start_ms)))
    if peak := peaks.get("max_vtec_tecu"):
        area = source.regions.get(peak["region"]) or source.area(None)
        wanted.append(
            (
                f"Vertical TEC reached {peak['value']:.0f} TECU ({peak['region']}).",
                "vtec",
                area,
                peak["time_ms"],
            )
        )
    moments = []
    for caption, layer, area, time_ms in wanted:
        picture = None
        with suppress(InputError):
            picture = _embedded(
                map_figure(source, layer, area, source.nearest_time_ms(time_ms + _NEXT_MAP_MS))
            )
        moments.append({"caption": caption, "time_ms": time_ms, "picture": picture})
    return moments


def _around(where: Payload) -> Region:
    west_deg, east_deg = ((where["lon_deg"] + offset + 180) % 360 - 180 for offset in (-30, 30))
    return Region(
        "alert", max(where["lat_deg"] - 18, -90), min(where["lat_deg"] + 18, 90), west_deg, east_deg
    )


def _accuracy(series: Series, span: Span) -> Payload:
    dstec_tecu, (errors_m, held_out) = findings.dstec_tecu(series), findings.position_errors_m(series)
    curves: dict[str, dict[str, Any]] = {}
    if scored := bool(np.isfinite(dstec_tecu).any()):
        curves["dSTEC (TECU)"] = {"running dSTEC of the held-out stations": dstec_tecu}
    if errors_m:
        curves["Position error (m)"] = {_CORRECTIONS[name]: values for name, values in errors_m.items()}
    states = Counter(sample["state"] for sample in series.samples if "state" in sample)
    return {
        "dstec_tecu": findings.rms(dstec_tecu) if scored else None,
        "errors_m": {_CORRECTIONS[name]: findings.rms(values) for name, values in errors_m.items()},
        "held_out": held_out,
        "states": {state: count / states.total() for state, count in states.most_common()},
        "picture": _embedded(accuracy_figure(series, span, curves)) if curves else None,
    }


def _embedded(figure: Figure) -> str:
    """As a PNG in a `data:` URL."""
    figure.savefig(png := io.BytesIO(), format="png")
    return "data:image/png;base64," + base64.b64encode(png.getvalue()).decode()
