"""Finding the topics that are too large for a broker.

MQTT 3.1.1 cannot announce such a limit: the broker just closes the connection. So a message that is larger
than any before it on the connection is sent alone, and what happens next tells.
"""

import time
from collections import Counter

from streamion.base.problems import Problem
from streamion.outputs.mqtt.topics import Message, family_of

SAFE_BYTES = 16_384
RETRY_S = 3600.0
_FAILURES_TO_REFUSE = 2  # one may be the broker's restart


class SizeLimit:
    """What is known of a broker's limit, and the topics that it has refused."""

    def __init__(self) -> None:
        self.accepted_bytes = SAFE_BYTES
        """On this connection."""
        self._failures: Counter[str] = Counter()
        self._refused: dict[str, tuple[int, float]] = {}

    def is_untried(self, message: Message) -> bool:
        return len(message.payload) > self.accepted_bytes

    def is_refused(self, message: Message) -> bool:
        refusal = self._refused.get(message.topic)
        return refusal is not None and time.monotonic() - refusal[1] < RETRY_S

    def note_accepted(self, message: Message) -> None:
        self.accepted_bytes = max(self.accepted_bytes, len(message.payload))
        self.forget(message.topic)

    def note_failure(self, message: Message) -> None:
        self._failures[message.topic] += 1
        if self._failures[message.topic] >= _FAILURES_TO_REFUSE:
            self._refused[message.topic] = len(message.payload), time.monotonic()

    def forget(self, topic: str) -> None:
        self._failures.pop(topic, None)
        self._refused.pop(topic, None)

    def problems(self) -> list[Problem]:
        return [too_large(topic, size_bytes) for topic, (size_bytes, _) in self._refused.copy().items()]


def too_large(topic: str, size_bytes: int) -> Problem:
    text = f"the broker does not take a message of its size, {size_bytes / 1000:.0f} kB, so it is left out"
    advice = f'raise the broker\'s max_packet_size, or set omit = ["{family_of(topic)}"] under [mqtt]'
    return Problem("message_size", text, advice, part=f"topic {topic}")
