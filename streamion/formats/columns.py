"""Fixed columns cut from many lines at once."""

import numpy as np
from numpy.typing import NDArray

from streamion.base.arrays import Bools, Floats, Ints
from streamion.base.errors import InputError

MAX_LINES = 30_000_000
BLANK = ord(" ")
VALUE_WIDTH = 14  # RINEX writes observations as F14.3
_POINT = 10
_BLOCK_BYTES = 1 << 22


class Lines:
    """An index of the lines of a text, which is not copied.

    A row is a line's number from 0. The row after the last one reads as an empty line.
    """

    def __init__(self, text: bytes) -> None:
        self._text = text
        self._bytes = np.frombuffer(text, np.uint8)
        self._starts, self.lengths = self._index()

    def _index(self) -> tuple[Ints, Ints]:
        blocks, count = [np.array([-1], np.int32)], 0
        for start in range(0, len(self._text), _BLOCK_BYTES):
            found = np.flatnonzero(self._bytes[start : start + _BLOCK_BYTES] == ord("\n"))
            blocks.append((found + start).astype(np.int32))
            if (count := count + len(found)) > MAX_LINES:
                raise InputError(f"it has more than the limit of {MAX_LINES:,} lines: split it by hours")
        if not self._text.endswith(b"\n"):
            blocks.append(np.array([len(self._text)], np.int32))
        ends = np.concatenate(blocks)
        return ends + 1, np.diff(ends, append=ends[-1:] + 1) - 1

    def __len__(self) -> int:
        return len(self._starts) - 1

    @property
    def ends_within_a_line(self) -> bool:
        return not self._text.endswith(b"\n")

    def text(self, row: int, width: int = 80) -> str:
        start = int(self._starts[row])
        return self._text[start : start + min(int(self.lengths[row]), width)].decode("latin-1")

    def filled(self, rows: Ints) -> Bools:
        """Which rows hold more than blanks."""
        filled = self.lengths[rows] > 0
        for index in np.flatnonzero(filled & (self.column(rows, 0) <= BLANK)):
            filled[index] = not self.text(rows[index]).isspace()
        return filled

    def column(self, rows: Ints | slice, column: int) -> NDArray[np.uint8]:
        """One character of each row: a blank beyond the line's end."""
        characters = self._bytes.take(self._starts[rows] + column, mode="clip")
        characters[self.lengths[rows] <= column] = BLANK
        return np.asarray(characters)

    def values(self, rows: Ints, column: int) -> tuple[Floats, Bools]:
        """The F14.3 field at `column` (NaN where blank, zero or unreadable), and where it is unreadable."""
        values, unreadable = np.full(len(rows), np.nan), np.zeros(len(rows), bool)
        present = np.flatnonzero(self.lengths[rows] >= column + VALUE_WIDTH)
        if len(present):
            windows = np.ndarray(len(self._text) - VALUE_WIDTH + 1, f"V{VALUE_WIDTH}", self._text, 0, (1,))
            fields = windows[self._starts[rows[present]] + column].view(np.uint8).reshape(-1, VALUE_WIDTH)
            values[present], unreadable[present] = _fixed_point(np.ascontiguousarray(fields.T))
        return values, unreadable


def _fixed_point(characters: NDArray[np.uint8]) -> tuple[Floats, Bools]:
    """The numbers in fixed-point fields. `characters` has a column for each field."""
    digits = characters - np.uint8(ord("0"))
    is_digit, blank, minus = digits < 10, characters == BLANK, characters[:_POINT] == ord("-")
    may_lead = blank[:_POINT] | minus
    may_lead[1:] &= blank[: _POINT - 1]
    readable = (
        (is_digit[:_POINT] | may_lead).all(axis=0)
        & (characters[_POINT] == ord("."))
        & is_digit[_POINT + 1 :].all(axis=0)
    )
    digits *= is_digit
    thousandths = np.zeros(characters.shape[1])
    for high, low in ((0, 1), (2, 3), (4, 5), (6, 7), (8, 9), (11, 12)):
        thousandths *= 100
        thousandths += digits[high] * np.uint8(10) + digits[low]
    values = (thousandths * 10 + digits[13]) / np.where(minus.any(axis=0), -1000.0, 1000.0)
    values[~readable | (values == 0)] = np.nan
    return values, ~readable & ~blank.all(axis=0)
