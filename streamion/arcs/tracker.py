"""The open arcs of every station, each in one fixed-size record."""

import numpy as np
from numpy.typing import NDArray

from streamion.arcs import levelling, rates, slips
from streamion.arcs.link_records import LinkRecords
from streamion.arcs.links import Links
from streamion.arcs.sky import Sky
from streamion.base.arrays import Bools, Ints
from streamion.gnss.epochs import Rays
from streamion.gnss.geodesy import pierce_point, slant_factor
from streamion.gnss.signals import SYSTEMS, system_of
from streamion.gnss.time import MINUTE_MS, SECOND_MS

LOWEST_RAD = np.radians(5.0)
YOUNG_MS = 5 * MINUTE_MS
_LONGEST_GAP_MS = 150 * SECOND_MS
_LONGEST_SILENCE_MS = 10 * MINUTE_MS

_RECORD = np.dtype(
    [
        ("start_ms", "<i8"),
        ("last_ms", "<i8"),
        ("tracking", "<i4"),
        ("anchor_tecu", "<f8"),
        *slips.FIELDS,
        *levelling.FIELDS,
        *rates.FIELDS,
    ]
)


def arc_id(start_ms: Ints | int, satellite: Ints) -> Ints:
    """An arc's number. It is made of its start and satellite, so a restarted process never reuses one."""
    return start_ms // SECOND_MS * 1000 + satellite.astype(np.int64)


class ArcTracker:
    """Cuts links into arcs and levels them. Stations are small integers, handed out by the caller."""

    def __init__(self, interval_ms: int) -> None:
        self.records = LinkRecords(_RECORD)
        self._interval_s = interval_ms / SECOND_MS
        self._longest_gap_ms = max(_LONGEST_GAP_MS, 2 * interval_ms)

    def follow(self, time_ms: int, station: Ints, links: Links, sky: Sky) -> tuple[Ints, Rays, Bools]:
        """Takes in one epoch. Returns the rows that give rays, those rays, and which of them slipped."""
        rows = np.flatnonzero((links.pair >= 0) & (sky.elevation_rad >= LOWEST_RAD))
        slot, state = self.records.load(station[rows], links.satellite[rows])
        if not (admitted := self._admit(time_ms, state, links.tracking[rows], links.half_cycle[rows])).all():
            self.records.save(slot, state)
            rows, slot, state = rows[admitted], slot[admitted], state[admitted]
        rays, slipped = self._extend(time_ms, state, station[rows], links.take(rows), sky.take(rows))
        self.records.save(slot, state)
        return rows, rays, slipped

    def _admit(self, time_ms: int, state: NDArray[np.void], tracking: Ints, half_cycle: Bools) -> Bools:
        """Which links to follow.

        An arc waits for its signals, not for worse ones; a half-cycle flag ends it.
        """
        gap_ms = time_ms - state["last_ms"]
        is_open = (gap_ms >= 0) & (gap_ms <= self._longest_gap_ms)
        worse = (tracking > state["tracking"]) & (state["tracking"] >= 0)  # observations may follow a table
        waiting = is_open & (worse | (gap_ms == 0))
        state["last_ms"][half_cycle & ~waiting] = 0
        return np.asarray(~waiting & ~half_cycle)

    def _extend(
        self, time_ms: int, state: NDArray[np.void], station: Ints, links: Links, sky: Sky
    ) -> tuple[Rays, Bools]:
        gap_ms, elevation_rad = time_ms - state["last_ms"], sky.elevation_rad
        new_pass = (gap_ms <= 0) | (gap_ms > self._longest_gaps_ms(station, gap_ms))
        gap_s = np.where(new_pass, self._interval_s, gap_ms / SECOND_MS)
        continued = ~new_pass & (links.tracking == state["tracking"])

        slipped = continued & slips.lost_lock(state, links, gap_s)
        slipped |= slips.jumped(
            state, links, gap_s, slant_factor(elevation_rad), station, continued & ~slipped
        )
        new_arc = ~continued | slipped | levelling.code_diverged(state)
        slips.remember(state, links, new_arc, new_pass)
        state["start_ms"][new_arc] = time_ms
        state["last_ms"], state["tracking"] = time_ms, links.tracking

        # A receiver's phase may be any number. Ours starts each arc at the code, or without one at zero.
        first_tecu = np.where(np.isnan(links.code_tecu), 0, links.code_tecu)
        state["anchor_tecu"][new_arc] = (first_tecu - links.phase_tecu)[new_arc]
        phase_tecu = links.phase_tecu + state["anchor_tecu"]
        difference_tecu = links.code_tecu - phase_tecu
        group = station * len(SYSTEMS) + system_of(links.satellite)
        offset_tecu, variance_tecu2 = levelling.level(
            state, difference_tecu, elevation_rad, gap_s, new_arc, self._interval_s, group
        )
        if (levelled := links.levelled).any():
            offset_tecu[levelled] = difference_tecu[levelled]
            variance_tecu2[levelled] = levelling.usual_variance_tecu2(state)[levelled]
        rate_tecu_min, roti_tecu_min = rates.sample(state, time_ms, links.phase_tecu, new_arc)
        pierce_lat_rad, pierce_lon_rad = pierce_point(
            sky.lat_rad, sky.lon_rad, elevation_rad, sky.azimuth_rad
        )
        rays = Rays(
            satellite=links.satellite,
            pair=links.pair,
            arc=arc_id(state["start_ms"], links.satellite),
            code_tecu=links.code_tecu,
            phase_tecu=phase_tecu,
            offset_tecu=offset_tecu,
            offset_variance_tecu2=variance_tecu2.astype(np.float32),
            young=time_ms - state["start_ms"] < YOUNG_MS,
            rate_tecu_min=rate_tecu_min,
            roti_tecu_min=roti_tecu_min,
            elevation_rad=elevation_rad.astype(np.float32),
            azimuth_rad=sky.azimuth_rad.astype(np.float32),
            pierce_lat_rad=pierce_lat_rad.astype(np.float32),
            pierce_lon_rad=pierce_lon_rad.astype(np.float32),
        )
        return rays, slipped

    def _longest_gaps_ms(self, station: Ints, gap_ms: Ints) -> Ints:
        """The longest gap that each arc survives. If a whole station was silent, its receiver tracked on."""
        silence_ms = np.full(int(station.max(initial=0)) + 1, np.iinfo(np.int64).max)
        np.minimum.at(silence_ms, station, gap_ms)
        return np.where(gap_ms == silence_ms[station], _LONGEST_SILENCE_MS, self._longest_gap_ms)
