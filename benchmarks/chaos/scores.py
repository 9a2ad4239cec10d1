"""What the faults did, against the undisturbed run."""

import shutil
import tempfile
from collections import Counter
from pathlib import Path

import numpy as np

from benchmarks.chaos.casters import Refusal
from benchmarks.chaos.plan import Scenario, episode_ends_ms
from benchmarks.chaos.play import RETRY_S, Outcome, Stage
from streamion.base.arrays import Bools
from streamion.gnss.maps import IONEX_GRID
from streamion.gnss.time import HOUR_MS
from streamion.scores.maps import near_nodes
from streamion.simulate.serving import simulation_feed
from tests.support import products

BUDGET_AT_ONCE, BUDGET_EVERY_S = 20, 7
"""Failed attempts that one refusal may cost: so many, and one more every so many seconds."""


def measure(scenario: Scenario, keep_in: Path | None = None) -> dict[str, float]:
    """`keep_in` is a folder for both runs' logs and files."""
    simulation, faults = scenario.simulation(), scenario.faults()
    feed = simulation_feed(simulation, scenario.duration_ms)
    epochs, mosquitto = list(feed.epochs), shutil.which("mosquitto") or "/usr/sbin/mosquitto"
    with tempfile.TemporaryDirectory() as temporary:
        calm, chaos = (
            Stage(scenario, list(feed.mounts), (keep_in or Path(temporary)) / name, mosquitto).play(
                epochs, plan
            )
            for name, plan in (("calm", []), ("chaos", faults))
        )
        near = near_nodes(IONEX_GRID, simulation.sites.values())
        apart_tecu = _apart_tecu(calm, chaos, near, [end_ms + HOUR_MS for end_ms in episode_ends_ms(faults)])
        kinds = Counter(fault.kind for fault in faults)
        return {
            "faults": len(faults),
            "kills": kinds["kill"],
            **alert_scores(products.alerts(chaos.out), [chaos.posted, chaos.heard]),
            "alert_steps_waiting_at_kills": chaos.steps_waiting_at_kills,
            "rows_at_kills": sum(map(len, chaos.rows_at_kills.values())),
            "rows_lost": sum(
                len(set(rows).difference(path.read_bytes().splitlines()))
                for path, rows in chaos.rows_at_kills.items()
            ),
            "failed_attempts": sum(len(refusal.attempts_s) for refusal in chaos.refusals),
            "worst_share_of_budget": max(map(share_of_budget, chaos.refusals)),
            "median_map_rms_tecu": float(np.median(apart_tecu)),
            "worst_map_rms_tecu": max(apart_tecu),
        }


def alert_scores(logged: list[dict], targets: list[list[dict]]) -> dict[str, float]:
    """Each target must get the steps of `alerts.jsonl`, in its order. A repeat is allowed."""

    def keys(steps: list[dict]) -> list[tuple[str, str, str]]:
        return [(step["id"], step["state"], step["time"]) for step in steps]

    wanted, lost, misplaced, repeats = keys(logged), 0, 0, 0
    for received in map(keys, targets):
        once = list(dict.fromkeys(received))
        lost += len(set(wanted) ^ set(once))
        misplaced += sum(
            a != b
            for a, b in zip(filter(once.__contains__, wanted), filter(wanted.__contains__, once), strict=True)
        )
        repeats += len(received) - len(once)
    lives: dict[str, str] = {}
    for name, state, _ in wanted:
        misplaced += (state == "start") == (name in lives) or lives.get(name) == "clear"
        lives[name] = state
    return {
        "alert_steps": len(wanted),
        "alert_steps_lost": lost,
        "alert_steps_out_of_order": misplaced,
        "alert_steps_repeated": repeats,
    }


def share_of_budget(refusal: Refusal) -> float:
    """The most of the budget that was spent at any time, on the clock that `retry_s` sets."""
    first_s = refusal.attempts_s[0] if refusal.attempts_s else 0.0
    allowed = [BUDGET_AT_ONCE + (at_s - first_s) / RETRY_S / BUDGET_EVERY_S for at_s in refusal.attempts_s]
    return max((count / most for count, most in enumerate(allowed, 1)), default=0.0)


def _apart_tecu(calm: Outcome, chaos: Outcome, near: Bools, times_ms: list[int]) -> list[float]:
    """At the last stored map before each time."""
    ours, theirs = products.maps(chaos.out), products.maps(calm.out)
    marks_ms = [max(mark_ms for mark_ms in theirs if mark_ms <= time_ms) for time_ms in times_ms]
    return [products.rms((ours[mark_ms] - theirs[mark_ms])[near]) for mark_ms in marks_ms]
