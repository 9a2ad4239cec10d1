"""Station epochs, arriving in any order, gathered into network epochs. The caller passes the time in.

The network's time is the median of its stations' newest epochs, so no single station of many moves
it. An epoch that the network has reached closes as soon as every punctual station has reported or
passed it, and at the latest after `max_wait_s`. When the network falls silent, epochs go on closing
at the pace of the clock, with whatever has come.
"""

import math
from collections import Counter
from dataclasses import dataclass, replace

from streamion.base.problems import Problem
from streamion.gnss.epochs import NetworkEpoch, StationEpoch
from streamion.gnss.time import HOUR_MS, SECOND_MS

MAX_BACKLOG_EPOCHS = 30
"""Further behind than this, a live run skips epochs, and a recording is held back."""
MAX_WAITING_EPOCHS = 2000
"""For each station: the most that may wait for the network to reach them."""

_TOO_LATE = "its data comes too late for the map (a slow link, or its clock is behind)"
_LONGEST_FILLED_GAP_MS = HOUR_MS
_REMEMBERED_EPOCHS = 600
_LATENESS_MEMORY = 0.9  # from one epoch to the next
_LONGEST_USEFUL_WAIT_S = 240.0  # a map is valid for five minutes
_HELD_EPOCHS = 100  # the furthest that a held recording runs ahead


@dataclass(slots=True)
class _Progress:
    newest_ms: int
    heard_s: float
    punctual: bool = True
    early: bool = False
    """Its epochs come before their time by this machine's clock."""
    missed: StationEpoch | None = None
    """Its newest epoch, if that came after it had closed."""
    late_s: float = 0.0
    """The longest wait that its recent epochs would have needed."""


