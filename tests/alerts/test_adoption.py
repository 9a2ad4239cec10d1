"""A life cycle that goes on with the alerts that another instance published."""

from dataclasses import replace

import numpy as np

from streamion.alerts.high_tec import HIGH_TEC
from streamion.alerts.lifecycle import LifeCycle
from streamion.alerts.network import Network
from streamion.alerts.rules import MODERATE, QUIET, SEVERE, Readings
from streamion.gnss.geodesy import unit_vector
from streamion.gnss.time import MINUTE_MS
from streamion.payloads import alert_payload, read_alert
from tests.support.solutions import START_MS

POINTS = unit_vector(np.zeros(3), np.radians([0, 5, 120]))


def play(cycle, minutes, *levels):
    readings = Readings(POINTS, 100.0 + 20 * np.array(levels), np.array(levels))
    networks = (Network.without_stations(START_MS + minute * MINUTE_MS, MINUTE_MS) for minute in minutes)
    return [step for network in networks for step in cycle.step(network, readings, (), "")]


def published(*levels):
    """As they are read back from the broker."""
    play(other := LifeCycle(HIGH_TEC), range(10), *levels)
    return [read_alert(alert_payload(alert)) for alert in other.active]


def states(steps):
    return [(step.id, step.state, step.severity) for step in steps]


def test_the_same_event_keeps_the_published_id_and_is_told_only_if_it_is_worse():
    [theirs], ours = published(MODERATE, QUIET, QUIET), LifeCycle(HIGH_TEC)
    [own] = play(ours, range(3, 10), QUIET, SEVERE, QUIET)
    steps = ours.adopt([theirs], START_MS + 9 * MINUTE_MS)
    assert states(steps) == [(theirs.id, "update", "severe"), (own.id, "clear", "severe")]
    [end] = play(ours, range(10, 40), QUIET, QUIET, QUIET)
    assert (end.id, end.state, end.started_ms) == (theirs.id, "clear", theirs.started_ms)


def test_one_that_only_they_saw_fades_and_one_that_only_we_see_starts():
    [theirs], ours = published(MODERATE, QUIET, QUIET), LifeCycle(HIGH_TEC)
    play(ours, range(10), QUIET, QUIET, MODERATE)
    start, _ = ours.adopt([theirs], START_MS + 9 * MINUTE_MS)
    assert (start.state, start.where.lon_deg) == ("start", 120)
    assert states(play(ours, range(10, 40), QUIET, QUIET, MODERATE)) == [(theirs.id, "clear", "moderate")]


def test_one_that_they_have_cleared_and_that_fades_here_does_not_start_again():
    play(ours := LifeCycle(HIGH_TEC), range(10), MODERATE, QUIET, QUIET)
    play(ours, range(10, 12), QUIET, QUIET, QUIET)
    assert [step.state for step in ours.adopt([], START_MS + 11 * MINUTE_MS)] == ["clear"] and not ours.active


def test_an_alert_is_read_back_as_it_was_published():
    play(cycle := LifeCycle(HIGH_TEC), range(10), SEVERE, QUIET, QUIET)
    [alert] = cycle.active
    again = replace(
        read_alert(alert_payload(alert)), current_value=alert.current_value, current_ms=alert.current_ms
    )
    assert alert_payload(again) == alert_payload(alert)
