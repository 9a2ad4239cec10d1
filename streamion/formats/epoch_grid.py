"""Which time tags of a file stand for the run's epochs, when a receiver's clock is not on whole seconds."""

import math

import numpy as np

from streamion.base.arrays import Bools, Ints
from streamion.gnss.observations import EPOCH_TOLERANCE_MS
from streamion.gnss.time import SECOND_MS

MOVED = "time tags between the epochs, moved to the nearest"
UNEVEN = "epochs with uneven time tags left out"
_STEADY_SHARE = (
    0.02  # of the interval: a larger change of the offset would pass for a change in the rate of TEC
)


def sampling_grid_ms(step_ms: int, interval_ms: int) -> int:
    """The spacing on which both the data's step and the run's interval lie."""
    unit_ms = SECOND_MS if step_ms > 0.9 * SECOND_MS else 10
    return math.gcd(round(step_ms / unit_ms) * unit_ms or unit_ms, interval_ms)


def usual_step_ms(tags_ms: Ints) -> int | None:
    """The median step between different time tags; None for a single one."""
    steps_ms = np.sort(np.diff(np.unique(tags_ms)))
    return int(steps_ms[(len(steps_ms) - 1) // 2]) if len(steps_ms) else None


def on_epochs(tags_ms: Ints, interval_ms: int) -> tuple[Ints, dict[str, int]]:
    """Each tag's time, which is a multiple of the interval if it stands for that epoch; and notes.

    A tag within 50 ms of an epoch is that epoch. One further off is moved only if it is the nearest, and
    its offset is steady, as from a clock that is set wrong or drifts.
    """
    tags, place = np.unique(tags_ms, return_inverse=True)
    grid_ms = sampling_grid_ms(usual_step_ms(tags) or interval_ms, interval_ms)
    slot_ms = _nearest(tags - _usual_offset_ms(tags, grid_ms) // 2, grid_ms)
    offset_ms, whole_ms = tags - slot_ms, _nearest(tags, interval_ms)
    close = np.abs(tags - whole_ms) <= EPOCH_TOLERANCE_MS
    by_distance = np.argsort(np.abs(offset_ms), kind="stable")
    nearest = by_distance[np.unique(slot_ms[by_distance], return_index=True)[1]]
    steady = _is_steady(offset_ms[nearest], interval_ms)
    wanted = (slot_ms[nearest] % interval_ms == 0) & ~np.isin(slot_ms[nearest], whole_ms[close])
    time_ms, moved = np.where(close, whole_ms, tags), nearest[wanted & steady]
    time_ms[moved] = slot_ms[moved]
    return time_ms[place], {MOVED: len(moved), UNEVEN: int(np.sum(wanted & ~steady))}


def _nearest(time_ms: Ints, step_ms: int) -> Ints:
    return (time_ms + step_ms // 2) // step_ms * step_ms


def _usual_offset_ms(tags_ms: Ints, grid_ms: int) -> int:
    """The circular mean. Rounding leans to it, so tags half a step off all go the same way."""
    turn = np.angle(np.exp(2j * np.pi * (tags_ms % grid_ms) / grid_ms).sum()) / (2 * np.pi)
    return round(float(turn) * grid_ms)


def _tolerance_ms(interval_ms: int) -> float:
    return max(_STEADY_SHARE * interval_ms, EPOCH_TOLERANCE_MS)


def _is_steady(offset_ms: Ints, interval_ms: int) -> Bools:
    """Whether an offset is like the one before it or the one after it."""
    alike = np.abs(np.diff(offset_ms)) <= _tolerance_ms(interval_ms)
    return np.asarray(np.append(alike, False) | np.append(not len(alike), alike))


class TagFollower:
    """A stream's time tags, moved as by `on_epochs` once two like steps have shown its sampling."""

    def __init__(self, interval_ms: int) -> None:
        self._interval_ms = interval_ms
        self._last_ms = self._step_ms = self._sampling_ms = self._grid_ms = self._offset_ms = 0

    def add(self, tag_ms: int) -> None:
        step_ms = tag_ms - self._last_ms
        if step_ms != self._sampling_ms and abs(step_ms - self._step_ms) < _STEADY_SHARE * step_ms:
            self._sampling_ms, self._grid_ms = step_ms, sampling_grid_ms(step_ms, self._interval_ms)
        self._last_ms, self._step_ms = tag_ms, step_ms
        self._offset_ms = self._grid_ms and self._offset_of(tag_ms)

    def epoch_ms(self, tag_ms: int) -> int | None:
        """The multiple of the interval that a tag stands for, if its offset is like the last one's."""
        if not self._grid_ms or self._offset_ms == tag_ms % self._grid_ms == 0:
            return None
        offset_ms = self._offset_of(tag_ms)
        steady = abs(offset_ms - self._offset_ms) <= _tolerance_ms(self._interval_ms)
        in_step = tag_ms - self._last_ms > self._sampling_ms / 2 or tag_ms < self._last_ms
        return (
            tag_ms - offset_ms
            if steady and in_step and (tag_ms - offset_ms) % self._interval_ms == 0
            else None
        )

    def _offset_of(self, tag_ms: int) -> int:
        lean_ms = self._grid_ms // 2 - self._offset_ms // 2
        return (tag_ms + lean_ms) % self._grid_ms - lean_ms
