"""Arcs from all of a receiver's data at once: screened and cut as in a live run, then levelled as a whole.

Screening and tracking cost little more for many stations than for one. So the time is cut into pieces, and
all pieces step through them together, each as a station of its own. A piece starts early enough for them to
have learnt each link by the piece's own first epoch.
"""

from collections.abc import Iterator

import numpy as np

from streamion.arcs.divergence import LONGEST_WINDOW_MS
from streamion.arcs.levelling import common_jump, level_whole
from streamion.arcs.links import (
    BAD_ORBIT,
    BAD_PHASE,
    BAD_POSITION,
    BAD_RANGE,
    CODE_OFFSET,
    DRIFTING_PHASE,
    MIXED_SIGNALS,
    Links,
)
from streamion.arcs.phase_test import MOVES_TO_REFUSE
from streamion.arcs.range_test import STEP_MS
from streamion.arcs.screening import Screening
from streamion.arcs.sky import Sky
from streamion.arcs.tracker import YOUNG_MS, ArcTracker, arc_id
from streamion.base.arrays import Bools, Floats, Ints, runs
from streamion.formats.epoch_grid import usual_step_ms
from streamion.gnss.epochs import Rays
from streamion.gnss.signals import SYSTEMS, system_of
from streamion.gnss.time import HOUR_MS, MINUTE_MS, SECOND_MS

_LEAD_MS = 30 * MINUTE_MS
_LEAD_EPOCHS = 30
_LEADS_PER_PIECE = 2
_LONGEST_STEP_MS = 5 * MINUTE_MS
_RISING_MS = 2 * HOUR_MS  # for a satellite to climb high enough that an offset of its code shows
_TIME_BITS = 48


def level_arcs(time_ms: Ints, rays: Rays, interval_ms: int) -> Rays:
    """One receiver's rays, in order of time, each with the offset of its whole arc.

    `young` then marks all of a short arc. An arc that was levelled elsewhere keeps its last offset.
    """
    _, from_end, arc = np.unique(rays.arc[::-1], return_index=True, return_inverse=True)
    arc = arc[::-1]
    last = (len(rays) - 1 - from_end)[arc]
    offset_tecu, variance_tecu2 = level_whole(
        np.nan_to_num(rays.code_tecu - rays.phase_tecu),
        rays.elevation_rad,
        _steps_s(time_ms, interval_ms),
        arc,
    )
    has_code = np.bincount(arc, np.abs(rays.code_tecu - rays.levelled_tecu) > 1e-6)[arc] > 0
    return rays.with_columns(
        offset_tecu=np.where(has_code, offset_tecu, rays.offset_tecu[last]),
        offset_variance_tecu2=np.where(has_code, variance_tecu2, rays.offset_variance_tecu2[last]),
        young=rays.young[last],
    )


def whole_arcs(links: Links, sky: Sky, interval_ms: int) -> tuple[Links, Ints, Rays]:
    """A receiver's links, in order of time, with the screening's marks; and their rays, with times."""
    step_ms = min(usual_step_ms(links.time_ms) or interval_ms, _LONGEST_STEP_MS)
    screening, tracker = Screening(step_ms), ArcTracker(step_ms)
    pair, new_arc, parts, part_rows = links.pair.copy(), np.zeros(len(links), bool), [], []
    for now_ms, piece, row, own in _side_by_side(links.time_ms, max(_LEAD_MS, _LEAD_EPOCHS * step_ms)):
        seen = sky.take(row)
        marked = screening.marked(now_ms, piece, links.take(row), seen)
        followed, rays, _ = tracker.follow(now_ms, piece, marked, seen)
        if own:
            pair[row], new_arc[row[followed]] = marked.pair, rays.arc == arc_id(now_ms, rays.satellite)
            parts.append(rays)
            part_rows.append(row[followed])

    links = _with_hindsight(links.with_columns(pair=pair), sky, step_ms)
    row = np.concatenate([np.zeros(0, np.intp), *part_rows])
    order = np.argsort(row)
    order = order[links.pair[row[order]] >= 0]
    sound = links.take(row[order])
    rays = _joined(sound, Rays.concat(parts).take(order), new_arc[row[order]])
    return links, sound.time_ms, level_arcs(sound.time_ms, rays, interval_ms)


