"""A run's forecasts as one dataset."""

import numpy as np
import xarray as xr

from streamion.forecast.results import LEADS_H
from streamion.gnss.maps import IONEX_GRID, MapSeries
from streamion.research.labels import utc_times
from streamion.store.folder import RunFolder
from streamion.store.forecasts import read_newest
from streamion.store.maps import read_maps
from streamion.store.names import FORECASTS, NEWEST_FORECAST

_LAYERS = {"vtec_tecu": "forecast of vertical TEC", "sigma_tecu": "its standard error"}


def forecasts_dataset(run: RunFolder) -> xr.Dataset:
    """The six-hourly files and the newest forecast, by `issued`, `lead_h`, `lat` and `lon`."""
    newest = run.read_each(NEWEST_FORECAST.paths(run.path), lambda _: read_newest(run.path))
    series = [*(each.maps for each in newest if each), *run.read_each(FORECASTS.paths(run.path), read_maps)]
    by_time: dict[int, MapSeries] = {int(each.time_ms[0]): each for each in series}
    issued_ms = np.array(sorted(by_time), int)
    shape, dimensions = (-1, len(LEADS_H), *IONEX_GRID.shape), ("issued", "lead_h", "lat", "lon")
    variables = {
        name: (
            dimensions,
            np.array([getattr(by_time[time_ms], name) for time_ms in issued_ms], np.float32).reshape(shape),
            {"units": "TECU", "long_name": meaning},
        )
        for name, meaning in _LAYERS.items()
    }
    times_ms = np.array([by_time[time_ms].time_ms for time_ms in issued_ms], int).ravel()
    coordinates = {
        "issued": utc_times(issued_ms),
        "lead_h": LEADS_H,
        "time": (dimensions[:2], utc_times(times_ms).reshape(shape[:2])),
        "lat": IONEX_GRID.lat_deg,
        "lon": IONEX_GRID.lon_deg,
    }
    return xr.Dataset(variables, coordinates).isel(lat=slice(None, None, -1))
