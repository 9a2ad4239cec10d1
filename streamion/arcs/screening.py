"""Observations that no ionosphere can explain, found before they are levelled."""

from typing import NamedTuple

import numpy as np

from streamion.arcs.links import BAD_CODE, BAD_PHASE, Links
from streamion.base.arrays import Bools, Floats, Ints, find, group_median
from streamion.gnss.signals import SATELLITE_SLOTS, SPEED_OF_LIGHT_M_S, SYSTEMS, system_of
from streamion.gnss.time import MINUTE_MS, SECOND_MS

_CODE_SPREAD_TECU = 600.0  # 63 m on GPS L1 and L2; slant TEC across the sky differs by less
_LONE_CODE_TECU = 1500.0  # slant TEC and both code biases together
_RECEIVER_BIAS_TECU = 1e5  # phones reach microseconds between their bands, but not a millisecond
_LINKS_FOR_MEDIAN = 3
_WIDE_LANE_STEP_M = 20.0  # code noise and multipath stay far below it
_CODE_STEP_TECU = 100.0  # 10 m between the two codes: the code is then at fault, which the filter names
_MILLISECOND_M = SPEED_OF_LIGHT_M_S / SECOND_MS
_LONGEST_STEP_MS = _BLOCK_MS = 10 * MINUTE_MS
_STEPS_PER_BLOCK, _STEPS_TO_JUDGE = 8, 3
_MOVES_OF_A_LINK, _MOVES_OF_A_SYSTEM = 5, 20
_SMOOTH_TECU = 1.0  # a larger change from one step to the next may be a slip
_VOTING_TECU, _SHARE_AGAINST, _VOTE_SIGMAS = 0.5, 0.7, 3.5
_MAX_VTEC_TECU = 450.0  # the highest measured, in the storms of October 2003, is about 350
_MOST_NEGATIVE_TECU, _NEGATIVE_SIGMAS = 10.0, 3.0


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
    """Marks the spans in which a satellite's phase does not follow its code. The links are one station's."""
    rows = np.flatnonzero(links.pair >= 0)
    rows = rows[np.argsort(links.satellite[rows], kind="stable")]
    time_ms, satellite = links.time_ms[rows], links.satellite[rows]
    gap_ms = np.diff(time_ms, prepend=0)
    tracked = (np.diff(satellite, prepend=-1) == 0) & (np.diff(links.tracking[rows], prepend=-1) == 0)
    tracked &= gap_ms <= _LONGEST_STEP_MS
    if np.count_nonzero(tracked) < _STEPS_TO_JUDGE:
        return links
    usual_ms = int(np.median(gap_ms[tracked]))
    span = time_ms // max(_BLOCK_MS, _STEPS_PER_BLOCK * usual_ms)
    steps = _Steps(rows, time_ms, satellite, span - span.min(), gap_ms / usual_ms, tracked)
    locked = tracked & (links.lock_s[rows] * SECOND_MS >= gap_ms)
    bad = _wide_lane_drifts(links, steps, locked)
    bad |= _tec_disagrees(links, steps, locked & ~bad)
    if not bad.any():
        return links
    pair = links.pair.copy()
    pair[rows[bad]] = BAD_PHASE
    return links.with_columns(pair=pair)


class _Steps(NamedTuple):
    """The usable rows of one station, by satellite and time. Each stands for the step from the row before.

    `span` numbers the ten minutes that it falls in, and `length` is 1 for the usual step.
    `tracked` steps are between the same signals of one satellite.
    """

    rows: Ints
    time_ms: Ints
    satellite: Ints
    span: Ints
    length: Floats
    tracked: Bools


def _wide_lane_drifts(links: Links, steps: _Steps, locked: Bools) -> Bools:
    """Where Melbourne-Wubbena moves steadily, or at most steps of a whole system. Slips move it now and then.

    RTCM holds phase only near its code, so an encoder turns a wrong phase into a slip at every epoch.
    """
    step_m = _within_millisecond(np.diff(links.wide_lane_m[steps.rows], prepend=0))
    moved = steps.tracked & (np.abs(step_m) > _WIDE_LANE_STEP_M)
    if np.count_nonzero(moved) < _STEPS_TO_JUDGE:
        return np.zeros(len(moved), bool)
    time_ms = steps.time_ms
    moved[moved] = ~_is_clock(step_m[moved] / steps.length[moved], time_ms[moved], time_ms[steps.tracked])
    drifting = locked & moved & (np.abs(np.diff(step_m, prepend=0)) < np.abs(step_m) / 2)
    system = np.unique(steps.span * len(SYSTEMS) + system_of(steps.satellite), return_inverse=True)[1]
    moves = np.bincount(system, moved)
    restless = (moves >= _MOVES_OF_A_SYSTEM) & (2 * moves > np.bincount(system, steps.tracked))
    return _in_drifting_blocks(steps, system, drifting | (moved & restless[system]), locked & ~moved)


