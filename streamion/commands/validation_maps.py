"""The maps that `validate` scores, and the references that it scores them against."""

from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache
from pathlib import Path

from streamion.archive.inputs import find_files
from streamion.base.errors import InputError, naming
from streamion.formats.files import FileKind, detect, read_file
from streamion.formats.ionex import Ionex, read_ionex
from streamion.gnss.maps import MapSeries
from streamion.gnss.time import DAY_MS, from_utc
from streamion.store.folder import RunFolder


def read_map_file(path: Path) -> Ionex:
    with naming(path):
        data = read_file(path)
        if (kind := detect(data)) != FileKind.IONEX:
            raise InputError(f"not an IONEX file{'' if kind == FileKind.UNKNOWN else f', but {kind}'}")
        return read_ionex(data)


def read_references(folder: Path, unreadable: list[str]) -> Iterator[tuple[Path, Ionex]]:
    """The IONEX files in a folder, one at a time. Other kinds of file are passed over."""
    for path in find_files([folder]):
        try:
            with naming(path):
                data = read_file(path)
                ionex = read_ionex(data) if detect(data) == FileKind.IONEX else None
        except InputError as error:
            unreadable.append(str(error))
        else:
            if ionex:
                yield path, ionex


class ScoredMaps:
    """An IONEX file, or the daily files of a run's folder, of which only those that are needed are read."""

    def __init__(self, path: Path, *, final: bool) -> None:
        if final and not path.is_dir():
            raise InputError("--final chooses among the maps of a run: give its --out folder")
        self._read = lru_cache(4)(read_map_file)
        self._days_ms = {path: 0}
        if path.is_dir():
            files = RunFolder(path).edition(final=final).maps.find(path)
            self._days_ms = {file.path: from_utc(file.time) for file in files}
        if not (paths := list(self._days_ms)):
            raise InputError(
                f"{path} holds no maps of a run: give an IONEX file, or the --out folder of a run"
            )
        self.first_ms = int(self._read(paths[0]).maps.time_ms[0])
        self.last_ms = int(self._read(paths[-1]).maps.time_ms[-1])

    def between(self, start_ms: int, end_ms: int) -> Ionex:
        """The days that reach into the span, or else the last, with the biases of the span's middle."""
        days_ms = self._days_ms
        paths = [path for path in days_ms if start_ms - DAY_MS < days_ms[path] <= end_ms] or [*days_ms][-1:]
        days = [self._read(path) for path in paths]
        middle = next((day for day in days if day.maps.time_ms[-1] >= (start_ms + end_ms) / 2), days[-1])
        return replace(middle, maps=MapSeries.joined([day.maps for day in days]))
