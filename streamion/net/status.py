"""How a live stream is doing."""

from dataclasses import dataclass, field


@dataclass(slots=True)
class StreamStatus:
    """A stream's state and counters, for the metrics and the page. It never holds a password."""

    name: str
    up: bool = False
    """Connected, and valid frames have come on this connection."""
    reason: str = "connecting"
    """Why the stream is down, in plain words; empty while it is up."""
    bytes_received: int = 0
    frames: int = 0
    """Valid ones, over all connections. Whoever decodes the stream counts these, and sets the latency."""
    bad_frames: int = 0
    reconnects: int = 0
    """Tries after the first, whether they worked or not."""
    latency_s: float | None = None
    discarded: dict[str, int] = field(default_factory=dict)
    """How much of what valid frames carried could not be used, by the reason. Replaced, never changed."""
    cause: str = "connection"
    """The reason as one fixed word, for the metrics; `none` while it is up."""
    long_name: str = ""
    """The station's IGS long name, if the mountpoint or its line of the sourcetable gives one."""
