"""CSV text from whole columns at once, several times faster than formatting row by row.

A column of cells is a matrix of bytes, a row for each cell, padded with zero bytes.
"""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from streamion.base.arrays import Floats, Ints

Cells: TypeAlias = NDArray[np.uint8]

_LARGEST = 2**31 - 1


def number_cells(values: Floats, decimals: int) -> Cells:
    """Fixed-point numbers. NaN, and what is absurdly large, gives an empty cell."""
    scaled = np.rint(values.astype(float) * 10**decimals)
    known = np.abs(scaled) <= _LARGEST
    rest = np.where(known, np.abs(scaled), 0).astype(np.uint32)
    digits = max(len(str(rest.max(initial=0))), decimals + 1)
    cells = np.zeros((digits + 2, len(values)), np.uint8)
    cells[0] = (scaled < 0) * ord("-")
    cells[-1 - decimals] = ord(".")
    for place in range(digits):
        shown = rest > 0 if place > decimals else True
        higher = rest // 10
        cells[-1 - place - (place >= decimals)] = (rest - higher * 10 + ord("0")) * shown
        rest = higher
    return np.asarray((cells * known).T)


def label_cells(keys: Ints, label: Callable[[int], str]) -> Cells:
    """Text for a column with few different values."""
    different, which = np.unique(keys, return_inverse=True)
    labels = np.array([label(key) for key in different.tolist()], dtype=np.bytes_)
    return np.asarray(labels.view(np.uint8).reshape(len(labels), labels.itemsize).take(which, axis=0))


def join_cells(columns: Sequence[Cells]) -> Cells:
    """Whole lines, still padded."""
    comma = np.full((len(columns[0]), 1), ord(","), np.uint8)
    lines = np.concatenate([part for column in columns for part in (column, comma)], axis=1)
    lines[:, -1] = ord("\n")
    return lines


def cell_text(lines: Cells) -> bytes:
    return lines.tobytes().translate(None, b"\0")
