"""The service's own problems as alert steps, for the notify targets that ask for them."""

from collections.abc import Iterable

from streamion.base.problems import Problem
from streamion.estimator.solution import Solution
from streamion.gnss.time import MINUTE_MS, iso_utc
from streamion.outputs.targets import SERVICE
from streamion.payloads import Payload, fresh_for_ms

HOLD_MS = 2 * MINUTE_MS
"""A problem must last this long to start an alert, and be gone this long to clear it."""
NO_MAP_MS, NO_MAP_FROM_FILES_MS = 5 * MINUTE_MS, 180 * MINUTE_MS
"""How long the first map may take."""

_NOT_FAULTS = ("rule_blind", "rule_off")


class ProblemAlerts:
    """One alert for each kind of problem, however many parts it hits. Times are the wall clock's."""

    def __init__(self, active: dict[str, Payload], now_ms: int) -> None:
        self.active = active
        """The start of each alert that has not cleared, by the problem's kind."""
        self._changing_ms: dict[str, int] = {}
        self._map: tuple[int | None, int] = None, now_ms  # the newest map's time, and when we first saw it

    def steps(
        self, now_ms: int, solution: Solution | None, problems: Iterable[Problem], no_map_ms: int = NO_MAP_MS
    ) -> list[Payload]:
        faults = [
            each for each in problems if not (each.station or each.satellites or each.kind in _NOT_FAULTS)
        ]
        present = {
            each.kind: each for each in reversed([*self._of_the_map(now_ms, solution, no_map_ms), *faults])
        }
        changing = present.keys() ^ self.active.keys()
        if solution is None:  # after a restart, the map is not well until there is one
            changing -= self.active.keys() & {"map"}
        self._changing_ms = {kind: self._changing_ms.get(kind, now_ms) for kind in sorted(changing)}
        due = {kind: since_ms for kind, since_ms in self._changing_ms.items() if now_ms - since_ms >= HOLD_MS}
        steps = []
        for kind, since_ms in due.items():
            del self._changing_ms[kind]
            if kind in present:
                self.active[kind] = _start(present[kind], since_ms, bool(solution and solution.simulated))
                steps.append(self.active[kind])
            else:
                start = self.active.pop(kind)
                over = {
                    "state": "clear",
                    "time": iso_utc(since_ms),
                    "message": f"This is over: {start['problem']}.",
                }
                steps.append(start | over)
        return steps

    def _of_the_map(self, now_ms: int, solution: Solution | None, no_map_ms: int) -> list[Problem]:
        if solution and solution.time_ms != self._map[0]:
            self._map = solution.time_ms, now_ms
        valid_ms = fresh_for_ms(solution) if solution else no_map_ms
        if now_ms - self._map[1] > valid_ms:
            text = (
                f"the map is stale: the newest is of {iso_utc(solution.time_ms)}"
                if solution
                else "there is no map"
            )
            return [Problem("map", text, "look at the streams")]
        if solution and solution.quality == "degraded" and not solution.epoch.backfill:
            return [Problem("map", f"the map is degraded: {solution.quality_reason}", "look at the streams")]
        return []


def _start(problem: Problem, since_ms: int, simulated: bool) -> Payload:
    time = iso_utc(since_ms)
    return {
        "id": f"{SERVICE}-{problem.kind}-{time}",
        "kind": SERVICE,
        "state": "start",
        "time": time,
        "started": time,
        "severity": "severe" if problem.kind in ("map", "disk") else "moderate",
        "problem": str(problem),
        "message": f"{problem}. What to do: {problem.advice}." if problem.advice else f"{problem}.",
        "simulated": simulated,
    }
