"""Removing files: a live run's old days, or a whole run. Only names of `names.py` are touched."""

import json
import logging
import shutil
from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from datetime import date
from pathlib import Path

from streamion.base.stored import decode, encode
from streamion.estimator.solution import Solution
from streamion.gnss.time import DAY_MS, HOUR_MS, from_unix, from_utc, to_utc
from streamion.store import names
from streamion.store.disk import replace_file
from streamion.store.lines import cut_days
from streamion.store.names import Role
from streamion.store.ssr import SsrWriter
from streamion.store.state import state_files
from streamion.store.writer import Output, Writer

log = logging.getLogger(__name__)

DEFAULT_DAYS = 30
LONG_DAYS = 400
_SHORT_LIVED: tuple[Role, ...] = ("product", "recording")
_LONG_LIVED: tuple[Role, ...] = ("long-lived", "download")


@dataclass(slots=True)
class _Ledger:
    """What a folder remembers of its retention, in `state/retention.json`."""

    keep_days: int
    live_days: set[str]
    """The days whose files a live run alone has written. No other day is ever removed."""
    earlier_ssr_bytes: int
    """The length of the SSR file when the first live run began. That part is never removed."""


class Retention(Writer):
    """The keeper of a live run's ledger, and the remover of its old days. Make it before the run writes."""

    def __init__(self, output: Output, ssr: SsrWriter) -> None:
        self._out, self._interval_ms, self._ssr = output.out, output.interval_ms, ssr
        self._ledger = _read_ledger(output.out) or _first_ledger(output.out)
        self._ledger.keep_days = output.settings.keep_days or self._ledger.keep_days
        self._other_days = (
            _files_by_day(output.out, *_SHORT_LIVED, "long-lived").keys() - self._ledger.live_days
        )
        self._saved = self._announced = False

    def add(self, solution: Solution) -> None:
        """Enter the epoch's day, and the next one an hour early, before any of its files is written."""
        days = {_day(to_utc(solution.time_ms + ahead_ms)) for ahead_ms in (0, HOUR_MS)} - self._other_days
        if not (self._saved and days <= self._ledger.live_days):
            self._ledger.live_days |= days
            self._save()

    def remove_old(self) -> None:
        keep_days = self._ledger.keep_days
        if not self._announced:
            self._announced = True
            log.info("%s keeps the newest %d days of live runs", self._out, keep_days)
            if days := sorted(self._other_days):
                span = days[0], days[-1], len(days)
                log.info("files of %s to %s (%d days) are not known to be a live run's: they stay", *span)
        if self._remove(keep_days, _SHORT_LIVED, names.SPP):
            self._ssr.keep_last(keep_days * DAY_MS // self._interval_ms, self._ledger.earlier_ssr_bytes)
        if removed := self._remove(max(keep_days, LONG_DAYS), _LONG_LIVED + _SHORT_LIVED, names.ALERTS):
            self._ledger.live_days -= set(removed)
            self._save()

    def _remove(self, keep_days: int, roles: tuple[Role, ...], lines: names.Name) -> list[str]:
        """Remove those files, and lines of that file, of all but the newest live days. Returns the days."""
        if len(self._ledger.live_days) <= keep_days:
            return []
        files = _files_by_day(self._out, *roles)
        days = sorted(files.keys() & self._ledger.live_days)[:-keep_days]
        cut_days(lines.path(self._out), days)
        for day in days:
            folders = ", ".join(sorted({path.relative_to(self._out).parts[0] for path in files[day]}))
            count = len(files[day])
            log.info("removing %s, as %d days are kept: %d files in %s", day, keep_days, count, folders)
            remove(files[day])
        return days

    def _save(self) -> None:
        self._saved = False
        replace_file(names.RETENTION.path(self._out), json.dumps(encode(self._ledger)).encode())
        self._saved = True


def _read_ledger(out: Path) -> _Ledger | None:
    path = names.RETENTION.path(out)
    try:
        return decode(_Ledger, json.loads(path.read_bytes()))
    except FileNotFoundError:
        return None
    except (OSError, ValueError, KeyError, TypeError) as error:
        log.warning("cannot read %s (%s): the days that are there now stay", path, error)
        return None


def _first_ledger(out: Path) -> _Ledger:
    """The ledger of a folder that has none: a new one, a replay's, or that of a live run of release 0.1.

    A day was written live if each of its maps' files is as old as the map. If there are more such days than
    the default keeps, the folder was kept for longer, and nobody knows for how long.
    """
    live: dict[str, bool] = {}
    for file in names.LAYERS.find(out):
        on_time = abs(from_unix(file.path.stat().st_mtime) - from_utc(file.time)) < HOUR_MS
        live[_day(file.time)] = on_time and live.get(_day(file.time), True)
    live_days = {day for day in live if live[day]}
    keep_days = DEFAULT_DAYS if len(live_days) <= DEFAULT_DAYS + 1 else max(len(live_days), LONG_DAYS)
    return _Ledger(keep_days, live_days, sum(path.stat().st_size for path in names.SSR.paths(out)))


def _files_by_day(out: Path, *roles: Role) -> dict[str, list[Path]]:
    files = defaultdict(list)
    for name in names.NAMES:
        if name.dated and name.role in roles:
            for file in name.find(out):
                files[_day(file.time)].append(file.path)
    return files


def _day(time: date) -> str:
    return f"{time:%Y-%m-%d}"


def products(out: Path) -> list[Path]:
    """What a replay or a live run has computed. Recordings are not among it: nothing can make them again."""
    return [
        path for name in names.NAMES if name.role in ("product", "long-lived") for path in name.paths(out)
    ]


def discard_run(out: Path) -> None:
    """Remove a run's products and checkpoints, and nothing else."""
    state = (names.ALERT_JOURNAL, names.RETENTION, names.FINAL_SPOOL)
    remove([*products(out), *state_files(out), *(path for name in state for path in name.paths(out))])


def remove(paths: Iterable[Path]) -> None:
    """Remove the files, and then those of their folders that are left empty."""
    folders = set()
    for path in paths:
        shutil.rmtree(path) if path.is_dir() else path.unlink()
        folders.add(path.parent)
    for folder in folders:
        with suppress(OSError):
            folder.rmdir()
