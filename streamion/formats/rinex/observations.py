"""RINEX 2, 3 and 4 observation files."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import compress, groupby

import numpy as np

from streamion.base.arrays import Bools, Floats, Ints
from streamion.base.errors import InputError
from streamion.formats.columns import Lines
from streamion.formats.epoch_grid import on_epochs, usual_step_ms
from streamion.formats.rinex.observation_epochs import POWER_FAILURE, SLIP_RECORDS, Epoch, EpochScan
from streamion.formats.rinex.observation_records import RecordReader, Slips
from streamion.formats.text import column_bytes
from streamion.gnss.observations import Observations, StationInfo
from streamion.gnss.signals import SPEED_OF_LIGHT_M_S, SYSTEMS
from streamion.gnss.time import MINUTE_MS, SECOND_MS, gps_calendar

_USUAL_STEP_S = 30.0
_STRAY_MS = 30 * MINUTE_MS  # far longer than any gap that an arc survives


@dataclass(frozen=True, slots=True)
class ObservationFile:
    """The content of a RINEX observation file.

    `marker` is as the header spells it, and may be empty. `notes` counts what was left out, and why.
    """

    marker: str
    infos: list[StationInfo]
    observations: Observations
    notes: Counter[str]
    applied_biases: dict[str, Ints]
    """Each `SYS / DCBS APPLIED` record, and the times for which it holds."""
    at_end: Observations
    """The last epoch's cells, with a `lock_s` of zero where lock was lost in the epochs skipped after it."""


def read_observations(
    data: bytes,
    *,
    systems: str = SYSTEMS,
    interval_ms: int | None = None,
    glonass_channels: Mapping[int, int] | None = None,
) -> ObservationFile:
    """Code and phase of `systems`, in order of time, satellite and signal.

    With `interval_ms`, only the epochs that stand for its multiples in GPS time, stamped as whole; a loss of
    lock in between still shows in `lock_s`. `glonass_channels` serves where the header has no channel.
    """
    notes: Counter[str] = Counter()
    lines = Lines(_single_spaced(column_bytes(data)))
    scan = EpochScan(lines, notes)
    if not scan.epochs:
        raise InputError(_why_no_epochs(scan))
    epochs = _without_strays(scan.epochs, notes)
    stamp_ms = np.array([epoch.time_ms for epoch in epochs])
    time_ms = stamp_ms
    if interval_ms is not None:
        time_ms, moves = on_epochs(stamp_ms, interval_ms)
        notes.update(moves)
    kept = _kept(epochs, stamp_ms, time_ms, interval_ms, notes)
    slips = Slips(time_ms[[epoch.flag == POWER_FAILURE for epoch in epochs]])
    reader = RecordReader(lines, systems, glonass_channels or {}, slips, notes)
    cells = reader.read(epochs, time_ms, kept)
    moved_ms = time_ms - stamp_ms - [epoch.late_ms for epoch in epochs]
    cells = _restamped(cells, time_ms[kept], moved_ms[kept])
    lock_s = slips.seconds_since(cells) + _step_s(stamp_ms, scan.header.step_s) / 2
    infos = _infos(epochs, time_ms)
    applied = {
        record: time_ms[[record in epoch.layout.applied_biases for epoch in epochs]]
        for record in dict.fromkeys(record for epoch in epochs for record in epoch.layout.applied_biases)
    }
    return ObservationFile(
        scan.marker,
        infos,
        cells.with_columns(lock_s=lock_s.astype("<f4")),
        +notes,
        applied,
        _at_end(cells, slips, int(time_ms.max())),
    )


def _at_end(cells: Observations, slips: Slips, end_ms: int) -> Observations:
    last = cells.take(cells.time_ms == cells.time_ms.max(initial=0))
    since_s = slips.seconds_since(last.with_columns(time_ms=np.full(len(last), end_ms)))
    return last.with_columns(lock_s=np.where(since_s * SECOND_MS < end_ms - last.time_ms, 0, np.inf))


def _single_spaced(text: bytes) -> bytes:
    """Line ends converted twice leave an empty line after each line, which RINEX 2 would take for data."""
    head = text[:1000].split(b"\n")[:-1]
    return text.replace(b"\n\n", b"\n") if len(head) > 4 and not any(head[1::2]) else text


def _why_no_epochs(scan: EpochScan) -> str:
    if scan.first_damaged_line is None:
        return "it has a header but no epochs"
    return f"no epoch is whole: the one in line {scan.first_damaged_line} lacks its time or its records"


def _without_strays(epochs: list[Epoch], notes: Counter[str]) -> list[Epoch]:
    """The epochs, less any that is far from both neighbours and so has a damaged stamp."""
    steps_ms = np.abs(np.diff([epoch.time_ms for epoch in epochs]))
    if len(steps_ms) < 2:
        return epochs
    far = steps_ms > _STRAY_MS
    stray = np.append(True, far) & np.append(far, True)
    if stray.all():
        return epochs
    notes["epochs with a wild time stamp left out"] += int(stray.sum())
    return list(compress(epochs, ~stray))


def _kept(
    epochs: list[Epoch], stamp_ms: Ints, time_ms: Ints, interval_ms: int | None, notes: Counter[str]
) -> Bools:
    """Which epochs to keep: for each wanted time, the first of those stamped nearest to it."""
    wanted = np.flatnonzero([epoch.flag != SLIP_RECORDS for epoch in epochs])
    notes["repeated epochs left out"] += len(wanted) - len(np.unique(stamp_ms[wanted]))
    if interval_ms is not None:
        wanted = wanted[time_ms[wanted] % interval_ms == 0]
        if not len(wanted):
            raise InputError(
                f"none of its epochs falls on a multiple of {interval_ms / SECOND_MS:g} s in GPS time "
                f"(the first is at {gps_calendar(stamp_ms[0]).time()}): choose an interval that fits them"
            )
    wanted = wanted[np.argsort(np.abs(stamp_ms - time_ms)[wanted], kind="stable")]
    kept = np.zeros(len(epochs), bool)
    kept[wanted[np.unique(time_ms[wanted], return_index=True)[1]]] = True
    return kept


def _restamped(cells: Observations, time_ms: Ints, moved_ms: Floats) -> Observations:
    """Moving a time tag acts as a receiver clock reset: every range changes by the same light time."""
    if not moved_ms.any():
        return cells
    order = np.argsort(time_ms)
    shift_m = moved_ms[order][np.searchsorted(time_ms[order], cells.time_ms)] * SPEED_OF_LIGHT_M_S / SECOND_MS
    return cells.with_columns(code_m=cells.code_m + shift_m, phase_m=cells.phase_m + shift_m)


def _step_s(stamp_ms: Ints, announced_s: float | None) -> float:
    """The data's own step: headers keep the old one after decimation."""
    step_ms = usual_step_ms(stamp_ms)
    return step_ms / SECOND_MS if step_ms else announced_s or _USUAL_STEP_S


def _infos(epochs: list[Epoch], time_ms: Ints) -> list[StationInfo]:
    """The station as it was at the start, and after each change."""
    changes = [next(run) for _, run in groupby(range(len(epochs)), lambda index: epochs[index].info)]
    return [replace(epochs[at].info, time_ms=int(time_ms[at] if at else time_ms.min())) for at in changes]
