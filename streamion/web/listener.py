"""An aiohttp application on a port, within limits."""

import asyncio
import logging

from aiohttp import web
from aiohttp.http import HttpProcessingError

from streamion.base.errors import InputError
from streamion.net.server import listen
from streamion.web.connections import HttpConnection, HttpConnections, track_request
from streamion.web.limits import Limits

log = logging.getLogger(__name__)


def _is_our_fault(record: logging.LogRecord) -> bool:
    """Whether to log a record: clients that send nonsense or hang up must not fill the log."""
    return not (record.exc_info and isinstance(record.exc_info[1], HttpProcessingError | ConnectionError))


log.addFilter(_is_our_fault)


class HttpListener:
    """An HTTP server for `app`, which takes routes until `start`. After that `port` is the one in use.

    A handler is cancelled when its client goes.
    """

    def __init__(self, host: str, port: int, app: web.Application, limits: Limits | None = None) -> None:
        self.host, self.port = host, port
        self._connections = HttpConnections(limits or Limits())
        app.middlewares.insert(0, track_request)
        self._runner = web.AppRunner(
            app, access_log=None, logger=log, shutdown_timeout=1, handler_cancellation=True
        )
        self._server: asyncio.Server | None = None

    async def start(self) -> None:
        await self._runner.setup()
        try:
            self._server = await listen(self._accept, self.host, self.port)
        except OSError as error:
            await self._runner.cleanup()
            raise InputError(f"cannot serve HTTP on {self.host}:{self.port}: {error.strerror}") from None
        self.port = self._server.sockets[0].getsockname()[1]

    async def close(self) -> None:
        if self._server:
            self._server.close()
        await self._runner.cleanup()

    def _accept(self) -> HttpConnection:
        assert self._runner.server
        return HttpConnection(self._connections, self._runner.server())
