"""Notices that the ephemerides are no longer renewed, before the rays are lost."""

import numpy as np

from streamion.base.arrays import Ints
from streamion.base.problems import Problem
from streamion.gnss.epochs import StationEpoch
from streamion.gnss.orbits import MAX_AGE_MS, Orbits
from streamion.gnss.signals import GLONASS, SYSTEM_NAMES, SYSTEMS, satellite_id
from streamion.gnss.time import MINUTE_MS

_NONE = Problem(
    "orbits",
    "no ephemerides have come",
    "run with --online to download them, or switch on RTCM messages 1019, 1020, 1042 and 1046 in the receiver"
    " (a u-blox has none). An ephemeris stream or --orbits will also do",
)
_ADVICE = "check the stream that carries them, add a second one, or run with --online"
_WARNING_SHARE = 1 / 3  # of a set's greatest age. One that is renewed on time always has half of that left


class OrbitWatch:
    """A check, once a minute of the data's time, that the tracked satellites will keep their orbits."""

    def __init__(self, orbits: Orbits) -> None:
        self._orbits = orbits
        self._tracked: set[int] = set()
        self._judged_ms = 0
        self.problem: Problem | None = None

    def update(self, epochs: list[StationEpoch], time_ms: int) -> None:
        self._tracked.update(np.concatenate([epoch.rays.satellite for epoch in epochs]).tolist())
        unplaced = {each for epoch in epochs for each in epoch.problems if each.kind == "orbits"}
        self._tracked.update(satellite_id(name) for each in unplaced for name in each.satellites)
        if self.problem is _NONE or abs(time_ms - self._judged_ms) >= MINUTE_MS:
            self.problem = self._judge(time_ms) if self._orbits.size else _NONE
            self._tracked, self._judged_ms = set(), time_ms

    def _judge(self, time_ms: int) -> Problem | None:
        """The problem, if most of a system's satellites that ever had an orbit will soon have none."""
        found = []
        for system, max_age_ms in sorted(MAX_AGE_MS.items(), key=lambda item: item[0] == GLONASS):
            newest_ms = {
                each: self._orbits.newest_ms(each) for each in self._tracked if each // 100 == system
            }
            known = np.array([satellite for satellite, at_ms in newest_ms.items() if at_ms], np.intp)
            warning_ms = round(_WARNING_SHARE * max_age_ms)
            if self._most_lack_orbits(known, time_ms + warning_ms):
                age_ms = time_ms - np.median([newest_ms[each] for each in known.tolist()])
                lost = self._most_lack_orbits(known, time_ms)
                fate = "they give no rays" if lost else f"they expire within {warning_ms // MINUTE_MS} min"
                name = SYSTEM_NAMES[SYSTEMS[system]]
                found.append(f"the {name} ephemerides are {max(age_ms, 0) / MINUTE_MS:.0f} min old: {fate}")
        return Problem("orbits", "; ".join(found), _ADVICE) if found else None

    def _most_lack_orbits(self, satellites: Ints, time_ms: int) -> bool:
        return bool(2 * np.isnan(self._orbits.positions_m(satellites, time_ms)[:, 0]).sum() > len(satellites))
