"""`replay --final`: slant TEC as it is known at the end of the run.

Rays wait in `state/final/`, a file for each station and day. At the end each arc takes the
levelling offset that it ended with, and the last biases of its receiver. An arc for which the
filter holds no biases (GLONASS, monitor stations) keeps its last offset from the maps.
"""

from bisect import bisect_right
from collections.abc import Callable
from dataclasses import dataclass
from itertools import groupby
from operator import attrgetter
from pathlib import Path
from typing import ClassVar

import numpy as np

from streamion.base.arrays import Floats, Ints, State, runs
from streamion.base.errors import InputError
from streamion.estimator.solution import CalibratedRays, Solution
from streamion.gnss.epochs import Rays
from streamion.gnss.slant import to_vertical
from streamion.gnss.time import DAY_MS, gps_calendar
from streamion.research.last_biases import LastBiases
from streamion.store.names import FINAL_SPOOL, SLANT_TEC, SPOOLED_RAYS
from streamion.store.retention import remove
from streamion.store.slant_tec import SlantTec, write_whole

_ROWS_PER_WRITE = 100_000


@dataclass(frozen=True, slots=True, eq=False)
class _Spooled(Rays):
    """Rays with their real-time slant TEC."""

    time_ms: Ints
    generation: Ints
    stec_tecu: Floats
    sigma_tecu: Floats

    DTYPES: ClassVar[dict[str, str]] = Rays.DTYPES | {
        "time_ms": "<i8",
        "generation": "<i4",
        "stec_tecu": "<f8",
        "sigma_tecu": "<f4",
    }


class FinalSlantTec:
    def __init__(self, out: Path) -> None:
        self._out, self._spool = out, FINAL_SPOOL.path(out)
        self._biases = LastBiases()
        self._numbers: dict[str, int] = {}
        self._waiting: list[tuple[Ints, _Spooled]] = []
        self._waiting_rows = self._spooled_rows = self._last_ms = 0

    def add(self, solution: Solution) -> None:
        epoch, calibrated = solution.epoch, solution.calibrated
        if epoch.time_ms // DAY_MS != self._last_ms // DAY_MS or self._waiting_rows >= _ROWS_PER_WRITE:
            self.flush()
        numbers = [self._numbers.setdefault(each.station, len(self._numbers)) for each in epoch.stations]
        rows = _Spooled(
            **{name: getattr(epoch.rays, name) for name in Rays.DTYPES},
            time_ms=np.full(len(epoch.rays), epoch.time_ms),
            generation=np.array([each.generation for each in epoch.stations], int)[epoch.ray_station],
            stec_tecu=calibrated.stec_tecu,
            sigma_tecu=calibrated.sigma_tecu,
        )
        self._waiting.append((np.array(numbers, int)[epoch.ray_station], rows))
        self._waiting_rows += len(rows)
        self._last_ms = epoch.time_ms
        self._biases.add(epoch, solution.estimate)

    def flush(self) -> None:
        if not self._spooled_rows:
            remove(FINAL_SPOOL.paths(self._out))  # of a run that never reached a checkpoint
        if not self._waiting:
            return
        numbers, tables = zip(*self._waiting, strict=True)
        number = np.concatenate(numbers)
        order = np.argsort(number, kind="stable")
        records = _Spooled.concat(tables).to_records()[order]
        names, date = list(self._numbers), gps_calendar(self._last_ms).date()
        self._spool.mkdir(parents=True, exist_ok=True)
        for station, rows in runs(number[order]):
            with SPOOLED_RAYS.path(self._out, date, names[station]).open("ab") as file:
                file.write(records[rows].tobytes())
        self._spooled_rows += len(records)
        self._waiting, self._waiting_rows = [], 0

    def write(self, progress: Callable[[float], None]) -> None:
        """Write the final files, newest day first, so that the end of an arc that spans midnight is known."""
        self.flush()
        files, done = SPOOLED_RAYS.find(self._out), 0
        for station, days in groupby(
            sorted(files, key=attrgetter("owner", "time"), reverse=True), attrgetter("owner")
        ):
            ends = _Spooled.empty()
            for day, _, path in days:
                rays = _Spooled.from_records(np.fromfile(path, _Spooled.record_dtype()))
                ends, arc = _arc_ends(rays, later=ends)
                calibrated = self._calibrate(station, rays, ends, arc)
                table = SlantTec.of_rays(np.zeros(len(rays), int), rays.time_ms, rays, calibrated)
                write_whole(SLANT_TEC.path(self._out, day, station), table)
                progress((done := done + 1) / len(files))

    def snapshot(self) -> State:
        """After a `flush`."""
        return {"rows": self._spooled_rows, "last_ms": self._last_ms, "biases": self._biases.snapshot()}

    def restore(self, state: State) -> None:
        """Drops what was spooled after the snapshot."""
        self._spooled_rows, self._last_ms = state["rows"], state["last_ms"]
        self._biases.restore(state["biases"])
        if sum(_cut_after(path, self._last_ms) for path in list(self._spool.glob("*"))) != self._spooled_rows:
            raise InputError(f"{self._spool} has lost rays that --final needs: give another --out")

    def _calibrate(self, station: str, rays: _Spooled, ends: _Spooled, arc: Ints) -> CalibratedRays:
        last_tecu, variance_tecu2, _ = self._biases.of_rays(station, ends.generation, ends.time_ms, ends)
        tied = np.isnan(last_tecu)
        bias_tecu = np.where(tied, ends.levelled_tecu - ends.stec_tecu, last_tecu)
        sigma_tecu = np.where(tied, ends.sigma_tecu, np.sqrt(ends.offset_variance_tecu2 + variance_tecu2))
        stec_tecu = rays.phase_tecu + (ends.offset_tecu - bias_tecu)[arc]
        vtec_tecu = to_vertical(stec_tecu, rays)
        return CalibratedRays(stec_tecu, sigma_tecu[arc], bias_tecu[arc], vtec_tecu)


def _arc_ends(rays: _Spooled, later: _Spooled) -> tuple[_Spooled, Ints]:
    """The last ray of each arc of `rays`, which may be among `later`; and each ray's place in those."""
    both = _Spooled.concat([rays, later.take(np.isin(later.arc, rays.arc))])
    arcs, from_end = np.unique(both.arc[::-1], return_index=True)
    return both.take(len(both) - 1 - from_end), np.searchsorted(arcs, rays.arc)


def _cut_after(path: Path, time_ms: int) -> int:
    """Also drops a torn last record. Returns how many are left."""
    dtype = _Spooled.record_dtype()
    if count := path.stat().st_size // dtype.itemsize:
        count = bisect_right(np.memmap(path, dtype, "r", shape=count)["time_ms"], time_ms)
    if not count:
        path.unlink()
        return 0
    with path.open("r+b") as file:
        file.truncate(count * dtype.itemsize)
    return count
