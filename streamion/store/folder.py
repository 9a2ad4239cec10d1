"""The one reader of a run's folder, for the page, `streamion.open` and reports."""

import logging
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import Any, Self, TypeVar

import numpy as np

from streamion.base.errors import InputError
from streamion.gnss.biases import Biases
from streamion.gnss.published import PublishedModel, RegionLayer
from streamion.gnss.time import DAY_MS, MINUTE_MS, SECOND_MS, from_utc, gps_calendar, iso_utc, to_utc
from streamion.payloads import Payload
from streamion.scores.dstec import MARK_MS
from streamion.store import names
from streamion.store.alerts import read_last_steps
from streamion.store.biases import read_biases
from streamion.store.coefficients import message_at
from streamion.store.layers import Layers, read_ionex_layers, read_layers
from streamion.store.lines import first_epochs, read_json_lines
from streamion.store.maps import MARK_MINUTES, is_simulated, read_maps
from streamion.store.names import StoredFile
from streamion.store.region_layers import WithRegions, read_region_layers
from streamion.store.slant_tec import StationRays, read_station_rays
from streamion.store.state import has_checkpoint
from streamion.store.summary import read_summary

log = logging.getLogger(__name__)

T = TypeVar("T")

_LISTED = (
    *(names.FINAL.maps, names.REAL_TIME.maps, names.FINAL.regional_maps, names.REAL_TIME.regional_maps),
    *(names.FINAL.biases, names.REAL_TIME.biases, names.FINAL.coefficients, names.REAL_TIME.coefficients),
    names.FORECASTS,
)
_MAX_NAME_LENGTH = 128


