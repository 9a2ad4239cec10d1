"""The API's answers about the newest forecast."""

import numpy as np

from streamion.base.arrays import Floats
from streamion.forecast.results import Forecast
from streamion.gnss.time import iso_utc
from streamion.outputs.forecast_payload import forecast_payload
from streamion.payloads import Payload, numbers
from streamion.store.layers import LAYER_NAMES, Layers
from streamion.web.maps import grid_payload, layers_asked_for, place_rad
from streamion.web.newest import RunData
from streamion.web.query import ApiError, Query


def message(run: RunData, _: Query) -> Payload:
    return forecast_payload(_newest(run), simulated=run.newest.simulated)


def whole_map(run: RunData, query: Query) -> Payload:
    forecast = _newest(run)
    maps, time_ms = forecast.maps, query.time_ms or forecast.issued_ms
    if not maps.time_ms[0] <= time_ms <= maps.time_ms[-1]:
        span = f"{iso_utc(forecast.issued_ms)} to {iso_utc(int(maps.time_ms[-1]))}"
        raise ApiError(404, f"the time {iso_utc(time_ms)} is not in the forecast, from {span}", "time")
    values = {name: np.full(maps.grid.shape, np.nan) for name in LAYER_NAMES}
    values |= {
        name: maps.sample(each, time_ms, *maps.grid.nodes_rad) for name, each in _layers(forecast).items()
    }
    values["iri_share"] = layers_asked_for(run, Query()).values["iri_share"]  # where no station is near
    head = _head(run) | {"time": iso_utc(time_ms), "state": "forecast", "valid_until": None}
    return head | grid_payload(Layers(time_ms, values, grid=maps.grid))


def place(run: RunData, query: Query) -> Payload:
    forecast = _newest(run)
    maps, where = forecast.maps, {"lat_deg": query.lat_deg, "lon_deg": query.lon_deg}
    columns = {name: maps.grid.sample(each, *place_rad(query)) for name, each in _layers(forecast).items()}
    times = {"time": list(map(iso_utc, maps.time_ms.tolist()))}
    return _head(run) | where | times | {name: numbers(column, 2) for name, column in columns.items()}


def _newest(run: RunData) -> Forecast:
    if run.newest.forecast is None:
        raise ApiError(404, "there is no forecast: a run issues one at each quarter of an hour")
    return run.newest.forecast


def _layers(forecast: Forecast) -> dict[str, Floats]:
    assert forecast.maps.sigma_tecu is not None
    return {"vtec_tecu": forecast.maps.vtec_tecu, "sigma_tecu": forecast.maps.sigma_tecu}


def _head(run: RunData) -> Payload:
    return {"issued": iso_utc(_newest(run).issued_ms), "simulated": run.newest.simulated}
