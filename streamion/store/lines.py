"""Files whose lines are in order of time: CSV that starts with it, or JSON with a `time`."""

import json
import mmap
import os
import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from datetime import date
from itertools import groupby, pairwise
from operator import itemgetter
from pathlib import Path
from typing import Any, BinaryIO

from streamion.gnss.time import SECOND_MS, iso_utc, to_utc
from streamion.store.disk import replacing
from streamion.store.names import Name
from streamion.store.writer import Output, Writer

MAX_SAMPLES = 480

_TIME = re.compile(rb'(?:^|"time":")(\d{4}-\d\d-\d\dT\d\d:\d\d:\d\dZ)')
_STEPS_S = (1, 2, 5, 10, 30, 60, 120, 180, 300, 600)
_SCAN_BYTES = 512


class LineFiles:
    """Files to which lines are appended. An append that fails leaves none of its lines.

    The first append to a file drops a torn last line. Unless the run is `live`, it also drops the lines from
    that time on, which an earlier process wrote after its last checkpoint.
    """

    def __init__(self, header: str = "", *, live: bool = False) -> None:
        self._header, self._live = header.encode(), live
        self._whole: set[Path] = set()

    def append(self, path: Path, first_ms: int, lines: bytes) -> None:
        if path not in self._whole:
            path.parent.mkdir(parents=True, exist_ok=True)
            cut_from(path, None if self._live else first_ms)
        self._whole.discard(path)
        with path.open("ab", buffering=0) as file:
            size = file.tell()
            rest = memoryview(lines if size else self._header + lines)
            try:
                while rest:
                    rest = rest[file.write(rest) :]
            except OSError:
                file.truncate(size)
                raise
        self._whole.add(path)

    def forget(self) -> None:
        self._whole.clear()


class LineLog(Writer):
    """Lines in one file, or in one a day if `name` has a date. The first flush makes it, even if empty."""

    def __init__(self, output: Output, name: Name, max_unwritten_epochs: int, header: str = "") -> None:
        self._out, self._name, self._max_unwritten = output.out, name, max_unwritten_epochs
        self._files = LineFiles(header, live=output.live)
        self._waiting: list[tuple[Path, int, bytes]] = []
        self._opened = False

    def add_lines(self, time_ms: int, lines: bytes, day: date | None = None) -> None:
        """Queue lines for the file of `day`, by default the UTC day of `time_ms`."""
        if lines or not self._opened:
            self._waiting.append((self._name.path(self._out, day or to_utc(time_ms)), time_ms, lines))
            self._opened = True

    def flush(self) -> None:
        """Write the queued lines. After a failure the newest epochs' stay for the next flush."""
        try:
            for path, group in groupby(list(self._waiting), itemgetter(0)):
                _, times_ms, lines = zip(*group, strict=True)
                self._files.append(path, times_ms[0], b"".join(lines))
                del self._waiting[: len(lines)]
        finally:
            del self._waiting[: -self._max_unwritten]


def json_lines(payloads: Iterable[dict[str, Any]]) -> bytes:
    return "".join(json.dumps(payload, separators=(",", ":")) + "\n" for payload in payloads).encode()


def cut_from(path: Path, time_ms: int | None = None) -> None:
    """Drop a torn last line, and the lines from `time_ms` on."""
    if not path.exists() or not path.stat().st_size:
        return
    limit = b"~" if time_ms is None else iso_utc(time_ms).encode()
    with path.open("r+b") as file:
        with mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as text:
            end = text.rfind(b"\n") + 1
            while end and _time(text[(start := text.rfind(b"\n", 0, end - 1) + 1) : end]) >= limit:
                end = start
        file.truncate(end)


def cut_days(path: Path, days: Collection[str]) -> None:
    """Drop the lines of those UTC days, which are like `2020-01-01`."""
    if days and path.exists():
        unwanted = {day.encode() for day in days}
        with path.open("rb") as old, replacing(path) as new:
            new.writelines(line for line in old if _time(line)[:10] not in unwanted)


def whole_lines(path: Path) -> bytes:
    """The file without a last line that is still being written."""
    data = path.read_bytes()
    return data[: data.rfind(b"\n") + 1]


def read_json_lines(path: Path) -> list[dict[str, Any]]:
    """The file's objects that have a `time`. A damaged line is left out."""
    payloads = []
    for line in whole_lines(path).splitlines():
        with suppress(ValueError, RecursionError):
            payloads.append(json.loads(line))
    return [each for each in payloads if isinstance(each, dict) and isinstance(each.get("time"), str)]


def sample_edges_ms(start_ms: int, end_ms: int) -> list[int]:
    """Edges that cut the span into about MAX_SAMPLES steps at most. The inner ones are round times."""
    step_ms = SECOND_MS * next(s for s in _STEPS_S if s * SECOND_MS * MAX_SAMPLES >= end_ms - start_ms)
    return [
        start_ms,
        *range(start_ms // step_ms * step_ms + step_ms, end_ms + 1, step_ms),
        end_ms + SECOND_MS,
    ]


def first_epochs(path: Path, edges_ms: Sequence[int]) -> Iterator[dict[str, str]]:
    """The CSV rows of the first epoch between each two edges. The work does not grow with the file."""
    with suppress(FileNotFoundError), path.open("rb") as file:
        names = _cells(file.readline())
        size, offset, time = os.fstat(file.fileno()).st_size, 0, b""
        for start, stop in pairwise(iso_utc(edge_ms).encode() for edge_ms in edges_ms):
            if time < start:
                offset = _find(file, start, offset, size)
                time = _time(file.readline())
                if not time:
                    return
            if time < stop:
                file.seek(offset)
                while (line := file.readline()).startswith(time) and line.endswith(b"\n"):
                    if len(cells := _cells(line)) == len(names):
                        yield dict(zip(names, cells, strict=True))


def between(path: Path, start_ms: int, end_ms: int, max_bytes: int) -> list[bytes]:
    """The whole lines from `start_ms` to `end_ms`, or the newest of them that fit `max_bytes`."""
    with suppress(FileNotFoundError), path.open("rb") as file:
        size = os.fstat(file.fileno()).st_size
        first = _find(file, iso_utc(start_ms).encode(), 0, size)
        last = _find(file, iso_utc(end_ms + SECOND_MS).encode(), first, size)
        start = file.seek(max(first, last - max_bytes))
        return file.read(last - start).split(b"\n")[start > first : -1]
    return []


def _find(file: BinaryIO, time: bytes, low: int, high: int) -> int:
    """Go to the first line at or after `time`. `low` is the start of a line that is no later than it."""
    while high - low > _SCAN_BYTES:
        middle = file.seek((low + high) // 2)
        start = middle + len(file.readline())
        if b"" < _time(file.readline()) < time:
            low = start
        else:
            high = middle
    file.seek(low)
    while (line := file.readline()) and _time(line) < time:
        low += len(line)
    return file.seek(low)


def _cells(line: bytes) -> list[str]:
    return line.decode(errors="replace").rstrip().split(",")


def _time(line: bytes) -> bytes:
    found = _TIME.search(line)
    return found[1] if found else b""
