"""Small tables as people type them and spreadsheets save them."""

import csv
import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from streamion.base.errors import InputError
from streamion.formats.text import text_lines

MAX_TABLE_BYTES = 32 << 20  # GFZ's indices since 1932 are 6 MiB
MAX_ROWS = 200_000
MAX_LINE_LENGTH = 4096
_EMPTY = {"", "-", "--", "N/A", "NA", "#N/A", "NAN", "NULL", "NONE"}
_SUMMARIES = {"TOTAL", "SUM", "AVERAGE"}
_OPEN_QUOTE = re.compile(r'(^|[,;\t|])"[^",;\t|][^"]*$')
_MAX_CELL_LINES = 10
_INVISIBLE = dict.fromkeys([0x200B, 0x200C, 0x200D, 0x200E, 0x200F, 0x2060, 0xFEFF, 0x00AD])
_PLAIN = _INVISIBLE | dict.fromkeys([0x2010, 0x2011, 0x2013, 0x2014, 0x2212], "-") | {0x2019: "'"}
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([Ee][-+]?\d{1,2})?", re.ASCII)


@dataclass(frozen=True, slots=True)
class Row:
    """A row of a table. `commented` ones start with `#`, which some tables put before their header."""

    line_number: int
    cells: list[str]
    commented: bool

    def cell(self, index: int) -> str:
        return self.cells[index] if index < len(self.cells) else ""

    def error(self, cause: str) -> InputError:
        return InputError(f"line {self.line_number}: {cause}")

    def is_heading_of(self, row: "Row") -> bool:
        """Whether it has a word, and no number, over each of that row's values but perhaps the first."""
        words = [cell for cell in self.cells if cell]
        worded = all(re.match(r"\W*[^\W\d]", cell) for cell in words)
        return worded and len(words) > 1 and 0 <= sum(map(bool, row.cells)) - len(words) <= 1

    def columns(self, names: Mapping[str, str]) -> dict[str, int]:
        """The first column whose heading matches each pattern, in lower case and without punctuation."""
        keys = [re.sub(r"\(.*?\)|\[.*?\]|[^a-z0-9]", "", cell.lower()) for cell in self.cells]
        return {
            name: found[0]
            for name, pattern in names.items()
            if (found := [index for index, key in enumerate(keys) if re.fullmatch(pattern, key)])
        }


def read_rows(data: bytes) -> list[Row]:
    """The rows that hold anything. Cells are trimmed, and marks such as `n/a` are empty cells."""
    if len(data) > MAX_TABLE_BYTES:
        raise InputError(f"it is larger than the limit of {MAX_TABLE_BYTES >> 20} MiB for a table")
    lines = text_lines(data)
    if len(lines) > MAX_ROWS:
        raise InputError(f"it has more than the limit of {MAX_ROWS:,} lines for a table")
    delimiter = delimiter_of(lines)
    rows = []
    for number, line in _joined(lines):
        if len(line) > MAX_LINE_LENGTH:
            raise InputError(f"line {number} is longer than the limit of {MAX_LINE_LENGTH} characters")
        if not line.isascii():
            line = unicodedata.normalize("NFKC", line).translate(_PLAIN)
        cells = _cells(line.lstrip(" ").removeprefix("#"), delimiter)
        if any(cell.strip("-=:") for cell in cells) and cells[0].upper() not in _SUMMARIES:
            rows.append(Row(number, cells, line.lstrip(' "').startswith("#")))
    return rows


def _joined(lines: list[str]) -> Iterator[tuple[int, str]]:
    """Numbered lines, with those of a quoted cell that holds line breaks made one."""
    start = 0
    while start < len(lines):
        count = 1
        if lines[start].count('"') % 2 and _OPEN_QUOTE.search(lines[start][:MAX_LINE_LENGTH]):
            following = enumerate(lines[start + 1 : start + _MAX_CELL_LINES], start=2)
            count = next((count for count, line in following if line.count('"') % 2), 1)
        yield start + 1, " ".join(lines[start : start + count])
        start += count


def delimiter_of(lines: list[str]) -> str:
    """The character between the cells of most lines.

    A comma comes last, as it may be a decimal mark. Lines with few digits may be titles.
    """
    sample = [
        line for line in lines[:500] if re.search(r"\d.*\d.*\d", line[:200]) and not line.startswith("#")
    ]
    sample = sample or [line for line in lines[:500] if line.strip()]
    for delimiter in ";\t|,":
        if 2 * sum(delimiter in re.sub(r'"[^"]*"', "", line).strip() for line in sample) > len(sample):
            return delimiter
    return " "


def _cells(line: str, delimiter: str) -> list[str]:
    line = re.split(r"\s#\s", line)[0]
    if delimiter == " ":
        line = " ".join(line.split())
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    cells = [plain_cell(cell) for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def plain_cell(cell: str) -> str:
    """A cell without blanks, quotes and typographic dashes. Marks such as `n/a` give an empty one."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).translate(_PLAIN)
    cell = cell.strip().removeprefix("=").strip("'\"").strip()
    return "" if cell.upper() in _EMPTY else cell


def check_width(row: Row, header: Row) -> None:
    if len(row.cells) > len(header.cells):
        raise row.error(
            f"{len(row.cells)} values under {len(header.cells)} headings: name every column, "
            "and with decimal commas separate the columns by semicolons"
        )


def numbers(cells: Sequence[str]) -> list[float]:
    """Numbers that share one decimal mark, with or without grouped thousands. Raises ValueError."""
    cells = [re.sub(r"(?<=\d)[ '_](?=\d{3})", "", cell) for cell in cells]
    grouping = _grouping_mark(cells)
    grouped = re.compile(rf"[-+]?[1-9]\d{{0,2}}([{grouping}]\d{{3}})+((?![{grouping}])[.,]\d*)?")
    plain = [
        (cell.replace(grouping, "") if grouped.fullmatch(cell) else cell).replace(",", ".") for cell in cells
    ]
    for cell, text in zip(cells, plain, strict=True):
        if not _NUMBER.fullmatch(text):
            raise ValueError(f"{cell!r} is not a number" if cell else "a number is missing")
    return [float(text) for text in plain]


def _grouping_mark(cells: Sequence[str]) -> str:
    """The first mark of a cell that has several. Failing that, the first mark of all is a decimal one."""
    marks = [found for cell in cells if (found := re.findall(r"[.,]", cell))]
    for found in marks:
        if len(found) > 1:
            return str(found[0])
    return "." if marks and marks[0] == [","] else ","
