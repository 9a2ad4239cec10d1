"""The maps and product files in a run's folder, which are the page's memory."""

import logging
import re
from bisect import bisect_right
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from functools import lru_cache
from pathlib import Path
from typing import TypeVar

import numpy as np

from streamion.formats.ionex import read_ionex
from streamion.gnss.arrays import Floats
from streamion.gnss.errors import InputError
from streamion.gnss.maps import IONEX_GRID, Grid, MapSeries
from streamion.gnss.time import MINUTE_MS, SECOND_MS, from_utc, to_utc
from streamion.store.daily_maps import MARK_MINUTES, long_name
from streamion.store.layers import read_layers

log = logging.getLogger(__name__)

T = TypeVar("T")

LISTED = {"maps": "*.INX", "regional": "*.INX", "biases": "*.BIA"}
_DOWNLOAD = re.compile(r"((maps|regional)/\w[\w-]*\.INX|biases/\w+\.BIA|stec/\w[\w-]*\.csv)", re.ASCII)
_MAX_NAME_LENGTH = 128
_Stamp = tuple[int, int]


@dataclass(frozen=True, slots=True)
class Frame:
    """A map's layers by name, NaN where unknown. `world` stands in for those that a regional file lacks."""

    time_ms: int
    grid: Grid
    values: dict[str, Floats]
    world: "Frame | None" = None
    state: str | None = None


class RunFolder:
    """A file that is damaged, or that retention has just removed, counts as absent."""

    def __init__(self, path: Path) -> None:
        self.path = path

    def marks(self) -> dict[int, Path]:
        """The stored maps by time, in order."""
        days = sorted((self.path / "layers").glob("*"))
        return {time_ms: path for day in days for time_ms, path in (_load(_marks_of_day, day) or {}).items()}

    def frame_at(self, time_ms: int) -> Frame | None:
        """The newest stored map at or before that time, unless the run had stopped by then."""
        marks = self.marks()
        times_ms = list(marks)
        place = bisect_right(times_ms, time_ms)
        if not place or time_ms - times_ms[place - 1] > MARK_MINUTES * MINUTE_MS:
            return None
        return _load(_frame, marks[times_ms[place - 1]])

    def frames(self, start_ms: int, end_ms: int) -> list[Frame]:
        paths = (path for time_ms, path in self.marks().items() if start_ms <= time_ms <= end_ms)
        return [frame for path in paths if (frame := _load(_frame, path))]

    def regional(self, region: str, world: Frame) -> Frame | None:
        """At the time of `world`. The 24:00 map may be only in the file of the day that it ends."""
        time_ms = world.time_ms
        for moment_ms in (time_ms - 2 * SECOND_MS, time_ms):
            name = f"{region}_{long_name(to_utc(moment_ms).date())}"
            series = _load(_series, self.path / "regional" / name)
            if series and series.sigma_tecu is not None:
                for row in np.flatnonzero(series.time_ms == time_ms):
                    values = {"vtec_tecu": series.vtec_tecu[row], "sigma_tecu": series.sigma_tecu[row]}
                    return Frame(time_ms, series.grid, values, world, world.state)
        return None

    def products(self) -> list[Path]:
        return [path for name, kind in LISTED.items() for path in sorted((self.path / name).glob(kind))]

    def download(self, name: str) -> Path | None:
        """Only products: never the state, the recordings or a file that a link points to."""
        if len(name) > _MAX_NAME_LENGTH or not _DOWNLOAD.fullmatch(name):
            return None
        path = self.path / name
        return path if path.is_file() and not path.is_symlink() else None


def _load(read: Callable[[Path, _Stamp], T], path: Path) -> T | None:
    """`read` is cached, and the stamp makes it read a changed file again."""
    try:
        status = path.stat()
        return read(path, (status.st_mtime_ns, status.st_size))
    except OSError:
        return None


@lru_cache(maxsize=512)
def _marks_of_day(day: Path, _: _Stamp) -> dict[int, Path]:
    marks = {}
    for path in sorted(day.glob("[0-9]*.npz")):
        with suppress(ValueError):
            marks[from_utc(datetime.strptime(day.name + path.stem, "%Y-%m-%d%H%M"))] = path
    return marks


@lru_cache(maxsize=128)
def _frame(path: Path, _: _Stamp) -> Frame | None:
    try:
        layers = read_layers(path)
    except InputError as error:
        log.warning("%s", error)
        return None
    return Frame(layers.time_ms, IONEX_GRID, layers.values, state=layers.state)


@lru_cache(maxsize=4)
def _series(path: Path, _: _Stamp) -> MapSeries | None:
    try:
        return read_ionex(path.read_bytes()).maps
    except InputError as error:
        log.warning("cannot read %s: %s", path, error)
        return None
