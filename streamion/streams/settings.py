"""What users can set about live streams."""

import math
from dataclasses import dataclass, field
from pathlib import Path

from streamion.base.errors import InputError
from streamion.streams.address import StreamAddress


@dataclass(frozen=True)
class StreamSettings:
    """The keys of `[connections]`."""

    stall_timeout_s: float = 20.0  # as in BKG's client
    """A connection is given up after this long without a valid frame."""
    retry_s: float = 1.0
    """The first wait after a failure. Every other wait is a multiple of it."""
    max_bytes_per_s: int = 100_000  # MSM7 of all systems at 1 Hz takes about 3,000
    """For each stream; 0 lifts the cap."""
    max_connections: int = 1000
    """To each caster."""
    max_connections_by_caster: dict[str, int] = field(default_factory=dict)
    """Exceptions to `max_connections`, by `host` or `host:port`."""
    ca_file: Path | None = None
    """PEM certificates to trust besides the system's."""

    def __post_init__(self) -> None:
        for name in ("stall_timeout_s", "retry_s"):
            if not 0 < getattr(self, name) < math.inf:
                raise InputError(f"{name} must be a number of seconds above 0")
        if self.max_bytes_per_s < 0:
            raise InputError("max_bytes_per_s must be above 0, or 0 for no cap")
        if min([self.max_connections, *self.max_connections_by_caster.values()]) < 1:
            raise InputError("max_connections and max_connections_by_caster must be at least 1")

    def connection_cap(self, address: StreamAddress) -> int:
        caps = {caster.lower(): cap for caster, cap in self.max_connections_by_caster.items()}
        return caps.get(address.caster, caps.get(address.host, self.max_connections))
