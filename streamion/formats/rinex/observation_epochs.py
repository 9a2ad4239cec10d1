"""Finding the epochs of a RINEX observation file and following its events, without reading any value."""

import re
from collections import Counter
from datetime import datetime
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from streamion.base.arrays import Ints
from streamion.base.errors import InputError
from streamion.formats.columns import BLANK, VALUE_WIDTH, Lines
from streamion.formats.rinex.observation_header import (
    FIRST_LABEL,
    MAX_HEADER_LINES,
    Header,
    Layout,
    label_of,
    read_header,
)
from streamion.gnss.observations import StationInfo
from streamion.gnss.time import BEIDOU_OFFSET_MS, MINUTE_MS, SECOND_MS, from_utc, gps_ms

MAX_EPOCHS = 1_000_000
POWER_FAILURE, MOVING, SLIP_RECORDS = 1, 2, 6  # epoch flags; 2 to 5 are events followed by header lines
DAMAGED_EPOCHS = "damaged epochs left out"
CUT_EPOCH = "last epoch cut short and left out"
MISCOUNTED_EPOCHS = "epochs that miscount their satellites; the records that follow were used"

_MOST_SATELLITES = 999
_NAME = re.compile(r"[A-Za-z][ \d]\d")
_NAMES = re.compile(r"([A-Za-z ][ \d]\d)+")
_EPOCH = re.compile(
    r">? *(?:(\d{1,4}) +(\d\d?) +(\d\d?) +(\d\d?) +(\d\d?) +(\d{0,2}\.\d+|\d\d?))? +([0-6]) *(\d{1,3})",
    re.ASCII,
)
_YEAR_2 = re.compile(r" [ \d]?\d( |$)")
_HEADER_LINE = re.compile(r".{60}(# |[A-Za-z]{2})|\s*$")


class Epoch(NamedTuple):
    """One epoch of an observation file.

    `rows` are the lines of its records. `names` are RINEX 2's satellites, three characters each. The stamp
    is `time_ms` plus `late_ms`, a part of a millisecond. `info` is the station as it then was.
    """

    time_ms: int
    late_ms: float
    flag: int
    layout: Layout
    rows: Ints
    names: str
    info: StationInfo


