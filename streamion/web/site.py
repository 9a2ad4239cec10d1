"""The page and its API over HTTP, for a live run and a finished one alike. See docs/reference/api.md."""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Hashable, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path

from aiohttp import web
from aiohttp.typedefs import Handler

from streamion.net.status import StreamStatus
from streamion.payloads import Payload
from streamion.store.folder import RunFolder
from streamion.web import network
from streamion.web.answers import TEXT, Answer, AnswerQueue, attachment
from streamion.web.events import EventStream
from streamion.web.limits import Limits
from streamion.web.listener import HttpListener
from streamion.web.newest import LastEpoch, LiveEpoch, RunData
from streamion.web.openapi import openapi
from streamion.web.origins import add_security_headers
from streamion.web.query import ApiError, Query
from streamion.web.routes import ROUTES

API = "/api/v1/"

_KEPT = 16  # answers of each queue
_STATIC = Path(__file__).parent / "static"
_TYPES = {  # not from the system's table, which on some machines calls JavaScript plain text
    ".html": "text/html; charset=utf-8",
    ".css": "text/css; charset=utf-8",
    ".js": "text/javascript; charset=utf-8",
    ".json": "application/json",
    ".svg": "image/svg+xml",
}


class PageServer(HttpListener, ABC):
    """The server of the page and the API.

    The status, quick answers and slow ones each have a queue, so that none waits for a slower kind.
    """

    def __init__(
        self, host: str, port: int, folder: Path, allow_origins: Collection[str], limits: Limits
    ) -> None:
        self._folder, self._limits = RunFolder(folder), limits
        self._events = EventStream(self._shared_status, limits)
        self._queues = [AnswerQueue(limits, _KEPT) for _ in range(3)]
        self._status_queue, self._quick, self._slow = self._queues
        self._app = app = web.Application(middlewares=[_as_json])
        app.on_cleanup.extend(queue.close for queue in self._queues)
        self._without_epoch: dict[str, Handler] = {
            "status": self._serve_status,
            "events": self._events.serve,
            "streams": self._serve_streams,
            "files": self._serve_files,
            "files/{name}": self._serve_file,
            "openapi.json": self._serve_openapi,
        }
        for name in ROUTES:
            pattern = API + name.replace("{name}", "{name:.+}")  # a file's name has slashes
            app.router.add_get(pattern, partial(self._serve_route, name), allow_head=name != "events")
        app.router.add_get("/", partial(_serve_static, _STATIC / "index.html"))
        for path in filter(Path.is_file, _STATIC.rglob("*")):
            app.router.add_get(
                f"/static/{path.relative_to(_STATIC).as_posix()}", partial(_serve_static, path)
            )
        add_security_headers(app, API, allow_origins)
        super().__init__(host, port, app, limits, allow_origins)

    async def close(self) -> None:
        self._events.close()
        await super().close()

    @abstractmethod
    def _newest(self, *, must_be_current: bool = False) -> LiveEpoch | LastEpoch | None: ...

    @abstractmethod
    def _version(self) -> Hashable:
        """A key that changes whenever an answer may."""

    @abstractmethod
    def _status(self) -> Callable[[], Payload]:
        """A function that makes the status on a thread, from what only the event loop may read."""

    @abstractmethod
    def _streams(self) -> Sequence[StreamStatus]: ...

    async def _shared_status(self) -> Answer:
        return await self._status_queue.get(self._version(), self._status())

    async def _serve_route(self, name: str, request: web.Request) -> web.StreamResponse:
        route = ROUTES[name]
        query = Query.parse(request.query.items(), route.parameters, request.match_info.get("station", ""))
        if route.make is None:
            return await self._without_epoch[name](request)
        version = self._version()
        newest = self._newest(must_be_current=route.is_current and query.time_ms is None)
        if newest is None:
            raise ApiError(503, "no map yet: see /api/v1/status")
        queue = self._slow if route.is_slow else self._quick
        make = partial(route.make, RunData(self._folder, newest), query)
        return (await queue.get((version, name, query), make)).response(request)

    async def _serve_status(self, request: web.Request) -> web.Response:
        return (await self._shared_status()).response(request)

    async def _serve_openapi(self, request: web.Request) -> web.Response:
        return (await self._quick.get("openapi", openapi)).response(request)

    async def _serve_streams(self, request: web.Request) -> web.Response:
        make = partial(network.streams, self._streams())
        return (await self._quick.get((self._version(), "streams"), make)).response(request)

    async def _serve_files(self, request: web.Request) -> web.Response:
        make = partial(_files, self._folder)
        return (await self._slow.get((self._version(), "files"), make)).response(request)

    async def _serve_file(self, request: web.Request) -> web.FileResponse:
        path = await asyncio.to_thread(self._folder.download, request.match_info["name"])
        if path is None:
            raise ApiError(404, "there is no such file: see /api/v1/files")
        return web.FileResponse(path, headers={"Content-Type": TEXT} | attachment(path.name))


def _files(folder: RunFolder) -> Payload:
    rows = []
    for time, region, path in folder.listed_files():
        with suppress(OSError):
            row = {"name": folder.name_of(path), "date": str(time.date()), "region": region or None}
            rows.append(row | {"bytes": path.stat().st_size})
    return {"files": rows}


async def _serve_static(path: Path, _: web.Request) -> web.FileResponse:
    return web.FileResponse(path, headers={"Content-Type": _TYPES.get(path.suffix, TEXT)})


@web.middleware
async def _as_json(request: web.Request, handler: Handler) -> web.StreamResponse:
    try:
        return await handler(request)
    except ApiError as error:
        return _error(error.status, str(error), error.parameter)
    except web.HTTPNotFound:
        if not request.path.startswith("/api/"):
            raise
        return _error(404, f"there is no such route. Under {API} are: {', '.join(ROUTES)}", None)


def _error(status: int, message: str, parameter: str | None) -> web.Response:
    headers = {"Retry-After": "5"} if status == 503 else None
    return web.json_response({"error": message, "parameter": parameter}, status=status, headers=headers)
