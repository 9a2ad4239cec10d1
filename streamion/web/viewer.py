"""The HTTP server of `streamion view`."""

from collections.abc import Callable
from pathlib import Path

from streamion.outputs.payloads import Payload
from streamion.web.newest import LastEpoch, read_last_epoch
from streamion.web.site import Site


class Viewer(Site):
    """It only reads the folder, and takes no lock. Raises InputError if the folder holds no run."""

    def __init__(self, host: str, port: int, folder: Path) -> None:
        super().__init__(host, port, folder)
        self._last = read_last_epoch(self._folder)

    def _newest(self) -> LastEpoch:
        return self._last

    def _version(self) -> int:
        return 0

    def _status(self) -> Callable[[], Payload]:
        extra = {"live": False, "stale": False, "age_s": None, "regions": self._last.regions}
        return lambda: self._last.status | extra
