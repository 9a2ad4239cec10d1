"""Which stream of a caster may connect next, and when. It has no socket, and the caller passes the time in.

Every attempt spends one of a few credits, and each stream that adds to those that work earns two.
With no credit left, one stream at a time probes. Waits here count in units of `retry_s`.
"""

import math
import random
from collections.abc import Callable
from dataclasses import dataclass, field
from enum import IntEnum

from streamion.net.backoff import Backoff
from streamion.streams.failures import CLOSED, MADE_ROOM, Failure, Fault

CREDITS = 8
"""Attempts that may fail in a row. When as many streams have been turned away, the caster is paused."""
PROBE_WAIT = 12
STATION_WAIT = 256  # BKG's client waits 1, 2, 4 ... 256 s
REFUSAL_WAIT = 900
GRACE = 600
"""A caster that restarts may refuse everyone. For this long, it is probed every `GRACE_WAIT`."""
GRACE_WAIT = 16
SLOWEST_RETURN = 24  # for a shard, whose waits are longer

_FIRST_WAIT_AFTER_REFUSAL = 4
_FIRST_PAUSE = 8
_SETTLING = 0.25
_SHORT_LIFE = 5
_HEAD_START = 2
_ANY_STREAM_EVERY = 4  # of the probes: those that last worked may be gone for good
_ROOM_KEPT = 30
_ROOM_MADE_EVERY = 3600


class Rank(IntEnum):
    EPHEMERIDES = 0
    LISTED = 1
    UNLISTED = 2


@dataclass(eq=False, slots=True)
class Claim:
    """One stream's wish for a connection, and its record."""

    grant: Callable[[], None]
    close: Callable[[Failure], None]
    rank: Rank = Rank.LISTED
    ready_s: float = -math.inf
    since_s: float = 0.0
    """When it was granted its turn, and then when it was accepted."""
    strikes: int = 0
    """Attempts since its last frame."""
    has_delivered: bool = False
    last_worked: bool = False
    """It has delivered, and has not failed since while others did deliver."""
    was_refused: bool = False
    refused_alone: bool = False
    """While nothing else was open, so not for want of room."""
    failing_since_s: float = math.inf
    """By a fault of its own, not the caster's."""
    backoff: Backoff = field(default_factory=lambda: Backoff(1, REFUSAL_WAIT))


