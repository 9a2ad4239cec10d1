"""Slant TEC tables: levelled values with their look angles, as in our own `stec/` files."""

import csv
import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import islice, zip_longest

import numpy as np

from streamion.base.arrays import Float64, Floats, Int16, Int32, Int64, Ints, Table
from streamion.base.errors import InputError
from streamion.formats.tables import Row, check_width, delimiter_of, numbers, plain_cell, read_rows
from streamion.formats.text import head_of, text_lines
from streamion.gnss.signals import SATELLITE_SLOTS, SIGNAL_SLOTS, frequency_hz, pair_id, satellite_id
from streamion.gnss.time import parse_utc

_REQUIRED = ("time", "satellite", "signals", "arc", "elevation_deg", "azimuth_deg", "stec_tecu")
_HEADINGS = {name: name.replace("_", "") for name in (*_REQUIRED, "bias_tecu", "phase_tecu", "station")}
_PAIR = re.compile(r"C[1-8][A-Z]-C[1-8][A-Z]")
_OTHER_SYSTEMS = re.compile(r"[SI]\d+")
_NO_TIME = re.compile(r"\W*(time|total|sum|average)?\W*", re.IGNORECASE)
_UNUSED = -2
_ROWS_PER_BLOCK = 50_000
_MAX_TECU = 1e5  # far beyond any code bias
_MIN_TOP_ELEVATION_DEG = 1.6  # a right angle in radians
_TURN_RAD, _SATELLITES_ALL_AROUND = 6.3, 4
_SAME_ANGLE_DEG, _ROWS_OF_A_STATION = 0.05, 4


@dataclass(frozen=True, slots=True, eq=False)
class SlantRows(Table):
    """The rows of a slant TEC table.

    `levelled_tecu` holds the code biases, and is NaN in a table that has only phase. `phase_tecu`
    differs from it by a slowly changing offset. `arc` numbers the table's own labels.
    """

    time_ms: Int64
    satellite: Int16
    pair: Int32
    arc: Int64
    elevation_deg: Float64
    azimuth_deg: Float64
    levelled_tecu: Float64
    phase_tecu: Float64


@dataclass(frozen=True, slots=True)
class SlantTable:
    """The content of a slant TEC table.

    `station` is that of a `station` column, or empty. `notes` counts the rows left out, by cause.
    """

    station: str
    rows: SlantRows
    notes: Counter[str]


def looks_like_slant_table(data: bytes) -> bool:
    """Whether it has enough of the headings for a missing one to be worth naming."""
    return _header(data) is not None


def read_slant_table(data: bytes) -> SlantTable:
    """The rows in the file's order. Raises InputError, with the line, for a cell that cannot be read."""
    header = _header(data)
    columns = header.columns(_HEADINGS) if header else {}
    missing = [name for name in _REQUIRED if name not in columns]
    if header is None or (missing and not (missing == ["stec_tecu"] and "phase_tecu" in columns)):
        lacking = f", and it lacks {', '.join(missing)}" if header else ""
        raise InputError(f"a slant TEC table has the columns {', '.join(_REQUIRED)} or phase_tecu{lacking}")
    lines = text_lines(data)
    cells = csv.reader(lines[header.line_number :], delimiter=delimiter_of(lines), skipinitialspace=True)
    numbered = ((header.line_number + cells.line_num, row) for row in cells)
    reader, parts = _BlockReader(header, columns), []
    try:
        while block := list(islice(numbered, _ROWS_PER_BLOCK)):
            parts.append(reader.read(block))
    except csv.Error as error:
        raise InputError(f"line {header.line_number + cells.line_num}: {error}") from None
    rows = SlantRows.concat(parts)
    _check(rows, reader.stations)
    return SlantTable(next(iter(reader.stations), ""), rows, +reader.notes)


def _header(data: bytes) -> Row | None:
    try:
        rows = read_rows(head_of(data))
    except InputError:
        return None
    return next((row for row in rows[:100] if len(row.columns(_HEADINGS).keys() & _REQUIRED) >= 3), None)


def _check(rows: SlantRows, stations: set[str]) -> None:
    if len(stations) > 1:
        raise InputError(f"it holds {len(stations)} stations: save each as <STATION>_<date>.csv")
    if not len(rows):
        raise InputError("it has the headings of a slant TEC table, but no row with all its values")
    if rows.elevation_deg.max() < _MIN_TOP_ELEVATION_DEG:
        raise InputError(f"no elevation_deg is above {_MIN_TOP_ELEVATION_DEG}: give degrees, not radians")
    if (
        len(np.unique(rows.satellite)) >= _SATELLITES_ALL_AROUND
        and np.abs(rows.azimuth_deg).max() < _TURN_RAD
    ):
        raise InputError(f"no azimuth_deg is above {_TURN_RAD}: give degrees, not radians")
    _, first, link = np.unique(
        rows.time_ms * SATELLITE_SLOTS + rows.satellite, return_index=True, return_inverse=True
    )
    if (
        np.sum(np.abs(rows.elevation_deg - rows.elevation_deg[first][link]) > _SAME_ANGLE_DEG)
        >= _ROWS_OF_A_STATION
    ):
        raise InputError(
            "it has satellites twice at one time, at different elevations, as if from several stations: "
            "save each as <STATION>_<date>.csv"
        )


