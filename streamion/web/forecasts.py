"""The API's answers about the newest forecast."""

import numpy as np

from streamion.base.arrays import Floats
from streamion.forecast.results import Forecast
from streamion.gnss.time import iso_utc
from streamion.outputs.forecast_payload import forecast_payload
from streamion.outputs.payloads import Payload, numbers
from streamion.store.layers import LAYER_NAMES, Layers
from streamion.web.maps import grid_payload, place_rad
from streamion.web.newest import Scene
from streamion.web.query import Query, Refusal


def message(scene: Scene, _: Query) -> Payload:
    return forecast_payload(_newest(scene), simulated=scene.newest.simulated)


def whole_map(scene: Scene, query: Query) -> Payload:
    forecast = _newest(scene)
    maps, time_ms = forecast.maps, query.time_ms or forecast.issued_ms
    if not maps.time_ms[0] <= time_ms <= maps.time_ms[-1]:
        span = f"{iso_utc(forecast.issued_ms)} to {iso_utc(int(maps.time_ms[-1]))}"
        raise Refusal(404, f"the time {iso_utc(time_ms)} is not in the forecast, from {span}", "time")
    values = {name: np.full(maps.grid.shape, np.nan) for name in LAYER_NAMES}
    values |= {
        name: maps.sample(each, time_ms, *maps.grid.nodes_rad) for name, each in _layers(forecast).items()
    }
    head = _head(scene) | {"time": iso_utc(time_ms), "state": "forecast", "valid_until": None}
    return head | grid_payload(Layers(time_ms, values, grid=maps.grid))


def place(scene: Scene, query: Query) -> Payload:
    forecast = _newest(scene)
    maps, where = forecast.maps, {"lat_deg": query.lat_deg, "lon_deg": query.lon_deg}
    columns = {name: maps.grid.sample(each, *place_rad(query)) for name, each in _layers(forecast).items()}
    times = {"time": list(map(iso_utc, maps.time_ms.tolist()))}
    return _head(scene) | where | times | {name: numbers(column, 2) for name, column in columns.items()}


def _newest(scene: Scene) -> Forecast:
    if scene.newest.forecast is None:
        raise Refusal(404, "there is no forecast: a run issues one at each quarter of an hour")
    return scene.newest.forecast


def _layers(forecast: Forecast) -> dict[str, Floats]:
    assert forecast.maps.sigma_tecu is not None
    return {"vtec_tecu": forecast.maps.vtec_tecu, "sigma_tecu": forecast.maps.sigma_tecu}


def _head(scene: Scene) -> Payload:
    return {"issued": iso_utc(_newest(scene).issued_ms), "simulated": scene.newest.simulated}