class RunFolder:
    """A run's folder. It takes no lock, so a run may be writing. `warn` hears of damaged files."""

    def __init__(self, path: Path, warn: Callable[[str], None] | None = None) -> None:
        self.path = path
        self._warn = warn or lru_cache(1024)(log.warning)  # the log hears of each once

    @classmethod
    def checked(cls, path: Path, warn: Callable[[str], None] | None = None) -> Self:
        """The folder at that path. Raises InputError unless a run has written to it."""
        folder = cls(path, warn)
        if not path.is_dir():
            what = "it is a file, not a run's folder" if path.exists() else "no such folder"
            raise InputError(f"{path}: {what}. Give the --out folder of a streamion command")
        if not (folder.summary() or folder.map_files() or folder.marks() or has_checkpoint(path)):
            runs = [inner for inner in sorted(path.glob("*/")) if names.LOCK.paths(inner)]
            hint = "".join(f"; is it {inner}?" for inner in runs[:1])
            raise InputError(f"{path} holds no run: give the --out folder of a streamion command{hint}")
        return folder

    def read_each(self, paths: Iterable[Path], read: Callable[[Path], T]) -> Iterator[T]:
        """The result of `read` for each undamaged file. One that retention has just removed is no fault."""
        for path in paths:
            try:
                yield read(path)
            except (OSError, ValueError) as error:
                if path.exists():
                    self._warn(f"{path} is left out: {error}")

    def summary(self) -> Payload:
        """The run's summary. It is empty until the run has written it."""
        try:
            summary = read_summary(self.path) or {}
        except (OSError, ValueError) as error:
            raise InputError(f"cannot read {names.SUMMARY.path(self.path)}: {error}") from None
        return summary if {"version", "command", "first_time", "last_time"} <= summary.keys() else {}

    def simulated(self) -> bool:
        if summary := self.summary():
            return bool(summary["simulated"])
        return any(map(is_simulated, self.map_files()[-1:]))

    def real_time(self) -> bool:
        """Whether the results use no later data, as those of `replay --final` and `solve` do."""
        unfinished = names.FINAL_SPOOL.paths(self.path) or self.edition() == names.FINAL
        return bool(self.summary().get("real_time", not unfinished))

    def marks(self) -> dict[int, Path]:
        """The files of layers by time, in order."""
        days = self.read_each(names.LAYER_DAYS.paths(self.path), _marks_of_day)
        return {time_ms: path for day in days for time_ms, path in day.items()}

    def layers(self, start_ms: float = 0, end_ms: float = np.inf) -> list[Layers]:
        paths = (path for time_ms, path in self.marks().items() if start_ms <= time_ms <= end_ms)
        return list(self.read_each(paths, _layers))

    def layers_of(self, times_ms: Iterable[int]) -> Iterator[Layers]:
        """The layers at those times, read one at a time."""
        return self.read_each((names.LAYERS.path(self.path, to_utc(each)) for each in times_ms), _layers)

    def layers_at(self, time_ms: int) -> Layers | None:
        """The newest layers at or before that time, unless the run had stopped by then."""
        marks = self.marks()
        step_ms = MARK_MINUTES * MINUTE_MS
        with suppress(InputError):  # published maps may be further apart
            step_ms = max(step_ms, self.summary().get("map_interval_s", 0) * SECOND_MS)
        recent_ms = [mark_ms for mark_ms in marks if 0 <= time_ms - mark_ms <= step_ms]
        return next(self.read_each(map(marks.__getitem__, recent_ms[-1:]), _layers), None)

    def coefficients_at(self, time_ms: int) -> Payload | None:
        """The stored `coefficients` message that held at that time."""
        return message_at(self.path, time_ms)

    def model_at(self, mark_ms: int, *, final: bool = False) -> WithRegions | None:
        """The model of slant TEC that is stored for that 5-minute mark of GPS time."""
        edition = names.FINAL if final else names.REAL_TIME
        message = message_at(self.path, mark_ms, edition)
        if message is None or (model := PublishedModel.read(message)).time_ms <= mark_ms - MARK_MS:
            return None
        return WithRegions(model, self.region_layers_at(mark_ms, edition))

    def region_layers_at(
        self, mark_ms: int, edition: names.Edition = names.REAL_TIME
    ) -> dict[str, RegionLayer]:
        path = edition.region_layers.path(self.path, gps_calendar(mark_ms))
        return next(self.read_each([path], read_region_layers), {})

    def edition(self, *, final: bool = False) -> names.Edition:
        """The names of the edition asked for. A folder of `solve` has only the final one."""
        has_final = bool(names.FINAL.maps.paths(self.path))
        if final and not has_final:
            raise InputError(f"{self.path} holds no final products: `streamion replay --final` makes them")
        only_final = has_final and not names.REAL_TIME.maps.paths(self.path)
        return names.FINAL if final or only_final else names.REAL_TIME

    def map_files(self, region: str | None = None, *, final: bool = False) -> list[Path]:
        """The IONEX files of the world or of a region, in order of time."""
        edition = self.edition(final=final)
        if region is None:
            return edition.maps.paths(self.path)
        return [file.path for file in edition.regional_maps.find(self.path) if file.owner == region]

    def ionex_layers(self, region: str | None = None, *, final: bool = False) -> Iterator[Layers]:
        """VTEC, sigma and state of each map in those files. The map at midnight comes twice."""
        for day in self.read_each(self.map_files(region, final=final), read_ionex_layers):
            yield from day

    def regions(self) -> list[str]:
        return list(dict.fromkeys(file.owner for file in names.REAL_TIME.regional_maps.find(self.path)))

    def regional_layers(self, region: str, world: Layers) -> Layers | None:
        """A region's map at the time of `world`. That of 24:00 may be only in the day that it ends."""
        time_ms = world.time_ms
        days = (to_utc(time_ms - 2 * SECOND_MS), to_utc(time_ms))
        name = names.REAL_TIME.regional_maps
        paths = [path for day in days for path in name.paths_at(self.path, day, region)]
        for series in self.read_each(paths, _maps):
            if series.sigma_tecu is not None:
                for row in np.flatnonzero(series.time_ms == time_ms):
                    values = {"vtec_tecu": series.vtec_tecu[row], "sigma_tecu": series.sigma_tecu[row]}
                    return Layers(time_ms, values, world.state, series.grid, world)
        return None

    def bias_files(self, *, final: bool = False) -> list[StoredFile]:
        """A file for each day: the newer one, if the agency was changed on that day."""
        files = sorted(
            self.edition(final=final).biases.find(self.path), key=lambda file: file.path.stat().st_mtime
        )
        return sorted({file.time: file for file in files}.values())

    def last_biases(self) -> Biases:
        newest = [file.path for file in self.bias_files()[-1:]]
        return next(self.read_each(newest, read_biases), Biases.empty())

    def slant_tec_files(self, station: str, start_ms: int, end_ms: int) -> list[Path]:
        """A station's files of the GPS days from `start_ms` up to, but not including, `end_ms`."""
        days = range(start_ms // DAY_MS, (end_ms - 1) // DAY_MS + 1)
        paths = (names.SLANT_TEC.path(Path(), gps_calendar(day * DAY_MS), station) for day in days)
        return [found for path in paths if (found := self.download(path.as_posix()))]

    def slant_tec_stations(self) -> list[str]:
        return sorted({file.owner for file in names.SLANT_TEC.find(self.path)})

    def station_rays(self, station: str, start_ms: int, end_ms: int) -> StationRays:
        paths = self.slant_tec_files(station, start_ms, end_ms + 1)
        return StationRays.concat(
            list(self.read_each(paths, lambda path: read_station_rays(path, start_ms, end_ms)))
        )

    def slant_tec_samples(self, station: str, edges_ms: Sequence[int]) -> Iterator[dict[str, str]]:
        """The rows of the first epoch between each two edges."""
        for path in self.slant_tec_files(station, edges_ms[0], edges_ms[-1]):
            yield from first_epochs(path, edges_ms)

    def spp_samples(self, edges_ms: Sequence[int]) -> Iterator[dict[str, str]]:
        """The rows of the first epoch between each two edges."""
        return first_epochs(names.SPP.path(self.path), edges_ms)

    def last_alert_steps(self, start_ms: int, end_ms: int) -> dict[str, Payload]:
        return read_last_steps(self.path, start_ms, end_ms)

    def samples(self, start_ms: int = 0, end_ms: int | None = None) -> list[Payload]:
        """The lines of the small series in that span, oldest first."""
        start, end = iso_utc(start_ms), "~" if end_ms is None else iso_utc(end_ms)
        paths = (file.path for file in names.SERIES.find(self.path) if start[:10] <= f"{file.time:%F}" <= end)
        return [
            each for day in self.read_each(paths, _samples) for each in day if start <= each["time"] <= end
        ]

    def alert_steps(self) -> list[Payload]:
        """Every start, update and clearing of an alert, oldest first."""
        return next(self.read_each(names.ALERTS.paths(self.path), read_json_lines), [])

    def listed_files(self) -> list[StoredFile]:
        """The products that may be downloaded, but for slant TEC."""
        files = (file for name in _LISTED for file in name.find(self.path))
        return [file for file in files if self.download(self.name_of(file.path))]

    def name_of(self, path: Path) -> str:
        return path.relative_to(self.path).as_posix()

    def download(self, name: str) -> Path | None:
        """The product with that name. Never the state, a recording or a file that a link points to."""
        ours = any(each.parse(self.path, name) for each in (*_LISTED, names.SLANT_TEC))
        path = self.path / name
        return (
            path
            if ours and len(name) <= _MAX_NAME_LENGTH and path.is_file() and not path.is_symlink()
            else None
        )


def _cached(read: Callable[[Path], T], size: int) -> Callable[[Path], T]:
    """A version of `read` that remembers its results for `size` files, until they change."""

    @lru_cache(size)
    def read_version(path: Path, *_: Any) -> T:
        return read(path)

    return lambda path: read_version(path, (status := path.stat()).st_mtime_ns, status.st_size)


def _list_marks(day: Path) -> dict[int, Path]:
    out = day.parents[1]
    files = (names.LAYERS.parse(out, path.relative_to(out).as_posix()) for path in sorted(day.iterdir()))
    return {from_utc(file.time): file.path for file in files if file}


_marks_of_day, _layers, _maps = _cached(_list_marks, 512), _cached(read_layers, 128), _cached(read_maps, 4)
_samples = _cached(read_json_lines, 4)