class _BlockReader:
    """A converter of rows by whole columns, because a day of one station has tens of thousands."""

    def __init__(self, header: Row, columns: dict[str, int]) -> None:
        self._header, self._columns = header, columns
        self._arcs: dict[str, int] = {}
        self._lines: Sequence[int] = ()
        self._cells: list[Sequence[str]] = []
        self.stations: set[str] = set()
        self.notes: Counter[str] = Counter()

    def read(self, block: list[tuple[int, list[str]]]) -> SlantRows:
        if not (block := [(line, cells) for line, cells in block if self._is_data(line, cells)]):
            return SlantRows.empty()
        self._lines, rows = zip(*block, strict=True)
        self._cells = [cells[1:] for cells in zip_longest(self._header.cells, *rows, fillvalue="")]
        if "station" in self._columns:
            self.stations |= set(map(plain_cell, set(self._column("station")))) - {""}
        stec_tecu, bias_tecu = self._numbers("stec_tecu", _MAX_TECU), self._numbers("bias_tecu", _MAX_TECU)
        levelled_tecu = stec_tecu if np.isnan(bias_tecu).all() else stec_tecu + bias_tecu
        phase_tecu = self._numbers("phase_tecu", np.inf)
        table = SlantRows(
            time_ms=self._labels("time", _time_ms),
            satellite=self._labels("satellite", _satellite).astype(np.int16),
            pair=self._labels("signals", _pair).astype(np.int32),
            arc=self._labels("arc", lambda label: self._arcs.setdefault(label, len(self._arcs))),
            elevation_deg=self._numbers("elevation_deg", 90),
            azimuth_deg=self._numbers("azimuth_deg", 360),
            levelled_tecu=levelled_tecu,
            phase_tecu=levelled_tecu if np.isnan(phase_tecu).all() else phase_tecu,
        )
        whole = np.isfinite(table.elevation_deg + table.azimuth_deg + table.phase_tecu)
        if not np.isnan(stec_tecu).all():
            whole &= np.isfinite(levelled_tecu)
        whole &= (np.array([table.time_ms, table.satellite, table.pair, table.arc]) != -1).all(axis=0)
        self.notes["rows with an empty cell left out"] += int(np.sum(~whole))
        table = table.take(whole & (table.satellite >= 0))
        first_hz, second_hz = (
            frequency_hz(table.satellite, each, 0) for each in divmod(table.pair, SIGNAL_SLOTS)
        )
        usable = first_hz > second_hz
        self.notes["rows whose signals are not two bands, higher first, left out"] += int(np.sum(~usable))
        return table.take(usable)

    def _is_data(self, line: int, cells: list[str]) -> bool:
        """Whether a row is data: no empty line, comment, total, or header of a joined file."""
        at, width = self._columns["time"], len(self._header.cells)
        if len(cells) <= at or cells[0].startswith("#") or _NO_TIME.fullmatch(cells[at]):
            return False
        if any(cells[width:]):
            check_width(Row(line, cells, commented=False), self._header)
        return True

    def _column(self, name: str) -> Sequence[str]:
        return self._cells[self._columns[name]]

    def _labels(self, name: str, convert: Callable[[str], int]) -> Ints:
        """A column of labels as integers, with -1 for an empty cell."""
        return np.array(self._converted(name, convert, -1), np.int64)

    def _numbers(self, name: str, limit: float) -> Floats:
        """A column of numbers, with NaN for an empty cell."""
        if name not in self._columns:
            return np.full(len(self._lines), np.nan)
        try:
            values = np.array(self._column(name), float)
        except ValueError:
            values = np.array(self._converted(name, _number, np.nan))
        if (beyond := np.flatnonzero((np.abs(values) > limit) | np.isinf(values))).size:
            line, value = self._lines[beyond[0]], values[beyond[0]]
            raise InputError(f"line {line}: {name} cannot be {value:g}: check its unit")
        return values

    def _converted(self, name: str, convert: Callable[[str], float], empty: float) -> list[float]:
        cells, values = self._column(name), {}
        for cell in dict.fromkeys(cells):
            text = plain_cell(cell).upper()
            try:
                values[cell] = convert(text) if text else empty
            except ValueError as error:
                raise InputError(f"line {self._lines[cells.index(cell)]}, {name}: {error}") from None
        return [values[cell] for cell in cells]


def _number(text: str) -> float:
    return numbers([text])[0]


def _time_ms(text: str) -> int:
    time_ms = parse_utc(text.removesuffix("UTC"))
    if time_ms < 0 or ":" not in text:
        raise InputError(f"{text!r} is not a time like 2020-01-01T06:00:00Z")
    return time_ms


def _satellite(text: str) -> int:
    """SBAS and NavIC are passed over."""
    return _UNUSED if _OTHER_SYSTEMS.fullmatch(text) else satellite_id(text)


def _pair(text: str) -> int:
    if not _PAIR.fullmatch(text):
        raise InputError(f"{text!r} is not a pair of codes like C1W-C2W")
    return pair_id(text)
