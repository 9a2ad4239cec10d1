"""Positions between the samples of SP3 files."""

import numpy as np

from streamion.base.arrays import Floats, Ints
from streamion.gnss.ephemeris import PreciseOrbits
from streamion.gnss.propagation import propagate_m
from streamion.gnss.time import MINUTE_MS, SECOND_MS

_NODES = 10  # of the Lagrange polynomial: centimetres at 15-minute samples
_USUAL_STEP_MS = 15 * MINUTE_MS
_LONGEST_STEP_MS = 40 * MINUTE_MS
_REACH_BEFORE_MS = MINUTE_MS  # a file in UTC starts some seconds into the GPS day
_TIME_BITS = 48
_DIAGONAL = np.eye(_NODES, dtype=bool)


class PreciseTracks:
    """The samples of any number of files, as unbroken tracks.

    A track ends where samples are missing, as around a manoeuvre. No polynomial spans such a gap or
    reaches past a track's end. Instead the last state is propagated for one step, so that a file
    that ends at 23:45 serves until midnight.
    """

    def __init__(self) -> None:
        self._step_ms = _USUAL_STEP_MS
        self._index(PreciseOrbits.empty())

    def add(self, table: PreciseOrbits) -> None:
        """Adds a file's samples. Where files overlap, those that came first stay."""
        steps_ms = np.diff(np.unique(table.time_ms))
        if len(steps_ms):
            self._step_ms = max(self._step_ms, min(int(steps_ms.min()), _LONGEST_STEP_MS))
        merged = PreciseOrbits.concat([self._samples, table])
        _, firsts = np.unique(_keys(merged.satellite, merged.time_ms), return_index=True)
        self._index(merged.take(firsts))

    def forget_before(self, time_ms: int) -> None:
        needed = self._samples.time_ms >= time_ms - (_NODES + 1) * self._step_ms
        if not needed.all():
            self._index(self._samples.take(needed))

    def __len__(self) -> int:
        return len(self._samples)

    def __contains__(self, satellite: int) -> bool:
        return satellite in self._satellites

    def newest_ms(self, satellite: int) -> int:
        return int(self._samples.time_ms[self._samples.satellite == satellite].max(initial=0))

    def states(self, time_ms: int) -> tuple[Ints, Floats, Floats]:
        """The satellites that have a position at that time, those positions, and the last sampled clocks."""
        satellite, times_ms = self._satellites, self._samples.time_ms
        row = np.searchsorted(self._keys, _keys(satellite, time_ms + _REACH_BEFORE_MS), side="right") - 1
        first, last = self._first[row], self._last[row]
        covered = (
            (self._samples.satellite[row] == satellite)
            & (last - first >= _NODES - 1)
            & (time_ms >= times_ms[first] - _REACH_BEFORE_MS)
            & (time_ms <= times_ms[last] + self._step_ms + MINUTE_MS)
        )
        row, first, last = row[covered], first[covered], last[covered]
        nodes = (row - _NODES // 2 + 1).clip(first, last - _NODES + 1)[:, None] + np.arange(_NODES)
        within_ms = np.minimum(np.maximum(time_ms, times_ms[first]), times_ms[last])
        position_m = self._interpolate_m(nodes, within_ms)
        if (outside := within_ms != time_ms).any():
            position_m[outside] = self._extrapolate_m(nodes[outside], within_ms[outside], time_ms)
        return satellite[covered], position_m, self._samples.clock_s[row]

    def _index(self, samples: PreciseOrbits) -> None:
        self._samples, self._keys = samples, _keys(samples.satellite, samples.time_ms)
        self._satellites = np.unique(samples.satellite)
        self._position_m = np.stack([samples.x_m, samples.y_m, samples.z_m], axis=-1)
        starts = np.flatnonzero(np.diff(self._keys, prepend=-(1 << _TIME_BITS)) > self._step_ms + MINUTE_MS)
        lengths = np.diff(starts, append=len(samples))
        self._first, self._last = np.repeat(starts, lengths), np.repeat(starts + lengths - 1, lengths)

    def _interpolate_m(self, nodes: Ints, time_ms: Ints) -> Floats:
        node_s = (self._samples.time_ms[nodes] - time_ms[:, None]) / SECOND_MS
        if (node_s == node_s[:1]).all():  # as is usual: all satellites share their weights
            node_s = node_s[:1]
        factors = node_s[:, None, :] / (node_s[:, None, :] - node_s[:, :, None] + _DIAGONAL)
        factors[:, _DIAGONAL] = 1
        return np.asarray((factors.prod(axis=2)[:, None, :] @ self._position_m.take(nodes, axis=0))[:, 0])

    def _extrapolate_m(self, nodes: Ints, edge_ms: Ints, time_ms: int) -> Floats:
        before_m, after_m = (self._interpolate_m(nodes, edge_ms + shift_ms) for shift_ms in (-500, 500))
        elapsed_s = (time_ms - edge_ms) / SECOND_MS
        return propagate_m((before_m + after_m) / 2, after_m - before_m, np.zeros_like(after_m), elapsed_s)


def _keys(satellite: Ints, time_ms: Ints | int) -> Ints:
    """Numbers that sort by satellite, then by time."""
    return (satellite.astype(np.int64) << _TIME_BITS) + time_ms
