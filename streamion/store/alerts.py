"""The alert log: a line of JSON for each start, update and clearing of an alert."""

import json
import re
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from streamion.estimator.solution import Solution
from streamion.gnss.time import parse_utc
from streamion.payloads import Payload, alert_payload
from streamion.store.lines import LineLog, between, json_lines
from streamion.store.names import ALERTS
from streamion.store.writer import Output

_MAX_UNWRITTEN_EPOCHS = 10_000
_MAX_READ_BYTES = 8 << 20
_ID = re.compile(rb'"id":"([^"]*)"')


class AlertWriter(LineLog):
    """The writer of the alert log."""

    def __init__(self, output: Output) -> None:
        super().__init__(output, ALERTS, _MAX_UNWRITTEN_EPOCHS)

    def add(self, solution: Solution) -> None:
        self.add_lines(solution.time_ms, json_lines(alert_steps(solution)))

    def add_missing(self, steps: Iterable[Payload]) -> None:
        """Add those that the file lacks: a process may have been killed before or after it wrote them."""
        for step in steps:
            time_ms, line = parse_utc(step["time"]), json_lines([step])
            if line[:-1] not in between(ALERTS.path(self._out), time_ms, time_ms, _MAX_READ_BYTES):
                self.add_lines(time_ms, line)


def alert_steps(solution: Solution) -> list[Payload]:
    return [alert_payload(each, simulated=solution.simulated) for each in solution.anomalies.events]


def read_last_steps(out: Path, start_ms: int, end_ms: int) -> dict[str, Payload]:
    """The last step of each alert in that span, by id. At most the newest 8 MiB are read."""
    lines = between(ALERTS.path(out), start_ms, end_ms, _MAX_READ_BYTES)
    steps = {}
    for line in {found[1]: line for line in lines if (found := _ID.search(line))}.values():
        with suppress(ValueError, RecursionError, KeyError, TypeError):
            step = json.loads(line)
            steps[step["id"]] = step
    return steps
