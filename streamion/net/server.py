"""What our servers share: a listening socket, and a limit on its connections."""

import asyncio
import resource
from collections.abc import Callable, Iterator
from typing import Generic, Protocol, TypeVar

_ACCEPTED_AT_ONCE = 8  # each takes a descriptor before another can be closed for it
_LISTEN_QUEUE = 1024
_SHARE_OF_FILES = 8


async def listen(protocol: Callable[[], asyncio.BaseProtocol], host: str, port: int) -> asyncio.Server:
    """A server that queues a crowd of clients, but accepts only a few at a time."""
    server = await asyncio.get_running_loop().create_server(protocol, host, port, backlog=_ACCEPTED_AT_ONCE)
    for each in server.sockets:
        with each.dup() as same:
            same.listen(_LISTEN_QUEUE)  # asyncio takes one number for both
    return server


def share_of_files(most: int) -> int:
    """The connections that one server may have: the streams need most of the file descriptors."""
    files, _ = resource.getrlimit(resource.RLIMIT_NOFILE)
    return most if files == resource.RLIM_INFINITY else min(files // _SHARE_OF_FILES, most)


class Peer(Protocol):
    """A server's end of one connection."""

    def priority(self) -> tuple[float, ...]:
        """The lowest gives way when the server is full. Of equals, the oldest does."""

    def turn_away(self) -> None: ...


C = TypeVar("C", bound=Peer)


class OpenConnections(Generic[C]):
    """A server's clients, at most `limit`. One gives way to the next, so idle sockets lock nobody out."""

    def __init__(self, limit: int) -> None:
        self.limit = limit
        self._open: dict[C, None] = {}

    def __len__(self) -> int:
        return len(self._open)

    def __iter__(self) -> Iterator[C]:
        return iter(tuple(self._open))

    def add(self, client: C) -> None:
        self._open[client] = None
        if len(self._open) > self.limit:
            unwanted = min(self._open, key=lambda each: each.priority())
            self.discard(unwanted)
            unwanted.turn_away()

    def discard(self, client: C) -> None:
        self._open.pop(client, None)