class Assembler:
    def __init__(self, interval_ms: int, max_wait_s: float) -> None:
        self._interval_ms, self.max_wait_s = interval_ms, max_wait_s
        self._lag_ms = 0
        self._pending: dict[int, dict[str, StationEpoch]] = {}
        self._waiting: Counter[str] = Counter()
        self._stations: dict[str, _Progress] = {}
        self._reached_s: dict[int, float] = {}
        self._first_offer_s: float | None = None
        self._network_since_s = self._now_s = 0.0
        self.network_ms: int | None = None
        self.expected = 0
        """How many stations the first epoch waits for."""
        self.closed_ms: int | None = None
        """The last epoch closed. Set it to go on from an earlier run."""
        self.dropped: Counter[str] = Counter()
        """By cause: `late`, `duplicate`, `ahead`."""

    def offer(self, epoch: StationEpoch, now_s: float) -> None:
        if self._first_offer_s is None:
            self._first_offer_s = now_s
        progress = self._stations.setdefault(epoch.station, _Progress(epoch.time_ms, now_s))
        progress.newest_ms, progress.heard_s = epoch.time_ms, now_s
        progress.early = (epoch.latency_s or 0) < -self.max_wait_s
        if self.closed_ms is not None and epoch.time_ms <= self.closed_ms:
            reached_s = self._reached_s.get(epoch.time_ms)
            progress.punctual = reached_s is not None and now_s - reached_s <= self.max_wait_s
            behind_s = ((self.network_ms or self.closed_ms) - epoch.time_ms) / SECOND_MS
            late_s = behind_s if reached_s is None else now_s - reached_s
            progress.missed, progress.late_s = epoch, max(late_s, _LATENESS_MEMORY * progress.late_s)
            self.dropped["late"] += 1
        elif held := self._pending.get(epoch.time_ms, {}).get(epoch.station):
            self.dropped["duplicate"] += 1
            if not len(held.rays):  # as when it came from a clock that was ahead, and has been set right
                self._pending[epoch.time_ms][epoch.station] = epoch
        else:
            progress.punctual, progress.missed, progress.late_s = True, None, 0.0
            self._pending.setdefault(epoch.time_ms, {})[epoch.station] = epoch
            self._waiting[epoch.station] += 1
            if self._waiting[epoch.station] > MAX_WAITING_EPOCHS:
                self._drop_furthest(epoch.station)

    def close_next(self, now_s: float) -> NetworkEpoch | None:
        """The next epoch, if it is ready."""
        self._now_s = now_s
        self._follow_network(now_s)
        if self.network_ms is None:
            return None
        time_ms = self._next_ms(self.network_ms)
        if time_ms <= self.network_ms:
            reached_s = self._reached_s.setdefault(time_ms, now_s)
            if self._awaits_someone(time_ms) and now_s - reached_s < self.max_wait_s:
                return None
        else:
            due_s = self._network_since_s + (time_ms - self.network_ms) / SECOND_MS
            if now_s - due_s < self.max_wait_s:
                return None
            self._reached_s[time_ms] = due_s
        return self._close(time_ms)

    def close_rest(self) -> NetworkEpoch | None:
        """For a shutdown: the next epoch that the network has reached, without waiting."""
        if self.network_ms is None or (time_ms := self._next_ms(self.network_ms)) > self.network_ms:
            return None
        return self._close(time_ms)

    @property
    def backlog(self) -> int:
        """Epochs that the network has reached and that are still open."""
        if self.network_ms is None or self.closed_ms is None:
            return 0
        return max((self.network_ms - self.closed_ms) // self._interval_ms, 0)

    @property
    def overdue(self) -> int:
        """The backlog without the epochs that wait for a slow station, and not for the filter."""
        return max(self.backlog - self._lag_ms // self._interval_ms, 0)

    def restart(self, closed_ms: int | None) -> None:
        """Go on after an earlier time. What waits is of the time that was left, and is dropped."""
        self.closed_ms, self.network_ms = closed_ms, None
        for held in (self._pending, self._waiting, self._stations, self._reached_s):
            held.clear()

    @property
    def outrun_ms(self) -> int:
        """How far the closed epochs are ahead of the network, as when old data follows a newer checkpoint."""
        return (
            max((self.closed_ms or 0) - self.network_ms, 0)
            if self._recently_heard() and self.network_ms
            else 0
        )

    def problems(self, *, recorded: bool) -> list[Problem]:
        """The stations that are out of step. It is normal for a recording's streams to run hours ahead."""
        found, allowed_s = [], 6 * 3600 if recorded else self._interval_ms / SECOND_MS
        for station, progress in sorted(self._recently_heard().items()) if self.network_ms else ():
            ahead_s = (progress.newest_ms - (self.network_ms or 0)) / SECOND_MS
            if not progress.punctual and ahead_s <= 0:
                found.append(replace(_too_late(progress), station=station))
            elif ahead_s > allowed_s or not (progress.punctual or recorded):
                text = f"its clock is {ahead_s:.0f} s ahead of the network's"
                found.append(Problem("clock", text, "set the receiver's clock", station))
        return found

    def _drop_furthest(self, station: str) -> None:
        """Drop the latest in time, not the last to arrive: a corrected clock's epochs must find room."""
        time_ms = max(time_ms for time_ms, stations in self._pending.items() if station in stations)
        del self._pending[time_ms][station]
        if not self._pending[time_ms]:
            del self._pending[time_ms]
        self._waiting[station] -= 1
        self.dropped["ahead"] += 1

    def _follow_network(self, now_s: float) -> None:
        if self.network_ms is None and (
            self._first_offer_s is None
            or (len(self._stations) < self.expected and now_s - self._first_offer_s < self.max_wait_s)
        ):
            return
        # Stations with fast clocks do not set the network's time, unless they are most: then ours is slow.
        own_clock_slow = 2 * sum(each.early for each in self._stations.values()) > len(self._stations)
        heard = self._recently_heard().values()
        newest_ms = sorted(each.newest_ms for each in heard if own_clock_slow or not each.early)
        if not newest_ms:
            return
        # Of two middle values, the one nearer the present: a pair is not led by the one with a wrong clock.
        middle_ms = newest_ms[(len(newest_ms) - 1) // 2], newest_ms[len(newest_ms) // 2]
        present_ms = (self.closed_ms or 0) + self._interval_ms
        network_ms = min(middle_ms, key=lambda time_ms: abs(time_ms - present_ms))
        slowest_ms = min((each.newest_ms for each in heard if each.punctual), default=network_ms)
        self._lag_ms = round(min(max(network_ms - slowest_ms, 0), self.max_wait_s * SECOND_MS))
        if network_ms != self.network_ms:
            self.network_ms, self._network_since_s = network_ms, now_s

    def _recently_heard(self) -> dict[str, _Progress]:
        """A recording's station that is silent only because we hold it back still counts."""
        silence_s = 2 * self._interval_ms / SECOND_MS + self.max_wait_s
        held_ms = (self.closed_ms or 0) + _HELD_EPOCHS * self._interval_ms
        return {
            name: each
            for name, each in self._stations.items()
            if self._now_s - each.heard_s <= silence_s or (self._waiting[name] and each.newest_ms <= held_ms)
        }

    def _next_ms(self, network_ms: int) -> int:
        if self.closed_ms is not None and network_ms - self.closed_ms <= _LONGEST_FILLED_GAP_MS:
            return (self.closed_ms // self._interval_ms + 1) * self._interval_ms
        # At the start or after a long silence, begin where most stations begin.
        firsts_ms: dict[str, int] = {}
        for time_ms in sorted(self._pending, reverse=True):
            firsts_ms |= dict.fromkeys(self._pending[time_ms], time_ms)
        ordered_ms = sorted(firsts_ms.values()) or [network_ms]
        usual_ms = ordered_ms[(len(ordered_ms) - 1) // 2]
        return min(usual_ms, network_ms)

    def _awaits_someone(self, time_ms: int) -> bool:
        """One that gave the epoch before, or that `max_wait_s` would have taken and that still sends."""
        previous_ms, heard_s = time_ms - self._interval_ms, self._now_s - self._interval_ms / SECOND_MS - 1
        return any(
            each.punctual
            and each.newest_ms < time_ms
            and (previous_ms <= each.newest_ms or (each.missed and each.heard_s >= heard_s))
            for each in self._stations.values()
        )

    def _close(self, time_ms: int) -> NetworkEpoch:
        stations = self._pending.pop(time_ms, {})
        self._waiting.subtract(stations.keys())
        for passed_ms in [other_ms for other_ms in self._pending if other_ms < time_ms]:
            passed = self._pending.pop(passed_ms)
            self._waiting.subtract(passed.keys())
            self.dropped["late"] += len(passed)
        while len(self._reached_s) > _REMEMBERED_EPOCHS:
            del self._reached_s[next(iter(self._reached_s))]
        self.closed_ms = time_ms
        late = tuple(
            replace(each.missed, problems=(_too_late(each),))
            for each in self._recently_heard().values()
            if each.missed and not each.punctual
        )
        return replace(NetworkEpoch.of(time_ms, list(stations.values())), late=late)


def _too_late(progress: _Progress) -> Problem:
    if progress.late_s > _LONGEST_USEFUL_WAIT_S:
        return Problem("late", _TOO_LATE, "check its link and its clock")
    advice = f"max_wait_s = {math.ceil(progress.late_s + 1)} would take it, and delay each map that long"
    return Problem("late", _TOO_LATE, f"setting {advice}")
