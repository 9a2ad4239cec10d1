from collections import Counter

import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamion.base.errors import InputError, UsageError
from streamion.base.problems import Problem
from streamion.net.status import StreamStatus
from streamion.shards import outbox as shard_outbox
from streamion.shards.membership import SILENCE_S, Membership
from streamion.shards.outbox import EncodedBatch, Outbox
from streamion.shards.protocol import Farewell, Report, Request, Shard

STATIONS = [f"S{number:04d}" for number in range(2000)]


def owners(count):
    found = {}
    for station in STATIONS:
        [found[station]] = [index for index in range(count) if Shard(index, count).owns(station)]
    return found


def report(sender, shard, *streams, problems=()):
    statuses = [StreamStatus(each, True, "") if isinstance(each, str) else each for each in streams]
    made = Report(
        sender=sender, shard=Shard.parse(shard), stations=len(streams), streams=statuses, problems=problems
    )
    return Report.decode(made.encode())


def roll_of(*reports):
    roll = Membership()
    for each in reports:
        roll.hear(each, 0)
    return roll


@pytest.mark.parametrize("count", [1, 3, 7])
def test_one_more_shard_takes_its_fair_share_and_nothing_else_moves(count):
    before, after = owners(count), owners(count + 1)
    assert {after[station] for station in STATIONS if before[station] != after[station]} == {count}
    for share in Counter(after.values()).values():
        assert share == pytest.approx(len(STATIONS) / (count + 1), rel=0.15)


def test_the_shares_are_the_same_in_every_release():
    assert list(owners(3).values())[:12] == [2, 1, 1, 1, 2, 0, 0, 2, 2, 0, 1, 0]


@pytest.mark.parametrize("text", ["2/3", "streamion-ingest-2/3", " eu-1.ingest-2/3 "])
def test_a_pods_name_can_stand_for_its_number(text):
    assert Shard.parse(text) == Shard(2, 3)


@pytest.mark.parametrize("text", ["3/3", "0/0", "-1/3", "1", "", "ingest/3", "$(POD_NAME)/3", "0/257", "1/N"])
def test_a_wrong_shard_is_refused(text):
    with pytest.raises(UsageError, match="--shard"):
        Shard.parse(text)


@given(st.integers(0, 250), st.binary(max_size=6), st.sampled_from([Report, Request, Farewell]))
def test_a_damaged_message_raises_only_input_errors(at, new, kind):
    good = report(1, "0/3", "ALGO").encode()
    try:
        assert kind.decode(good[:at] + new + good[at + len(new) :]).sender is not None
    except InputError as error:
        assert "same streamion" in str(error)


def test_a_session_cannot_hold_a_wildcard():
    with pytest.raises(InputError):
        Request.decode(b'{"session": "#", "solved_ms": 0, "interval_ms": 1000, "start_ms": null}')


def test_a_silent_shards_streams_are_down_until_its_place_is_filled():
    roll = roll_of(report(1, "0/2", "A", "EPH"), report(2, "1/2", "B", "EPH"))
    assert roll.complete and not roll.problems()
    roll.hear(report(1, "0/2", "A", "EPH"), SILENCE_S)
    roll.expire(SILENCE_S + 1)
    assert [(each.name, each.reason) for each in roll.statuses() if not each.up] == [
        ("B", "its shard, 1/2, is not running")
    ]
    assert roll.missing() == [Shard(1, 2)] and "shard 1/2" in str(roll.problems()[0])
    roll.hear(report(3, "1/2", "EPH"), SILENCE_S)
    roll.expire(SILENCE_S + 1)
    assert [each.name for each in roll.statuses()] == ["A", "EPH"] and not roll.problems()


def test_a_shards_own_troubles_reach_the_estimator():
    refused = StreamStatus("EPH", reason="wrong password")
    roll = roll_of(
        report(1, "0/2", refused, problems=[Problem("clock", "its time is off", station="A")]),
        report(2, "1/2", "EPH"),
    )
    assert (roll.statuses(), roll.problems()) == (
        [refused],
        [Problem("clock", "its time is off", station="A")],
    )


def test_twins_and_mixed_counts_are_named_and_a_finished_change_is_not():
    assert "runs 2 times" in roll_of(report(1, "0/1"), report(2, "0/1")).problems()[0].text
    roll = roll_of(report(1, "0/2", "A"), report(2, "1/2", "B"), report(3, "0/1", "A", "B"))
    assert "Give all the same N" in roll.problems()[0].sentence
    roll.leave(1)
    roll.leave(2)
    roll.expire(0)
    assert not roll.problems() and roll.stations == 2


def test_the_first_epoch_waits_for_every_shard_that_has_stations():
    roll = roll_of(report(1, "0/3", "A"), report(2, "1/3", "B"))
    assert not roll.all_among({1, 2})
    roll.hear(report(3, "2/3"), 0)
    assert roll.all_among({1, 2}) and not roll.all_among({1})


def drained(outbox):
    return [outbox.pop()[0] for _ in range(outbox.unsent)]


def test_an_outbox_sends_again_from_the_first_unsolved_batch():
    outbox = Outbox(recorded=False)
    for number, time_ms in enumerate([10, 20, 30, 20, 40]):
        outbox.add(EncodedBatch(time_ms, bytes([number])))
    assert drained(outbox) == [0, 1, 2, 3, 4]
    outbox.solved_ms = 20
    outbox.rewind()
    assert drained(outbox) == [2, 3, 4]


@pytest.mark.parametrize(("recorded", "kept"), [(False, 3), (True, 6)])
def test_an_outbox_is_bounded_and_counts_what_it_never_sent(monkeypatch, recorded, kept):
    monkeypatch.setattr(shard_outbox, "MAX_KEPT_BYTES", 3)
    monkeypatch.setattr(shard_outbox, "MAX_UNSOLVED_BYTES", 6)
    outbox = Outbox(recorded=recorded)
    for number in range(10):
        outbox.add(EncodedBatch(number + 1, bytes([number])))
    assert (drained(outbox), outbox.dropped) == (list(range(10 - kept, 10)), 10 - kept)
    outbox.solved_ms = 10
    outbox.add(EncodedBatch(11, b"\x0a"))
    outbox.solved_ms = 0
    outbox.rewind()
    assert (drained(outbox), outbox.dropped) == ([8, 9, 10], 10 - kept)
