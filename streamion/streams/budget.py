"""Which stream of a caster may connect next, and when. It has no socket, and the caller passes the time in.

Casters ban addresses that keep failing. So each attempt spends one of 8 credits, and each stream that adds to
those that work earns two. With none left, one stream at a time probes, at waits that double up to a limit
that depends on the caster's state:

    SERVING ---- 8 attempts fail, and none delivers ----> AWAY        both: 12 s
       |                                                   |
       +---- it turns 8 streams away ----> REFUSING <------+          16 s for 10 minutes, then as LIMITED
       |
       +---- the same, while others deliver ----> LIMITED             256 s; 900 s for a login never accepted

It is SERVING again once more streams work than did at the last refusal. Waits count in units of `retry_s`.
"""

import math
import random
from collections.abc import Callable
from dataclasses import dataclass, field
from enum import Enum, IntEnum, auto

from streamion.net.backoff import Backoff, jitter
from streamion.streams.failures import CLOSED, MADE_ROOM, Failure, Fault

CREDITS = 8
PROBE_WAIT = 12
STATION_WAIT = 256  # BKG's client waits 1, 2, 4 ... 256 s
REFUSAL_WAIT = 900
GRACE, GRACE_WAIT = 600, 16  # a caster that restarts may refuse everyone for a while
SLOWEST_RETURN = 24  # for a shard, whose waits are longer

_FIRST_WAIT_AFTER_REFUSAL = 4
_FIRST_PAUSE = 8
_SETTLING = 0.25
_SHORT_LIFE = 5
_HEAD_START = 2
_ANY_STREAM_EVERY = 4  # of the probes: those that last worked may be gone for good
_ROOM_KEPT, _ROOM_MADE_EVERY = 30, 3600


class CasterState(Enum):
    """How a caster treats us. The top of this file has the diagram."""

    SERVING = auto()
    AWAY = auto()
    REFUSING = auto()
    LIMITED = auto()


class Rank(IntEnum):
    """Which streams connect first."""

    EPHEMERIDES = 0
    LISTED = 1
    UNLISTED = 2


@dataclass(eq=False, slots=True)
class StreamRecord:
    """What the budget knows of one stream, and the calls that make it connect and close."""

    connect: Callable[[], None]
    close: Callable[[Failure], None]
    rank: Rank = Rank.LISTED
    ready_s: float = -math.inf
    """When its own wait is over."""
    since_s: float = 0.0
    """When it was given its turn, and then when it was accepted."""
    failures: int = 0
    """Attempts since its last frame."""
    has_worked: bool = False
    last_worked: bool = False
    """It has delivered, and has not failed since while others did deliver."""
    was_refused: bool = False
    refused_alone: bool = False
    """It was refused while nothing else was open, so not for want of room."""
    failing_since_s: float = math.inf
    """The start of a fault of its own, not the caster's."""
    backoff: Backoff = field(default_factory=lambda: Backoff(1, REFUSAL_WAIT))


@dataclass(slots=True)
class _Probes:
    """Single attempts at doubling waits."""

    last_s: float = -math.inf
    wait: float = 0.0
    jitter: float = 1.0


