"""Writing so that a kill at any moment leaves files that the next start can continue."""

import mmap
import os
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from streamion.gnss.time import iso_utc

_TIME = re.compile(rb"^\d{4}-[\d-]{5}T[\d:]{8}Z|(?<=\"time\":\")[^\"]+")


@contextmanager
def replacing(path: Path, *, durable: bool = False) -> Iterator[BinaryIO]:
    """Readers see the old file or the new, never a part. `durable` outlasts a power cut too."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name}.part")
    try:
        with draft.open("wb") as file:
            yield file
            if durable:
                file.flush()
                os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def replace_file(path: Path, content: bytes) -> None:
    with replacing(path) as file:
        file.write(content)


def do_all(*jobs: Callable[[], None]) -> None:
    """A file that cannot be written costs no other: the first OSError is raised at the end."""
    failure: OSError | None = None
    for job in jobs:
        try:
            job()
        except OSError as error:
            failure = failure or error
    if failure:
        raise failure


class LineFiles:
    """Appends to files whose lines are in order of time: CSV that starts with it, or JSON with a `time`.

    The first append to a file drops a torn last line and any lines from that time on, which an
    earlier process wrote after its last checkpoint.
    """

    def __init__(self, header: str = "") -> None:
        self._header = header.encode()
        self._whole: set[Path] = set()

    def append(self, path: Path, first_ms: int, lines: bytes) -> None:
        if path not in self._whole:
            path.parent.mkdir(parents=True, exist_ok=True)
            cut_from(path, first_ms)
        self._whole.discard(path)
        with path.open("ab") as file:
            file.write(lines if file.tell() else self._header + lines)
        self._whole.add(path)

    def forget(self) -> None:
        self._whole.clear()


def cut_from(path: Path, time_ms: int | None = None) -> None:
    """Drop a torn last line, and the lines from `time_ms` on."""
    if not path.exists() or not path.stat().st_size:
        return
    limit = b"~" if time_ms is None else iso_utc(time_ms).encode()
    with path.open("r+b") as file:
        with mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as text:
            end = text.rfind(b"\n") + 1
            while end and _line_time(text[(start := text.rfind(b"\n", 0, end - 1) + 1) : end]) >= limit:
                end = start
        file.truncate(end)


def cut_before(path: Path, time_ms: int) -> None:
    """Drop the lines before `time_ms`, but not a header."""
    if not path.exists():
        return
    limit = iso_utc(time_ms).encode()
    with path.open("rb") as old:
        if not any(b"" < _line_time(old.readline()) < limit for _ in range(2)):
            return
        old.seek(0)
        with replacing(path) as new:
            new.writelines(line for line in old if not b"" < _line_time(line) < limit)


def _line_time(line: bytes) -> bytes:
    found = _TIME.search(line)
    return found[0] if found else b""
