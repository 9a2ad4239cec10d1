"""From cells to links: one signal pair for each satellite, and its geometry-free combinations."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from streamion.base.arrays import Bool, Bools, Float32, Float64, Floats, Int16, Int32, Int64, Ints, Table
from streamion.base.problems import Problem
from streamion.gnss.observations import Observations
from streamion.gnss.signals import (
    GPS,
    SATELLITE_SLOTS,
    SIGNAL_SLOTS,
    SPEED_OF_LIGHT_M_S,
    SYSTEMS,
    signal_id,
    tecu_per_metre,
)

NO_PAIR = -1
NO_CHANNEL = -2
BAD_CODE = -3
BAD_PHASE = -4
DRIFTING_PHASE = -5
MIXED_SIGNALS = -6
CODE_OFFSET = -7
BAD_RANGE = -8
BAD_ORBIT = -9
BAD_POSITION = -10
UNUSABLE = {
    NO_PAIR: Problem("signals", "only one frequency"),
    NO_CHANNEL: Problem("glonass_channel", "GLONASS channel unknown until an ephemeris arrives"),
    BAD_CODE: Problem("signals", "the two codes differ by more than any ionosphere explains"),
    BAD_PHASE: Problem("phase", "the phase does not follow the code, as with a wrong sign, unit or signal"),
    DRIFTING_PHASE: Problem("phase", "the phase drifts away from the code"),
    MIXED_SIGNALS: Problem("phase", "the code does not follow the phase, as with swapped or copied signals"),
    CODE_OFFSET: Problem("code", "the two codes differ far more than those of the other satellites"),
    BAD_RANGE: Problem("signals", "the range does not fit the orbit"),
    BAD_ORBIT: Problem("orbits", "the orbit does not fit the ranges, or another satellite is tracked"),
    BAD_POSITION: Problem("position", "its ranges do not fit its position and time: one of the two is wrong"),
}
"""What a negative `pair` stands for."""

# Best first. Any other signal of a listed band ranks after those named.
_BAND_PAIRS = {
    "G": [(1, 2), (1, 5)],
    "R": [(1, 2)],
    "E": [(1, 5), (1, 7), (1, 8), (1, 6)],
    "C": [(2, 6), (2, 7), (1, 5), (2, 5), (1, 6)],
    "J": [(1, 2), (1, 5)],
}
_CODE_ORDER = {
    "G": "1W 1P 1C 2W 2P 2D 2L 2X 2S 5Q 5X",
    "R": "1C 1P 2P 2C",
    "E": "1C 1X 5Q 5X 7Q 7X 8Q 8X 6C 6X",
    "C": "2I 2X 6I 6X 7I 7X 7D 1P 1X 5P 5X",
    "J": "1C 1E 1X 2L 2X 2S 5Q 5X",
}
# Half the receivers with C1W have no L1W, so the phase is L1C whichever the code.
_PHASE_ORDER = _CODE_ORDER | {"G": "1C 1W 1P 2W 2P 2D 2L 2X 2S 5Q 5X"}
_BANDS = 10
_RANKS = 64
_MILLISECOND_M = SPEED_OF_LIGHT_M_S / 1000


def _rank_table(orders: dict[str, str]) -> Ints:
    table = np.tile(32 + np.arange(SIGNAL_SLOTS) % 32, (len(SYSTEMS), 1)).astype(np.int8)
    for system, names in enumerate(orders[letter].split() for letter in SYSTEMS):
        table[system, [signal_id(name) for name in names]] = range(len(names))
    return table


_CODE_RANK, _PHASE_RANK = _rank_table(_CODE_ORDER), _rank_table(_PHASE_ORDER)
_CHOICES = np.array([(_BAND_PAIRS[letter] * 5)[:5] for letter in SYSTEMS])  # system, choice, first or second


@dataclass(frozen=True, slots=True, eq=False)
class Links(Table):
    """A row for each satellite that a station tracked at an epoch.

    `pair` is negative, and a key of `UNUSABLE`, where the link gives no TEC.
    `tracking` stands for the four observables in use; lower is better, and a table's is negative.
    `wide_lane_m` is the Melbourne-Wubbena combination. `code_m` is the first code of the pair,
    and `l1_code_m` GPS C1C, else NaN. A `moved` link was measured up to half an interval from `time_ms`.
    `elevation_rad` and `azimuth_rad` are NaN, except from a slant TEC table, whose code is already levelled.
    """

    time_ms: Int64
    satellite: Int16
    pair: Int32
    tracking: Int32
    code_tecu: Float64
    phase_tecu: Float64
    wide_lane_m: Float64
    wide_lane_cycle_m: Float32
    lock_s: Float32
    half_cycle: Bool
    code_m: Float64
    l1_code_m: Float64
    moved: Bool
    elevation_rad: Float32
    azimuth_rad: Float32

    @property
    def levelled(self) -> Bools:
        return np.isfinite(self.elevation_rad)

    def marked(self, rows: Bools, mark: Ints | int) -> Self:
        """A copy in which those rows have the mark, a key of `UNUSABLE`, unless they have one already."""
        if not rows.any():
            return self
        return self.with_columns(pair=np.where(rows & (self.pair >= 0), mark, self.pair).astype(np.int32))


def select_links(cells: Observations, group: Ints) -> tuple[Links, Ints]:
    """A link for each group and satellite, in that order, and each link's group.

    `group` tells the cells' epochs (of one station) or stations (of one epoch) apart.
    """
    keys, any_cell, link = _distinct(group.astype(np.int64) * SATELLITE_SLOTS + cells.satellite)
    cell_system, rows = cells.satellite // 100, np.arange(len(keys))
    code_rank, phase_rank = _CODE_RANK[cell_system, cells.signal], _PHASE_RANK[cell_system, cells.signal]
    known = np.isfinite(cells.frequency_hz)
    code = _best_by_band(cells, link, len(keys), code_rank, known & np.isfinite(cells.code_m))
    phase = _best_by_band(cells, link, len(keys), phase_rank, known & np.isfinite(cells.phase_m))

    choices = _CHOICES[cell_system[any_cell]]
    whole = (code >= 0) & (phase >= 0)
    possible = whole[rows[:, None], choices[..., 0]] & whole[rows[:, None], choices[..., 1]]
    choice = possible.argmax(axis=1)
    first, second = choices[rows, choice].T
    c1, c2, p1, p2 = code[rows, first], code[rows, second], phase[rows, first], phase[rows, second]
    paired = possible[rows, choice]

    f1, f2 = (np.where(paired, cells.frequency_hz[cell], np.nan) for cell in (p1, p2))
    scale = tecu_per_metre(f1, f2)
    code1, code2, phase1, phase2 = cells.code_m[c1], cells.code_m[c2], cells.phase_m[p1], cells.phase_m[p2]
    pair = cells.signal[c1].astype(np.int32) * SIGNAL_SLOTS + cells.signal[c2]
    tracking = choice
    for rank in (code_rank[c2], code_rank[c1], phase_rank[p2], phase_rank[p1]):
        tracking = tracking * _RANKS + rank
    unpaired = np.where(np.bincount(link[known], minlength=len(keys)) > 0, NO_PAIR, NO_CHANNEL)
    l1_code_m = np.full(len(keys), np.nan)
    coarse = (cell_system == GPS) & (cells.signal == signal_id("1C"))
    l1_code_m[link[coarse]] = cells.code_m[coarse]

    links = Links(
        time_ms=cells.time_ms[any_cell],
        satellite=cells.satellite[any_cell],
        pair=np.where(paired, pair, unpaired).astype(np.int32),
        tracking=tracking.astype(np.int32),
        code_tecu=(code2 - code1) * scale,
        phase_tecu=(phase1 - phase2) * scale,
        wide_lane_m=(f1 * phase1 - f2 * phase2) / (f1 - f2) - (f1 * code1 + f2 * code2) / (f1 + f2),
        wide_lane_cycle_m=(SPEED_OF_LIGHT_M_S / (f1 - f2)).astype(np.float32),
        lock_s=np.minimum(cells.lock_s[p1], cells.lock_s[p2]),
        half_cycle=cells.half_cycle[p1] | cells.half_cycle[p2],
        code_m=np.where(paired, code1, l1_code_m),
        l1_code_m=l1_code_m,
        moved=np.zeros(len(keys), bool),
        elevation_rad=np.full(len(keys), np.nan, np.float32),
        azimuth_rad=np.full(len(keys), np.nan, np.float32),
    )
    return links, keys // SATELLITE_SLOTS


def within_millisecond(range_m: Floats) -> Floats:
    """A range less its whole milliseconds of light time, by which receivers reset the clock of their code."""
    return np.asarray(range_m - np.round(range_m / _MILLISECOND_M) * _MILLISECOND_M)


def _distinct(keys: Ints) -> tuple[Ints, Ints, Ints]:
    """`np.unique` with index and inverse. A RINEX file's cells are in order, and need no sorting."""
    steps = np.diff(keys, prepend=-1)
    if np.any(steps < 0):
        return np.unique(keys, return_index=True, return_inverse=True)
    first = np.flatnonzero(steps)
    return keys[first], first, np.cumsum(steps > 0) - 1


def _best_by_band(cells: Observations, link: Ints, links: int, rank: Ints, present: Bools) -> Ints:
    """For each link and band, the row of its best cell, or -1."""
    rows = np.flatnonzero(present)
    rows = rows[np.argsort(-rank[rows], kind="stable")]
    best = np.full(links * _BANDS, -1, np.int32)
    best[link[rows] * _BANDS + cells.signal[rows] // 32] = rows  # of repeated places, the last is kept
    return best.reshape(links, _BANDS)
