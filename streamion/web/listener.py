"""An aiohttp application on a port, within limits."""

import asyncio
import logging
from collections.abc import Collection

from aiohttp import web
from aiohttp.http import HttpProcessingError
from aiohttp.typedefs import Handler

from streamion.base.errors import InputError
from streamion.net.address import is_loopback
from streamion.net.server import listen
from streamion.web.connections import HttpConnection, HttpConnections, track_request
from streamion.web.limits import Limits
from streamion.web.origins import is_another_sites_name

log = logging.getLogger(__name__)


def _is_our_fault(record: logging.LogRecord) -> bool:
    """Whether to log a record: clients that send nonsense or hang up must not fill the log."""
    return not (record.exc_info and isinstance(record.exc_info[1], HttpProcessingError | ConnectionError))


log.addFilter(_is_our_fault)


class HttpListener:
    """An HTTP server for `app`, which takes routes until `start`. After that `port` is the one in use.

    A handler is cancelled when its client goes.
    """

    def __init__(
        self,
        host: str,
        port: int,
        app: web.Application,
        limits: Limits | None = None,
        allow_origins: Collection[str] = (),
    ) -> None:
        self.host, self.port, self._allow_origins = host, port, allow_origins
        self._connections = HttpConnections(limits or Limits())
        if is_loopback(host):
            app.middlewares.insert(0, self._check_host)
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

    @web.middleware
    async def _check_host(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        host = request.headers.get("Host", "").lower()
        if is_another_sites_name(host, self.port) and f"http://{host}" not in self._allow_origins:
            raise web.HTTPForbidden(text="use 127.0.0.1, or add this address to allow_origins under [http]\n")
        return await handler(request)

    def _accept(self) -> HttpConnection:
        assert self._runner.server
        return HttpConnection(self._connections, self._runner.server())
