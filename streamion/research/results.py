"""`streamion.open`."""

import warnings
from collections.abc import Iterable
from os import PathLike
from pathlib import Path
from typing import Any, TypeVar

import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from streamion.base.errors import InputError
from streamion.formats.names import station_name
from streamion.research import arrays, tables
from streamion.research.stored_models import slant_tec_along
from streamion.store.folder import RunFolder
from streamion.store.names import SLANT_TEC

_Marked = TypeVar("_Marked", bound=xr.Dataset | pd.DataFrame)


class Results:
    """A run's folder. Each call reads it anew, and gives what a run has written so far. Times are UTC.

    The `attrs` of everything returned say `simulated` and `real_time`.
    """

    def __init__(self, folder: str | PathLike[str]) -> None:
        self.folder = Path(folder).expanduser()
        self._run = RunFolder.checked(self.folder, lambda text: warnings.warn(text, stacklevel=2))

    def __repr__(self) -> str:
        summary = self.summary
        span = (
            f"{summary['command']}, {summary['first_time']} to {summary['last_time']}"
            if summary
            else "unfinished"
        )
        marks = ", SIMULATED" * self.simulated + ", not real-time" * (not self.real_time)
        return f"<streamion results in {self.folder}: {span}{marks}>"

    @property
    def summary(self) -> dict[str, Any]:
        """`summary.json`: version, settings, inputs with their hashes, counts. Empty until it is written."""
        return self._run.summary()

    @property
    def simulated(self) -> bool:
        """Whether the data came from the simulator, and is no measurement."""
        return self._run.simulated()

    @property
    def real_time(self) -> bool:
        """False after `replay --final`, whose slant TEC draws on later data, and after `solve`."""
        return self._run.real_time()

    def maps(self, final: bool = False) -> xr.Dataset:
        """The global layers every 15 minutes, by `time`, `lat` and `lon`, with each time's `state`.

        The `final` maps of `replay --final`, and those of `solve`, have only VTEC and sigma.
        """
        run = self._run
        layers = run.layers() if run.marks() and not final else run.ionex_layers(final=final)
        return self._marked(arrays.maps_dataset(layers), final)

    def regional_maps(self, final: bool = False) -> dict[str, xr.Dataset]:
        """VTEC and sigma on each configured region's finer grid."""
        maps = {region: self._run.ionex_layers(region, final=final) for region in self._run.regions()}
        return {region: self._marked(arrays.maps_dataset(each), final) for region, each in maps.items()}

    def slant_tec_at(
        self,
        time: ArrayLike,
        lat_deg: ArrayLike,
        lon_deg: ArrayLike,
        elevation_deg: ArrayLike,
        azimuth_deg: ArrayLike,
        final: bool = False,
    ) -> pd.DataFrame:
        """`stec_tecu` and `sigma_tecu` along any rays, as a subscriber got them: a row for each ray.

        The arguments are arrays of one length, or single values. Naive times are UTC, and places WGS 84.
        A ray takes the model of the last 5-minute mark, and without one it is NaN. It adds the layer of the
        smallest region around its place, or else around its pierce point.
        """
        angles_deg = lat_deg, lon_deg, elevation_deg, azimuth_deg
        return self._marked(slant_tec_along(self._run, time, angles_deg, final=final), final)

    def forecasts(self) -> xr.Dataset:
        """VTEC and sigma by `issued`, `lead_h`, `lat` and `lon`: one in six hours, and the newest."""
        return self._marked(arrays.forecasts_dataset(self._run))

    def biases(self, final: bool = False) -> xr.Dataset:
        """Each day's last code biases, by `date`, `satellite` or `station`, and `signals`.

        They are `satellite_dcb_ns` and `receiver_dcb_ns`, each with its `_sigma_ns`.
        """
        return self._marked(arrays.biases_by_day(self._run, final=final), final)

    def slant_tec(self, stations: str | Iterable[str] | None = None) -> pd.DataFrame:
        """`station` and the columns of `stec/*.csv`, for those stations or for all."""
        files = SLANT_TEC.find(self.folder)
        if stations is not None:
            wanted = {station_name(name) for name in ([stations] if isinstance(stations, str) else stations)}
            known = sorted({file.owner for file in files})
            if unknown := sorted(wanted.difference(known)):
                others = ", ".join(known) or "none"
                raise InputError(f"{self.folder} has no slant TEC of {', '.join(unknown)}; it has {others}")
            files = [file for file in files if file.owner in wanted]
        return self._marked(tables.slant_tec_table(self._run, files))

    def zenith_vtec(self) -> pd.DataFrame:
        """The global maps above each station of `summary`: a row for each `station` and `time`."""
        stations = self.summary.get("stations", {})
        positions_m = {name: each["position_m"] for name, each in stations.items() if each["position_m"]}
        return self._marked(tables.zenith_table(self.maps(), positions_m))

    def spp(self) -> pd.DataFrame:
        """Single-frequency position errors: a row for each `time`, `station` and `correction`."""
        return self._marked(tables.spp_table(self._run))

    def alerts(self) -> pd.DataFrame:
        """A row for each start, update and clearing of an alert."""
        return self._marked(tables.alert_table(self._run))

    def indices(self) -> pd.DataFrame:
        """VTEC, departure, ROTI and gradient: a row for each `time`, every 5 minutes, and `region`."""
        return self._marked(tables.index_table(self._run))

    def to_netcdf(self, folder: str | PathLike[str]) -> list[Path]:
        """Write `maps.nc`, `biases.nc` and `regional_<region>.nc`, and return their paths."""
        datasets = {"maps": self.maps(), "biases": self.biases()}
        datasets |= {f"regional_{region}": maps for region, maps in self.regional_maps().items()}
        paths = [_new_file(folder, f"{name}.nc") for name in datasets]
        for path, dataset in zip(paths, datasets.values(), strict=True):
            packing = {name: {"zlib": True, "complevel": 1} for name in dataset.data_vars}
            dataset.to_netcdf(path, engine="netcdf4", encoding=packing)
        return paths

    def to_parquet(self, folder: str | PathLike[str]) -> list[Path]:
        """Write the tables, such as `spp.parquet`, and return their paths.

        `slant_tec/` has a file for each station and day, and `pandas.read_parquet` reads it as one table.
        """

        def write(name: str, frame: pd.DataFrame) -> Path:
            path = _new_file(folder, f"{name}.parquet")
            frame.to_parquet(path, engine="pyarrow", index=False)
            return path

        paths = [write(table.__name__, table()) for table in (self.zenith_vtec, self.spp, self.alerts)]
        if len(indices := self.indices()):
            paths.append(write("indices", indices))
        marks = self._marks()
        for source in SLANT_TEC.find(self.folder):
            frame = tables.slant_tec_table(self._run, [source])
            frame.attrs = marks
            if len(frame):
                paths.append(write(f"slant_tec/{source.path.stem}", frame))
        return paths

    def _marks(self) -> dict[str, Any]:
        version = {key: value for key, value in self.summary.items() if key in ("version", "maps_from")}
        return {"simulated": self.simulated, "real_time": self.real_time} | version

    def _marked(self, data: _Marked, final: bool = False) -> _Marked:
        """The data with its `attrs`. NetCDF has no booleans, so a dataset has 0 and 1."""
        data.attrs = self._marks()
        data.attrs["real_time"] &= not final
        if isinstance(data, xr.Dataset):
            data.attrs |= {name: int(data.attrs[name]) for name in ("simulated", "real_time")}
        return data


def _new_file(folder: str | PathLike[str], name: str) -> Path:
    path = Path(folder).expanduser() / name
    path.parent.mkdir(parents=True, exist_ok=True)
    return path