def _tec_disagrees(links: Links, steps: _Steps, locked: Bools) -> Bools:
    """The systems whose code TEC does not go along with their phase TEC, as when two columns are swapped.

    Each satellite votes every two spans: against, if its code moves less than half as far as its phase.
    However noisy a sound code is, under half the votes are against.
    """
    phase_tecu, code_tecu = (
        np.diff(each[steps.rows], prepend=0) for each in (links.phase_tecu, links.code_tecu)
    )
    smooth = locked & (np.abs(np.diff(phase_tecu, prepend=0)) < _SMOOTH_TECU + np.abs(phase_tecu) / 10)
    phase_tecu, code_tecu = np.cumsum(phase_tecu * smooth), np.cumsum(code_tecu * smooth)
    first = np.flatnonzero(np.diff(steps.span // 2, prepend=-1) | np.diff(steps.satellite, prepend=-1))
    counts, system = np.diff(first, append=len(smooth)), system_of(steps.satellite)
    phase_tecu -= np.repeat(np.add.reduceat(phase_tecu, first) / counts, counts)
    squares, products = (np.add.reduceat(phase_tecu * each, first) for each in (phase_tecu, code_tecu))
    voting = squares > counts * _VOTING_TECU**2
    votes, against = (
        np.bincount(system[first], each, len(SYSTEMS)) for each in (voting, voting & (2 * products < squares))
    )
    lost = (against > _SHARE_AGAINST * votes) & (2 * against - votes > _VOTE_SIGMAS * np.sqrt(votes))
    return np.asarray(lost[system])


def _in_drifting_blocks(steps: _Steps, system: Ints, drifting: Bools, quiet: Bools) -> Bools:
    """A block is a satellite's rows in one span of time.

    One with too few steps to judge goes with the blocks before and after it, and with most of its system.
    """
    keys, block = np.unique(steps.satellite * (steps.span.max() + 2) + steps.span, return_inverse=True)
    drifts, quiet_steps = np.bincount(block, drifting), np.bincount(block, quiet)
    bad = (drifts >= _STEPS_TO_JUDGE) & (3 * drifts >= quiet_steps)
    beside_bad = np.isin(keys - 1, keys[bad]) | np.isin(keys + 1, keys[bad])
    mostly_bad = 2 * np.bincount(system, bad[block]) > np.bincount(system)
    return np.asarray(
        bad[block] | ((quiet_steps < _STEPS_TO_JUDGE)[block] & (beside_bad[block] | mostly_bad[system]))
    )


class StreamPhaseTest:
    """Melbourne-Wubbena's steps in live streams. It keeps nothing that a restart would miss."""

    def __init__(self) -> None:
        self._wide_lane_m = np.zeros((0, SATELLITE_SLOTS), np.float32)
        self._code_tecu = np.zeros((0, SATELLITE_SLOTS), np.float32)
        self._moves = np.zeros((0, SATELLITE_SLOTS), np.int8)  # steps that moved it, less those that did not

    def without_bad_phases(self, links: Links, station: Ints) -> Links:
        """Takes in one epoch. Stations are small integers."""
        if (missing := int(station.max(initial=-1)) + 1 - len(self._moves)) > 0:
            self._wide_lane_m = np.pad(self._wide_lane_m, ((0, missing), (0, 0)))
            self._code_tecu = np.pad(self._code_tecu, ((0, missing), (0, 0)), constant_values=np.nan)
            self._moves = np.pad(self._moves, ((0, missing), (0, 0)))
        rows = np.flatnonzero(links.pair >= 0)
        station = station[rows]
        at = station, links.satellite[rows]
        step_m = _within_millisecond(links.wide_lane_m[rows] - self._wide_lane_m[at])
        self._wide_lane_m[at] = _within_millisecond(links.wide_lane_m[rows])
        code_jumped = np.abs(links.code_tecu[rows] - self._code_tecu[at]) >= _CODE_STEP_TECU
        self._code_tecu[at] = links.code_tecu[rows]
        if (moved := ~code_jumped & (np.abs(step_m) > _WIDE_LANE_STEP_M)).any():
            moved[moved] = ~_is_clock(step_m[moved], station[moved], station)
        self._moves[at] = np.clip(self._moves[at] + np.where(moved, 1, -1), 0, 2 * _MOVES_OF_A_LINK)
        if not (bad := self._moves[at] >= _MOVES_OF_A_LINK).any():
            return links
        pair = links.pair.copy()
        pair[rows[bad]] = BAD_PHASE
        return links.with_columns(pair=pair)


def _within_millisecond(range_m: Floats) -> Floats:
    """Receivers reset the clock of their code alone by whole milliseconds."""
    return np.asarray(range_m - np.round(range_m / _MILLISECOND_M) * _MILLISECOND_M)


def _is_clock(step_m: Floats, group: Ints, all_groups: Ints) -> Bools:
    """Steps that most links of a station and epoch share: code and phase on different clocks.

    TEC never sees them. `all_groups` has the group of every link, with or without a step.
    """
    groups, place = np.unique(group, return_inverse=True)
    shared = np.abs(step_m - group_median(step_m, place, len(groups))[place]) <= _WIDE_LANE_STEP_M
    sharing, ordered = np.bincount(place, shared), np.sort(all_groups)
    tracked = np.searchsorted(ordered, groups, "right") - np.searchsorted(ordered, groups)
    return np.asarray(shared & ((sharing >= _LINKS_FOR_MEDIAN) & (2 * sharing > tracked))[place])


def is_impossible(stec_tecu: Floats, sigma_tecu: Floats, vtec_tecu: Floats) -> Bools:
    """Calibrated TEC that is negative beyond doubt, or higher than any ever measured."""
    lowest_tecu = -_MOST_NEGATIVE_TECU - _NEGATIVE_SIGMAS * sigma_tecu
    return np.asarray((stec_tecu < lowest_tecu) | (vtec_tecu > _MAX_VTEC_TECU))
