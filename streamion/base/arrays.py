"""Array aliases, and tables whose columns are arrays."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from inspect import get_annotations
from itertools import pairwise, starmap
from typing import Annotated, Any, ClassVar, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.floating[Any]]
Ints: TypeAlias = NDArray[np.integer[Any]]
Bools: TypeAlias = NDArray[np.bool_]

# The columns of a `Table`.
Bool: TypeAlias = Annotated[Bools, "?"]
Int16: TypeAlias = Annotated[Ints, "<i2"]
Int32: TypeAlias = Annotated[Ints, "<i4"]
Int64: TypeAlias = Annotated[Ints, "<i8"]
Float32: TypeAlias = Annotated[Floats, "<f4"]
Float64: TypeAlias = Annotated[Floats, "<f8"]

State: TypeAlias = dict[str, Any]
"""What `snapshot()` returns and `restore()` takes: JSON values and arrays, in nested dicts and lists."""


@dataclass(frozen=True, slots=True, eq=False)
class Table:
    """Rows held as columns of one length. A subclass gives each column a type such as `Int16`."""

    DTYPES: ClassVar[dict[str, str]] = {}
    """Each column's dtype, collected from the annotations."""

    def __init_subclass__(cls) -> None:
        hints = get_annotations(cls).items()
        own = {name: hint.__metadata__[0] for name, hint in hints if hasattr(hint, "__metadata__")}
        cls.DTYPES = cls.DTYPES | own

    @classmethod
    def empty(cls) -> Self:
        return cls(*(np.empty(0, dtype) for dtype in cls.DTYPES.values()))

    @classmethod
    def concat(cls, tables: Sequence[Self]) -> Self:
        if len(tables) == 1:
            return tables[0]
        if not tables:
            return cls.empty()
        return cls(*(np.concatenate([getattr(table, name) for table in tables]) for name in cls.DTYPES))

    @classmethod
    def from_records(cls, records: NDArray[np.void]) -> Self:
        return cls(*(np.array(records[name]) for name in cls.DTYPES))

    @classmethod
    def record_dtype(cls) -> np.dtype[np.void]:
        return np.dtype(list(cls.DTYPES.items()))

    def to_records(self) -> NDArray[np.void]:
        """One packed array, for a file or the wire."""
        records = np.empty(len(self), self.record_dtype())
        for name in self.DTYPES:
            records[name] = getattr(self, name)
        return records

    def take(self, rows: Ints | Bools | slice) -> Self:
        columns = [getattr(self, name) for name in self.DTYPES]
        if not isinstance(rows, np.ndarray):
            return type(self)(*[column[rows] for column in columns])
        if rows.dtype == bool:  # once, or NumPy would search the mask for each column
            rows = rows.nonzero()[0]
        return type(self)(*[column.take(rows, axis=0) for column in columns])

    def with_columns(self, **columns: Any) -> Self:
        return replace(self, **columns)

    def __len__(self) -> int:
        return len(getattr(self, next(iter(self.DTYPES))))


def runs(keys: Ints) -> Iterator[tuple[int, slice]]:
    """Each run of equal neighbours in `keys`, as its key and its rows."""
    if len(keys):
        edges = [0, *(np.flatnonzero(keys[1:] != keys[:-1]) + 1).tolist(), len(keys)]
        for start, stop in pairwise(edges):
            yield int(keys[start]), slice(start, stop)


def run_starts(keys: Ints) -> tuple[Ints, Ints]:
    """The first row of each run of equal neighbours in `keys`, and each row's run."""
    starts = np.ones(len(keys), bool)
    starts[1:] = keys[1:] != keys[:-1]
    return starts.nonzero()[0], starts.cumsum() - 1


def group_slices(group: Ints, groups: int) -> list[slice]:
    """Each group's rows, given the rows' groups in order."""
    return list(starmap(slice, pairwise(np.searchsorted(group, np.arange(groups + 1)).tolist())))


def sorted_in_groups(values: Floats, group: Ints, groups: int) -> Floats:
    """By group, and within each by value. Narrow integers sort in linear time, unlike `np.lexsort`'s."""
    order = values.argsort()
    narrow = group[order].astype(np.min_scalar_type(groups))
    return values[order[narrow.argsort(kind="stable")]]


def group_median(values: Floats, group: Ints, groups: int) -> Floats:
    """The median of each group's values; NaN for a group with none."""
    counts = np.bincount(group, minlength=groups)
    ordered = np.concatenate([sorted_in_groups(values, group, groups), [np.nan]])
    starts = counts.cumsum() - counts
    middle = (ordered[starts + (counts - 1) // 2] + ordered[starts + counts // 2]) / 2
    return np.where(counts > 0, middle, np.nan)


def group_mean(values: Floats, weight: Floats, group: Ints) -> Floats:
    """For each value, the weighted mean of its group's that are not NaN."""
    weight = np.where(np.isnan(values), 0, weight)
    with np.errstate(invalid="ignore"):
        means = np.bincount(group, weight * np.nan_to_num(values)) / np.bincount(group, weight)
    return np.asarray(means[group])


def find(ordered: Ints, keys: Ints) -> tuple[Ints, Bools]:
    """Where each key is in `ordered`, and whether it is there at all."""
    if not len(ordered):
        return np.zeros(len(keys), np.intp), np.zeros(len(keys), bool)
    rows = np.minimum(ordered.searchsorted(keys), len(ordered) - 1)
    return rows, ordered[rows] == keys


def quantiles(values: Floats, group: Ints, groups: int, share: float, at_least: int = 1) -> Floats:
    """Each group's quantile, linear between ranks. NaN for a group with too few values."""
    ordered = sorted_in_groups(values, group, groups)
    counts = np.bincount(group, minlength=groups)
    enough = np.flatnonzero(counts >= at_least)
    rank = (counts[enough] - 1) * share
    below = (np.cumsum(counts) - counts)[enough] + rank.astype(np.intp)
    result = np.full(groups, np.nan)
    result[enough] = ordered[below] + (rank % 1) * (ordered[below + (rank % 1 > 0)] - ordered[below])
    return result
