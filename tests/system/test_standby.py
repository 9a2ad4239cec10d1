"""A primary and its standby, as real processes on Mosquitto. A flare starts at minute 42."""

import sys
from itertools import pairwise

import pytest

from streamion.gnss.time import parse_utc
from tests.support.pair import Pair
from tests.support.processes import streamion, wait_for
from tests.support.products import alerts
from tests.system.test_live import network

pytestmark = pytest.mark.slow


def patient(seconds, more=""):
    """A command whose wait for the other instance is so long, whatever the interval."""
    code = f"from streamion.service import duty; duty.LEAST_PATIENCE_S = duty.MOST_PATIENCE_S = {seconds}"
    return [sys.executable, "-c", f"{code}; {more}from streamion.cli import main; main()"]


# As if its data differed a little: it would give each alert another id.
OTHER_IDS = (
    "from streamion.alerts import lifecycle; lifecycle.alert_id = lambda _, at_ms, __: f'other-{at_ms}'; "
)


@pytest.fixture
def pair(program, tmp_path):
    with Pair(
        program("mosquitto"), tmp_path, network(35), 'background = "none"\nalerts.kinds = ["flare"]'
    ) as pair:
        yield pair


def assert_each_epoch_came_once_and_in_order(pair):
    times_ms = [parse_utc(each["time"]) for each in pair.heard.on("coefficients")]
    assert {later - earlier for earlier, later in pairwise(times_ms)} == {30_000}
    times = [each["time"] for each in pair.heard.on("status") if "time" in each]
    assert times == sorted(times)


def assert_the_flare_was_told_once(pair):
    def has_cleared():
        lasts = [*pair.heard.on("alerts")[-1:], *pair.inbox.posted["/hook"][-1:]]
        told = [
            body["title"].removeprefix("SIMULATED: ").split(",")[0]
            for body in pair.inbox.posted["/people"][-1:]
        ]
        return [step["state"] for step in lasts] + told == ["clear", "clear", "Cleared"]

    wait_for(has_cleared, pair.logs)
    steps = [(step["id"], step["state"], step["time"]) for step in pair.heard.on("alerts")]
    assert steps == [(step["id"], step["state"], step["time"]) for step in pair.inbox.posted["/hook"]]
    assert [state for _, state, _ in steps if state != "update"] == ["start", "clear"]
    active = {alert["id"] for each in pair.heard.on("alerts/active") for alert in each}
    assert len(set(steps)) == len(steps) and {name for name, _, _ in steps} == active and len(active) == 1
    messages = [body["message"] for body in pair.inbox.posted["/people"]]
    assert len(set(messages)) == len(messages) <= 3  # its start, its turn to severe, and its end


def test_an_alert_goes_on_through_a_death_and_a_stall_and_no_epoch_comes_twice_after_a_split(pair):
    """The webhook is down when the primary dies, so the standby must send what waited there."""
    pair.start("primary", command=patient(600))
    standby = pair.start("standby", "--standby", command=patient(600, OTHER_IDS))
    pair.inbox.statuses["/hook"] = 503
    pair.send(20)
    wait_for(lambda: pair.inbox.posted["/people"] and pair.heard.on("alerts"))
    pair.send(1)
    assert {each["instance"] for each in pair.heard.on("status")} == {"primary"}
    assert standby.json("/api/v1/status")["instance"] == "standby" and standby.metric("on_duty") == 0

    pair.kill("primary")
    del pair.inbox.statuses["/hook"]
    pair.wait_for_status("standby")  # with no further epoch
    pair.send(2)
    assert "the standby is publishing" in str(pair.heard.newest("status")["problems"])
    pair.start("primary", "--mqtt", pair.cable.url, command=patient(600))
    pair.send_until_published_by("primary")

    pair.stop("standby")
    pair.start("standby", "--standby", command=patient(4, OTHER_IDS))
    pair.send_until_published_by("primary")
    assert pair.heard.newest("alerts/active")
    pair.freeze("primary")
    pair.send(3)
    pair.wait_for_status("standby")
    pair.thaw()
    pair.send_until_published_by("primary")
    while pair.heard.newest("alerts/active"):
        pair.send(5)
    assert_the_flare_was_told_once(pair)

    pair.cable.plugged.clear()
    pair.send(2)
    pair.wait_for_status("standby")
    pair.cable.plugged.set()
    pair.send_until_published_by("primary")
    assert_each_epoch_came_once_and_in_order(pair)
    assert {
        step["state"] for step in {each["id"]: each for each in alerts(pair.folder / "standby")}.values()
    } == {"clear"}


def test_an_upgrade_leaves_no_gap_and_only_the_last_to_stop_says_offline(pair):
    """The manual's recipe. The standby starts cold, in the middle of an alert that it has not seen."""
    pair.start("primary", command=patient(600))
    pair.send(20)
    wait_for(lambda: pair.heard.newest("alerts/active"))
    pair.start("standby", "--standby", command=patient(600))
    pair.send(3)
    pair.stop("primary")
    pair.send(3)
    pair.start("primary", command=patient(600))
    pair.send_until_published_by("primary")
    pair.stop("standby")
    while pair.heard.newest("alerts/active"):
        pair.send(5)
    assert all(each["online"] for each in pair.heard.on("status"))
    assert_each_epoch_came_once_and_in_order(pair)
    assert_the_flare_was_told_once(pair)
    pair.stop("primary")
    wait_for(lambda: pair.heard.newest("status")["reason"] == "stopped")


def test_a_primary_that_alone_lacks_most_streams_hands_over_and_is_not_handed_back_to(pair):
    pair.start("primary", streams=3, command=patient(600))
    standby = pair.start("standby", "--standby", command=patient(600))
    pair.send_until_published_by("standby")
    pair.send(6)
    assert pair.heard.newest("status")["instance"] == "standby" and "handing over" not in standby.log
    assert_each_epoch_came_once_and_in_order(pair)


def test_of_two_primaries_one_publishes_and_both_name_the_problem(pair):
    services = [pair.start(name, command=patient(600)) for name in ("first", "second")]
    pair.send(4)
    for service in services:
        service.says("a second primary, on .+, has the same prefix")
    pair.stop("first")
    pair.send(2)
    assert all(each["online"] for each in pair.heard.on("status"))
    assert_each_epoch_came_once_and_in_order(pair)


def test_a_standby_needs_an_outside_broker(tmp_path):
    said = streamion("run", "tcp://127.0.0.1:9/NAME", "--standby", "--out", tmp_path, status=2)
    assert "--standby needs --mqtt" in said
