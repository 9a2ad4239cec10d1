"""Hours of a caster's moods in simulated time, at the default waits."""

import random
from dataclasses import dataclass
from functools import partial

import pytest

from streamion.streams import failures
from streamion.streams.address import StreamAddress
from streamion.streams.budget import ConnectionBudget, Rank, StreamRecord

ADDRESS = StreamAddress.parse("ntrip://me:pw@127.0.0.1/A")
UNREACHABLE = failures.of_connecting(TimeoutError(), ADDRESS)
WRONG_LOGIN, FORBIDDEN, BUSY = (failures.of_status(status, ADDRESS) for status in (401, 403, 503))
STALLED = failures.of_stall(20, True, 0)
HOUR_S = 3600


@dataclass
class Accept:
    """It ends with `failure` after `for_s`."""

    delivers: bool = True
    for_s: float = float("inf")
    failure: failures.Failure = failures.CLOSED


class World:
    """`answer(number)` is the caster. The last stream may be one of ephemerides, which every shard opens."""

    def __init__(self, answer, count=300, *, cap=1000, shards=1, ephemerides=False, recorded=False):
        random.seed(1)
        self.answer, self.now_s, self.tick = answer, 0.0, 0
        self.budgets = [ConnectionBudget(cap, 1.0, shards=shards, recorded=recorded) for _ in range(shards)]
        self.asked, self.open, self.attempts_s, self.failed_s, self.records = [], {}, [], [], {}
        self.ends_s = {}
        for number in range(count):
            rank = Rank.EPHEMERIDES if ephemerides and number == count - 1 else Rank.LISTED
            self.records[number] = StreamRecord(
                partial(self.asked.append, number), partial(self.end, number), rank
            )
            self.budget(number).add(self.records[number])

    def budget(self, number):
        return self.budgets[number % len(self.budgets)]

    def end(self, number, failure):
        since_s = self.open.pop(number, self.now_s)
        self.ends_s.pop(number, None)
        if not (healthy := self.now_s - since_s >= 60):
            self.failed_s.append(self.now_s)
        self.budget(number).ended(self.records[number], failure, self.now_s, was_healthy=healthy)

    def drop_all(self):
        for number in list(self.open):
            self.end(number, failures.CLOSED)

    def run(self, seconds, step_s=0.05):
        for _ in range(round(seconds / step_s)):
            self.now_s, self.tick = self.now_s + step_s, self.tick + 1
            for number, (end_s, failure) in list(self.ends_s.items()):
                if end_s <= self.now_s:
                    self.end(number, failure)
            self.budgets[self.tick % len(self.budgets)].admit(self.now_s, 1)
            while self.asked:
                self._reply(self.asked.pop())
        return self

    def _reply(self, number):
        self.attempts_s.append(self.now_s)
        if not isinstance(answer := self.answer(number), Accept):
            return self.end(number, answer)
        self.open[number] = self.now_s
        if answer.for_s < float("inf"):
            self.ends_s[number] = self.now_s + answer.for_s, answer.failure
        self.budget(number).accepted(self.records[number], self.now_s)
        return answer.delivers and self.budget(number).delivers(self.records[number])

    def failed(self, last_s):
        return sum(time_s > self.now_s - last_s for time_s in self.failed_s)


def works(_):
    return Accept()


@pytest.mark.parametrize("shards", [1, 3])
@pytest.mark.parametrize(
    ("answer", "hourly"),
    [
        (WRONG_LOGIN, 6),
        (failures.NO_REPLY, 6),
        (Accept(False, 0), 6),
        (failures.NO_MOUNT, 18),
        (Accept(False, 20, STALLED), 18),
    ],
)
def test_a_caster_that_serves_none_sees_few_attempts_and_is_found_again(answer, hourly, shards):
    world = World(lambda _: answer, 60, shards=shards).run(60)
    assert len(world.attempts_s) <= 16
    assert all(budget.is_down for budget in world.budgets)
    assert 1 <= world.run(4 * HOUR_S, 15).failed(2 * HOUR_S) / 2 <= hourly
    world.answer = works
    assert len(world.run(1200 * shards, 5).run(30).open) == 60


@pytest.mark.parametrize(("up_s", "shards"), [(1, 1), (100, 1), (100, 3)])
@pytest.mark.parametrize(
    ("answer", "away_s"),
    [
        (UNREACHABLE, 3),
        (UNREACHABLE, 3600),
        (BUSY, 3600),
        (failures.NO_REPLY, 500),
        (WRONG_LOGIN, 500),
        (failures.NO_MOUNT, 90),
    ],
)
def test_all_are_back_within_a_minute_of_an_outage(answer, away_s, up_s, shards):
    world = World(works, shards=shards).run(16).run(up_s, 1)
    assert len(world.open) == 300
    world.answer = lambda _: answer
    world.drop_all()
    before = len(world.attempts_s)
    world.run(min(away_s, 60))
    assert len(world.attempts_s) - before <= 20
    world.run(max(away_s - 60, 0), 5).answer = works
    assert len(world.run(55).open) == 300