class ConnectionBudget:
    """A claim waits, asks, is accepted, delivers frames, and has settled once it has held for a moment.

    Each of `shards` processes takes its share of the attempts. A recording need not deliver to settle.
    """

    def __init__(self, cap: int, retry_s: float, *, shards: int = 1, recorded: bool = False) -> None:
        self.cap, self.retry_s = cap, retry_s
        self.failure: Failure | None = None
        """The latest that may be the caster's fault."""
        self.failures_in_a_row = 0
        """While no stream delivers."""
        self._limit = 0
        """How many were open when the caster last turned one away."""
        self._shards, self._recorded = shards, recorded
        self._most_credits = self._credits = max(CREDITS // shards, 2)
        self._claims: dict[Claim, None] = {}
        self._waiting: set[Claim] = set()
        self._asking: set[Claim] = set()
        self._accepted: set[Claim] = set()
        self._delivering: set[Claim] = set()
        self._settled: set[Claim] = set()
        self._turned_away: dict[Claim, int] = {}
        """With how many were open then. Once more than that work, the reason was no limit."""
        self._most_settled = 0
        self._short_life_s = 0.0
        self._was_out = self._has_delivered = False
        self._probes = Backoff(shards, min(PROBE_WAIT * shards, SLOWEST_RETURN))
        self._pauses = Backoff(_FIRST_PAUSE * shards, REFUSAL_WAIT * shards)
        self._probe_s = self._pause_end_s = self._paused_s = self._room_made_s = -math.inf
        self._room = 0
        self._look_s = -math.inf
        """Until then the queue need not be sorted again, unless something happens."""

    def __len__(self) -> int:
        return len(self._claims)

    @property
    def is_paused(self) -> bool:
        """For every stream, or, while some deliver, for those that would add to them."""
        return len(self._turned_away) >= max(min(self._most_credits, len(self._claims)), 1)

    @property
    def is_down(self) -> bool:
        return not self._delivering and (self.is_paused or self.failures_in_a_row >= self._most_credits)

    def may_be_away(self, now_s: float) -> bool:
        """It once delivered, and past its grace gives no reason: a ban, or a proxy whose caster is down."""
        return (
            self._has_delivered
            and self.is_paused
            and not self._delivering
            and now_s - self._paused_s >= GRACE * self.retry_s
            and self.failure is not None
            and self.failure.cause == "connection"
        )

    @property
    def is_full(self) -> bool:
        return bool(self._waiting) and self._open >= self.cap - self._kept_for_ephemerides()

    def add(self, claim: Claim) -> None:
        self._claims[claim] = None
        self._waiting.add(claim)
        self._look_s = -math.inf

    def remove(self, claim: Claim) -> None:
        del self._claims[claim]
        self._release(claim)
        self._waiting.discard(claim)
        self._turned_away.pop(claim, None)
        self._most_settled = len(self._settled)

    def probe_now(self) -> None:
        """Allows one attempt, as something may have been mended."""
        self._probe_s = self._pause_end_s = self._look_s = -math.inf
        for claim in self._waiting:
            claim.ready_s = -math.inf

    def renew_grace(self, now_s: float) -> None:
        """The caster is back, though its stations may need a while."""
        self._paused_s = now_s
        self._pauses.reset()
        self.probe_now()

    def start_afresh(self) -> None:
        self._credits, self.failures_in_a_row = self._most_credits, 0
        self._probes.reset()
        self._end_pause()

    def admit(self, now_s: float, most: int) -> None:
        """Grants up to `most` claims their turn. Call it many times a second."""
        self._settle(now_s)
        if self._open > self.cap - self._kept_for_ephemerides() and self._close_a_station():
            return
        if not (most and self._waiting and now_s >= self._look_s and self._may_try(now_s)):
            return
        for claim in self._queue(now_s):
            if not (most and self._may_try(now_s)):
                return
            if self._has_room(claim, now_s) and (now_s >= self._pause_end_s or not self._pause_holds(claim)):
                self._grant(claim, now_s)
                most -= 1
        due_s = (claim.ready_s for claim in self._waiting if claim.ready_s > now_s)
        self._look_s = min([now_s + min(self.retry_s, 1), *due_s])

    def accepted(self, claim: Claim, now_s: float) -> None:
        self._asking.discard(claim)
        self._accepted.add(claim)
        claim.since_s = now_s

    def delivers(self, claim: Claim) -> None:
        self._delivering.add(claim)
        claim.strikes, claim.was_refused, claim.refused_alone = 0, False, False
        claim.last_worked, self.failures_in_a_row = True, 0

    def ended(self, claim: Claim, failure: Failure, now_s: float, *, was_healthy: bool = False) -> float:
        """Returns the least that the claim now waits, in seconds."""
        accepted, delivered = claim in self._accepted, claim in self._delivering
        was_last = self._settled == {claim}
        self._release(claim)
        self._waiting.add(claim)
        self._look_s = -math.inf
        if was_healthy or failure is MADE_ROOM:
            self._credits = min(self._credits + 1, self._most_credits)
            claim.backoff.reset()
            claim.failing_since_s = math.inf
        if was_last:
            self._end_pause()
            if was_healthy:
                self._most_settled, self._probe_s = 0, now_s
                self._probes.reset()
        if failure is MADE_ROOM:
            return 0.0
        if accepted and now_s - claim.since_s < _SHORT_LIFE * self.retry_s:
            self._short_life_s = now_s - claim.since_s
        claim.strikes += not delivered
        claim.last_worked &= delivered or not self._delivering
        claim.was_refused = not delivered and self._is_refusal(failure, accepted)
        if not was_healthy:
            self._count(claim, failure, now_s, accepted)
        wait_s = self._own_wait(claim, failure, accepted) * self.retry_s
        claim.ready_s = now_s + wait_s
        if claim.was_refused and claim.rank is Rank.EPHEMERIDES:
            self._make_room(claim, now_s)
        return claim.ready_s - now_s

    @property
    def _open(self) -> int:
        return len(self._asking) + len(self._accepted)

    def _release(self, claim: Claim) -> None:
        for stage in self._asking, self._accepted, self._delivering, self._settled:
            stage.discard(claim)

    def _queue(self, now_s: float) -> list[Claim]:
        """In the config's order; but after failures at random, as a table's neighbours often share a fate.

        Those that last worked go before the rest, whose failures would hide the end of an outage.
        """
        ready = [claim for claim in self._claims if claim in self._waiting and claim.ready_s <= now_s]
        has_failed = sum(claim.strikes > 0 for claim in self._waiting) > 1
        if len(self._turned_away) > 1 or (has_failed and len(self._claims) <= self.cap):
            random.shuffle(ready)
        is_answering = self.failure is not None and self.failure.fault in (Fault.REFUSED, Fault.NO_MOUNT)
        any_stream = is_answering and not (self.failures_in_a_row + 1) % _ANY_STREAM_EVERY

        def place(claim: Claim) -> tuple[float, ...]:
            goes_first = claim.rank is Rank.EPHEMERIDES and (self._accepted or not claim.strikes)
            first = not goes_first, claim.last_worked == any_stream
            if claim.strikes:
                return *first, min(claim.strikes, 2), claim.ready_s
            return *first, 0, not claim.has_delivered, claim.rank

        return sorted(ready, key=place)

    def _may_try(self, now_s: float) -> bool:
        """The first stream goes alone, and so do the ephemerides."""
        return (self._credits > 0 or now_s >= self._probe_s) and not any(
            now_s - claim.since_s < _HEAD_START * min(self.retry_s, 1)
            for claim in self._asking
            if not self._accepted or claim.rank is Rank.EPHEMERIDES
        )

    def _lacks_ephemerides(self) -> bool:
        return any(claim.rank is Rank.EPHEMERIDES for claim in self._waiting) and not any(
            claim.rank is Rank.EPHEMERIDES for claim in self._asking | self._accepted
        )

    def _kept_for_ephemerides(self) -> int:
        return int(self._open >= self.cap - 1 > 0 and self._lacks_ephemerides())

    def _has_room(self, claim: Claim, now_s: float) -> bool:
        if claim.rank is Rank.EPHEMERIDES:
            return self._open < self.cap
        if now_s - self._room_made_s < _ROOM_KEPT * self.retry_s and self._open >= self._room:
            return False
        return self._open < self.cap - self._kept_for_ephemerides()

    def _pause_holds(self, claim: Claim) -> bool:
        if not self.is_paused or self._open < self._limit:
            return False
        if claim.rank is Rank.EPHEMERIDES and self._delivering and self._lacks_ephemerides():
            return False
        return not (self._delivering and claim.has_delivered and not claim.was_refused)

    def _grant(self, claim: Claim, now_s: float) -> None:
        if self._pause_holds(claim):
            self._prolong_pause(now_s)
        if not self._credits:
            self._most_settled = len(self._settled)
        joins_recording = self._recorded and self._accepted and not (claim.has_delivered or claim.strikes)
        if not joins_recording:  # those must all be there before it starts
            self._credits = max(self._credits - 1, 0)
        if not self._credits:
            self._probe_s = now_s + self._probes.next_wait_s() * self.retry_s
        self._waiting.remove(claim)
        self._asking.add(claim)
        claim.since_s = now_s
        claim.grant()

    def _settle(self, now_s: float) -> None:
        """Once one stream delivers, the others need not: a station may send only twice a minute."""
        if len(self._settled) == len(self._accepted) or not (self._delivering or self._recorded):
            return
        settling_s = max(_SETTLING * min(self.retry_s, 1), 1.5 * self._short_life_s)
        for claim in self._accepted - self._settled:
            if now_s - claim.since_s >= settling_s:
                self._settled.add(claim)
                self._short_life_s, self._look_s = 0.0, now_s
                self._earn(claim)

    def _earn(self, claim: Claim) -> None:
        """Only growth earns: some casters make room for each new connection by closing an old one."""
        is_new, claim.has_delivered, self._has_delivered = not claim.has_delivered, True, True
        if claim.rank is Rank.EPHEMERIDES:
            self._room_made_s = -math.inf
        if self._was_out:
            self._recover()
        if len(self._settled) > self._most_settled:
            self._most_settled = len(self._settled)
            self._credits = min(self._credits + 2, self._most_credits)
            if is_new:
                self._probes.reset()
        working = len(self._settled)
        self._turned_away = {each: count for each, count in self._turned_away.items() if count >= working}
        if working > self._limit:
            self._end_pause()

    def _recover(self) -> None:
        """No stream goes on waiting for what was the caster's fault."""
        self._was_out, self._most_settled, self._credits = False, 0, self._most_credits
        self._probes.reset()
        for claim in self._waiting:
            claim.ready_s = -math.inf
            if claim.last_worked or claim.failing_since_s == math.inf:
                claim.strikes, claim.was_refused = 0, False
                claim.backoff.reset()

    def _is_refusal(self, failure: Failure, accepted: bool) -> bool:
        if accepted:
            return failure is CLOSED
        if failure.fault is Fault.FULL:
            return bool(self._accepted)
        return failure.fault in (Fault.REFUSED, Fault.VERSION)

    def _count(self, claim: Claim, failure: Failure, now_s: float, accepted: bool) -> None:
        is_outage = failure.fault in (Fault.OUTAGE, Fault.FULL) and not claim.was_refused
        if self._delivering or not (claim.was_refused or is_outage):
            claim.failing_since_s = min(claim.failing_since_s, now_s)
        if self._delivering and not claim.was_refused:
            return
        if not self._delivering:
            self.failures_in_a_row += 1
            self._was_out |= not (accepted or self._accepted)
            if not is_outage and self.failure and self.failure.fault in (Fault.OUTAGE, Fault.FULL):
                self._probes.reset()  # it answers again
        self.failure = failure
        if not is_outage:
            was_paused, self._limit = self.is_paused, len(self._accepted)
            self._turned_away[claim] = self._limit
            if self.is_paused and not was_paused:
                self._paused_s = now_s
                self._prolong_pause(now_s)

    def _own_wait(self, claim: Claim, failure: Failure, accepted: bool) -> float:
        """While no stream delivers, the caster's own waits set the pace."""
        least = _FIRST_WAIT_AFTER_REFUSAL * (failure.fault in (Fault.REFUSED, Fault.FULL, Fault.NO_MOUNT))
        if not (accepted or self._delivering):
            return claim.backoff.next_wait_s(least, PROBE_WAIT)
        may_be_forbidden = claim.was_refused and not claim.has_delivered
        return claim.backoff.next_wait_s(least, REFUSAL_WAIT if may_be_forbidden else STATION_WAIT)

    def _prolong_pause(self, now_s: float) -> None:
        assert self.failure
        may_be_restarting = self._has_delivered or self.failure.fault is Fault.VERSION
        longest = math.inf
        if not self._delivering and may_be_restarting and now_s - self._paused_s < GRACE * self.retry_s:
            longest = min(GRACE_WAIT * self._shards, SLOWEST_RETURN)
        elif any(claim.has_delivered for claim in self._turned_away):  # so the login is not simply wrong
            longest = STATION_WAIT
        elif not any(claim.was_refused for claim in self._turned_away):
            longest = STATION_WAIT * self._shards
        self._pause_end_s = now_s + self._pauses.next_wait_s(at_most_s=longest) * self.retry_s

    def _end_pause(self) -> None:
        self._turned_away.clear()
        self._pauses.reset()
        self._limit = 0

    def _make_room(self, claim: Claim, now_s: float) -> None:
        """The account may be at its limit. One station is worth less than the ephemerides of all."""
        claim.refused_alone |= not (self._accepted or claim.has_delivered)
        if claim.refused_alone and not self._turned_away.keys() - {claim}:
            return
        if now_s - self._room_made_s < _ROOM_MADE_EVERY * self.retry_s or not self._lacks_ephemerides():
            return
        if self._delivering and self._close_a_station():
            self._room_made_s, self._room = now_s, len(self._accepted) - 1
            claim.backoff.reset()
            claim.ready_s = now_s + self.retry_s

    def _close_a_station(self) -> bool:
        """The one that has been open for the shortest time, as it has the least to lose."""
        stations = [claim for claim in self._accepted if claim.rank is not Rank.EPHEMERIDES]
        if stations:
            max(stations, key=lambda claim: claim.since_s).close(MADE_ROOM)
        return bool(stations)
