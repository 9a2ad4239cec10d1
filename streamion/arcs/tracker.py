"""The open arcs of every station, each in one fixed-size record."""

from dataclasses import dataclass

import numpy as np

from streamion.arcs import levelling, rates, slips
from streamion.arcs.links import Links
from streamion.base.arrays import Bools, Floats, Ints, State
from streamion.gnss.geodesy import slant_factor
from streamion.gnss.signals import SATELLITE_SLOTS, SYSTEMS, system_of
from streamion.gnss.time import MINUTE_MS, SECOND_MS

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


@dataclass(frozen=True, slots=True)
class Tracked:
    """The state of each tracked link's arc, after this epoch."""

    arc: Ints
    young: Bools
    slipped: Bools
    phase_tecu: Floats
    offset_tecu: Floats
    offset_variance_tecu2: Floats
    rate_tecu_min: Floats
    roti_tecu_min: Floats


def arc_id(start_ms: Ints | int, satellite: Ints) -> Ints:
    """Made of the start and the satellite, so a restarted process never reuses an id."""
    return start_ms // SECOND_MS * 1000 + satellite.astype(np.int64)


class ArcTracker:
    """Stations are small integers, handed out by the caller."""

    def __init__(self, interval_ms: int) -> None:
        self._interval_s = interval_ms / SECOND_MS
        self._longest_gap_ms = max(_LONGEST_GAP_MS, 2 * interval_ms)
        self._slots = np.zeros((0, SATELLITE_SLOTS), np.int32)  # 0: none yet
        self._records = np.zeros(1, _RECORD)
        self._used = 1

    def admits(self, time_ms: int, station: Ints, links: Links) -> Bools:
        """Which links to follow now.

        An arc whose signals are missing waits for them rather than switch to a worse pair.
        A half-cycle flag ends the arc.
        """
        slot = self._slots_of(station, links.satellite)
        gap_ms = time_ms - self._records["last_ms"][slot]
        is_open = (gap_ms >= 0) & (gap_ms <= self._longest_gap_ms)
        waiting = is_open & ((links.tracking > self._records["tracking"][slot]) | (gap_ms == 0))
        self._records["last_ms"][slot[links.half_cycle & ~waiting]] = 0
        return np.asarray(~waiting & ~links.half_cycle)

    def follow(self, time_ms: int, station: Ints, links: Links, elevation_rad: Floats) -> Tracked:
        slot = self._slots_of(station, links.satellite)
        state = self._records.take(slot)
        gap_ms = time_ms - state["last_ms"]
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
        state["anchor_tecu"][new_arc] = (np.nan_to_num(links.code_tecu) - links.phase_tecu)[new_arc]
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
        _as_bytes(self._records)[slot] = _as_bytes(state)
        return Tracked(
            arc=arc_id(state["start_ms"], links.satellite),
            young=time_ms - state["start_ms"] < YOUNG_MS,
            slipped=slipped,
            phase_tecu=phase_tecu,
            offset_tecu=offset_tecu,
            offset_variance_tecu2=variance_tecu2,
            rate_tecu_min=rate_tecu_min,
            roti_tecu_min=roti_tecu_min,
        )

    def end_arcs(self, station: int) -> None:
        if station < len(self._slots):
            self._records["last_ms"][self._slots[station]] = 0

    def snapshot(self) -> State:
        records = self._records[: self._used]
        return {
            "slots": self._slots.copy(),
            "records": {name: records[name].copy() for name in _RECORD.names or ()},
        }

    def restore(self, state: State) -> None:
        self._slots = state["slots"].copy()
        self._used = len(state["records"]["start_ms"])
        self._records = np.zeros(self._used, _RECORD)
        for name, column in state["records"].items():
            self._records[name] = column

    def _longest_gaps_ms(self, station: Ints, gap_ms: Ints) -> Ints:
        """A gap in all of a station's links is the stream's, or our own restart: the receiver tracked on."""
        silence_ms = np.full(len(self._slots), np.iinfo(np.int64).max)
        np.minimum.at(silence_ms, station, gap_ms)
        return np.where(gap_ms == silence_ms[station], _LONGEST_SILENCE_MS, self._longest_gap_ms)

    def _slots_of(self, station: Ints, satellite: Ints) -> Ints:
        missing_rows = int(station.max(initial=-1)) + 1 - len(self._slots)
        if missing_rows > 0:
            self._slots = np.pad(self._slots, ((0, missing_rows), (0, 0)))
        slot = self._slots[station, satellite]
        new = np.flatnonzero(slot == 0)
        if len(new):
            slot[new] = self._slots[station[new], satellite[new]] = self._used + np.arange(len(new))
            self._used += len(new)
            if self._used > len(self._records):
                self._records = np.concatenate([self._records, np.zeros(self._used, _RECORD)])
        return np.asarray(slot)


def _as_bytes(records: np.ndarray) -> np.ndarray:
    """NumPy copies plain records many times faster than ones with fields."""
    return records.view(np.dtype((np.void, _RECORD.itemsize)))
