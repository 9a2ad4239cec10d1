"""The HTTP server of `streamion view`."""

import asyncio
from collections.abc import Callable, Collection, Hashable, Sequence
from contextlib import suppress
from pathlib import Path

from streamion.base.errors import InputError
from streamion.net.status import StreamStatus
from streamion.payloads import Payload
from streamion.store.names import SUMMARY
from streamion.store.state import is_in_use
from streamion.web.limits import Limits
from streamion.web.newest import LastEpoch, page_status, read_last_epoch
from streamion.web.site import PageServer


class Viewer(PageServer):
    """A server of what a folder holds, also while a run writes it. Raises InputError if it holds no run."""

    def __init__(
        self,
        host: str,
        port: int,
        folder: Path,
        allow_origins: Collection[str] = (),
        limits: Limits | None = None,
    ) -> None:
        super().__init__(host, port, folder, allow_origins, limits or Limits())
        self._running, self._saved_ns = is_in_use(folder), 0
        self._last = read_last_epoch(self._folder)
        self._following: asyncio.Task[None] | None = None

    async def start(self) -> None:
        await super().start()
        self._following = asyncio.create_task(self._follow_folder())

    async def close(self) -> None:
        if self._following:
            self._following.cancel()
        await super().close()

    async def _follow_folder(self) -> None:
        while True:
            await asyncio.sleep(self._limits.shared_s)
            before = self._version()
            await asyncio.to_thread(self._read_folder)
            if self._version() != before:
                self._events.notify()

    def _read_folder(self) -> None:
        running = is_in_use(self._folder.path)
        with suppress(InputError, OSError):  # what was last read stays on show
            saved_ns = SUMMARY.path(self._folder.path).stat().st_mtime_ns
            if saved_ns != self._saved_ns:
                self._last, self._saved_ns = read_last_epoch(self._folder), saved_ns
        self._running = running

    def _newest(self, *, must_be_current: bool = False) -> LastEpoch:
        return self._last

    def _version(self) -> Hashable:
        return self._saved_ns, self._running

    def _streams(self) -> Sequence[StreamStatus]:
        return self._last.streams

    def _status(self) -> Callable[[], Payload]:
        extra = {"live": False, "running": self._running, "stale": False, "age_s": None, "stored": None}
        return lambda: self._last.status | page_status(self._last) | extra
