"""What the receivers of alert steps have in common."""

import time
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

from streamion.alerts.results import Alert, Place
from streamion.base.arrays import State
from streamion.gnss.time import from_unix
from streamion.payloads import Payload, alert_payload

SERVICE = "service"
"""The `kind` of the steps that tell of the service's own problems."""
SUMMARY = "summary"
"""The `kind` of a step that stands for several alerts that have ended."""
TEST_ID = "test"


@dataclass(frozen=True, slots=True)
class SendFailure:
    """Why a target did not take a step. `cause` follows its name in a sentence, and quotes no URL."""

    cause: str
    status: int | None = None
    partial: bool = False
    """Another of the target's recipients has taken the message."""

    @property
    def is_busy(self) -> bool:
        return self.status is not None and (self.status == 429 or self.status >= 500)


class Notice(NamedTuple):
    """What to send, if anything, for the journal's steps of these numbers."""

    step: Payload | None
    numbers: Sequence[int]


class Target(ABC):
    """A receiver of alert steps. Unless it says otherwise, its memory lists the alerts that it knows."""

    output: Literal["mqtt", "webhook", "notify"]
    """Its label in the metrics."""
    key: str
    """The name of its cursor, the same after a restart."""
    name: str
    """What messages call it."""

    def first_memory(self) -> State:
        return {"known": []}

    def wants(self, step: Payload, memory: State) -> bool:
        """Whether to send the step. A cursor of an earlier release has no list, and may know any alert."""
        is_known = "known" not in memory or step["id"] in memory["known"]
        return bool(step["kind"] != SERVICE and (step["state"] != "clear" or is_known))

    def remember(self, step: Payload, memory: State) -> State:
        """The memory that `wants` gets once this step has been sent."""
        if "known" not in memory:
            return memory
        others = [name for name in memory["known"] if name != step["id"]]
        return {"known": others if step["state"] == "clear" else [*others, step["id"]]}

    def notices(self, steps: Mapping[int, Payload], memory: State, *, late: bool) -> Iterator[Notice]:
        """What to send for the waiting steps, in order. They are `late` after a failure or a restart."""
        for number, step in steps.items():
            yield Notice(step if self.wants(step, memory) else None, [number])

    @abstractmethod
    async def send(self, step: Payload) -> SendFailure | None:
        """Make one attempt."""


def trial_step() -> Payload:
    """A made-up alert with the id `test`, marked as simulated."""
    now_ms, place = from_unix(time.time()), Place(0, 0, 0, 0, 0, 0)
    message = "This is a test of streamion's alerts. Nothing has happened."
    alert = Alert(TEST_ID, "high_tec", "start", now_ms, now_ms, "moderate", 0.0, "TECU", place, message)
    return alert_payload(alert, simulated=True)
