"""A run's maps, forecasts and biases as xarray datasets."""

from collections.abc import Iterable
from datetime import datetime

import numpy as np
import pandas as pd
import xarray as xr

from streamion.forecast.results import LEADS_H
from streamion.gnss.biases import Biases
from streamion.gnss.maps import IONEX_GRID, MapSeries
from streamion.gnss.signals import SYSTEMS, pair_name
from streamion.research.labels import labelled, utc_times
from streamion.store.biases import read_biases
from streamion.store.folder import RunFolder
from streamion.store.forecasts import read_newest
from streamion.store.layers import Layers
from streamion.store.maps import read_maps
from streamion.store.names import FORECASTS, NEWEST_FORECAST

_TECU = "TECU"  # 1e16 electrons per square metre
_MEANINGS = {
    "vtec_tecu": (_TECU, "vertical TEC"),
    "sigma_tecu": (_TECU, "standard error of vertical TEC"),
    "background_tecu": (_TECU, "rescaled IRI"),
    "iri_share": ("1", "share of the value that is IRI"),
    "departure_percent": ("percent", "departure of vertical TEC from normal"),
    "roti_tecu_min": (f"{_TECU}/min", "rate of TEC index"),
    "gradient_mm_km": ("mm/km", "gradient of the L1 delay"),
    "upper_shell_tecu": (_TECU, "vertical content of the model's upper shell, not a measured plasmasphere"),
    "lat": ("degrees_north", "geocentric latitude"),
    "lon": ("degrees_east", "longitude"),
    "satellite_dcb_ns": ("ns", "satellite code bias, first signal minus second"),
    "satellite_sigma_ns": ("ns", "standard error of the satellite code bias"),
    "receiver_dcb_ns": ("ns", "receiver code bias, first signal minus second"),
    "receiver_sigma_ns": ("ns", "standard error of the receiver code bias"),
}
_FORECAST_LAYERS = {"vtec_tecu": "forecast of vertical TEC", "sigma_tecu": "its standard error"}


def maps_dataset(layers: Iterable[Layers]) -> xr.Dataset:
    """The maps as a dataset. Of two at one time, the later; if the grid was changed, those since."""
    grid, by_time = IONEX_GRID, dict[int, Layers]()
    for each in layers:
        if each.grid != grid:
            grid, by_time = each.grid, {}
        by_time[each.time_ms] = each
    maps = [by_time[time_ms] for time_ms in sorted(by_time)]
    names = maps[0].values if maps else ("vtec_tecu", "sigma_tecu")
    arrays = {name: np.array([each.values[name] for each in maps], np.float32) for name in names}
    variables = {
        name: (("time", "lat", "lon"), values.reshape(-1, *grid.shape)) for name, values in arrays.items()
    }
    coordinates = {
        "time": utc_times(np.array(sorted(by_time), int)),
        "state": ("time", np.array([each.state or "unknown" for each in maps], str)),
        "lat": grid.lat_deg,
        "lon": grid.lon_deg,
    }
    # South first, so that slice(30, 60) selects what it says.
    return _with_units(xr.Dataset(variables, coordinates).isel(lat=slice(None, None, -1)))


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
        for name, meaning in _FORECAST_LAYERS.items()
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


def biases_by_day(folder: RunFolder, *, final: bool = False) -> xr.Dataset:
    """A run's daily code biases.

    `signals` is like `G C1C-C2W`, because a receiver's bias for a pair differs between systems.
    """
    files = folder.bias_files(final=final)
    days = [
        _day_of_biases(day, each) for day, _, path in files for each in folder.read_each([path], read_biases)
    ]
    if not days:
        return xr.Dataset()
    rows, parts = pd.concat(days), []
    for kind, dimension in [("satellite", "satellite"), ("receiver", "station")]:
        chosen = rows[rows.receiver == (kind == "receiver")].rename(columns={"owner": dimension})
        table = chosen.set_index(["date", dimension, "signals"])[["dcb_ns", "sigma_ns"]]
        parts.append(xr.Dataset.from_dataframe(table.add_prefix(f"{kind}_").sort_index()))
    return _with_units(xr.merge(parts, join="outer"))


def _day_of_biases(day: datetime, biases: Biases) -> pd.DataFrame:
    system = labelled(biases.system, lambda number: f"{SYSTEMS[number]} ")
    columns = {name: getattr(biases, name) for name in ("owner", "receiver", "dcb_ns", "sigma_ns")}
    return pd.DataFrame(
        {"date": np.datetime64(day, "ns"), "signals": system + labelled(biases.pair, pair_name)} | columns
    )


def _with_units(dataset: xr.Dataset) -> xr.Dataset:
    for name in _MEANINGS.keys() & dataset.variables.keys():
        dataset[name].attrs["units"], dataset[name].attrs["long_name"] = _MEANINGS[name]
    return dataset
