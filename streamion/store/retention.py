"""Removing files: a live run's old days, or a whole run. Only names of `names.py` are touched."""

import shutil
from collections.abc import Iterable
from datetime import date
from pathlib import Path

from streamion.store.names import ALERT_JOURNAL, FINAL_SPOOL, NAMES, Role
from streamion.store.state import state_files

SERIES_DAYS = 400


def products(out: Path) -> list[Path]:
    """What a replay or a live run has computed. Recordings are not among it: nothing can make them again."""
    return [path for name in NAMES if name.role in ("product", "series") for path in name.paths(out)]


def discard_run(out: Path) -> None:
    """Remove a run's products and checkpoints, and nothing else."""
    remove([*products(out), *state_files(out), *ALERT_JOURNAL.paths(out), *FINAL_SPOOL.paths(out)])


def remove_old_days(out: Path, keep_days: int, *roles: Role) -> date | None:
    """Keep the newest `keep_days` days that have files. Returns the oldest kept, if any went."""
    files = [file for name in NAMES if name.dated and name.role in roles for file in name.find(out)]
    days = sorted({file.time.date() for file in files})
    if len(days) <= keep_days:
        return None
    remove(file.path for file in files if file.time.date() < days[-keep_days])
    return days[-keep_days]


def remove(paths: Iterable[Path]) -> None:
    for path in paths:
        shutil.rmtree(path) if path.is_dir() else path.unlink()
