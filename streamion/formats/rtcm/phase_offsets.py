"""Whole cycles taken off each carrier, so that MSM can hold it beside the code."""

import numpy as np

from streamion.base.arrays import Bools, Floats, Ints
from streamion.formats.rtcm.msm import MILLISECOND_M
from streamion.gnss.observations import Observations
from streamion.gnss.signals import SIGNAL_SLOTS, SPEED_OF_LIGHT_M_S
from streamion.gnss.time import HOUR_MS, SECOND_MS

PHASE_REACH_M = 1171.0  # of the fine phase: 2^-8 ms
_FREE_M = 700.0  # an arc that starts so near the rough range has room for all that the ionosphere can add
_STEP_CYCLES = 4000  # 740 to 1020 m
_FORGET_MS = HOUR_MS


class PhaseOffsets:
    """The whole cycles that keep each encoded phase near its code.

    An offset lasts as long as its arc. Should it have to change sooner, the lock time starts again.
    """

    def __init__(self) -> None:
        self._keys: Ints = np.array([np.iinfo(np.int64).max])  # sorted; the last stands for "not there"
        self._offset_m = np.zeros(1)
        self._seen_ms = np.full(1, -np.inf)
        self._changed_ms = np.full(1, -np.inf)

    def carried_m(self, cells: Observations) -> Floats:
        """The phases less their offsets: they stand in for the range of a satellite without any code."""
        slots = self._slots(cells)
        return cells.phase_m - self._offset_m[slots]

    def near(self, cells: Observations, rough_m: Floats) -> tuple[Floats, Floats]:
        """How far each phase, less its offset, lies ahead of its rough range; and the lock time to send."""
        slots, time_ms = self._slots(cells), float(cells.time_ms[0])
        raw_m = cells.phase_m - rough_m
        raw_m[np.isinf(raw_m)] = np.nan
        ahead_m = raw_m - self._offset_m[slots]
        unseen_ms = time_ms - self._seen_ms[slots]
        starts = (cells.lock_s < unseen_ms / SECOND_MS) | (unseen_ms > _FORGET_MS)
        moved = np.abs(ahead_m) > np.where(starts, _FREE_M, PHASE_REACH_M)
        if moved.any():
            self._move(slots[moved], ahead_m[moved], cells.frequency_hz[moved], starts[moved], time_ms)
            ahead_m = raw_m - self._offset_m[slots]
        self._seen_ms[slots[~np.isnan(ahead_m)]] = time_ms
        since_change_s = (time_ms - self._changed_ms[slots]) / SECOND_MS
        return ahead_m, np.minimum(cells.lock_s, since_change_s, dtype=np.float32)

    def _move(self, slots: Ints, ahead_m: Floats, carrier_hz: Floats, starts: Bools, time_ms: float) -> None:
        """Renew the offsets of phases that have left the range of their field.

        A clock reset in the code alone is followed by one step on every carrier, and breaks no arc.
        """
        reset_m = np.rint(ahead_m / MILLISECOND_M) * MILLISECOND_M
        is_reset = ~starts & (np.abs(ahead_m - reset_m) <= PHASE_REACH_M)
        step_m = _STEP_CYCLES * SPEED_OF_LIGHT_M_S / np.where(carrier_hz > 0, carrier_hz, 1.6e9)
        self._offset_m[slots] += np.where(is_reset, reset_m, np.rint(ahead_m / step_m) * step_m)
        broken = slots[~is_reset & np.isfinite(self._seen_ms[slots])]
        self._changed_ms[broken] = (self._seen_ms[broken] + time_ms) / 2

    def _slots(self, cells: Observations) -> Ints:
        keys = cells.satellite.astype(np.int64) * SIGNAL_SLOTS + cells.signal
        slots = self._keys.searchsorted(keys)
        new = self._keys[slots] != keys
        if not new.any():
            return slots
        merged = np.concatenate([self._keys, keys[new]])
        order, count = merged.argsort(), len(merged) - len(self._keys)
        never = np.full(count, -np.inf)
        self._keys = merged[order]
        self._offset_m = np.concatenate([self._offset_m, np.zeros(count)])[order]
        self._seen_ms = np.concatenate([self._seen_ms, never])[order]
        self._changed_ms = np.concatenate([self._changed_ms, never])[order]
        return self._keys.searchsorted(keys)
