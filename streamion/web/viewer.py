"""The HTTP server of `streamion view`."""

from collections.abc import Callable, Collection, Sequence
from pathlib import Path

from streamion.outputs.payloads import Payload
from streamion.streams.status import StreamStatus
from streamion.web.limits import Limits
from streamion.web.newest import LastEpoch, page_status, read_last_epoch
from streamion.web.site import Site


class Viewer(Site):
    """It only reads the folder, and takes no lock. Raises InputError if the folder holds no run."""

    def __init__(
        self,
        host: str,
        port: int,
        folder: Path,
        allow_origins: Collection[str] = (),
        limits: Limits | None = None,
    ) -> None:
        super().__init__(host, port, folder, allow_origins, limits or Limits())
        self._last = read_last_epoch(self._folder)

    def _newest(self, *, must_be_current: bool = False) -> LastEpoch:
        return self._last

    def _version(self) -> int:
        return 0

    def _streams(self) -> Sequence[StreamStatus]:
        return self._last.streams

    def _status(self) -> Callable[[], Payload]:
        extra = {"live": False, "stale": False, "age_s": None, "stored": None}
        return lambda: self._last.status | page_status(self._last) | extra
