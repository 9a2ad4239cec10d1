"""A shard's newest batches, kept in memory so that a restarted estimator or broker can have them again."""

from collections import deque
from dataclasses import dataclass

MAX_KEPT_BYTES = 32 << 20
MAX_UNSOLVED_BYTES = 512 << 20
"""For a recording, whose streams are held back long before this."""


@dataclass(frozen=True, slots=True)
class EncodedBatch:
    """A batch as it is sent, with the time of its newest station epoch."""

    newest_ms: int
    payload: bytes


class Outbox:
    """A shard's batches: those that wait to be sent, and those that may be needed again."""

    def __init__(self, *, recorded: bool) -> None:
        self._unsolved_bytes = MAX_UNSOLVED_BYTES if recorded else MAX_KEPT_BYTES
        self._sent: deque[EncodedBatch] = deque()
        self._unsent: deque[EncodedBatch] = deque()
        self._bytes = 0
        self.solved_ms = 0
        """How far the estimator has come."""
        self.dropped = 0
        """Batches that were never sent."""

    @property
    def unsent(self) -> int:
        return len(self._unsent)

    def add(self, batch: EncodedBatch) -> None:
        self._unsent.append(batch)
        self._bytes += len(batch.payload)
        while self._bytes > MAX_KEPT_BYTES:
            queue = self._sent or self._unsent
            if queue[0].newest_ms > self.solved_ms and self._bytes <= self._unsolved_bytes:
                break
            self.dropped += queue is self._unsent
            self._bytes -= len(queue.popleft().payload)

    def pop(self) -> bytes:
        """The next to send. Should that fail, `rewind`."""
        self._sent.append(self._unsent.popleft())
        return self._sent[-1].payload

    def rewind(self) -> None:
        """Go on from the first batch that the estimator may still need."""
        self._unsent, self._sent = self._sent + self._unsent, deque()
        while self._unsent and self._unsent[0].newest_ms <= self.solved_ms:
            self._sent.append(self._unsent.popleft())
