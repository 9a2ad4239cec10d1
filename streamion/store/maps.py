"""IONEX files, one a UT day, with a map every 15 minutes."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from datetime import date, timedelta
from functools import partial
from pathlib import Path

import numpy as np

from streamion.base.arrays import Floats
from streamion.base.errors import InputError
from streamion.estimator.solution import Solution
from streamion.formats.ionex import read_ionex
from streamion.formats.ionex_writer import write_ionex
from streamion.gnss.biases import Biases
from streamion.gnss.maps import IONEX_GRID, Grid, IonosphereMap, MapSeries
from streamion.gnss.time import from_utc, to_utc
from streamion.store.disk import do_all, replace_file, set_aside
from streamion.store.names import MAPS, REGIONAL_MAPS, SHORT_MAPS, Name
from streamion.store.writer import SIMULATED_COMMENT, Output, Writer, header_comments

log = logging.getLogger(__name__)

MARK_MINUTES = 15
_HEADER_BYTES = 4096


def next_mark_ms(time_ms: int, minutes: int = MARK_MINUTES) -> int:
    """The first multiple of `minutes` of UT at or after `time_ms`."""
    moment = to_utc(time_ms)
    mark = moment.replace(minute=moment.minute // minutes * minutes, second=0, microsecond=0)
    return from_utc(mark if mark == moment else mark + timedelta(minutes=minutes))


def mark_due_ms(solution: Solution, interval_ms: int) -> int | None:
    """The mark that this is the last epoch before, if any."""
    mark_ms = next_mark_ms(solution.time_ms)
    return mark_ms if mark_ms < solution.time_ms + interval_ms else None


def map_paths(out: Path, name: Name, day: date, *, short_names: bool) -> list[Path]:
    """A day's global file, and then any copy of it."""
    return [each.path(out, day) for each in [name] + [SHORT_MAPS] * short_names]


def read_maps(path: Path) -> MapSeries:
    return read_ionex(path.read_bytes()).maps


def is_simulated(path: Path) -> bool:
    with path.open("rb") as file:
        return SIMULATED_COMMENT.encode() in file.read(_HEADER_BYTES)


class MapWriter(Writer):
    """The global maps and each region's. A replay's last solution is carried to the next mark."""

    def __init__(self, output: Output) -> None:
        self._output = output
        paths = partial(map_paths, output.out, MAPS, short_names=output.settings.short_names)
        self._world = DailyMaps(paths, IONEX_GRID)
        self._regional: dict[str, DailyMaps] = {}

    def add(self, solution: Solution) -> None:
        if mark_due_ms(solution, self._output.interval_ms):
            self._add(solution, last=False)

    def finish(self, solution: Solution) -> None:
        if not mark_due_ms(solution, self._output.interval_ms):
            self._add(solution, last=True)

    def flush(self) -> None:
        do_all(each.flush for each in (self._world, *self._regional.values()))

    def _add(self, solution: Solution, *, last: bool) -> None:
        mark_ms = next_mark_ms(solution.time_ms)
        stations = sum(station.rays_used > 0 for station in solution.stations)
        header = Header(Biases.empty(), header_comments(solution), stations, self._output.elevation_mask_deg)
        self._world.add(mark_ms, solution.map, replace(header, biases=solution.estimate.biases), last=last)
        for name, regional in solution.regional.items():
            files = self._regional.get(name)
            if files is None or files.grid != regional.grid:  # a reload may have moved its bounds
                self.flush()
                files = self._regional[name] = DailyMaps(partial(self._paths, name), regional.grid)
            files.add(mark_ms, regional, header, last=last)

    def _paths(self, region: str, day: date) -> list[Path]:
        return [REGIONAL_MAPS.path(self._output.out, day, region)]


@dataclass(frozen=True, slots=True)
class Header:
    biases: Biases
    comments: Sequence[str]
    stations: int
    elevation_mask_deg: float


class DailyMaps:
    """`paths` gives a day's file, and then any copies of it."""

    def __init__(self, paths: Callable[[date], list[Path]], grid: Grid) -> None:
        self._paths, self.grid = paths, grid
        self._day: date | None = None
        self._maps: dict[int, tuple[Floats, Floats]] = {}
        self._unwritten: Header | None = None

    def add(self, mark_ms: int, ionosphere: IonosphereMap, header: Header, *, last: bool = False) -> None:
        """The 24:00 map goes in both days' files. If it is the `last` map, only in the day that it ends."""
        vtec_tecu = ionosphere.vtec_at(mark_ms, *self.grid.nodes_rad)
        day, earlier_day = to_utc(mark_ms).date(), to_utc(mark_ms - 2000).date()
        ends_a_day = earlier_day != day and (self._day == earlier_day or self._paths(earlier_day)[0].exists())
        for each in [earlier_day] * ends_a_day + [day] * (not (last and ends_a_day)):
            self._open(each)
            self._maps = {time_ms: maps for time_ms, maps in self._maps.items() if time_ms < mark_ms}
            self._maps[mark_ms], self._unwritten = (vtec_tecu, ionosphere.sigma_tecu), header

    def flush(self) -> None:
        header = self._unwritten
        if header is None or self._day is None:
            return
        vtec_tecu, sigma_tecu = (np.array(maps) for maps in zip(*self._maps.values(), strict=True))
        series = MapSeries(self.grid, np.array(list(self._maps)), vtec_tecu, sigma_tecu)
        text = write_ionex(
            series,
            header.biases,
            comments=header.comments,
            stations=header.stations,
            elevation_mask_deg=header.elevation_mask_deg,
        )
        for path in self._paths(self._day):
            replace_file(path, text.encode())
        self._unwritten = None

    def _open(self, day: date) -> None:
        if day != self._day:
            self.flush()
            self._day, self._maps = day, self._read(self._paths(day)[0])

    def _read(self, path: Path) -> dict[int, tuple[Floats, Floats]]:
        """What an earlier process wrote of this day. A file that cannot be continued is set aside."""
        if not path.exists():
            return {}
        try:
            series = read_maps(path)
            if series.grid != self.grid or series.sigma_tecu is None:
                raise InputError("its grid is another, or it has no RMS maps")
        except InputError as error:
            aside = set_aside(path, path.with_name(path.name + ".old"))
            log.warning("cannot continue %s (%s): it is now %s", path, error, aside.name)
            return {}
        maps = zip(series.vtec_tecu, series.sigma_tecu, strict=True)
        return dict(zip(series.time_ms.tolist(), maps, strict=True))
