"""One receiver's arcs from all its data at once.

The tracker costs the same for one station as for many. So the time is cut into blocks, and all
blocks step through it together, each as a station of its own. A block starts early enough for the
tracker to have learnt each link's rate and noise by the block's own first epoch.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from streamion.arcs.levelling import level_whole
from streamion.arcs.links import Links
from streamion.arcs.tracker import YOUNG_MS, ArcTracker, arc_id
from streamion.base.arrays import Bools, Floats, Ints, Table, runs
from streamion.formats.epoch_grid import usual_step_ms
from streamion.gnss.epochs import Rays
from streamion.gnss.geodesy import Position, lat_lon_rad, pierce_point
from streamion.gnss.time import MINUTE_MS, SECOND_MS

_LEAD_MS = 15 * MINUTE_MS
_LONGEST_STEP_MS = 5 * MINUTE_MS
_LEAD_EPOCHS = 30
_LEADS_PER_BLOCK = 2


@dataclass(frozen=True, slots=True, eq=False)
class _TrackedRows(Table):
    row: Ints
    new_arc: Bools
    rate_tecu_min: Floats
    roti_tecu_min: Floats

    DTYPES: ClassVar[dict[str, str]] = {
        "row": "<i8",
        "new_arc": "?",
        "rate_tecu_min": "<f4",
        "roti_tecu_min": "<f4",
    }


def whole_arcs(
    links: Links, position_m: Position, elevation_rad: Floats, azimuth_rad: Floats, interval_ms: int
) -> tuple[Ints, Rays]:
    """Times and rays, in the order of `links`, which is that of time. `young` marks all of a short arc."""
    tracked = _track(links, elevation_rad, min(usual_step_ms(links.time_ms) or interval_ms, _LONGEST_STEP_MS))
    links, elevation_rad, azimuth_rad = (
        links.take(tracked.row),
        elevation_rad[tracked.row],
        azimuth_rad[tracked.row],
    )
    arc, first, last = _number_arcs(links, tracked.new_arc)
    phase_tecu = links.phase_tecu + (np.nan_to_num(links.code_tecu) - links.phase_tecu)[first]
    offset_tecu, variance_tecu2 = level_whole(
        links.code_tecu - phase_tecu, elevation_rad, _steps_s(links.time_ms, interval_ms), arc
    )
    pierce_lat_rad, pierce_lon_rad = pierce_point(*lat_lon_rad(position_m), elevation_rad, azimuth_rad)
    return links.time_ms, Rays(
        satellite=links.satellite,
        pair=links.pair,
        arc=arc_id(links.time_ms[first], links.satellite),
        code_tecu=links.code_tecu,
        phase_tecu=phase_tecu,
        offset_tecu=offset_tecu,
        offset_variance_tecu2=variance_tecu2,
        young=links.time_ms[last] - links.time_ms[first] < YOUNG_MS,
        rate_tecu_min=tracked.rate_tecu_min,
        roti_tecu_min=tracked.roti_tecu_min,
        elevation_rad=elevation_rad,
        azimuth_rad=azimuth_rad,
        pierce_lat_rad=pierce_lat_rad,
        pierce_lon_rad=pierce_lon_rad,
    )


def _steps_s(time_ms: Ints, interval_ms: int) -> Floats:
    """Each row's time to the nearer neighbouring epoch: the data may be slower than the interval."""
    epochs_ms, epoch = np.unique(time_ms, return_inverse=True)
    gaps_ms = np.diff(epochs_ms) if len(epochs_ms) > 1 else np.array([interval_ms])
    nearer_ms = np.minimum(np.append(gaps_ms[0], gaps_ms), np.append(gaps_ms, gaps_ms[-1]))
    return np.asarray(nearer_ms[epoch] / SECOND_MS)


def _track(links: Links, elevation_rad: Floats, interval_ms: int) -> _TrackedRows:
    lead_ms = max(_LEAD_MS, _LEAD_EPOCHS * interval_ms)
    block_ms = _LEADS_PER_BLOCK * lead_ms
    block, within_ms = np.divmod(links.time_ms, block_ms)
    leading = np.flatnonzero(within_ms >= block_ms - lead_ms)
    row = np.concatenate([np.arange(len(links)), leading])
    station = np.unique(np.concatenate([block, block[leading] + 1]), return_inverse=True)[1]
    start_ms = 2 * block_ms  # on the clock that the blocks share, which must stay well above zero
    clock_ms = start_ms + np.concatenate([within_ms, within_ms[leading] - block_ms])

    tracker, parts, order = ArcTracker(interval_ms), [], np.argsort(clock_ms, kind="stable")
    for now_ms, span in runs(clock_ms[order]):
        now = order[span]
        now = now[tracker.admits(now_ms, station[now], links.take(row[now]))]
        admitted = links.take(row[now])
        arcs = tracker.follow(now_ms, station[now], admitted, elevation_rad[row[now]])
        if now_ms >= start_ms:
            new_arc = arcs.arc == arc_id(now_ms, admitted.satellite)
            parts.append(_TrackedRows(row[now], new_arc, arcs.rate_tecu_min, arcs.roti_tecu_min))
    tracked = _TrackedRows.concat(parts)
    return tracked.take(np.argsort(tracked.row))


def _number_arcs(links: Links, new_arc: Bools) -> tuple[Ints, Ints, Ints]:
    """For each row its arc, counted from zero, and that arc's first and last rows."""
    order = np.argsort(links.satellite, kind="stable")
    starts = new_arc[order]
    for column in (links.satellite, links.tracking):
        starts |= np.diff(column[order], prepend=-1) != 0
    arc = np.empty(len(order), np.intp)
    arc[order] = np.cumsum(starts) - 1
    return arc, order[starts][arc], order[np.roll(starts, -1)][arc]
