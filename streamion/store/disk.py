"""Writing so that a kill at any moment leaves files that the next start can continue."""

import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from itertools import chain, count
from pathlib import Path
from typing import BinaryIO


@contextmanager
def replacing(path: Path, *, durable: bool = False) -> Iterator[BinaryIO]:
    """A file to write that takes the path's place when it is whole. `durable` survives a power cut."""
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


def set_aside(path: Path, to: Path) -> Path:
    """Rename the file. If `to` is taken, the new name ends in 2, 3 and so on."""
    names = chain([to], (to.with_name(f"{to.name}{number}") for number in count(2)))
    return path.replace(next(name for name in names if not name.exists()))


def do_all(jobs: Iterable[Callable[[], None]]) -> None:
    """Run every job, even after one fails, and then raise the first OSError."""
    failure: OSError | None = None
    for job in jobs:
        try:
            job()
        except OSError as error:
            failure = failure or error
    if failure:
        raise failure
