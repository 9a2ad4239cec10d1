"""Reading a few moments from large files whose lines are in order of time, while they are being written."""

import os
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import pairwise
from pathlib import Path
from typing import BinaryIO

from streamion.gnss.time import SECOND_MS, iso_utc

MAX_SAMPLES = 480

_TIME = re.compile(rb'(?:^|"time":")(\d{4}-\d\d-\d\dT\d\d:\d\d:\d\dZ)')
_STEPS_S = (1, 2, 5, 10, 30, 60, 120, 180, 300, 600)
_SCAN_BYTES = 512


def sample_edges_ms(start_ms: int, end_ms: int) -> list[int]:
    """The edges of up to MAX_SAMPLES steps and a part of one. The inner ones stay as the span moves on."""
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
