"""The one loop of `run`, `demo` and `replay`: take an epoch from a source, solve it, hand the solution on."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Generic, Protocol, TypeVar, TypeVarTuple

Epoch = TypeVar("Epoch")
Result = TypeVar("Result")
Arguments = TypeVarTuple("Arguments")


class Work(Protocol):
    """A way to call a function that computes or writes: in a service, on the worker thread."""

    async def __call__(self, function: Callable[[*Arguments], Result], *arguments: *Arguments) -> Result: ...


class Source(ABC, Generic[Epoch]):
    """Where a loop's epochs come from, in order of time."""

    ended = False
    """No further epoch will come."""

    @abstractmethod
    async def next_epoch(self, work: Work) -> Epoch | None:
        """The next epoch. If none is ready, it waits a moment for news and returns None."""


class Playback(Source[Epoch]):
    """A source whose epochs are all at hand, as those of a replay's files are."""

    def __init__(self, epochs: Iterator[Epoch]) -> None:
        self._epochs = epochs

    async def next_epoch(self, work: Work) -> Epoch | None:
        epoch = await work(lambda: next(self._epochs, None))
        self.ended = epoch is None
        return epoch


class Loop(ABC, Generic[Epoch]):
    """The loop. Each command says in `_step` where an epoch's solution goes."""

    def __init__(self, source: Source[Epoch]) -> None:
        self._source = source

    async def follow(self, stopped: Callable[[], bool]) -> bool:
        """Solve epochs until the source ends or `stopped` says so. Returns whether the source ended."""
        while not (self._source.ended or stopped()):
            await self._between_epochs()
            if epoch := await self._source.next_epoch(self._work):
                await self._step(epoch)
        return self._source.ended

    async def _work(self, function: Callable[[*Arguments], Result], *arguments: *Arguments) -> Result:
        """Call the function at once. That suits a loop which serves no socket meanwhile."""
        return function(*arguments)

    async def _between_epochs(self) -> None:
        """Do what must not happen while an epoch is being solved."""
        return

    @abstractmethod
    async def _step(self, epoch: Epoch, /) -> None:
        """Solve the epoch, and publish and store the solution."""
