"""Whether each link's phase follows its code: from one epoch to the next, and over the last hour."""

import numpy as np
from numpy.typing import NDArray

from streamion.arcs import divergence
from streamion.arcs.link_records import LinkRecords
from streamion.arcs.links import BAD_PHASE, Links, within_millisecond
from streamion.base.arrays import Bools, Floats, Ints, group_median
from streamion.gnss.signals import SYSTEMS, system_of
from streamion.gnss.time import MINUTE_MS, SECOND_MS

MOVES_TO_REFUSE = 5
_WIDE_LANE_STEP_M = 20.0  # code noise and multipath stay far below it
_CODE_STEP_TECU = 100.0  # 10 m between the two codes: the code is then at fault, which the filter names
_LINKS_FOR_MOST = 3
_LONGEST_STEP_MS = 10 * MINUTE_MS
_SMOOTH_TECU, _SMOOTH_S = 1.0, 30.0  # a sharper turn of the phase may be a slip

_RECORD = np.dtype(
    [  # their names are part of the checkpoint's format
        ("last_ms", "<i8"),
        ("tracking", "<i4"),
        ("wide_lane_m", "<f8"),
        ("wide_lane_m_s", "<f4"),
        ("code_tecu", "<f4"),
        ("phase_tecu", "<f8"),
        ("rate_tecu_s", "<f4"),
        ("moves", "i1"),  # steady steps of Melbourne-Wubbena, less the epochs at which it stood still
        *divergence.FIELDS,
    ]
)


class PhaseTest:
    """The tests of phase against code, with each link's recent past."""

    def __init__(self) -> None:
        self.records = LinkRecords(_RECORD)
        self._newest = np.zeros(0, _RECORD)

    @property
    def suspects_mix_up(self) -> bool:
        """Whether votes for swapped or copied signals were open at the last epoch."""
        return bool(np.any((self._newest["votes"] < 0) & ~self._newest["mixed"]))

    def marked(self, time_ms: int, station: Ints, links: Links, elevation_rad: Floats) -> Links:
        """Takes in one epoch, in order of station and satellite. Without elevations no drift is sought."""
        tested = np.flatnonzero((links.pair >= 0) & ~links.levelled & np.isfinite(links.code_tecu))
        now, station = links.take(tested), station[tested]
        slot, state = self.records.load(station, now.satellite)
        gap_ms = time_ms - state["last_ms"]
        tracked = (gap_ms > 0) & (gap_ms <= _LONGEST_STEP_MS) & (now.tracking == state["tracking"])

        gap_s = np.maximum(gap_ms, 1) / SECOND_MS
        _count_moves(state, now, station, tracked, gap_s)
        unbroken = tracked & _is_smooth(state, now, gap_s) & (state["moves"] == 0)
        state["rate_tecu_s"][~tracked] = 0
        divergence.follow(state, now, station, np.sin(elevation_rad[tested]), unbroken, time_ms)
        state["last_ms"], state["tracking"] = time_ms, now.tracking
        self.records.save(slot, state)
        self._newest = state

        mark = np.zeros(len(links), np.int32)
        mark[tested] = np.where(state["moves"] >= MOVES_TO_REFUSE, BAD_PHASE, divergence.marks(state))
        return links.marked(mark < 0, mark)


def _count_moves(state: NDArray[np.void], links: Links, station: Ints, tracked: Bools, gap_s: Floats) -> None:
    """Counts steady steps of Melbourne-Wubbena, as from a wrong sign, unit or frequency. Slips are random.

    RTCM holds phase only near its code, so an encoder turns such a phase into slips, of most of a system.
    """
    step_m = within_millisecond(links.wide_lane_m - state["wide_lane_m"]) * tracked
    moved = np.abs(step_m) > _WIDE_LANE_STEP_M
    if moved.any():
        moved &= np.abs(links.code_tecu - state["code_tecu"]) < _CODE_STEP_TECU
        usual_step_m = step_m * gap_s.min() / gap_s
        moved[moved] = ~_is_clock(usual_step_m[moved], station[moved], station[tracked])
        steady = np.abs(step_m - state["wide_lane_m_s"] * gap_s) < np.abs(step_m) / 2
        system = station * len(SYSTEMS) + system_of(links.satellite)
        moving = np.bincount(system, moved)
        restless = (moving >= _LINKS_FOR_MOST) & (2 * moving > np.bincount(system, tracked))
        counted = moved & ((steady & (links.lock_s >= gap_s)) | restless[system])
        moves = np.minimum(state["moves"] + counted, 2 * MOVES_TO_REFUSE)
        refused = np.bincount(system, moves >= MOVES_TO_REFUSE)
        mostly_refused = (refused >= _LINKS_FOR_MOST) & (2 * refused > np.bincount(system))
        rising = mostly_refused[system] & ~tracked
        state["moves"] = np.where(rising, MOVES_TO_REFUSE, moves)
    state["moves"] -= tracked & ~moved & (state["moves"] > 0)
    state["wide_lane_m"], state["wide_lane_m_s"] = links.wide_lane_m, step_m / gap_s
    state["code_tecu"] = links.code_tecu


def _is_smooth(state: NDArray[np.void], links: Links, gap_s: Floats) -> Bools:
    step_tecu = links.phase_tecu - state["phase_tecu"]
    turn_tecu = np.abs(step_tecu - state["rate_tecu_s"] * gap_s)
    state["phase_tecu"], state["rate_tecu_s"] = links.phase_tecu, step_tecu / gap_s
    limit_tecu = _SMOOTH_TECU * np.maximum(gap_s / _SMOOTH_S, 1) + np.abs(step_tecu) / 10
    return np.asarray((links.lock_s >= gap_s) & (turn_tecu < limit_tecu))


def _is_clock(step_m: Floats, station: Ints, tracked_station: Ints) -> Bools:
    """Steps that most links of a station share: code and phase on different clocks, which TEC never sees.

    `tracked_station` has the station of every link, with or without a step.
    """
    tracked = np.bincount(tracked_station)
    shared = np.abs(step_m - group_median(step_m, station, len(tracked))[station]) <= _WIDE_LANE_STEP_M
    sharing = np.bincount(station, shared, len(tracked))
    return np.asarray(shared & ((sharing >= _LINKS_FOR_MOST) & (2 * sharing > tracked))[station])
