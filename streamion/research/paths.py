"""The ways in which a caller may name files."""

import glob
from collections.abc import Iterable
from os import PathLike
from pathlib import Path
from typing import TypeAlias

from streamion.archive.inputs import find_files
from streamion.base.errors import InputError

Paths: TypeAlias = str | PathLike[str] | Iterable[str | PathLike[str]]


def named_files(paths: Paths, argument: str) -> list[Path]:
    """The files that paths, folders and patterns stand for, each once."""
    found: list[Path] = []
    for each in [paths] if isinstance(paths, str | PathLike) else paths:
        path = Path(each).expanduser()
        matches = [] if path.exists() else sorted(glob.glob(str(path), recursive=True))  # noqa: PTH207
        found += map(Path, matches or [str(path)])
    if not (files := find_files(found)):
        raise InputError(f"`{argument}` names no file" + "".join(f": {path} is empty" for path in found[:1]))
    return files