@pytest.mark.parametrize("shards", [1, 3])
@pytest.mark.parametrize("still_served", [0, 6])
@pytest.mark.parametrize("refusal", [WRONG_LOGIN, failures.of_status(429, ADDRESS), failures.NO_REPLY])
def test_streams_that_worked_are_back_within_six_minutes_of_hours_of_refusals(refusal, still_served, shards):
    world = World(works, 60, shards=shards).run(10).run(100, 1)
    world.answer = lambda _: Accept() if len(world.open) < still_served else refusal
    world.drop_all()
    assert world.run(60).run(3 * HOUR_S, 5).failed(HOUR_S) <= 18 * shards
    world.answer = works
    assert len(world.run(330, 0.5).run(30).open) == 60


@pytest.mark.parametrize("refusal", [FORBIDDEN, failures.NO_MOUNT])
@pytest.mark.parametrize("outage", [UNREACHABLE, failures.NO_REPLY])
def test_mountpoints_that_never_work_do_not_hide_the_end_of_an_outage(outage, refusal):
    def usual(number):
        return Accept() if number < 5 else refusal

    world = World(usual, 60).run(10).run(100, 1)
    world.answer = lambda _: outage
    world.drop_all()
    world.run(500, 2).answer = usual
    assert len(world.run(55, 0.1).open) == 5


def test_others_are_tried_when_all_that_worked_are_gone():
    world = World(lambda number: Accept() if number < 5 else failures.NO_MOUNT, 30).run(10).run(100, 1)
    world.answer = lambda number: failures.NO_MOUNT if number < 5 else Accept()
    world.drop_all()
    assert len(world.run(120, 0.2).open) == 25


@pytest.mark.parametrize("refusal", [FORBIDDEN, failures.NO_MOUNT, BUSY])
@pytest.mark.parametrize("bad", [range(1), range(30), range(0, 300, 5)])
def test_mountpoints_that_fail_hold_up_no_other(bad, refusal):
    world = World(lambda number: refusal if number in bad else Accept()).run(40)
    assert len(world.open) == 300 - len(bad)
    assert world.run(1200, 3).failed(600) <= 60
    world.end(299, failures.CLOSED)
    assert 299 in world.run(20).open


@pytest.mark.parametrize("refusal", [WRONG_LOGIN, BUSY, failures.NO_REPLY, Accept(False, 0)])
def test_an_accounts_limit_is_learnt_and_the_ephemerides_keep_a_place(refusal):
    world = World(lambda _: Accept() if len(world.open) < 5 else refusal, ephemerides=True)
    world.run(60)
    assert len(world.open) == 5 and 299 in world.open and len(world.failed_s) <= 16
    assert world.run(2 * HOUR_S, 20).failed(HOUR_S) <= 6
    world.end(299, failures.CLOSED)
    assert 299 in world.run(30).open and len(world.open) == 5


def test_a_dead_station_neither_hastens_nor_stops_the_probes_of_a_limit():
    def answer(number):
        if number == 0 and world.now_s > 100:
            return failures.NO_MOUNT
        if len(world.open) < limit:
            return Accept()
        refused_s.append(world.now_s)
        return WRONG_LOGIN

    limit, refused_s, world = 5, [], World(answer, 30)
    world.run(10).run(100, 1).end(0, failures.CLOSED)
    world.run(2 * HOUR_S, 5)
    assert 2 <= sum(time_s > HOUR_S for time_s in refused_s) <= 6
    limit = 30
    assert len(world.run(1200, 1).open) == 29


def test_ephemerides_that_come_late_get_a_stations_place():
    def answer(number):
        if number == 5 and world.now_s < 100:
            return failures.NO_MOUNT
        return Accept() if len(world.open) < 5 else WRONG_LOGIN

    world = World(answer, 6, ephemerides=True)
    assert sorted(world.run(90).open) == [0, 1, 2, 3, 4]
    assert 5 in world.run(300, 0.5).open and len(world.open) == 5


def test_forbidden_ephemerides_close_no_station():
    world = World(lambda number: FORBIDDEN if number == 5 else Accept(), 6, ephemerides=True)
    assert max(world.run(10).run(2 * HOUR_S, 20).open.values()) < 10 and len(world.open) == 5


def test_the_cap_keeps_a_place_for_ephemerides_that_are_away():
    world = World(lambda number: failures.NO_MOUNT if number == 9 else Accept(), 10, cap=5, ephemerides=True)
    assert len(world.run(60).open) == 4
    world.answer = works
    assert sorted(world.run(300, 1).open) == [0, 1, 2, 3, 9]


def test_a_caster_that_closes_the_oldest_for_each_new_one_is_not_chased():
    def answer(_):
        if world.open:
            world.end(next(iter(world.open)), failures.CLOSED)
        return Accept()

    world = World(answer)
    assert len(world.run(60).attempts_s) <= 20 and world.run(1200, 0.5).failed(600) <= 70


def test_a_caster_that_drops_each_after_a_second_gets_one_wave():
    world = World(lambda _: Accept(for_s=1))
    assert len(world.run(60).attempts_s) <= 60 and world.run(1200, 0.5).failed(600) <= 70


def test_a_recordings_caster_that_hangs_up_on_one_after_another_is_not_crowded():
    world = World(works, 75, recorded=True).run(30)
    assert len(world.open) == 75
    world.answer, before = lambda _: failures.NO_REPLY, len(world.attempts_s)
    for number in list(world.open):
        world.end(number, failures.CLOSED)
        world.run(0.2)
    assert len(world.attempts_s) - before <= 20
