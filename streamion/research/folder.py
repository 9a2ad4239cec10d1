"""Reading a folder to which a run may be writing."""

import warnings
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import TypeVar

T = TypeVar("T")


def read_each(paths: Iterable[Path], read: Callable[[Path], T]) -> Iterator[T]:
    """A damaged file is named and left out. One that retention has just removed is no fault."""
    for path in paths:
        try:
            yield read(path)
        except (OSError, ValueError) as error:
            if path.exists():
                warnings.warn(f"{path} is left out: {error}", stacklevel=2)


def whole_lines(path: Path) -> bytes:
    """Without a last line that is still being written."""
    data = path.read_bytes()
    return data[: data.rfind(b"\n") + 1]
