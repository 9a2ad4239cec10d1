"""A caster that can drop its clients and turn them away, and counts how often they then ask."""

import threading
import time
from dataclasses import dataclass, field
from functools import partial

from tests.support.scripted import ICY, NO_STREAMS, ScriptedCaster, Visit

_ANSWERS = {
    "401": b"HTTP/1.1 401 Unauthorized\r\n\r\n",
    "503": b"HTTP/1.1 503 Service Unavailable\r\n\r\n",
    "hang up": b"",
}


@dataclass
class Refusal:
    """One process's attempts during one refusal. Times are the wall clock's."""

    kind: str
    attempts_s: list[float] = field(default_factory=list)


class FaultyCaster(ScriptedCaster):
    def __init__(self, greetings: dict[str, bytes]) -> None:
        super().__init__({mount: partial(self._serve, mount) for mount in [*greetings, ""]})
        self.greetings = greetings
        self.refusals: list[Refusal] = []
        self._refusal: Refusal | None = None
        self._clients: dict[str, tuple[Visit, threading.Event]] = {}
        self._lock = threading.Lock()

    def __exit__(self, *error: object) -> None:
        self.drop()
        super().__exit__(*error)

    def has_everyone(self) -> bool:
        return len(self._clients) == len(self.greetings)

    def refuse(self, kind: str | None, *, afresh: bool = False) -> None:
        """None ends the refusal. `afresh` starts another count, for a new process."""
        if afresh or kind != (self._refusal and self._refusal.kind):
            self._refusal = Refusal(kind) if kind else None
            if self._refusal:
                self.refusals.append(self._refusal)
                self.drop()

    def drop(self) -> None:
        with self._lock:
            while self._clients:
                self._clients.popitem()[1][1].set()

    def send(self, data: dict[str, bytes]) -> None:
        with self._lock:
            for mount in self._clients.keys() & data.keys():
                visit, dropped = self._clients[mount]
                try:
                    visit.send(data[mount])
                except OSError:
                    del self._clients[mount]
                    dropped.set()

    def _serve(self, mount: str, visit: Visit) -> None:
        with self._lock:
            if refusal := self._refusal:
                refusal.attempts_s.append(time.monotonic())
                return visit.send(_ANSWERS[refusal.kind])
            if not mount:
                return visit.send(NO_STREAMS)
            visit.send(ICY + self.greetings[mount])
            if mount in self._clients:
                self._clients[mount][1].set()
            self._clients[mount] = visit, (dropped := threading.Event())
        dropped.wait()
        return None
