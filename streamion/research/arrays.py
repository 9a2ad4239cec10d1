"""A run's maps and biases as xarray datasets."""

from collections.abc import Iterable, Mapping
from datetime import datetime

import numpy as np
import pandas as pd
import xarray as xr

from streamion.base.arrays import Floats
from streamion.gnss.biases import Biases
from streamion.gnss.maps import IONEX_GRID, Grid, MapSeries
from streamion.gnss.signals import SYSTEMS, pair_name
from streamion.research.labels import labelled, utc_times
from streamion.store.biases import read_biases
from streamion.store.folder import RunFolder
from streamion.store.layers import Layers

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
_Maps = dict[int, Mapping[str, Floats]]


def maps_from_layers(layers: Iterable[Layers]) -> xr.Dataset:
    return _maps(IONEX_GRID, {each.time_ms: each.values for each in layers})


def maps_from_ionex(days: Iterable[MapSeries]) -> xr.Dataset:
    """The map at midnight is the later day's. If the grid was changed, only the maps since then."""
    grid, maps = IONEX_GRID, _Maps()
    for series in days:
        if series.grid != grid:
            grid, maps = series.grid, {}
        sigma_tecu = (
            np.full_like(series.vtec_tecu, np.nan) if series.sigma_tecu is None else series.sigma_tecu
        )
        for row, time_ms in enumerate(series.time_ms.tolist()):
            maps[time_ms] = {"vtec_tecu": series.vtec_tecu[row], "sigma_tecu": sigma_tecu[row]}
    return _maps(grid, maps)


def _maps(grid: Grid, maps: _Maps) -> xr.Dataset:
    times_ms = sorted(maps)
    names = maps[times_ms[0]] if maps else ("vtec_tecu", "sigma_tecu")
    layers = {name: np.array([maps[time_ms][name] for time_ms in times_ms], np.float32) for name in names}
    variables = {
        name: (("time", "lat", "lon"), values.reshape(-1, *grid.shape)) for name, values in layers.items()
    }
    # South first, so that slice(30, 60) selects what it says.
    coordinates = {"time": utc_times(np.array(times_ms, int)), "lat": grid.lat_deg, "lon": grid.lon_deg}
    return _with_units(xr.Dataset(variables, coordinates).isel(lat=slice(None, None, -1)))


def biases_by_day(folder: RunFolder) -> xr.Dataset:
    """`signals` is like `G C1C-C2W`, because a receiver's bias for a pair differs between systems."""
    files = folder.bias_files()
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
