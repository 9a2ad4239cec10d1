"""The same weather through a primary and a standby. The primary is killed, frozen or stopped at random."""

import random
import time
from collections import Counter
from itertools import pairwise
from pathlib import Path

from benchmarks.chaos.plan import Scenario
from streamion.gnss.time import SECOND_MS, parse_utc
from tests.support.pair import Pair

_FAULTS = ("kill", "freeze", "stop") * 3
_WARM_UP_EPOCHS = 84  # until the first alert
_MOST_AHEAD = 12  # epochs


def measure_takeovers(scenario: Scenario, mosquitto: str, folder: Path) -> dict[str, float]:
    chance, waits_s, with_alerts = random.Random(scenario.seed), [], 0
    settings = f'interval_s = {scenario.interval_s}\nbackground = "{scenario.background}"'
    with Pair(mosquitto, folder, scenario.simulation(), settings) as pair:

        def play(epochs: int) -> None:
            for _ in range(0, epochs, _MOST_AHEAD):
                pair.send(_MOST_AHEAD)

        pair.start("primary")
        pair.start("standby", "--standby")
        play(_WARM_UP_EPOCHS)
        for fault in chance.sample(_FAULTS, len(_FAULTS)):
            with_alerts += bool(pair.heard.newest("alerts/active"))
            getattr(pair, fault)("primary")
            sent_s = time.monotonic()
            pair.send(1)
            waits_s.append(time.monotonic() - sent_s)
            pair.send(chance.randint(2, _MOST_AHEAD))
            if fault == "freeze":
                pair.thaw()
            else:
                pair.start("primary")
            pair.send_until_published_by("primary")
            pair.send(chance.randint(2, _MOST_AHEAD))
        pair.stop("standby")
        pair.stop("primary")
        return {
            "takeovers": len(waits_s),
            "takeovers_during_alerts": with_alerts,
            "takeover_worst_delay_s": max(waits_s),
            **_scores(pair, scenario.interval_s * SECOND_MS),
        }


def _scores(pair: Pair, interval_ms: int) -> dict[str, float]:
    times_ms = [parse_utc(each["time"]) for each in pair.heard.on("coefficients")]
    steps_ms = [later - earlier for earlier, later in pairwise(times_ms)]
    active = {alert["id"] for alert in pair.heard.newest("alerts/active")}
    people = Counter(body["message"].partition("http://")[0] for body in pair.inbox.posted["/people"])
    return {
        "takeover_epochs": len(times_ms),
        "takeover_epochs_missing": sum(step_ms // interval_ms - 1 for step_ms in steps_ms if step_ms > 0),
        "takeover_epochs_repeated": sum(step_ms <= 0 for step_ms in steps_ms),
        "takeover_alert_steps": len(pair.heard.on("alerts")),
        "takeover_alert_faults": sum(
            _broken_lives(steps, active) for steps in (pair.heard.on("alerts"), pair.inbox.posted["/hook"])
        ),
        "takeover_people_told_twice": people.total() - len(people),
    }


def _broken_lives(steps: list[dict], active: set[str]) -> int:
    """Steps that came twice or outside their alert's life, and alerts that were dropped with no clearing."""
    faults = len(steps) - len({(step["id"], step["state"], step["time"]) for step in steps})
    begun: set[str] = set()
    for step in steps:
        faults += (step["state"] == "start") == (step["id"] in begun)
        begun = begun - {step["id"]} if step["state"] == "clear" else begun | {step["id"]}
    return faults + len(begun ^ active)
