"""Keeps a live run's folder to its newest days."""

import re
import shutil
from collections.abc import Iterable
from contextlib import suppress
from datetime import date, datetime
from pathlib import Path

_STATION, _ISO = r"[A-Z0-9_-]+", r"(\d{4}-\d\d-\d\d)"
_PRODUCT = r"STR0OPSRTS_(\d{7})0000_01D_"
_NAMES = [
    ("maps", _PRODUCT + r"\d\dM_GIM\.INX", "%Y%j"),
    ("maps", r"strg(\d{3}0\.\d\d)i", "%j0.%y"),
    ("regional", rf"[\w-]+_{_PRODUCT}\d\dM_GIM\.INX", "%Y%j"),
    ("biases", _PRODUCT + r"01D_DCB\.BIA", "%Y%j"),
    ("layers", _ISO, "%Y-%m-%d"),
    ("stec", rf"{_STATION}_{_ISO}\.csv", "%Y-%m-%d"),
    ("recordings", rf"{_STATION}\.{_ISO}T\d\d\.rtcm3", "%Y-%m-%d"),
]


def dated_files(folder: Path) -> dict[Path, date]:
    """The files under a run's folder that lie where we put them, named exactly as we name them."""
    dated = {}
    for inside, pattern, form in _NAMES:
        for path in (folder / inside).glob("*"):
            if found := re.fullmatch(pattern, path.name):
                with suppress(ValueError):
                    dated[path] = datetime.strptime(found[1], form).date()
    return dated


def remove_days(paths: Iterable[Path]) -> None:
    for path in paths:
        shutil.rmtree(path) if path.is_dir() else path.unlink()


def remove_old_days(folder: Path, keep_days: int) -> date | None:
    """Days are counted as present, not by age, so a long stop costs nothing. Returns the oldest left."""
    dated = dated_files(folder)
    days = sorted(set(dated.values()))
    if len(days) <= keep_days:
        return None
    remove_days(path for path, day in dated.items() if day < days[-keep_days])
    return days[-keep_days]
