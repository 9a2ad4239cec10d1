"""One fixed-size record for each station and satellite that has been seen."""

import numpy as np
from numpy.typing import NDArray

from streamion.base.arrays import Ints, State
from streamion.gnss.signals import SATELLITE_SLOTS


class LinkRecords:
    """The records of all links. Stations are small integers; a new link's record is all zeros."""

    def __init__(self, dtype: np.dtype[np.void]) -> None:
        self._slots = np.zeros((0, SATELLITE_SLOTS), np.int32)  # 0: none yet
        self._records = np.zeros(1, np.dtype(dtype.descr, align=True))
        self._used = 1

    def load(self, station: Ints, satellite: Ints) -> tuple[Ints, NDArray[np.void]]:
        """Each link's slot, and a copy of its record."""
        if (missing_rows := int(station.max(initial=-1)) + 1 - len(self._slots)) > 0:
            self._slots = np.pad(self._slots, ((0, missing_rows), (0, 0)))
        slot = self._slots[station, satellite]
        if not slot.all():
            new = np.flatnonzero(slot == 0)
            slot[new] = self._slots[station[new], satellite[new]] = self._used + np.arange(len(new))
            self._used += len(new)
            if self._used > len(self._records):
                held, self._records = self._records, np.zeros(2 * self._used, self._records.dtype)
                self._records[: len(held)] = held
        return slot, self._records.take(slot)

    def save(self, slot: Ints, records: NDArray[np.void]) -> None:
        plain = np.dtype((np.void, records.itemsize))  # NumPy copies it many times faster than fields
        self._records.view(plain)[slot] = records.view(plain)

    def clear(self, station: int) -> None:
        if station < len(self._slots):
            self._records[self._slots[station]] = 0

    def snapshot(self) -> State:
        records = self._records[: self._used]
        return {
            "slots": self._slots.copy(),
            "records": {name: records[name].copy() for name in records.dtype.names or ()},
        }

    def restore(self, state: State) -> None:
        self._slots = state["slots"].copy()
        self._used = int(self._slots.max(initial=0)) + 1
        self._records = np.zeros(self._used, self._records.dtype)
        for name, column in state["records"].items():
            self._records[name] = column
