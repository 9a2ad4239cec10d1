"""Rows of a table that wait on disk, sorted into a file for each key."""

from pathlib import Path
from typing import Generic, TypeVar

import numpy as np

from streamion.base.arrays import Ints, Table, runs

_ROWS_PER_WRITE = 100_000

T = TypeVar("T", bound=Table)


class Spool(Generic[T]):
    """A new folder of such files. A key's rows come back in the order in which they were added."""

    def __init__(self, folder: Path, kind: type[T]) -> None:
        folder.mkdir(parents=True)
        self._folder, self._kind = folder, kind
        self._waiting: list[tuple[Ints, T]] = []
        self._waiting_rows = 0

    def add(self, keys: Ints, rows: T) -> None:
        self._waiting.append((keys, rows))
        self._waiting_rows += len(rows)
        if self._waiting_rows >= _ROWS_PER_WRITE:
            self._flush()

    def stored_keys(self) -> list[int]:
        self._flush()
        return sorted(int(path.name) for path in self._folder.iterdir())

    def read(self, key: int) -> T:
        self._flush()
        path, kind = self._folder / str(key), self._kind
        return kind.from_records(np.fromfile(path, kind.record_dtype())) if path.exists() else kind.empty()

    def _flush(self) -> None:
        if not self._waiting:
            return
        keys, tables = zip(*self._waiting, strict=True)
        key = np.concatenate(keys)
        order = np.argsort(key, kind="stable")
        records = self._kind.concat(tables).to_records()[order]
        for each, rows in runs(key[order]):
            with (self._folder / str(each)).open("ab") as file:
                file.write(records[rows].tobytes())
        self._waiting, self._waiting_rows = [], 0
