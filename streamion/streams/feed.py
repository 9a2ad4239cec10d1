"""Where a live estimator gets its station epochs: from streams in this process, or from ingest shards."""

import asyncio
from collections.abc import Callable, Collection
from typing import Protocol

from streamion.gnss.arrays import State
from streamion.gnss.epochs import StationEpoch
from streamion.streams.status import StreamStatus


class Feed(Protocol):
    """`snapshot`, `restore` and what `take` returns run on the worker thread; all else on the event loop."""

    arrived: asyncio.Event
    """Set when there is something to take."""

    @property
    def statuses(self) -> Collection[StreamStatus]: ...

    @property
    def expected_stations(self) -> int:
        """How many the first epoch should wait for."""

    @property
    def dropped(self) -> int: ...

    def problems(self) -> list[str]: ...

    async def run(self) -> None:
        """Until cancelled."""

    def take(self, *, last: bool = False) -> Callable[[], list[StationEpoch]]:
        """All that has come, as a job that gives it in order of time."""

    def hold(self, beyond_ms: int | None) -> None:
        """Stop reading the sources of a recording that have passed this time. None releases them."""

    def snapshot(self) -> State: ...

    def restore(self, state: State) -> None: ...