def bias_jumps_ms(time_ms: Ints, rays: Rays) -> Ints:
    """The times of jumps in a receiver's code bias: many arcs of a system end, and go on at another level."""
    order = np.argsort(rays.satellite, kind="stable")
    before, after = order[:-1], order[1:]
    cut = (rays.satellite[before] == rays.satellite[after]) & (rays.pair[before] == rays.pair[after])
    cut &= (rays.arc[before] != rays.arc[after]) & (time_ms[after] - time_ms[before] <= _LONGEST_STEP_MS)
    cut &= ~rays.young[before] & ~rays.young[after]  # a short arc's level is mostly noise
    before, after = before[cut], after[cut]
    keys, group = np.unique(
        time_ms[after] * len(SYSTEMS) + system_of(rays.satellite[after]), return_inverse=True
    )
    step_tecu = rays.levelled_tecu[after] - rays.levelled_tecu[before]
    return np.unique(keys[group[common_jump(step_tecu, group, np.isfinite(step_tecu))]] // len(SYSTEMS))


def _side_by_side(time_ms: Ints, lead_ms: int) -> Iterator[tuple[int, Ints, Ints, bool]]:
    """Each time on the pieces' shared clock, with its pieces and rows, and whether the lead is over."""
    piece_ms = _LEADS_PER_PIECE * lead_ms
    piece, within_ms = np.divmod(time_ms, piece_ms)
    leading = np.flatnonzero(within_ms >= piece_ms - lead_ms)
    row = np.concatenate([np.arange(len(time_ms)), leading])
    piece = np.unique(np.concatenate([piece, piece[leading] + 1]), return_inverse=True)[1]
    start_ms = 2 * piece_ms  # the shared clock must stay well above zero
    clock_ms = start_ms + np.concatenate([within_ms, within_ms[leading] - piece_ms])
    order = np.argsort(clock_ms, kind="stable")
    for now_ms, span in runs(clock_ms[order]):
        yield now_ms, piece[order[span]], row[order[span]], now_ms >= start_ms


def _with_hindsight(links: Links, sky: Sky, step_ms: int) -> Links:
    """The links, with each mark extended back over the time that its test needs to be sure."""
    without_clock_ms = np.isnan(sky.clock_s) * max(step_ms, STEP_MS)
    delays_ms: dict[int, Ints | int] = {
        BAD_POSITION: without_clock_ms,
        BAD_RANGE: without_clock_ms,
        BAD_PHASE: max(2 * MOVES_TO_REFUSE * step_ms, 10 * MINUTE_MS),
        MIXED_SIGNALS: LONGEST_WINDOW_MS,
        DRIFTING_PHASE: LONGEST_WINDOW_MS,
        CODE_OFFSET: _RISING_MS,
    }
    keys = (links.satellite.astype(np.int64) << _TIME_BITS) + links.time_ms
    for mark, delay_ms in delays_ms.items():
        if len(marked := np.sort(keys[links.pair == mark])):
            following = np.append(marked, np.iinfo(np.int64).max)[np.searchsorted(marked, keys)]
            links = links.marked(following - keys <= delay_ms, mark)
    of_bad_orbit = (links.pair == BAD_RANGE) & np.isin(
        links.satellite, links.satellite[links.pair == BAD_ORBIT]
    )
    return links.with_columns(pair=np.where(of_bad_orbit, BAD_ORBIT, links.pair).astype(np.int32))


def _joined(links: Links, rays: Rays, new_arc: Bools) -> Rays:
    """The rays of those links, with arcs that run on from each piece into the next."""
    order = np.argsort(links.satellite, kind="stable")
    starts = new_arc[order] | (np.diff(links.time_ms[order], prepend=0) > 2 * _LONGEST_STEP_MS)
    for column in (links.satellite, links.tracking):
        starts |= np.diff(column[order], prepend=-1) != 0
    first = np.empty(len(order), np.intp)
    first[order] = order[starts][np.cumsum(starts) - 1]
    return rays.with_columns(
        arc=arc_id(links.time_ms[first], links.satellite),
        phase_tecu=links.phase_tecu + (np.nan_to_num(links.code_tecu) - links.phase_tecu)[first],
        young=links.time_ms - links.time_ms[first] < YOUNG_MS,
    )


def _steps_s(time_ms: Ints, interval_ms: int) -> Floats:
    """Each row's time to the nearer neighbouring epoch: the data may be slower than the interval."""
    epochs_ms, epoch = np.unique(time_ms, return_inverse=True)
    gaps_ms = np.diff(epochs_ms) if len(epochs_ms) > 1 else np.array([interval_ms])
    nearer_ms = np.minimum(np.append(gaps_ms[0], gaps_ms), np.append(gaps_ms, gaps_ms[-1]))
    return np.asarray(nearer_ms[epoch] / SECOND_MS)
