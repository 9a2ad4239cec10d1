"""Where every satellite is: from precise orbits where they reach, else from the broadcast sets."""

import math
from bisect import bisect_left
from collections import defaultdict
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from streamion.base.arrays import Floats, Ints, State
from streamion.base.problems import Problem
from streamion.base.stored import decode, encode
from streamion.gnss import kepler
from streamion.gnss.ephemeris import Ephemeris, GlonassEphemeris, KeplerEphemeris, PreciseOrbits
from streamion.gnss.precise import PreciseTracks
from streamion.gnss.propagation import propagate_m
from streamion.gnss.signals import BEIDOU, GALILEO, GLONASS, GPS, QZSS, SATELLITE_SLOTS
from streamion.gnss.time import HOUR_MS, MINUTE_MS, SECOND_MS

MAX_AGE_MS = {  # on either side of the reference time, as in RTKLIB
    GPS: 2 * HOUR_MS,
    GLONASS: 90 * MINUTE_MS,  # RTKLIB's 30 end before a download has the next set; 100 m moves no ray
    GALILEO: 4 * HOUR_MS,
    BEIDOU: 6 * HOUR_MS,
    QZSS: 2 * HOUR_MS,
}
EXPIRED = Problem("orbits", "no ephemeris for this time")
_UNHEALTHY = Problem("unhealthy_satellite", "flagged unhealthy")
_NO_EPHEMERIS = Problem("orbits", "no ephemeris")
_NO_PRECISE_ORBIT = Problem("orbits", "no precise orbit for this time")
_SPAN_MS, _USUAL_STEP_MS = 10 * MINUTE_MS, 30 * SECOND_MS
_FLIGHT_MS = 75
_CACHED_TIMES = 32  # live stations are some epochs apart


class _Set(NamedTuple):
    """A broadcast ephemeris, and its numbers as one row."""

    ephemeris: Ephemeris
    row: Floats


class _History:
    """One satellite's broadcast sets, in order of their reference times."""

    def __init__(self) -> None:
        self.toe_ms: list[int] = []
        self.sets: list[_Set] = []

    def add(self, ephemeris: Ephemeris) -> bool:
        """Adds a set, and says if that changed anything.

        Of two for one time the first stays, unhealthy if either is.
        """
        place = bisect_left(self.toe_ms, ephemeris.toe_ms)
        if self.toe_ms[place : place + 1] != [ephemeris.toe_ms]:
            self.toe_ms.insert(place, ephemeris.toe_ms)
            self.sets.insert(place, _Set(ephemeris, _row(ephemeris)))
            return True
        held = self.sets[place]
        if held.ephemeris.healthy and not ephemeris.healthy:
            self.sets[place] = _Set(replace(held.ephemeris, healthy=False), held.row)
            return True
        return False

    def nearest(self, time_ms: int, max_age_ms: int) -> _Set | None:
        toe_ms = self.toe_ms
        place = bisect_left(toe_ms, time_ms)
        if place == len(toe_ms) or (place and time_ms - toe_ms[place - 1] < toe_ms[place] - time_ms):
            place -= 1
        return self.sets[place] if toe_ms and abs(time_ms - toe_ms[place]) <= max_age_ms else None

    def forget_before(self, toe_ms: int) -> None:
        """Drops older sets. The newest always stays, to tell a stale orbit from an unknown one."""
        count = min(bisect_left(self.toe_ms, toe_ms), len(self.toe_ms) - 1)
        del self.toe_ms[:count], self.sets[:count]


