"""What a checkpoint says of its run."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any, Literal

from streamion.estimator.solution import Solution

Command = Literal["replay", "run", "demo"]


@dataclass(frozen=True, slots=True)
class Identity:
    """What makes two runs the same. `settings` go by their config keys; `inputs` are the files' hashes."""

    command: Command
    settings: dict[str, Any]
    inputs: list[str]
    final: bool = False


@dataclass(slots=True)
class Tally:
    """Counts over all of a run's epochs, across restarts."""

    first_ms: int | None = None
    last_ms: int | None = None
    epochs: int = 0
    rays_used: int = 0
    rays_rejected: int = 0
    alerts_started: dict[str, int] = field(default_factory=dict)

    def add(self, solution: Solution) -> None:
        self.first_ms, self.last_ms = self.first_ms or solution.time_ms, solution.time_ms
        self.epochs += 1
        self.rays_used += int(solution.estimate.used.sum())
        self.rays_rejected += int(solution.estimate.rejected.sum())
        if started := [alert.kind for alert in solution.anomalies.events if alert.state == "start"]:
            self.alerts_started = dict(Counter(self.alerts_started) + Counter(started))
