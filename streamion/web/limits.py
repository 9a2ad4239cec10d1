"""What HTTP clients may take from the process. docs/reference/page.md states the limits."""

from dataclasses import dataclass, field

from streamion.net.server import share_of_files

_MAX_CONNECTIONS = 1024
_MAX_LISTENERS = 256


@dataclass(frozen=True, slots=True)
class Limits:
    """The limits of one HTTP server."""

    connections: int = field(default_factory=lambda: share_of_files(_MAX_CONNECTIONS))
    idle_s: float = 30.0
    """The time to send a request or take an event. After it a listener also gives way to a new one."""
    request_s: float = 600.0
    """The time to be answered, and to read the answer."""
    heartbeat_s: float = 5.0
    shared_s: float = 2.0
    """How long an answer is reused between epochs: streams and files change then too."""
    waiting: int = 64
    """The most different requests in one queue."""
    busy_share: float = 0.25
    """One queue's share of a core, once it has used up `burst_s` of CPU time."""
    burst_s: float = 5.0

    @property
    def listeners(self) -> int:
        """The most listeners to `events`. The other connections are kept for requests."""
        return min(self.connections * 3 // 4, _MAX_LISTENERS)
