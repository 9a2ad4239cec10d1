from types import SimpleNamespace

import pytest

from streamion.formats.rtcm.encode import encode_ephemeris
from streamion.gnss.time import DAY_MS, HOUR_MS, WEEK_MS
from streamion.simulate.demo import DEMO_START_MS as NOW_MS
from streamion.simulate.simulation import Simulation
from streamion.streams.clock import SteadyClock


@pytest.fixture
def machine():
    it = SimpleNamespace(elapsed_s=0, error_ms=0)
    it.clock = SteadyClock(lambda: NOW_MS + 1000 * it.elapsed_s + it.error_ms, lambda: it.elapsed_s)
    return it


@pytest.mark.parametrize("step_ms", [HOUR_MS, 4 * DAY_MS, WEEK_MS, 1024 * WEEK_MS])
def test_a_passing_step_forward_is_ignored_and_named(machine, step_ms):
    machine.elapsed_s, machine.error_ms = 30, step_ms
    assert machine.clock.agrees(NOW_MS + 29_000) and machine.clock.now_ms() == NOW_MS + 30_000
    assert "has jumped" in machine.clock.problem.text
    machine.elapsed_s, machine.error_ms = 60, 0
    assert machine.clock.now_ms() == NOW_MS + 60_000 and machine.clock.problem is None


def test_a_step_back_is_followed_and_so_is_the_step_that_undoes_it(machine):
    for machine.error_ms in (-WEEK_MS, -WEEK_MS, 0):
        assert machine.clock.now_ms() == NOW_MS + machine.error_ms
    machine.error_ms = WEEK_MS
    assert machine.clock.now_ms() == NOW_MS


def test_a_step_of_whole_weeks_that_lasts_is_followed_after_an_hour(machine):
    machine.elapsed_s, machine.error_ms = 3601, WEEK_MS
    assert machine.clock.now_ms() == NOW_MS + WEEK_MS + 3_601_000


@pytest.mark.parametrize("step_ms", [3 * HOUR_MS, 400 * DAY_MS])
def test_a_step_that_the_streams_confirm_is_followed_at_once(machine, step_ms):
    """As after a suspend, or when the time service first answers. The stamp is placed by the old time."""
    machine.error_ms = step_ms
    machine.clock.agrees(NOW_MS + step_ms % WEEK_MS)
    assert machine.clock.now_ms() == NOW_MS + step_ms


@pytest.mark.parametrize(("error_ms", "confirmed"), [(0, True), (-WEEK_MS, False), (-2 * WEEK_MS, False)])
def test_the_ephemerides_own_week_tells_whether_the_clock_is_right(machine, error_ms, confirmed):
    payloads = [encode_ephemeris(each)[3:-3] for each in Simulation(1, NOW_MS).ephemerides(NOW_MS)[::9]]
    machine.error_ms = error_ms
    assert machine.clock.is_confirmed_by([b"", *payloads]) is confirmed
    assert machine.clock.is_confirmed_by([b""]) is None
