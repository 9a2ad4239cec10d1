"""IONEX files, one a UT day, with a map every 15 minutes."""

import logging
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import date, timedelta
from functools import partial
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

import numpy as np

from streamion.base.arrays import Floats
from streamion.base.errors import InputError
from streamion.estimator.solution import Solution
from streamion.formats.ionex import read_ionex
from streamion.formats.ionex_writer import write_ionex
from streamion.gnss.biases import Biases
from streamion.gnss.maps import IONEX_GRID, Grid, IonosphereMap, MapSeries
from streamion.gnss.time import from_utc, iso_utc, to_utc
from streamion.store.disk import do_all, replace_file, set_aside
from streamion.store.writer import SIMULATED_COMMENT, Output, Writer

log = logging.getLogger(__name__)

MARK_MINUTES = 15
_HEADER_BYTES = 4096
_STATE_COMMENT = re.compile(r"^([a-z]+) (\S+Z) to (\S+Z) +COMMENT", re.MULTILINE)


def next_mark_ms(time_ms: int, minutes: int = MARK_MINUTES) -> int:
    """The first multiple of `minutes` of UT at or after `time_ms`."""
    moment = to_utc(time_ms)
    mark = moment.replace(minute=moment.minute // minutes * minutes, second=0, microsecond=0)
    return from_utc(mark if mark == moment else mark + timedelta(minutes=minutes))


def mark_due_ms(solution: Solution, interval_ms: int) -> int | None:
    """The next quarter of an hour, if this is the last epoch before it."""
    mark_ms = next_mark_ms(solution.time_ms)
    return mark_ms if mark_ms < solution.time_ms + interval_ms else None


def read_maps(path: Path) -> MapSeries:
    return read_ionex(path.read_bytes()).maps


def is_simulated(path: Path) -> bool:
    with path.open("rb") as file:
        return SIMULATED_COMMENT.encode() in file.read(_HEADER_BYTES)


class MapWriter(Writer):
    """The writer of global and regional maps. A replay's last solution is carried to the next mark."""

    def __init__(self, output: Output) -> None:
        super().__init__(output)
        paths = partial(output.paths, output.names.maps, output.names.short_maps)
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
        output, state = self._output, solution.quality
        comments = output.header_comments(solution)
        header = IonexHeader(Biases.empty(), comments, stations, output.elevation_mask_deg, output.agency)
        with_biases = replace(header, biases=solution.estimate.biases)
        self._world.add(mark_ms, solution.map, state, with_biases, last=last)
        for name, regional in solution.regional.items():
            files = self._regional.get(name)
            if files is None or files.grid != regional.grid:  # a reload may have moved its bounds
                self.flush()
                files = self._regional[name] = DailyMaps(partial(self._paths, name), regional.grid)
            files.add(mark_ms, regional, state, header, last=last)

    def _paths(self, region: str, day: date) -> list[Path]:
        return [self._output.names.regional_maps.path(self._output.out, day, region, self._output.agency)]


@dataclass(frozen=True, slots=True)
class IonexHeader:
    """What an IONEX header says besides the grid and the times."""

    biases: Biases
    comments: Sequence[str]
    stations: int
    elevation_mask_deg: float
    agency: str


class _Map(NamedTuple):
    vtec_tecu: Floats
    sigma_tecu: Floats
    state: str | None


class DailyMaps:
    """The IONEX files of one grid. `paths` gives a day's file, and then any copies of it."""

    def __init__(self, paths: Callable[[date], list[Path]], grid: Grid) -> None:
        self._paths, self.grid = paths, grid
        self._day: date | None = None
        self._maps: dict[int, _Map] = {}
        self._unwritten: IonexHeader | None = None

    def add(
        self, mark_ms: int, ionosphere: IonosphereMap, state: str, header: IonexHeader, *, last: bool = False
    ) -> None:
        """Store a map. That of 24:00 goes in both days' files, unless it is the `last`."""
        vtec_tecu = ionosphere.vtec_at(mark_ms, *self.grid.nodes_rad)
        day, earlier_day = to_utc(mark_ms).date(), to_utc(mark_ms - 2000).date()
        ends_a_day = earlier_day != day and (self._day == earlier_day or self._paths(earlier_day)[0].exists())
        for each in [earlier_day] * ends_a_day + [day] * (not (last and ends_a_day)):
            self._open(each)
            self._maps = {time_ms: maps for time_ms, maps in self._maps.items() if time_ms < mark_ms}
            self._maps[mark_ms], self._unwritten = _Map(vtec_tecu, ionosphere.sigma_tecu, state), header

    def flush(self) -> None:
        header = self._unwritten
        if header is None or self._day is None:
            return
        vtec_tecu, sigma_tecu, _ = (np.array(maps) for maps in zip(*self._maps.values(), strict=True))
        series = MapSeries(self.grid, np.array(list(self._maps)), vtec_tecu, sigma_tecu)
        text = write_ionex(
            series,
            header.biases,
            comments=[*header.comments, *_state_comments(self._maps)],
            agency=header.agency,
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

    def _read(self, path: Path) -> dict[int, _Map]:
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
        times_ms = series.time_ms.tolist()
        maps = map(_Map, series.vtec_tecu, series.sigma_tecu, read_states(path, times_ms))
        return dict(zip(times_ms, maps, strict=True))


def _state_comments(maps: dict[int, _Map]) -> Iterator[str]:
    """A line for each run of maps in one state, such as `good 2020-01-01T01:15:00Z to ...`."""
    for state, run in groupby(maps, lambda time_ms: maps[time_ms].state):
        times_ms = list(run)
        if state:
            yield f"{state} {iso_utc(times_ms[0])} to {iso_utc(times_ms[-1])}"


def read_states(path: Path, times_ms: Iterable[int]) -> list[str | None]:
    """The state of the file's map at each of those times, by its header's comments."""
    header = path.read_bytes().partition(b"END OF HEADER")[0].decode("latin-1")
    runs = _STATE_COMMENT.findall(header)
    return [
        next((state for state, first, last in runs if first <= time <= last), None)
        for time in map(iso_utc, times_ms)
    ]
