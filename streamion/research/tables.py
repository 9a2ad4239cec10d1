"""A run's lines as pandas tables. A table with no rows has the same columns as any other."""

import io
import json
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from streamion.gnss.geodesy import Position, lat_lon_rad
from streamion.gnss.maps import IONEX_GRID
from streamion.store import names, spp
from streamion.store.folder import RunFolder
from streamion.store.lines import whole_lines
from streamion.store.names import StoredFile
from streamion.store.series import INDEX_NAMES
from streamion.store.slant_tec import COLUMNS

_TIME = "datetime64[ns, UTC]"
_BOX = ("lat_deg", "lon_deg", "south_deg", "north_deg", "west_deg", "east_deg")
_ALERT_COLUMNS = (
    *("time", "id", "kind", "state", "started", "severity", "value", "unit"),
    *(*_BOX, "regions", "stations", "message", "simulated"),
)
_TEXTS = "region station satellite signals correction id kind state severity unit message regions stations"
_TYPES = (
    dict.fromkeys(_TEXTS.split(), "object")
    | dict.fromkeys(["time", "started"], _TIME)
    | dict.fromkeys(["arc", "satellites"], "int64")
    | dict.fromkeys(["assimilated", "rough_position", "simulated"], "bool")
)


def slant_tec_table(folder: RunFolder, files: Iterable[StoredFile]) -> pd.DataFrame:
    columns, stations = ("station", *COLUMNS), {file.path: file.owner for file in files}
    return _joined(
        folder.read_each(stations, lambda path: _csv(path, columns, station=stations[path])), columns
    )


def spp_table(folder: RunFolder) -> pd.DataFrame:
    columns = tuple(spp.HEADER.split(","))
    return _joined(folder.read_each(names.SPP.paths(folder.path), lambda path: _csv(path, columns)), columns)


def alert_table(folder: RunFolder) -> pd.DataFrame:
    return _joined(folder.read_each(names.ALERTS.paths(folder.path), _alerts), _ALERT_COLUMNS)


def index_table(folder: RunFolder) -> pd.DataFrame:
    rows = [
        {"time": sample["time"]} | dict(zip(sample["indices"], values, strict=True))
        for sample in folder.samples()
        for values in zip(*sample["indices"].values(), strict=True)
    ]
    return _typed(pd.DataFrame(rows), ("time", "region", *INDEX_NAMES))


def zenith_table(maps: xr.Dataset, positions_m: Mapping[str, Position]) -> pd.DataFrame:
    """The global maps, read above each station."""
    lat_rad, lon_rad = lat_lon_rad(np.reshape(list(positions_m.values()), (-1, 3)))
    columns: dict[str, Any] = {
        "station": np.repeat(np.array(list(positions_m), object), maps.sizes["time"]),
        "time": np.tile(maps.time.values, len(positions_m)),
    }
    for name, layer in maps.items():
        if name in ("vtec_tecu", "sigma_tecu", "iri_share", "departure_percent"):
            columns[str(name)] = IONEX_GRID.sample(layer.values[:, ::-1], lat_rad, lon_rad).T.ravel()
    return _typed(pd.DataFrame(columns), tuple(columns))


def _csv(path: Path, columns: tuple[str, ...], **constants: str) -> pd.DataFrame:
    if not (text := whole_lines(path)):
        return _typed(pd.DataFrame(), columns)
    # A station may be called NA or 0123.
    frame = pd.read_csv(
        io.BytesIO(text), dtype={"station": str}, keep_default_na=False, na_values=["", "nan"]
    )
    if "time" not in frame:
        raise ValueError("it has no header")
    return _typed(frame.assign(**constants), columns)


def _alerts(path: Path) -> pd.DataFrame:
    try:
        events = [json.loads(line) for line in whole_lines(path).splitlines()]
    except RecursionError:
        raise ValueError("it is nested too deeply") from None
    return _typed(pd.DataFrame([event | event["where"] for event in events]), _ALERT_COLUMNS)


def _joined(frames: Iterable[pd.DataFrame], columns: tuple[str, ...]) -> pd.DataFrame:
    filled = [frame for frame in frames if len(frame)]
    return pd.concat(filled, ignore_index=True) if filled else _typed(pd.DataFrame(), columns)


def _typed(frame: pd.DataFrame, columns: tuple[str, ...]) -> pd.DataFrame:
    frame = frame.reindex(columns=columns)
    types = {name: _TYPES.get(name, "float64") for name in columns}
    times = {name: pd.to_datetime(frame[name], utc=True) for name in columns if types[name] == _TIME}
    return frame.assign(**times).astype(types)
