"""Observations that no ionosphere can explain, found before they are levelled."""

import numpy as np

from streamion.arcs.links import BAD_CODE, BAD_PHASE, Links
from streamion.gnss.arrays import Bools, Floats, Ints, find, group_median
from streamion.gnss.signals import SPEED_OF_LIGHT_M_S, SYSTEMS, system_of
from streamion.gnss.time import MINUTE_MS, SECOND_MS

_CODE_SPREAD_TECU = 600.0  # 63 m on GPS L1 and L2; slant TEC across the sky differs by less
_LONE_CODE_TECU = 1500.0  # slant TEC and both code biases together
_RECEIVER_BIAS_TECU = 1e5  # phones reach microseconds between their bands, but not a millisecond
_LINKS_FOR_MEDIAN = 3
_WIDE_LANE_STEP_M = 20.0  # code noise and multipath stay far below it
_MILLISECOND_M = SPEED_OF_LIGHT_M_S / SECOND_MS
_LONGEST_STEP_MS = _BLOCK_MS = 10 * MINUTE_MS
_STEPS_PER_BLOCK, _STEPS_TO_JUDGE = 8, 3
_MAX_VTEC_TECU = 450.0  # the highest measured, in the storms of October 2003, is about 350
_MOST_NEGATIVE_TECU, _NEGATIVE_SIGMAS = 25.0, 5.0


def without_bad_codes(links: Links, group: Ints) -> Links:
    """Marks the links whose code TEC is far from that of the same signals in their `group`.

    A group is one station at one epoch. What all its links share may be the receiver's bias.
    """
    doubtful = group[np.abs(links.code_tecu) > _CODE_SPREAD_TECU / 2]
    if not len(doubtful):
        return links
    rows = np.flatnonzero((links.pair >= 0) & find(np.unique(doubtful), group)[1])
    code_tecu = links.code_tecu[rows]
    kinds, kind = np.unique(
        links.pair[rows] * len(SYSTEMS) + system_of(links.satellite[rows]), return_inverse=True
    )
    _, peers, counts = np.unique(group[rows] * len(kinds) + kind, return_inverse=True, return_counts=True)
    median_tecu = group_median(code_tecu, peers, len(counts))[peers]
    judged = (counts[peers] >= _LINKS_FOR_MEDIAN) & (np.abs(median_tecu) < _RECEIVER_BIAS_TECU)
    bad = np.where(
        judged, np.abs(code_tecu - median_tecu) > _CODE_SPREAD_TECU, np.abs(code_tecu) > _LONE_CODE_TECU
    )
    pair, l1_code_m = links.pair.copy(), links.l1_code_m.copy()
    pair[rows[bad]], l1_code_m[rows[bad]] = BAD_CODE, np.nan
    return links.with_columns(pair=pair, l1_code_m=l1_code_m)


def without_bad_phases(links: Links) -> Links:
    """Marks the spans in which a satellite's phase does not follow its code. The links are one station's.

    The Melbourne-Wubbena combination then moves steadily, where slips move it once or at random.
    """
    rows = np.flatnonzero(links.pair >= 0)
    rows = rows[np.argsort(links.satellite[rows], kind="stable")]
    time_ms, satellite = links.time_ms[rows], links.satellite[rows]
    gap_ms = np.diff(time_ms, prepend=0)
    continued = (np.diff(satellite, prepend=-1) == 0) & (np.diff(links.tracking[rows], prepend=-1) == 0)
    continued &= (gap_ms <= _LONGEST_STEP_MS) & (links.lock_s[rows] * SECOND_MS >= gap_ms)
    step_m = np.diff(links.wide_lane_m[rows], prepend=0)
    step_m -= np.round(step_m / _MILLISECOND_M) * _MILLISECOND_M
    moved = continued & (np.abs(step_m) > _WIDE_LANE_STEP_M)
    if np.count_nonzero(moved) < _STEPS_TO_JUDGE:
        return links
    usual_ms = int(np.median(gap_ms[continued]))
    moved[moved] = ~_is_clock(step_m[moved] * usual_ms / gap_ms[moved], time_ms[moved], time_ms[continued])
    drifting = moved & (np.abs(np.diff(step_m, prepend=0)) < np.abs(step_m) / 2)
    span = time_ms // max(_BLOCK_MS, _STEPS_PER_BLOCK * usual_ms)
    pair = links.pair.copy()
    pair[rows[_in_drifting_blocks(satellite, span, drifting, continued & ~moved)]] = BAD_PHASE
    return links.with_columns(pair=pair)


def _in_drifting_blocks(satellite: Ints, span: Ints, drifting: Bools, quiet: Bools) -> Bools:
    """A block is a satellite's rows in one span of time.

    One with too few steps to judge goes with the blocks before and after it, and with most of its system.
    """
    span = span - span.min()
    keys, block = np.unique(satellite * (span.max() + 2) + span, return_inverse=True)
    drifts, quiet_steps = np.bincount(block, drifting), np.bincount(block, quiet)
    bad = (drifts >= _STEPS_TO_JUDGE) & (3 * drifts >= quiet_steps)
    beside_bad = np.isin(keys - 1, keys[bad]) | np.isin(keys + 1, keys[bad])
    system = np.unique(span * len(SYSTEMS) + system_of(satellite), return_inverse=True)[1]
    mostly_bad = 2 * np.bincount(system, bad[block]) > np.bincount(system)
    return np.asarray(
        bad[block] | ((quiet_steps < _STEPS_TO_JUDGE)[block] & (beside_bad[block] | mostly_bad[system]))
    )


def _is_clock(step_m: Floats, time_ms: Ints, all_times_ms: Ints) -> Bools:
    """Steps that most of an epoch's links share: code and phase on different clocks, which TEC never sees."""
    epochs_ms, epoch = np.unique(time_ms, return_inverse=True)
    shared = np.abs(step_m - group_median(step_m, epoch, len(epochs_ms))[epoch]) <= _WIDE_LANE_STEP_M
    sharing, ordered_ms = np.bincount(epoch, shared), np.sort(all_times_ms)
    tracked = np.searchsorted(ordered_ms, epochs_ms, "right") - np.searchsorted(ordered_ms, epochs_ms)
    return np.asarray(shared & ((sharing >= _LINKS_FOR_MEDIAN) & (2 * sharing > tracked))[epoch])


def is_impossible(stec_tecu: Floats, sigma_tecu: Floats, vtec_tecu: Floats) -> Bools:
    """Calibrated TEC that is negative beyond doubt, or higher than any ever measured."""
    lowest_tecu = -_MOST_NEGATIVE_TECU - _NEGATIVE_SIGMAS * sigma_tecu
    return np.asarray((stec_tecu < lowest_tecu) | (vtec_tecu > _MAX_VTEC_TECU))
