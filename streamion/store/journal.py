"""The alert journal: the steps that some reader has yet to take, and a cursor for each reader.

The file is a run of records, each a length and a zip as a checkpoint is, followed by zeros. New records
overwrite the zeros, so they need no room from a disk that is full. When half of the zeros are used, the
file is written anew without the steps that every reader has taken.
"""

import io
import logging
import os
import threading
from collections import Counter
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from streamion.base.arrays import State
from streamion.payloads import Payload
from streamion.store.disk import replacing
from streamion.store.names import ALERT_JOURNAL
from streamion.store.state import DAMAGE, NewerFormatError, read_state, write_state

log = logging.getLogger(__name__)

MAX_STEPS = 10_000
RESERVE_BYTES = 4 << 20
ALERT_FILE = "file"
"""The reader that copies the steps to the alert log."""

_LENGTH_BYTES = 4


class Step(NamedTuple):
    """An alert's start, update or clearing. `only` names its one reader, if it is not for all."""

    number: int
    payload: Payload
    only: str | None = None


class Cursor(NamedTuple):
    """The number of the last step that a reader has taken, and what it wants to remember."""

    number: int
    memory: State


class AlertJournal:
    """The journal, for any thread. If a write fails, it sets `error` and goes on in memory."""

    def __init__(self, out: Path) -> None:
        self._path = ALERT_JOURNAL.path(out)
        self._lock = threading.Lock()
        self._steps: list[Step] = []
        self._last = 0
        self._end = self._size = 0
        self.cursors = {ALERT_FILE: Cursor(0, {})}
        self.notes: State = {}
        """Values saved together with the steps. Each keeps what it was last given."""
        self.dropped: Counter[str] = Counter()
        """By reader, the steps lost because it was more than MAX_STEPS behind."""
        self.error: OSError | None = None
        with suppress(FileNotFoundError):
            self._load(self._path.read_bytes())

    def waiting(self, reader: str) -> list[Step]:
        """The steps after the reader's cursor. It never waits for the disk."""
        steps, taken = self._steps, self.cursors[reader].number
        return steps[max(taken + 1 - steps[0].number, 0) :] if steps else []

    def append(self, payloads: Iterable[Payload], only: str | None = None, **notes: object) -> None:
        """Add steps. They are on the disk before any reader sees them."""
        with self._lock:
            steps = [[self._last + count, payload, only] for count, payload in enumerate(payloads, 1)]
            self._commit({"steps": steps, "notes": notes})

    def advance(self, reader: str, number: int, memory: State | None = None) -> None:
        with self._lock:
            if reader in self.cursors:
                self._commit({"cursors": {reader: [number, memory or {}]}})

    def add_readers(self, readers: Mapping[str, State | None]) -> None:
        """Those that are new start at the present, with the memory that they map to."""
        with self._lock:
            new = readers.keys() - self.cursors.keys()
            self._commit({"cursors": {name: [self._last, readers[name] or {}] for name in sorted(new)}})

    def reset(self, reader: str, memory: State, waiting: Iterable[Payload]) -> None:
        """Give a reader that memory, and these steps in place of those that wait for it."""
        with self._lock:
            steps = [[self._last + count, payload, reader] for count, payload in enumerate(waiting, 1)]
            self._commit({"steps": steps, "cursors": {reader: [self._last, memory]}})

    def remove_readers(self, readers: Iterable[str]) -> None:
        with self._lock:
            self._commit({"cursors": dict.fromkeys(readers)})

    def _commit(self, record: State) -> None:
        # The last of the reserve is not spent on the note that each epoch makes.
        if not self.error and (record.get("steps") or record.get("cursors") or not self._runs_low()):
            try:
                self._write(record)
            except OSError as error:
                self.error = error
        self._apply(record)
        self._trim()
        if self.error or self._runs_low():
            try:
                self._rewrite()
            except OSError as error:
                # While the reserve lasts, nothing is lost.
                self.error = error if self.error or not self._size else None

    def _runs_low(self) -> bool:
        return self._size - self._end < RESERVE_BYTES // 2

    def _apply(self, record: State) -> None:
        self._steps += map(Step._make, record.get("steps", ()))
        self._last = record.get("last", self._steps[-1].number if self._steps else self._last)
        cursors = self.cursors | record.get("cursors", {})
        self.cursors = {reader: Cursor(*cursor) for reader, cursor in cursors.items() if cursor}
        self.notes = self.notes | record.get("notes", {})

    def _trim(self) -> None:
        oldest = max(min(cursor.number for cursor in self.cursors.values()), self._last - MAX_STEPS)
        if self._steps and (first := self._steps[0].number) <= oldest:
            for reader, cursor in self.cursors.items():
                self.dropped[reader] += max(oldest - max(cursor.number, first - 1), 0)
            self._steps = self._steps[oldest + 1 - first :]

    def _write(self, record: State) -> None:
        data = _encoded(record)
        with self._path.open("r+b") as file:
            file.seek(self._end)
            file.write(data + bytes(_LENGTH_BYTES))
            if record.get("steps"):
                file.flush()
                os.fsync(file.fileno())
        self._end += len(data)

    def _rewrite(self) -> None:
        data = _encoded(
            {"steps": self._steps, "last": self._last, "cursors": self.cursors, "notes": self.notes}
        )
        with replacing(self._path, durable=True) as file:
            file.write(data + bytes(RESERVE_BYTES))
        self._end, self._size, self.error = len(data), len(data) + RESERVE_BYTES, None

    def _load(self, data: bytes) -> None:
        self._size = len(data)
        while length := int.from_bytes(data[self._end : (start := self._end + _LENGTH_BYTES)]):
            try:
                self._apply(read_state(io.BytesIO(data[start : start + length])))
            except NewerFormatError:
                raise NewerFormatError(
                    f"{self._path} is from a newer streamion: upgrade to open it"
                ) from None
            except DAMAGE:
                log.warning("%s is damaged: alert steps may be sent again, or not at all", self._path)
                break
            self._end = start + length
        self._trim()


def _encoded(record: State) -> bytes:
    write_state(buffer := io.BytesIO(), record)
    return buffer.tell().to_bytes(_LENGTH_BYTES) + buffer.getvalue()
