"""What the service needs of a source of epochs that never ends."""

from abc import abstractmethod
from collections.abc import Callable, Collection

from streamion.base.arrays import State
from streamion.base.problems import Problem
from streamion.config.model import Config
from streamion.gnss.epochs import NetworkEpoch
from streamion.net.status import StreamStatus
from streamion.outputs.metrics import Metrics
from streamion.service.loop import Source


class LiveSource(Source[NetworkEpoch]):
    """Streams, shards or a folder. `snapshot` and `restore` run on the worker, the rest on the event loop."""

    statuses: Collection[StreamStatus] = ()
    on_rewound: Callable[[], None]
    """The service's, for a source that has taken the run back to an earlier time."""

    @property
    @abstractmethod
    def backlog(self) -> int:
        """How many epochs are at hand and not yet solved."""

    @abstractmethod
    def start(self, after_ms: int | None, metrics: Metrics) -> None:
        """Go on after that epoch, and show the source's own counts in the metrics."""

    @abstractmethod
    async def receive(self) -> None:
        """Take in data until cancelled."""

    @abstractmethod
    def close(self) -> None:
        """For a stop: hand over what should still be solved without waiting, and then end."""

    @abstractmethod
    def configure(self, config: Config) -> None:
        """Take a reloaded config."""

    @abstractmethod
    def problems(self) -> list[Problem]: ...

    @abstractmethod
    def snapshot(self) -> State: ...

    @abstractmethod
    def restore(self, state: State) -> None: ...
