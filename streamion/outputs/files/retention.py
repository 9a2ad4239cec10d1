"""Keeps a live run's folder to its newest days."""

import re
import shutil
from collections.abc import Iterable
from datetime import date, datetime
from pathlib import Path

DAILY_FOLDERS = ("maps", "regional", "biases", "layers", "stec", "recordings")

_DATES = [
    (re.compile(r"(?:^|[_.])(\d{4}-\d\d-\d\d)(?:$|\.csv$|T\d\d\.rtcm3$)"), "%Y-%m-%d"),
    (re.compile(r"STR0OPSRTS_(\d{7})0000_01D_\w+\.(?:INX|BIA)$"), "%Y%j"),
    (re.compile(r"^strg(\d{3}0\.\d\d)i$"), "%j0.%y"),
]


def dated_files(folder: Path) -> dict[Path, date]:
    """The files under a run's folder that are named as we name them."""
    paths = (path for name in DAILY_FOLDERS for path in (folder / name).glob("*"))
    return {path: day for path in paths if (day := _day(path.name))}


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


def _day(name: str) -> date | None:
    for pattern, form in _DATES:
        if found := pattern.search(name):
            try:
                return datetime.strptime(found[1], form).date()
            except ValueError:
                return None
    return None