class EpochScan:
    """One pass through a file."""

    def __init__(self, lines: Lines, notes: Counter[str]) -> None:
        self._lines = lines
        self._notes = notes
        self.header = Header()
        self._next_row = read_header(lines, self.header)
        self.marker = self.header.marker
        self.epochs: list[Epoch] = []
        self.first_damaged_line: int | None = None
        starts = self._epoch_rows()
        for row, stop in zip(starts, [*starts[1:], len(lines)], strict=False):
            if row >= self._next_row:
                self._read(row, stop)
        if self.header.marker.upper() != self.marker.upper():
            notes["marker name changes within the file; the first is used"] += 1

    def _epoch_rows(self) -> list[int]:
        def column(index: int) -> Ints:
            return self._lines.column(slice(self._next_row, None), index)

        if self.header.layout.version >= 3:
            found = column(0) == ord(">")
        else:  # where an epoch has blanks and then its flag, a record has a point and then a digit
            found = (column(26) == BLANK) & (column(27) == BLANK) & (column(28) != BLANK)
            last = len(self._lines) - 1
            if self._lines.ends_within_a_line and _YEAR_2.match(self._lines.text(last)):
                found[last - self._next_row] = True  # cut short before its flag
        if np.count_nonzero(found) > MAX_EPOCHS:
            raise InputError(f"it has more than the limit of {MAX_EPOCHS:,} epochs: split it by hours")
        return list((np.flatnonzero(found) + self._next_row).tolist())

    def _read(self, row: int, stop: int) -> None:
        match = _EPOCH.match(self._lines.text(row, 40))
        if match is None:
            return self._damaged(row, stop)
        *calendar, flag, count = match.groups()
        if MOVING <= int(flag) < SLIP_RECORDS:
            return self._event(row, int(flag))
        time_ms = _time_ms(calendar, self.header.time_system)
        layout = self.header.layout
        satellites = int(count) if layout.version >= 3 else self._listed(row, stop) or int(count)
        name_lines = 0 if layout.version >= 3 else max(satellites - 1, 0) // 12
        rows = self._body(row + 1, stop, name_lines + satellites * layout.lines_per_record)
        if rows is None and layout.version >= 3 and (satellites := self._recorded(row + 1, stop)):
            rows = self._body(row + 1, stop, satellites)
        if time_ms is None or rows is None:
            return self._damaged(row, stop)
        if satellites != int(count):
            self._notes[MISCOUNTED_EPOCHS] += 1
        names = ""
        if layout.version < 3:
            parts = (self._lines.text(at, 68)[32:].ljust(36) for at in [row, *rows[:name_lines]])
            names = "".join(parts)[: 3 * satellites]
        late_ms = (second_ms := float(calendar[5]) * SECOND_MS) - round(second_ms)
        self.epochs.append(
            Epoch(time_ms, late_ms, int(flag), layout, rows[name_lines:], names, self.header.info)
        )
        return self._follow_joined_file(int(rows[-1]) + 1 if len(rows) else row + 1, stop)

    def _listed(self, row: int, stop: int) -> int:
        """How many satellites a RINEX 2 epoch names, on its own line and on those that continue it."""
        count = 0
        for at in range(row, stop):
            line = self._lines.text(at, 68)
            if not (at == row or line[:32].isspace()) or not _NAMES.fullmatch(names := line[32:].rstrip()):
                break
            count += len(names) // 3
            if len(names) < 36:
                break
        return count

    def _recorded(self, start: int, stop: int) -> int:
        """How many records follow a RINEX 3 epoch that miscounts them; 0 if they cannot all be its own.

        A satellite that comes twice shows a lost epoch line. A short last epoch is that of a cut file.
        """
        if stop - start > _MOST_SATELLITES or (
            stop == len(self._lines) and not self._notes[MISCOUNTED_EPOCHS]
        ):
            return 0
        names = [name for row in range(start, stop) if (name := self._lines.text(row, 3)).strip()]
        sound = all(map(_NAME.fullmatch, names)) and len(set(names)) == len(names)
        return len(names) if sound else 0

    def _body(self, start: int, stop: int, expected: int) -> Ints | None:
        """The `expected` rows after an epoch line. In RINEX 2 an empty line can be one of them."""
        if stop - start == expected and stop < len(self._lines):
            return np.arange(start, stop, dtype=np.int32)
        if stop - start > expected:
            stop = self._joined_header(start + expected, stop) or stop
        if stop - start > expected + MAX_HEADER_LINES:
            return None
        rows = np.arange(start, stop, dtype=np.int32)
        if len(rows) > expected:
            filled = rows[self._lines.filled(rows)]
            if len(filled) == expected:
                rows = filled
            elif self.header.layout.version < 3 and not np.any(filled >= start + expected):
                rows = rows[:expected]
        elif stop == len(self._lines) and expected - len(rows) < self.header.layout.lines_per_record:
            rows = np.pad(rows, (0, expected - len(rows)), constant_values=stop)  # empty lines, trimmed off
        if len(rows) != expected or (stop == len(self._lines) and self._last_line_is_cut()):
            return None
        return rows

    def _last_line_is_cut(self) -> bool:
        """Whether the last line has no line end, and stops within a value."""
        last = self._lines.text(len(self._lines) - 1, 4096).rstrip()
        first_column = 3 if self.header.layout.version >= 3 else 0
        stops_within = bool(last) and 0 < (len(last) - first_column) % 16 < VALUE_WIDTH
        return self._lines.ends_within_a_line and stops_within

    def _joined_header(self, start: int, stop: int) -> int | None:
        """Files joined with `cat` have a whole header where an epoch should begin."""
        rows = range(start, min(stop, start + 3))
        return next((row for row in rows if label_of(self._lines.text(row)) == FIRST_LABEL), None)

    def _follow_joined_file(self, start: int, stop: int) -> None:
        if start < stop and (row := self._joined_header(start, stop)):
            self._next_row = read_header(self._lines, self.header, row)

    def _event(self, row: int, flag: int) -> None:
        """Writers miscount the header lines that follow, so they are known by their labels."""
        rows = range(row + 1, min(len(self._lines), row + MAX_HEADER_LINES))
        stop = next((at for at in rows if not _HEADER_LINE.match(self._lines.text(at))), rows.stop)
        self.header.update(self._lines, range(row + 1, stop))
        self._next_row = stop
        if flag == MOVING:
            self._notes["events that say the antenna is moving; it is taken as fixed"] += 1

    def _damaged(self, row: int, stop: int) -> None:
        self._notes[CUT_EPOCH if stop == len(self._lines) else DAMAGED_EPOCHS] += 1
        self.first_damaged_line = self.first_damaged_line or row + 1


def _time_ms(calendar: list[str], time_system: str) -> int | None:
    if calendar[0] is None:
        return None
    hour_ms = _hour_ms(calendar[0], calendar[1], calendar[2], calendar[3], time_system)
    minute, second = int(calendar[4]), float(calendar[5])
    if hour_ms is None or minute >= 60 or second >= 61:
        return None
    return hour_ms + minute * MINUTE_MS + round(second * SECOND_MS)


@lru_cache(maxsize=64)
def _hour_ms(year: str, month: str, day: str, hour: str, time_system: str) -> int | None:
    century = 0 if int(year) >= 100 else 1900 if int(year) >= 80 else 2000
    try:
        moment = datetime(century + int(year), int(month), int(day), int(hour))
    except ValueError:
        return None
    if not 1980 < moment.year < 2200:
        return None
    time_ms = from_utc(moment) if time_system in ("GLO", "UTC") else gps_ms(moment)
    return time_ms + (BEIDOU_OFFSET_MS if time_system.startswith("BD") else 0)