class ConnectionBudget:
    """The turns of one caster's streams. Each of `shards` processes takes its share of the attempts.

    A stream waits, asks, is accepted and delivers. It is working once it has held for a moment.
    """

    def __init__(self, cap: int, retry_s: float, *, shards: int = 1, recorded: bool = False) -> None:
        self.cap, self.retry_s = cap, retry_s
        self.failure: Failure | None = None
        """The latest that may be the caster's fault."""
        self.failures_in_a_row = 0
        """Attempts that have failed since any stream last delivered."""
        self.shards, self.recorded = shards, recorded
        self._streams: dict[StreamRecord, None] = {}
        self._waiting, self._asking, self._accepted, self._delivering, self._working = (
            set[StreamRecord]() for _ in range(5)
        )
        self._credits = self._most_credits = max(CREDITS // shards, 2)
        self._most_working = 0
        self._probes, self._held_probes = _Probes(), _Probes()
        """For want of credits, and of the streams that the caster's refusals hold back."""
        self._turned_away: dict[StreamRecord, int] = {}
        """Each with the number of streams that were open then. If more work later, that was no limit."""
        self._grace_end_s = self._room_made_s = -math.inf
        self._short_life_s = 0.0
        self._was_away = False
        self._next_look_s = -math.inf
        """Until then the queue need not be sorted again, unless something happens."""

    def __len__(self) -> int:
        return len(self._streams)

    @property
    def state(self) -> CasterState:
        if len(self._turned_away) >= max(min(self._most_credits, len(self)), 1):
            return CasterState.LIMITED if self._delivering else CasterState.REFUSING
        is_away = not self._delivering and self.failures_in_a_row >= self._most_credits
        return CasterState.AWAY if is_away else CasterState.SERVING

    @property
    def is_down(self) -> bool:
        return self.state in (CasterState.AWAY, CasterState.REFUSING)

    @property
    def is_paused(self) -> bool:
        return self.state in (CasterState.REFUSING, CasterState.LIMITED)

    @property
    def is_full(self) -> bool:
        """Whether streams wait because of our own cap."""
        return bool(self._waiting) and self._open >= self._cap_for_stations

    @property
    def has_worked(self) -> bool:
        return any(stream.has_worked for stream in self._streams)

    def may_be_away(self, now_s: float) -> bool:
        """Whether its refusals are long and give no reason, like those of a proxy whose caster is down."""
        gives_no_reason = self.failure is not None and self.failure.cause == "connection"
        is_long = self.state is CasterState.REFUSING and now_s >= self._grace_end_s
        return is_long and gives_no_reason and self.has_worked

    def add(self, stream: StreamRecord) -> None:
        self._streams[stream] = None
        self._waiting.add(stream)
        self._next_look_s = -math.inf

    def remove(self, stream: StreamRecord) -> None:
        del self._streams[stream]
        self._release(stream)
        self._turned_away.pop(stream, None)
        self._most_working = len(self._working)

    def probe_now(self) -> None:
        """Allow one attempt, as something may have been mended."""
        self._probes.last_s = self._held_probes.last_s = self._next_look_s = -math.inf
        for stream in self._waiting:
            stream.ready_s = -math.inf

    def renew_grace(self, now_s: float) -> None:
        """Probe often again: the caster is back, though its stations may need a while."""
        self._grace_end_s = now_s + GRACE * self.retry_s
        self.probe_now()

    def start_afresh(self) -> None:
        self._credits, self.failures_in_a_row, self._probes.wait = self._most_credits, 0, 0.0
        self._turned_away.clear()

    def admit(self, now_s: float, most: int) -> None:
        """Give up to `most` streams their turn. Call it many times a second."""
        self._settle(now_s)
        if self._open > self._cap_for_stations and self._close_a_station():
            return
        if not (most and self._waiting and now_s >= self._next_look_s) or not self._may_try(now_s):
            return
        may_probe = self._is_due(self._held_probes, now_s)
        for stream in self._queue(now_s):
            if self._has_room(stream, now_s) and (may_probe or not self._is_held(stream)):
                self._grant(stream, now_s)
                most, may_probe = most - 1, False
                if not (most and self._may_try(now_s)):
                    return
        due_s = (stream.ready_s for stream in self._waiting if stream.ready_s > now_s)
        self._next_look_s = min([now_s + min(self.retry_s, 1), *due_s])

    def accepted(self, stream: StreamRecord, now_s: float) -> None:
        self._asking.discard(stream)
        self._accepted.add(stream)
        stream.since_s = now_s

    def delivers(self, stream: StreamRecord) -> None:
        self._delivering.add(stream)
        stream.failures, stream.was_refused, stream.refused_alone = 0, False, False
        stream.last_worked, self.failures_in_a_row = True, 0

    def ended(
        self, stream: StreamRecord, failure: Failure, now_s: float, *, was_healthy: bool = False
    ) -> float:
        """Note the end of a stream's connection. Returns the least that it now waits, in seconds."""
        accepted, delivered = stream in self._accepted, stream in self._delivering
        if self._working == {stream}:
            self._turned_away.clear()
            if was_healthy:
                self._most_working, self._probes.wait = 0, 0.0
        self._release(stream)
        self._waiting.add(stream)
        self._next_look_s = -math.inf
        if was_healthy or failure is MADE_ROOM:
            self._credits = min(self._credits + 1, self._most_credits)
            stream.backoff.reset()
            stream.failing_since_s = math.inf
        if failure is MADE_ROOM:
            return 0.0
        if accepted and now_s - stream.since_s < _SHORT_LIFE * self.retry_s:
            self._short_life_s = now_s - stream.since_s
        stream.failures += not delivered
        stream.last_worked &= delivered or not self._delivering
        stream.was_refused = not delivered and self._is_refusal(failure, accepted)
        if not was_healthy:
            self._count(stream, failure, now_s, accepted)
        stream.ready_s = now_s + self._own_wait(stream, failure, accepted) * self.retry_s
        if stream.was_refused and stream.rank is Rank.EPHEMERIDES:
            self._make_room(stream, now_s)
        return stream.ready_s - now_s

    @property
    def _open(self) -> int:
        return len(self._asking) + len(self._accepted)

    @property
    def _cap_for_stations(self) -> int:
        """The cap, less the place that is kept for ephemerides while they wait."""
        return self.cap - 1 if self._open >= self.cap - 1 > 0 and self._lacks_ephemerides() else self.cap

    def _release(self, stream: StreamRecord) -> None:
        for stage in self._waiting, self._asking, self._accepted, self._delivering, self._working:
            stage.discard(stream)

    def _queue(self, now_s: float) -> list[StreamRecord]:
        """The streams that are ready: in the config's order, but after failures at random.

        Those that last worked go before the rest, whose failures would hide the end of an outage.
        """
        ready = [stream for stream in self._streams if stream in self._waiting and stream.ready_s <= now_s]
        several_failed = sum(stream.failures > 0 for stream in self._waiting) > 1
        if len(self._turned_away) > 1 or (several_failed and len(self) <= self.cap):
            random.shuffle(ready)  # a sourcetable's neighbours often share a fate
        is_answering = self.failure is not None and self.failure.fault in (Fault.REFUSED, Fault.NO_MOUNT)
        any_stream = is_answering and not (self.failures_in_a_row + 1) % _ANY_STREAM_EVERY

        def place(stream: StreamRecord) -> tuple[float, ...]:
            goes_first = stream.rank is Rank.EPHEMERIDES and (self._accepted or not stream.failures)
            first = not goes_first, stream.last_worked == any_stream
            if stream.failures:
                return *first, min(stream.failures, 2), stream.ready_s
            return *first, 0, not stream.has_worked, stream.rank

        return sorted(ready, key=place)

    def _may_try(self, now_s: float) -> bool:
        """Whether any attempt may start now. The first stream goes alone, and so do the ephemerides."""
        probes = self._held_probes if self.state is CasterState.REFUSING else self._probes
        has_turn = self._is_due(probes, now_s) or (self._credits > 0 and probes is self._probes)
        return has_turn and not any(
            now_s - stream.since_s < _HEAD_START * min(self.retry_s, 1)
            for stream in self._asking
            if not self._accepted or stream.rank is Rank.EPHEMERIDES
        )

    def _lacks_ephemerides(self) -> bool:
        return any(stream.rank is Rank.EPHEMERIDES for stream in self._waiting) and not any(
            stream.rank is Rank.EPHEMERIDES for stream in self._asking | self._accepted
        )

    def _has_room(self, stream: StreamRecord, now_s: float) -> bool:
        if stream.rank is Rank.EPHEMERIDES:
            return self._open < self.cap
        return now_s - self._room_made_s >= _ROOM_KEPT * self.retry_s and self._open < self._cap_for_stations

    def _is_held(self, stream: StreamRecord) -> bool:
        """Whether the caster's refusals hold this stream back. A place that falls free is filled at once."""
        if self.state is not CasterState.LIMITED:
            return self.state is CasterState.REFUSING
        is_needed = stream.rank is Rank.EPHEMERIDES and self._lacks_ephemerides()
        is_at_limit = self._open >= next(reversed(self._turned_away.values()))
        return is_at_limit and not is_needed and (stream.was_refused or not stream.has_worked)

    def _is_due(self, probes: _Probes, now_s: float) -> bool:
        return now_s >= probes.last_s + self._wait(probes, now_s) * probes.jitter * self.retry_s

    def _wait(self, probes: _Probes, now_s: float) -> float:
        """The wait between two probes: it doubles, within the limits of the caster's state."""
        least, longest = _FIRST_PAUSE * self.shards, REFUSAL_WAIT * self.shards
        if probes is self._probes:
            least, longest = self.shards, min(PROBE_WAIT * self.shards, SLOWEST_RETURN)
        elif not self._delivering and now_s < self._grace_end_s:
            longest = min(GRACE_WAIT * self.shards, SLOWEST_RETURN)
        elif any(each.has_worked for each in self._turned_away):
            longest = STATION_WAIT
        elif not any(each.was_refused for each in self._turned_away):  # it only lacks the mountpoints
            longest = STATION_WAIT * self.shards
        return min(max(probes.wait, least), longest)

    def _grant(self, stream: StreamRecord, now_s: float) -> None:
        probes = self._held_probes if self._is_held(stream) else self._probes
        if probes is self._held_probes or not self._credits:
            probes.last_s, probes.wait, probes.jitter = now_s, 2 * self._wait(probes, now_s), jitter()
            self._most_working = len(self._working)
        joins_recording = self.recorded and self._accepted and not (stream.has_worked or stream.failures)
        if not joins_recording:  # those must all be there before it starts
            self._credits = max(self._credits - 1, 0)
        self._probes.last_s = now_s
        self._waiting.remove(stream)
        self._asking.add(stream)
        stream.since_s = now_s
        stream.connect()

    def _settle(self, now_s: float) -> None:
        """Count the streams that have held as working. One must deliver: others may send twice a minute."""
        if len(self._working) == len(self._accepted) or not (self._delivering or self.recorded):
            return
        settling_s = max(_SETTLING * min(self.retry_s, 1), 1.5 * self._short_life_s)
        for stream in self._accepted - self._working:
            if now_s - stream.since_s >= settling_s:
                self._working.add(stream)
                self._short_life_s, self._next_look_s = 0.0, now_s
                self._earn(stream)

    def _earn(self, stream: StreamRecord) -> None:
        """Earn credits if more streams work than before: some casters close an old one for each new one."""
        if stream.rank is Rank.EPHEMERIDES:
            self._room_made_s = -math.inf
        if self._was_away:
            self._recover()
        if (working := len(self._working)) > self._most_working:
            self._most_working = working
            self._credits = min(self._credits + 2, self._most_credits)
            if not stream.has_worked:
                self._probes.wait = 0.0
        self._turned_away = {each: limit for each, limit in self._turned_away.items() if limit >= working}
        stream.has_worked = True

    def _recover(self) -> None:
        """End the streams' own waits for what was the caster's fault."""
        self._was_away, self._most_working = False, 0
        self._credits, self._probes.wait = self._most_credits, 0.0
        for stream in self._waiting:
            stream.ready_s = -math.inf
            if stream.last_worked or stream.failing_since_s == math.inf:
                stream.failures, stream.was_refused = 0, False
                stream.backoff.reset()

    def _is_refusal(self, failure: Failure, accepted: bool) -> bool:
        if accepted:
            return failure is CLOSED
        if failure.fault is Fault.FULL:
            return bool(self._accepted)
        return failure.fault in (Fault.REFUSED, Fault.VERSION)

    def _count(self, stream: StreamRecord, failure: Failure, now_s: float, accepted: bool) -> None:
        """Put a failure down to the stream or to the caster."""
        is_outage = failure.fault in (Fault.OUTAGE, Fault.FULL) and not stream.was_refused
        if self._delivering or not (stream.was_refused or is_outage):
            stream.failing_since_s = min(stream.failing_since_s, now_s)
        if self._delivering and not stream.was_refused:
            return
        if not self._delivering:
            self.failures_in_a_row += 1
            self._was_away |= not (accepted or self._accepted)
        self.failure = failure
        if not is_outage:
            was_paused = self.is_paused
            self._turned_away.pop(stream, None)
            self._turned_away[stream] = len(self._accepted)
            if not was_paused:
                self._held_probes = _Probes(now_s, jitter=jitter())
            if not was_paused and (failure.fault is Fault.VERSION or self.has_worked):  # it may be restarting
                self._grace_end_s = now_s + GRACE * self.retry_s

    def _own_wait(self, stream: StreamRecord, failure: Failure, accepted: bool) -> float:
        """A stream's wait after a failure. While none delivers, the caster's own waits set the pace."""
        least = _FIRST_WAIT_AFTER_REFUSAL * (failure.fault in (Fault.REFUSED, Fault.FULL, Fault.NO_MOUNT))
        if not (accepted or self._delivering):
            return stream.backoff.next_wait_s(least, PROBE_WAIT)
        may_be_forbidden = stream.was_refused and not stream.has_worked
        return stream.backoff.next_wait_s(least, REFUSAL_WAIT if may_be_forbidden else STATION_WAIT)

    def _make_room(self, stream: StreamRecord, now_s: float) -> None:
        """Close a station for refused ephemerides: the account may be full, and all rays need them."""
        stream.refused_alone |= not (self._accepted or stream.has_worked)
        if stream.refused_alone and not self._turned_away.keys() - {stream}:
            return
        if now_s - self._room_made_s < _ROOM_MADE_EVERY * self.retry_s or not self._lacks_ephemerides():
            return
        if self._delivering and self._close_a_station():
            self._room_made_s, stream.ready_s = now_s, now_s + self.retry_s
            stream.backoff.reset()

    def _close_a_station(self) -> bool:
        """Close the one that has been open for the shortest time, as it has the least to lose."""
        stations = [stream for stream in self._accepted if stream.rank is not Rank.EPHEMERIDES]
        if stations:
            max(stations, key=lambda stream: stream.since_s).close(MADE_ROOM)
        return bool(stations)
