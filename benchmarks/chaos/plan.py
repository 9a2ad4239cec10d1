"""The network, and which fault comes when."""

import random
from dataclasses import dataclass
from itertools import cycle

from streamion.gnss.time import HOUR_MS, MINUTE_MS, SECOND_MS
from streamion.simulate.demo import DEMO_START_MS, DemoEvents
from streamion.simulate.ionosphere import SyntheticIonosphere
from streamion.simulate.receivers import Imperfections
from streamion.simulate.simulation import Simulation
from streamion.simulate.sites import worldwide_sites

REFUSALS = ("401", "503", "hang up")
COST_DATA = (*REFUSALS, "drop", "kill")
_FIRST_FAULT_MS = 70 * MINUTE_MS
_AWAY_MS = 45 * MINUTE_MS  # before a kill, so that alert steps are waiting
_RECOVERY_MS = 65 * MINUTE_MS


@dataclass(frozen=True)
class Fault:
    """`casters` are the numbers of those that a refusal or a drop hits."""

    kind: str
    start_ms: int
    end_ms: int
    casters: tuple[int, ...] = ()


@dataclass(frozen=True)
class Scenario:
    seed: int
    stations: int = 100
    duration_ms: int = 12 * HOUR_MS
    interval_s: int = 30
    systems: str = "GE"
    background: str = "pyiri"
    longest_fault_ms: int = 30 * MINUTE_MS

    def simulation(self) -> Simulation:
        """A flare, bubbles and a storm every four hours."""
        sites, quiet = worldwide_sites(self.stations), SyntheticIonosphere(80.0)
        return Simulation(
            sites, DEMO_START_MS, quiet=quiet, events=[DemoEvents(DEMO_START_MS, sites, quiet)],
            systems=self.systems, interval_ms=self.interval_s * SECOND_MS,
            imperfections=Imperfections(outage_every_ms=None),
        )  # fmt: skip

    def faults(self) -> list[Fault]:
        """Those that cost data come in episodes, with time to recover between. The others come at any time.

        In each episode the service is killed while the broker and the webhook are away.
        """
        chance, end_ms = random.Random(self.seed), DEMO_START_MS + self.duration_ms
        step_ms = self.interval_s * SECOND_MS

        def fault(kind: str, earliest_ms: int, latest_ms: int, longest_ms: int) -> Fault:
            start_ms = chance.randrange(earliest_ms // step_ms, latest_ms // step_ms + 1) * step_ms
            hit = chance.choice([(0,), (1,), (0, 1)]) if kind in (*REFUSALS, "drop") else ()
            return Fault(kind, start_ms, start_ms + chance.randint(1, longest_ms // step_ms) * step_ms, hit)

        found, at_ms, longest_ms = [], DEMO_START_MS + _FIRST_FAULT_MS, self.longest_fault_ms
        refusals = cycle(chance.sample(REFUSALS, len(REFUSALS)))
        while at_ms + 2 * longest_ms + _RECOVERY_MS <= end_ms:
            episode = [
                fault(next(refusals), at_ms, at_ms + longest_ms // 2, longest_ms),
                fault("drop", at_ms, at_ms + longest_ms, step_ms),
                kill := fault("kill", at_ms, at_ms + longest_ms, longest_ms // 2),
            ]
            away = (Fault(kind, kill.start_ms - _AWAY_MS, kill.end_ms) for kind in ("broker", "webhook"))
            found += [*episode, *away]
            at_ms = max(each.end_ms for each in episode) + _RECOVERY_MS
        for _ in range(self.duration_ms // HOUR_MS):
            for kind in (chance.choice(["broker", "webhook"]), chance.choice(["reload", "bad reload"])):
                found.append(fault(kind, DEMO_START_MS + step_ms, end_ms - 2 * longest_ms, longest_ms))
        return sorted(found, key=lambda each: each.start_ms)


def episode_ends_ms(faults: list[Fault]) -> list[int]:
    """When the last fault of each episode was over."""
    ends_ms = sorted(each.end_ms for each in faults if each.kind in COST_DATA)
    return [
        end_ms
        for end_ms in dict.fromkeys(ends_ms)
        if not any(0 < other - end_ms < HOUR_MS for other in ends_ms)
    ]
