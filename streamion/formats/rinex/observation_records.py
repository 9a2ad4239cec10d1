"""From the satellites' records in a RINEX observation file to cells."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import groupby

import numpy as np

from streamion.base.arrays import Bool, Bools, Floats, Int16, Int32, Int64, Ints, Table
from streamion.base.errors import InputError
from streamion.formats.columns import BLANK, VALUE_WIDTH, Lines
from streamion.formats.rinex.observation_epochs import SLIP_RECORDS, Epoch
from streamion.formats.rinex.observation_header import Field, Layout, SignalFields
from streamion.gnss.observations import Observations
from streamion.gnss.signals import (
    BEIDOU,
    GLONASS,
    SATELLITE_SLOTS,
    SIGNAL_SLOTS,
    SPEED_OF_LIGHT_M_S,
    SYSTEM_NAMES,
    SYSTEMS,
    frequency_hz,
    signal_id,
    signal_name,
)
from streamion.gnss.time import SECOND_MS

MAX_CELLS = 50_000_000  # a day at 1 s is about 20 million
MAX_LAYOUTS = 1000
UNREADABLE_VALUES = "unreadable values left out"
MISCOUNTED_TYPES = "the header miscounts its observation types; those listed were used"
_MOST_TYPES = 100
_LOST_LOCK, _HALF_CYCLE = 1, 2  # bits of the loss-of-lock indicator; 4 is anti-spoofing, and no slip
_TIME_BITS = 44
_UNUSED_SYSTEMS = np.frombuffer(b"SI", np.uint8)

# BeiDou's band 1 has meant two frequencies, so there a letter that it does not have leaves the carrier open.
_IS_AMBIGUOUS = np.arange(SIGNAL_SLOTS) // 32 == 1
_IS_AMBIGUOUS[[signal_id(f"1{letter}") for letter in "DPXSLZAN"]] = False

_SYSTEM_OF_LETTER = np.full(256, -1, np.int16)
for _letters in (SYSTEMS, SYSTEMS.lower(), " "):  # RINEX 2 may leave out the G
    _SYSTEM_OF_LETTER[list(_letters.encode())] = range(len(_letters))


class Slips:
    """The flagged losses of lock, in the epochs that are kept and in those that are not."""

    def __init__(self, power_failures_ms: Ints) -> None:
        self._power_failures_ms = np.sort(power_failures_ms)
        self._keys: list[Ints] = [np.array([-1])]

    def add(self, satellite: Ints, signal: int, time_ms: Ints) -> None:
        self._keys.append(_key(satellite, signal, time_ms))

    def seconds_since(self, cells: Observations) -> Floats:
        """Infinite before a signal's first flag."""
        flags, keys = np.sort(np.concatenate(self._keys)), _key(cells.satellite, cells.signal, cells.time_ms)
        last = flags[np.searchsorted(flags, keys, "right") - 1]
        since_ms = np.where(last >> _TIME_BITS == keys >> _TIME_BITS, keys - last, np.inf)
        if len(self._power_failures_ms):
            failures_ms = np.append(-np.inf, self._power_failures_ms)
            last_ms = failures_ms[np.searchsorted(failures_ms, cells.time_ms, "right") - 1]
            since_ms = np.minimum(since_ms, cells.time_ms - last_ms)
        return since_ms / SECOND_MS


def _key(satellite: Ints, signal: Ints | int, time_ms: Ints) -> Ints:
    return ((satellite.astype(np.int64) * SIGNAL_SLOTS + signal) << _TIME_BITS) + time_ms


@dataclass(frozen=True, slots=True, eq=False)
class _Records(Table):
    """Satellites' records that share a layout. `rows` has a column for each line of a record."""

    rows: Int32
    satellite: Int16
    time_ms: Int64
    kept: Bool
    lists_slips: Bool


class _Grid:
    """The values of some records.

    A row for each record and a column for each signal of its system, so that the cells need no sorting.
    """

    def __init__(self, records: int, signals: int) -> None:
        if records * signals > MAX_CELLS:
            raise InputError(f"it has more than the limit of {MAX_CELLS:,} observations: split it by hours")
        self.signal = np.zeros((records, signals), np.int16)
        self.code_m = np.full((records, signals), np.nan)
        self.cycles = np.full((records, signals), np.nan)
        self.half_cycle = np.zeros((records, signals), bool)

    def share_phase(self, rows: Ints, first: int, second: int) -> None:
        """RINEX 2 has one L2 for two codes: it goes with P2, unless there is only C2."""
        only_second = np.isnan(self.code_m[rows, first]) & ~np.isnan(self.code_m[rows, second])
        self.cycles[rows, np.where(only_second, first, second)] = np.nan


