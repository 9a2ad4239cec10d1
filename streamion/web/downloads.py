"""Files of just the span that the page shows, which the folder's daily files may cut in two."""

import csv
import io
from typing import Any

import numpy as np

from streamion.formats.ionex_writer import write_ionex
from streamion.gnss.biases import Biases
from streamion.gnss.maps import MapSeries
from streamion.gnss.time import to_utc
from streamion.store.lines import sample_edges_ms
from streamion.store.writer import SIMULATED_COMMENT
from streamion.web import forecasts
from streamion.web.answers import Answer
from streamion.web.maps import place_history, stored_series, window_ms
from streamion.web.network import known_station
from streamion.web.newest import RunData
from streamion.web.query import ApiError, Query

_OF_A_PLACE = (
    *("state", "simulated", "lat_deg", "lon_deg"),
    *("vtec_tecu", "sigma_tecu", "background_tecu", "iri_share"),
)


def arcs_table(run: RunData, query: Query) -> Answer:
    station, (start_ms, end_ms) = known_station(run, query), window_ms(run, query)
    rows = list(run.folder.slant_tec_samples(station, sample_edges_ms(start_ms, end_ms)))
    if not rows:
        raise ApiError(404, "no slant TEC of this station is stored for that time", "time")
    return Answer.file(f"{station}_{_span(start_ms, end_ms)}.csv", _csv(rows))


def place_table(run: RunData, query: Query) -> Answer:
    """A place's stored values and, without `time`, the forecast that continues them."""
    tables = [place_history(run, query)]
    if run.newest.forecast and query.time_ms is None:
        tables.append(forecasts.place(run, query) | {"state": "forecast"})
    rows = [
        {"time": time} | {name: _cell(table.get(name), row) for name in _OF_A_PLACE}
        for table in tables
        for row, time in enumerate(table["time"])
    ]
    if not rows:
        raise ApiError(404, "no map is stored for that time: see /api/v1/times", "time")
    name = f"vtec_{query.lat_deg:g}_{query.lon_deg:g}_{_span(*window_ms(run, query))}.csv"
    return Answer.file(name, _csv(rows))


def ionex(run: RunData, query: Query) -> Answer:
    series = stored_series(run, query, *window_ms(run, query))
    if not series:
        raise ApiError(404, "no map is stored for that time: see /api/v1/times", "time")
    series = [each for each in series if each.grid == series[-1].grid]  # a region may have been redrawn
    vtec_tecu, sigma_tecu = (
        np.array([each.values[name] for each in series]) for name in ("vtec_tecu", "sigma_tecu")
    )
    maps = MapSeries(series[-1].grid, np.array([each.time_ms for each in series]), vtec_tecu, sigma_tecu)
    newest = run.newest
    comments = [SIMULATED_COMMENT] if newest.simulated else []
    if newest.maps_from:
        comments.append(f"The maps are those of {newest.maps_from}.")
    name = f"{query.region or 'global'}_{_span(series[0].time_ms, series[-1].time_ms)}.INX"
    return Answer.file(name, write_ionex(maps, Biases.empty(), comments=comments))


def _span(*times_ms: int) -> str:
    return "_".join(f"{to_utc(time_ms):%Y-%m-%dT%H%M}" for time_ms in times_ms)


def _cell(column: object, row: int) -> object:
    return column[row] if isinstance(column, list) else column


def _csv(rows: list[dict[str, Any]]) -> str:
    text = io.StringIO()
    table = csv.DictWriter(text, dict.fromkeys(name for row in rows for name in row), lineterminator="\n")
    table.writeheader()
    table.writerows(rows)
    return text.getvalue()
