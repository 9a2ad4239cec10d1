"""What the receivers of alert steps have in common."""

import time
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Literal

from streamion.alerts.results import Alert, Place
from streamion.base.arrays import State
from streamion.gnss.time import from_unix
from streamion.outputs.payloads import Payload, alert_payload

SERVICE = "service"
"""The `kind` of the steps that tell of the service's own problems."""

_MESSAGE_REFUSED = (400, 413, 415, 422)


@dataclass(frozen=True, slots=True)
class Failure:
    """`cause` follows the target's name in a sentence, and holds no part of its URL."""

    cause: str
    status: int | None = None
    partial: bool = False
    """Another of the target's recipients has taken the message."""

    @property
    def refuses_message(self) -> bool:
        """Whether the next should not wait for it: the receiver may take that, or other recipients will."""
        is_busy = self.status is not None and (self.status == 429 or self.status >= 500)
        return self.status in _MESSAGE_REFUSED or (self.partial and not is_busy)


class Target(ABC):
    output: Literal["mqtt", "webhook", "notify"]
    """Its label in the metrics."""
    key: str
    """The name of its cursor, the same after a restart."""
    name: str
    """What messages call it."""

    def wants(self, step: Payload, memory: State) -> bool:
        return bool(step["kind"] != SERVICE)

    def remember(self, step: Payload, memory: State) -> State:
        """The memory that `wants` gets once this step has been sent."""
        return memory

    @abstractmethod
    async def send(self, step: Payload) -> Failure | None:
        """Make one attempt."""


def trial_step() -> Payload:
    """A made-up alert with the id `test`, marked as simulated."""
    now_ms, place = from_unix(time.time()), Place(0, 0, 0, 0, 0, 0)
    message = "This is a test of streamion's alerts. Nothing has happened."
    alert = Alert("test", "high_tec", "start", now_ms, now_ms, "moderate", 0.0, "TECU", place, message)
    return alert_payload(alert, simulated=True)