class RecordReader:
    def __init__(
        self, lines: Lines, systems: str, channels: Mapping[int, int], slips: Slips, notes: Counter[str]
    ) -> None:
        self._lines = lines
        self._systems = [index for index, letter in enumerate(SYSTEMS) if letter in systems]
        self._channels = channels
        self._slips = slips
        self._notes = notes
        self._first_unreadable_line: int | None = None

    def read(self, epochs: list[Epoch], time_ms: Ints, kept: Bools) -> Observations:
        """The cells of the `kept` epochs, in order of time. `lock_s` is left for `Slips` to fill."""
        runs = [list(run) for _, run in groupby(range(len(epochs)), lambda index: epochs[index].layout)]
        if len(runs) > MAX_LAYOUTS:
            raise InputError(
                f"its observation types change more than the limit of {MAX_LAYOUTS} times: split it"
            )
        parts = [self._read_run([epochs[index] for index in run], time_ms[run], kept[run]) for run in runs]
        cells = Observations.concat(parts)
        if self._notes[UNREADABLE_VALUES] > len(cells):
            raise InputError(
                f"most values are not in their columns, first in line {self._first_unreadable_line}: "
                "fetch the file again, and keep editors from changing its blanks"
            )
        in_order = np.all(cells.time_ms[1:] >= cells.time_ms[:-1])
        return cells if in_order else cells.take(np.argsort(cells.time_ms, kind="stable"))

    def _read_run(self, epochs: list[Epoch], time_ms: Ints, kept: Bools) -> Observations:
        """Epochs of one layout."""
        layout = epochs[0].layout
        every = self._records(epochs, time_ms, kept)
        records = self._once_each(every.take(every.kept))
        signals = {system: layout.signals(SYSTEMS[system]) for system in self._systems}
        grid = _Grid(len(records), max(map(len, signals.values()), default=0))
        for system, fields in signals.items():
            self._find_slips(layout, fields, every.take(every.satellite // 100 == system))
            members = np.flatnonzero(records.satellite // 100 == system)
            self._fill(grid, members, layout, fields, records.rows[members])
            if len(members) and SYSTEMS[system] in layout.miscounted:
                self._check_width(layout, SYSTEMS[system], records.rows[members])
            if len(members) and not fields:
                listed = " ".join(layout.types.get(SYSTEMS[system], ())) or "none"
                cause = f"the header lists no code or phase for them (its {SYSTEMS[system]} types: {listed})"
                self._notes[f"records left out, as {cause}"] += len(members)
        return self._cells(grid, records, {**self._channels, **layout.glonass_channels})

    def _check_width(self, layout: Layout, system: str, rows: Ints) -> None:
        """Refuse a miscounted list of types if any record has more values: the list may lack a type."""
        listed = len(layout.types[system])
        line, column = layout.locate(Field(listed - 1, 1))
        for beyond in range(column + 16, int(self._lines.lengths[rows[:, line]].max()), 16)[:_MOST_TYPES]:
            if not np.isnan(self._lines.values(rows[:, line], beyond)[0]).all():
                raise InputError(
                    f"its header announces another number of observation types than the {listed} listed, "
                    "and its records hold more: correct the list"
                )
        self._notes[MISCOUNTED_TYPES] = 1

    def _records(self, epochs: list[Epoch], time_ms: Ints, kept: Bools) -> _Records:
        layout = epochs[0].layout
        rows = np.concatenate([epoch.rows for epoch in epochs]).reshape(-1, layout.lines_per_record)
        if layout.version >= 3:
            names = np.array([self._lines.column(rows[:, 0], column) for column in range(3)])
        else:
            listed = "".join(epoch.names for epoch in epochs).encode("latin-1")
            names = np.frombuffer(listed, np.uint8).reshape(-1, 3).T
        satellite = self._satellites(names)
        wanted = np.isin(satellite // 100, self._systems)
        counts = [len(epoch.rows) // layout.lines_per_record for epoch in epochs]
        of = np.repeat(np.arange(len(epochs)), counts)[wanted]
        lists_slips = np.array([epoch.flag == SLIP_RECORDS for epoch in epochs])
        return _Records(rows[wanted], satellite[wanted], time_ms[of], kept[of], lists_slips[of])

    def _satellites(self, names: Ints) -> Ints:
        """Negative where the system is not one of ours, or the name is none."""
        system = _SYSTEM_OF_LETTER[names[0]]
        tens, units = np.where(names[1:] == BLANK, ord("0"), names[1:]).astype(np.int16) - ord("0")
        known = (system >= 0) & (tens >= 0) & (tens <= 9) & (units >= 0) & (units <= 9) & (tens + units > 0)
        unused = np.isin(names[0] & 0xDF, _UNUSED_SYSTEMS)
        self._notes["records of unknown satellites left out"] += int(np.count_nonzero(~known & ~unused))
        return np.where(known, system * 100 + tens * 10 + units, -1).astype(np.int16)

    def _once_each(self, records: _Records) -> _Records:
        first = np.unique(records.time_ms * SATELLITE_SLOTS + records.satellite, return_index=True)[1]
        self._notes["repeated records left out"] += len(records) - len(first)
        return records.take(first)

    def _find_slips(self, layout: Layout, signals: list[SignalFields], records: _Records) -> None:
        listed = np.flatnonzero(records.lists_slips)
        for signal in signals:
            if signal.phase:
                slipped = self._flagged(layout, signal.phase, records.rows, _LOST_LOCK)
                slipped[listed] = ~np.isnan(self._values(layout, signal.phase, records.rows[listed]))
                self._slips.add(records.satellite[slipped], signal_id(signal.name), records.time_ms[slipped])

    def _fill(
        self, grid: _Grid, members: Ints, layout: Layout, signals: list[SignalFields], rows: Ints
    ) -> None:
        for column, signal in enumerate(signals):
            grid.signal[members, column] = signal_id(signal.name)
            if signal.code:
                grid.code_m[members, column] = self._values(layout, signal.code, rows)
            if signal.phase:
                grid.cycles[members, column] = self._values(layout, signal.phase, rows)
                grid.half_cycle[members, column] = self._flagged(layout, signal.phase, rows, _HALF_CYCLE)
                if column and signal.phase == signals[column - 1].phase:
                    grid.share_phase(members, column - 1, column)

    def _values(self, layout: Layout, field: Field, rows: Ints) -> Floats:
        line, column = layout.locate(field)
        values, unreadable = self._lines.values(rows[:, line], column)
        if unreadable.any():
            self._notes[UNREADABLE_VALUES] += int(unreadable.sum())
            number = int(rows[unreadable, line].min()) + 1
            self._first_unreadable_line = min(number, self._first_unreadable_line or number)
        return values / field.scale

    def _flagged(self, layout: Layout, field: Field, rows: Ints, bit: int) -> Bools:
        line, column = layout.locate(field)
        return self._lines.column(rows[:, line], column + VALUE_WIDTH) & bit > 0  # a blank has no low bits

    def _cells(self, grid: _Grid, records: _Records, channels: Mapping[int, int]) -> Observations:
        channel = np.full(SATELLITE_SLOTS, np.nan)
        channel[list(channels)] = list(channels.values())
        table_hz = frequency_hz(
            np.arange(SATELLITE_SLOTS)[:, None], np.arange(0, SIGNAL_SLOTS, 32), channel[:, None]
        )
        present = ~(np.isnan(grid.code_m) & np.isnan(grid.cycles))
        counts = present.sum(axis=1)
        satellite, signal = np.repeat(records.satellite, counts), grid.signal[present]
        carrier_hz = table_hz[satellite, signal >> 5]
        carrier_hz[_IS_AMBIGUOUS[signal] & (satellite // 100 == BEIDOU)] = np.nan
        phase_m = grid.cycles[present] * (SPEED_OF_LIGHT_M_S / carrier_hz)
        cells = Observations(
            np.repeat(records.time_ms, counts),
            satellite,
            signal,
            grid.code_m[present],
            phase_m,
            carrier_hz,
            np.zeros(len(signal), np.float32),
            grid.half_cycle[present] & ~np.isnan(phase_m),
        )
        return self._without_unknown_carriers(cells)

    def _without_unknown_carriers(self, cells: Observations) -> Observations:
        unknown = np.isnan(cells.frequency_hz)
        if not unknown.any():
            return cells
        no_channel = unknown & (cells.satellite // 100 == GLONASS) & (cells.signal < signal_id("3A"))
        self._notes["GLONASS signals without a channel: add a GLONASS navigation file"] += int(
            no_channel.sum()
        )
        foreign = cells.take(unknown & ~no_channel)
        kinds = Counter(zip((foreign.satellite // 100).tolist(), foreign.signal.tolist(), strict=True))
        for (system, signal), count in kinds.items():
            name = signal_name(signal)
            self._notes[
                f"{SYSTEM_NAMES[SYSTEMS[system]]} has no signal {name}: C{name} and L{name} left out"
            ] += count
        return cells.take(~unknown | (no_channel & ~np.isnan(cells.code_m)))
