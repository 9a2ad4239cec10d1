"""An aiohttp application on a port."""

from aiohttp import web

from streamion.gnss.errors import InputError


class HttpListener:
    """Routes may be added to `app` until `start`, after which `port` is the one in use."""

    def __init__(self, host: str, port: int, app: web.Application) -> None:
        self.host, self.port = host, port
        self._runner = web.AppRunner(app, access_log=None, shutdown_timeout=1)

    async def start(self) -> None:
        await self._runner.setup()
        try:
            await web.TCPSite(self._runner, self.host, self.port).start()
        except OSError as error:
            await self._runner.cleanup()
            raise InputError(f"cannot serve HTTP on {self.host}:{self.port}: {error.strerror}") from None
        self.port = self._runner.addresses[0][1]

    async def close(self) -> None:
        await self._runner.cleanup()
