"""Slant TEC: a CSV file for each station and GPS day."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np

from streamion.base.arrays import Float64, Floats, Int16, Int32, Int64, Ints, Table, runs
from streamion.base.errors import InputError
from streamion.estimator.solution import CalibratedRays, Solution
from streamion.formats.csv_cells import Cells, cell_text, join_cells, label_cells, number_cells
from streamion.gnss.epochs import Rays
from streamion.gnss.signals import pair_name, satellite_name
from streamion.gnss.time import DAY_MS, gps_calendar, iso_utc, parse_utc
from streamion.store.disk import do_all, replacing
from streamion.store.lines import LineFiles, between
from streamion.store.names import SLANT_TEC
from streamion.store.writer import Output, Writer

_DECIMALS = {
    "elevation_deg": 2,
    "azimuth_deg": 2,
    "pierce_lat_deg": 2,
    "pierce_lon_deg": 2,
    "stec_tecu": 3,
    "sigma_tecu": 2,
    "bias_tecu": 3,
    "vtec_tecu": 3,
    "roti_tecu_min": 3,
    "phase_tecu": 3,
}
COLUMNS = ("time", "satellite", "signals", "arc", *_DECIMALS)
_HEADER = ",".join(COLUMNS) + "\n"
_ROWS_PER_WRITE = 100_000


@dataclass(frozen=True, slots=True, eq=False)
class SlantTec(Table):
    """The files' rows. `station` is a number that the caller gives each station."""

    station: Int32
    time_ms: Int64
    satellite: Int16
    pair: Int32
    arc: Int64
    elevation_deg: Float64
    azimuth_deg: Float64
    pierce_lat_deg: Float64
    pierce_lon_deg: Float64
    stec_tecu: Float64
    sigma_tecu: Float64
    bias_tecu: Float64
    vtec_tecu: Float64
    roti_tecu_min: Float64
    phase_tecu: Float64

    @classmethod
    def of_rays(cls, station: Ints, time_ms: Ints, rays: Rays, calibrated: CalibratedRays) -> Self:
        angles_rad = (rays.elevation_rad, rays.azimuth_rad, rays.pierce_lat_rad, rays.pierce_lon_rad)
        elevation_deg, azimuth_deg, pierce_lat_deg, pierce_lon_deg = map(np.degrees, angles_rad)
        return cls(
            station, time_ms,
            rays.satellite, rays.pair, rays.arc, elevation_deg, azimuth_deg, pierce_lat_deg, pierce_lon_deg,
            calibrated.stec_tecu, calibrated.sigma_tecu, calibrated.bias_tecu, calibrated.vtec_tecu,
            rays.roti_tecu_min, rays.phase_tecu,
        )  # fmt: skip


@dataclass(frozen=True, slots=True, eq=False)
class StationRays(Table):
    """The columns of a station's files that figures need. `time` is UTC."""

    time: Annotated[np.ndarray, "<M8[s]"]
    time_ms: Int64
    satellite: Annotated[np.ndarray, "<U3"]
    arc: Int64
    elevation_deg: Float64
    stec_tecu: Float64
    sigma_tecu: Float64
    vtec_tecu: Float64
    roti_tecu_min: Float64
    phase_tecu: Float64

    @property
    def elevation_rad(self) -> Floats:
        return np.radians(self.elevation_deg)


def read_station_rays(path: Path, start_ms: int, end_ms: int) -> StationRays:
    """A file's rows in that span. Raises ValueError if the file is damaged."""
    with path.open("rb") as file:
        names = file.readline().decode().strip().split(",")
    rows = [line.decode().split(",") for line in between(path, start_ms, end_ms, path.stat().st_size)]
    if not rows:
        return StationRays.empty()
    cells = dict(zip(names, zip(*rows, strict=True), strict=True))
    if missing := StationRays.DTYPES.keys() - cells.keys() - {"time_ms"}:
        raise InputError(f"it has no column {min(missing)}")
    times_ms = {time: parse_utc(time) for time in set(cells["time"])}
    columns: dict[str, Any] = cells | {
        "time_ms": [times_ms[time] for time in cells["time"]],
        "time": [time[:-1] for time in cells["time"]],
    }
    return StationRays(
        *(
            np.array([cell or "nan" for cell in columns[name]], kind)
            for name, kind in StationRays.DTYPES.items()
        )
    )


class SlantTecWriter(Writer):
    """The writer of every station's slant TEC."""

    def __init__(self, output: Output) -> None:
        self._out = output.out
        self._files = LineFiles(_HEADER, live=output.live)
        self._numbers: dict[str, int] = {}
        self._tables: list[SlantTec] = []
        self._rows = 0
        self._day = 0

    def add(self, solution: Solution) -> None:
        epoch, calibrated = solution.epoch, solution.calibrated
        if epoch.time_ms // DAY_MS != self._day:
            self.flush()
            self._files.forget()
            self._day = epoch.time_ms // DAY_MS
        numbers = [self._numbers.setdefault(each.station, len(self._numbers)) for each in epoch.stations]
        station, time_ms = (
            np.array(numbers, np.int32)[epoch.ray_station],
            np.full(len(epoch.rays), epoch.time_ms),
        )
        self._tables.append(SlantTec.of_rays(station, time_ms, epoch.rays, calibrated))
        self._rows += len(epoch.rays)
        if self._rows >= _ROWS_PER_WRITE:
            self.flush()

    def flush(self) -> None:
        table, self._tables, self._rows = SlantTec.concat(self._tables), [], 0
        if not len(table):
            return
        table = table.take(np.argsort(table.station, kind="stable"))
        lines, names, date = _lines(table), list(self._numbers), gps_calendar(self._day * DAY_MS).date()

        def append(number: int, rows: slice) -> None:
            path = SLANT_TEC.path(self._out, date, names[number])
            self._files.append(path, int(table.time_ms[rows.start]), cell_text(lines[rows]))

        do_all(partial(append, number, rows) for number, rows in runs(table.station))


def write_whole(path: Path, table: SlantTec) -> None:
    """Write one station's day at once, in place of any earlier file."""
    with replacing(path) as file:
        file.write(_HEADER.encode())
        for start in range(0, len(table), _ROWS_PER_WRITE):
            file.write(cell_text(_lines(table.take(slice(start, start + _ROWS_PER_WRITE)))))


def _lines(table: SlantTec) -> Cells:
    labels = [
        (table.time_ms, iso_utc),
        (table.satellite, satellite_name),
        (table.pair, pair_name),
        (table.arc, str),
    ]
    numbers = [number_cells(getattr(table, name), decimals) for name, decimals in _DECIMALS.items()]
    return join_cells([*(label_cells(keys, label) for keys, label in labels), *numbers])  # type: ignore[arg-type]