class Orbits:
    """All orbits known so far. Each time is computed once, for all satellites. Not for several threads."""

    def __init__(self) -> None:
        self.glonass_channels: dict[int, int] = {}
        self._histories: defaultdict[int, _History] = defaultdict(_History)
        self._precise = PreciseTracks()
        self._forgotten_ms = 0
        self._sets_in_span = lru_cache(2)(self._find_sets_in_span)
        self._all_states = lru_cache(_CACHED_TIMES)(self._compute_states)
        self._gps_states_in_span = lru_cache(2)(self._compute_gps_states_in_span)
        self._all_gps_states = lru_cache(_CACHED_TIMES)(self._compute_gps_states)

    def add(self, ephemeris: Ephemeris) -> None:
        if not is_plausible(ephemeris):
            return
        history = self._histories[ephemeris.satellite]
        if history.add(ephemeris):
            self._clear_caches()
        if isinstance(ephemeris, GlonassEphemeris) and ephemeris.toe_ms == history.toe_ms[-1]:
            self.glonass_channels[ephemeris.satellite] = ephemeris.channel

    def add_precise(self, table: PreciseOrbits) -> None:
        self._precise.add(table)
        self._clear_caches()

    def positions_m(self, satellite: Ints, time_ms: int) -> Floats:
        """Each satellite's Earth-fixed position at `time_ms`. NaN if unknown, stale or unhealthy."""
        return self.states(satellite, time_ms)[:, :3]

    def states(self, satellite: Ints, time_ms: int) -> Floats:
        """`positions_m`, and in a fourth column the clock offset in seconds, or NaN if none is known."""
        return self._all_states(time_ms).take(satellite, axis=0)

    def gps_states(self, satellite: Ints, time_ms: int) -> Floats:
        """Broadcast position (m), velocity (m/s) and L1 clock offset (s) of each satellite, in seven columns.

        NaN as in `positions_m`, and for other systems.
        """
        return self._all_gps_states(time_ms).take(satellite, axis=0)

    def problem(self, satellite: int, time_ms: int) -> Problem | None:
        """Why a satellite has no position, in words that fit any satellite. None if it has one."""
        if not math.isnan(self._all_states(time_ms)[satellite, 0]):
            return None
        if satellite in self._histories:
            return _UNHEALTHY if self._nearest(satellite, time_ms) else EXPIRED
        return _NO_PRECISE_ORBIT if satellite in self._precise else _NO_EPHEMERIS

    def forget_before(self, time_ms: int) -> None:
        """Drop what only earlier times need. It acts once an hour, so call it as often as you like."""
        if abs(time_ms - self._forgotten_ms) >= HOUR_MS:
            self._forgotten_ms = time_ms
            for satellite, history in self._histories.items():
                history.forget_before(time_ms - MAX_AGE_MS[satellite // 100])
            self._precise.forget_before(time_ms)
            self._clear_caches()

    def reaches_past(self, time_ms: int) -> bool:
        return any(history.toe_ms[-1] > time_ms for history in self._histories.values())

    def forget_after(self, time_ms: int) -> None:
        """Drop the broadcast sets that a wrong clock has dated later than this."""
        for satellite, history in list(self._histories.items()):
            while history.toe_ms and history.toe_ms[-1] > time_ms:
                del history.toe_ms[-1], history.sets[-1]
                self._clear_caches()
            if not history.sets:
                del self._histories[satellite]

    def newest_ms(self, satellite: int) -> int:
        """The time of its newest broadcast set or precise sample; 0 if it never had one."""
        history = self._histories.get(satellite)
        return max(history.toe_ms[-1] if history else 0, self._precise.newest_ms(satellite))

    @property
    def size(self) -> int:
        """How many broadcast sets and precise samples are held."""
        return sum(len(history.sets) for history in self._histories.values()) + len(self._precise)

    def snapshot(self) -> State:
        """The broadcast sets, which a stream takes minutes to repeat. Precise orbits are read anew."""
        held = [held.ephemeris for history in self._histories.values() for held in history.sets]
        return {"sets": encode(held)}

    def restore(self, state: State) -> None:
        for saved in state["sets"]:
            self.add(
                decode(GlonassEphemeris, saved) if "channel" in saved else decode(KeplerEphemeris, saved)
            )

    def _clear_caches(self) -> None:
        self._sets_in_span.cache_clear()
        self._all_states.cache_clear()
        self._gps_states_in_span.cache_clear()
        self._all_gps_states.cache_clear()

    def _current_sets(self, time_ms: int) -> dict[int, _Set]:
        lasting, changing = self._sets_in_span(time_ms - time_ms % _SPAN_MS)
        return lasting | {each: held for each in changing if (held := self._nearest(each, time_ms))}

    def _find_sets_in_span(self, start_ms: int) -> tuple[dict[int, _Set], list[int]]:
        """The sets that serve all of the span, and the satellites whose set changes within it."""
        lasting, changing = {}, []
        for satellite in self._histories:
            held = self._nearest(satellite, start_ms)
            if held is not self._nearest(satellite, start_ms + _SPAN_MS):
                changing.append(satellite)
            elif held:
                lasting[satellite] = held
        return lasting, changing

    def _nearest(self, satellite: int, time_ms: int) -> _Set | None:
        return self._histories[satellite].nearest(time_ms, MAX_AGE_MS[satellite // 100])

    def _compute_states(self, time_ms: int) -> Floats:
        states = np.full((SATELLITE_SLOTS, 4), np.nan)
        position_m, clock_s = states[:, :3], states[:, 3]
        if len(self._precise):
            covered, precise_m, precise_s = self._precise.states(time_ms)
            position_m[covered], clock_s[covered] = precise_m, precise_s
        missing = np.isnan(position_m[:, 0]).tolist()
        keplerian: dict[int, Floats] = {}
        glonass: dict[int, Floats] = {}
        for satellite, held in self._current_sets(time_ms).items():
            if not held.ephemeris.healthy:
                states[satellite] = np.nan
            elif missing[satellite]:
                (glonass if satellite // 100 == GLONASS else keplerian)[satellite] = held.row
        if at := list(keplerian):
            position_m[at], clock_s[at] = kepler.evaluate(list(keplerian.values()), time_ms)
        if at := list(glonass):
            position_m[at], clock_s[at] = _evaluate_glonass(np.array(list(glonass.values())), time_ms)
        return states

    def _compute_gps_states(self, time_ms: int) -> Floats:
        """The usual epochs of a span are computed together, which costs little more than one."""
        start_ms = time_ms - time_ms % _SPAN_MS
        _, changing = self._sets_in_span(start_ms)
        if time_ms % _USUAL_STEP_MS or min(changing, default=SATELLITE_SLOTS) // 100 == GPS:
            return np.asarray(_gps_states(self._current_sets(time_ms), np.array([time_ms]))[0])
        return np.asarray(self._gps_states_in_span(start_ms)[(time_ms - start_ms) // _USUAL_STEP_MS])

    def _compute_gps_states_in_span(self, start_ms: int) -> Floats:
        lasting, _ = self._sets_in_span(start_ms)
        return _gps_states(lasting, np.arange(start_ms, start_ms + _SPAN_MS, _USUAL_STEP_MS))


def _gps_states(sets: dict[int, _Set], times_ms: Ints) -> Floats:
    """States by time and satellite. The velocity is the mean over a signal's flight to the ground."""
    states = np.full((len(times_ms), SATELLITE_SLOTS, 7), np.nan)
    if rows := {
        each: held.row for each, held in sets.items() if each // 100 == GPS and held.ephemeris.healthy
    }:
        both_ms = np.array([times_ms, times_ms - _FLIGHT_MS])[..., None]
        (position_m, earlier_m), (clock_s, _) = kepler.evaluate(list(rows.values()), both_ms)
        velocity_m_s = (position_m - earlier_m) * SECOND_MS / _FLIGHT_MS
        states[:, list(rows)] = np.concatenate([position_m, velocity_m_s, clock_s[..., None]], axis=-1)
    return states


def is_plausible(ephemeris: Ephemeris) -> bool:
    if isinstance(ephemeris, KeplerEphemeris):
        return kepler.is_plausible(ephemeris)
    return (
        2.4e7 < math.hypot(*ephemeris.position_m) < 2.7e7
        and 2e3 < math.hypot(*ephemeris.velocity_m_s) < 5e3
        and math.hypot(*ephemeris.acceleration_m_s2) < 1e-3
        and -7 <= ephemeris.channel <= 13
    )


def _row(ephemeris: Ephemeris) -> Floats:
    if isinstance(ephemeris, KeplerEphemeris):
        return kepler.elements(ephemeris)
    state = (*ephemeris.position_m, *ephemeris.velocity_m_s, *ephemeris.acceleration_m_s2)
    return np.array([*state, ephemeris.toe_ms, -ephemeris.tau_s])


def _evaluate_glonass(rows: Floats, time_ms: int) -> tuple[Floats, Floats]:
    """Positions in metres, and the clock offsets in seconds at the sets' own times."""
    age_s = (time_ms - rows[:, 9]) / SECOND_MS
    return propagate_m(rows[:, 0:3], rows[:, 3:6], rows[:, 6:9], age_s), rows[:, 10]
