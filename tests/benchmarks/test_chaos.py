"""The chaos benchmark's short form, and that its scores notice what they should."""

import pytest

from benchmarks.__main__ import TARGETS
from benchmarks.chaos.casters import Refusal
from benchmarks.chaos.plan import Scenario
from benchmarks.chaos.play import RETRY_S
from benchmarks.chaos.scores import alert_scores, measure, share_of_budget
from streamion.gnss.time import MINUTE_MS

SHORT = Scenario(
    seed=2, stations=80, duration_ms=165 * MINUTE_MS, interval_s=150, systems="GE", background="none",
    longest_fault_ms=15 * MINUTE_MS,
)  # fmt: skip


@pytest.mark.slow
def test_under_random_faults_nothing_is_lost_no_caster_is_crowded_and_the_map_returns(program, tmp_path):
    program("mosquitto")
    figures = measure(SHORT, tmp_path)
    assert figures["kills"] and figures["rows_at_kills"] and figures["failed_attempts"] > 1, figures
    assert figures["alert_steps"] > figures["alert_steps_waiting_at_kills"] > 0, figures
    limits = {name: TARGETS[f"chaos.{name}"][1] for name in figures if f"chaos.{name}" in TARGETS}
    assert len(limits) == 5
    assert not {name: figures[name] for name, most in limits.items() if not figures[name] <= most}


@pytest.mark.parametrize(
    ("logged", "received", "lost", "misplaced"),
    [
        ("suc", "ssuuc", 0, 0),
        ("suc", "sc", 1, 0),
        ("suc", "scu", 0, 2),
        ("uc", "uc", 0, 1),
        ("sc", "suc", 1, 0),
    ],
)
def test_a_lost_or_misplaced_step_is_counted_and_a_repeat_is_not(logged, received, lost, misplaced):
    steps = {state[0]: {"id": "a", "state": state, "time": state} for state in ("start", "update", "clear")}
    scores = alert_scores([steps[each] for each in logged], [[steps[each] for each in received]])
    assert (scores["alert_steps_lost"], scores["alert_steps_out_of_order"]) == (lost, misplaced)


def test_a_burst_is_over_the_budget_though_silence_follows():
    assert share_of_budget(Refusal("401", [0.0] * 30 + [3600 * RETRY_S])) == 1.5
