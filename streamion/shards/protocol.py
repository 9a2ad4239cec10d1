"""Which ingest shard takes which station, and what shards and the estimator tell each other.

The topics are private: both ends must be of one release. Nothing is retained, and the broker keeps
no session, so it may restart at any time.
"""

import re
from dataclasses import dataclass
from hashlib import blake2b
from typing import Annotated, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from streamion.base.errors import InputError, UsageError
from streamion.base.problems import Problem
from streamion.net.status import StreamStatus

MAX_SHARDS = 256
MAX_MESSAGE_BYTES = 8 << 20
REPEAT_S = 2.0
"""How often reports and requests go out."""

PREFIX = "streamion/shards/"
REQUESTS = PREFIX + "request"
REPORTS = PREFIX + "report"
FAREWELLS = PREFIX + "farewell"
EPOCHS = PREFIX + "epochs/"
"""Followed by the session that asked for them."""


@dataclass(frozen=True, slots=True)
class Shard:
    """One of `count` ingest processes, numbered from 0."""

    index: int
    count: int

    def __post_init__(self) -> None:
        if not 1 <= self.count <= MAX_SHARDS:
            raise UsageError(f"--shard: there can be 1 to {MAX_SHARDS} shards, not {self.count}")
        if not 0 <= self.index < self.count:
            raise UsageError(f"--shard: {self.count} shards are numbered 0 to {self.count - 1}")

    @classmethod
    def parse(cls, text: str) -> Self:
        """The shard that `I/N` names. For I may stand a pod's name that ends in `-I`."""
        found = re.fullmatch(r"(?:\w[\w.-]*-)?(\d{1,6})/(\d{1,6})", text.strip(), re.ASCII)
        if not found:
            raise UsageError(f"--shard: {text!r} is not like 0/3, or like ingest-0/3 with a pod's name")
        return cls(int(found[1]), int(found[2]))

    def owns(self, station: str) -> bool:
        """Whether the station is this shard's, by rendezvous hashing (Thaler and Ravishankar 1998).

        A new shard takes stations, and no other moves. Every release must agree on this, or a rolling
        update would leave stations out.
        """
        draws = [
            blake2b(f"{index}/{station}".encode(), digest_size=8).digest() for index in range(self.count)
        ]
        return draws[self.index] == max(draws)

    def __str__(self) -> str:
        return f"{self.index}/{self.count}"


class _Message(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    def encode(self) -> bytes:
        return self.model_dump_json().encode()

    @classmethod
    def decode(cls, data: bytes) -> Self:
        what = cls.__name__.lower()
        if len(data) > MAX_MESSAGE_BYTES:
            raise InputError(f"a {what} is larger than {MAX_MESSAGE_BYTES >> 20} MiB")
        try:
            return cls.model_validate_json(data)
        except ValidationError:
            raise InputError(
                f"a {what} cannot be read: run the same streamion in shards and estimator"
            ) from None


class Request(_Message):
    """The estimator's call for batches. A new `session` asks again for all after `solved_ms`."""

    session: Annotated[str, Field(pattern=r"^[0-9a-f]{1,32}$")]
    solved_ms: int
    interval_ms: int
    start_ms: int | None
    """Of a recording's first day."""


class Report(_Message):
    """A shard's streams and problems."""

    sender: int
    shard: Shard
    stations: Annotated[int, Field(ge=0)]
    """How many it expects epochs from."""
    streams: list[StreamStatus]
    problems: list[Problem]


class Farewell(_Message):
    """The news that a shard has stopped, from itself or from the broker as its last will."""

    sender: int
