"""The page and its API over HTTP, for a live run and a finished one alike. See docs/api.md."""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Hashable, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path

from aiohttp import web
from aiohttp.typedefs import Handler

from streamion.outputs.payloads import Payload
from streamion.store.folder import RunFolder
from streamion.streams.status import StreamStatus
from streamion.web import network
from streamion.web.answers import TEXT, Answer, AnswerQueue, attachment
from streamion.web.limits import Limits
from streamion.web.listener import HttpListener
from streamion.web.newest import LastEpoch, LiveEpoch, Scene
from streamion.web.origins import add_security_headers
from streamion.web.push import Push
from streamion.web.query import Query, Refusal, checked
from streamion.web.routes import ROUTES, Route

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


class Site(HttpListener, ABC):
    """The status, quick answers and slow ones each have a queue, so that none waits for a slower kind."""

    def __init__(
        self, host: str, port: int, folder: Path, allow_origins: Collection[str], limits: Limits
    ) -> None:
        self._folder, self._limits, self._push = RunFolder(folder), limits, Push(self._shared_status, limits)
        self._queues = [AnswerQueue(limits, _KEPT) for _ in range(3)]
        self._status_queue, self._quick, self._slow = self._queues
        self._app = app = web.Application(middlewares=[_as_json])
        for name, route in ROUTES.items():
            app.router.add_get(API + name, partial(self._serve_route, route))
        app.router.add_get(API + "status", self._serve_status)
        app.router.add_get(API + "events", self._serve_events, allow_head=False)
        app.router.add_get(API + "streams", self._serve_streams)
        app.router.add_get(API + "files", self._serve_files)
        app.router.add_get(API + "files/{name:.+}", self._serve_file)
        app.router.add_get("/", partial(_serve_static, _STATIC / "index.html"))
        for path in filter(Path.is_file, _STATIC.rglob("*")):
            app.router.add_get(
                f"/static/{path.relative_to(_STATIC).as_posix()}", partial(_serve_static, path)
            )
        add_security_headers(app, API, allow_origins)
        super().__init__(host, port, app, limits)

    async def close(self) -> None:
        self._push.close()
        await super().close()
        for queue in self._queues:
            queue.close()

    @abstractmethod
    def _newest(self, *, must_be_current: bool = False) -> LiveEpoch | LastEpoch | None: ...

    @abstractmethod
    def _version(self) -> Hashable:
        """It changes whenever an answer may."""

    @abstractmethod
    def _status(self) -> Callable[[], Payload]:
        """Takes what only the event loop may read, and leaves the rest of the work to a thread."""

    @abstractmethod
    def _streams(self) -> Sequence[StreamStatus]: ...

    async def _shared_status(self) -> Answer:
        return await self._status_queue.get(self._version(), self._status())

    async def _serve_route(self, route: Route, request: web.Request) -> web.Response:
        query = Query.parse(request.query.items(), route.parameters, request.match_info.get("station", ""))
        version = self._version()
        newest = self._newest(must_be_current=route.is_current and query.time_ms is None)
        if newest is None:
            raise Refusal(503, "no map yet: see /api/v1/status")
        queue = self._slow if route.is_slow else self._quick
        make = partial(route.make, Scene(self._folder, newest), query)
        return (await queue.get((version, route, query), make)).response(request)

    async def _serve_status(self, request: web.Request) -> web.Response:
        checked(request.query.items(), ())
        return (await self._shared_status()).response(request)

    async def _serve_events(self, request: web.Request) -> web.StreamResponse:
        checked(request.query.items(), ())
        return await self._push.serve(request)

    async def _serve_streams(self, request: web.Request) -> web.Response:
        checked(request.query.items(), ())
        make = partial(network.streams, self._streams())
        return (await self._quick.get((self._version(), "streams"), make)).response(request)

    async def _serve_files(self, request: web.Request) -> web.Response:
        checked(request.query.items(), ())
        make = partial(_files, self._folder)
        return (await self._slow.get((self._version(), "files"), make)).response(request)

    async def _serve_file(self, request: web.Request) -> web.FileResponse:
        checked(request.query.items(), ())
        path = await asyncio.to_thread(self._folder.download, request.match_info["name"])
        if path is None:
            raise Refusal(404, "there is no such file: see /api/v1/files")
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
    except Refusal as refusal:
        return _error(refusal.status, str(refusal), refusal.parameter)
    except web.HTTPNotFound:
        if not request.path.startswith("/api/"):
            raise
        names = ", ".join(["status", "events", *ROUTES, "streams", "files"])
        return _error(404, f"there is no such route. Under {API} are: {names}", None)


def _error(status: int, message: str, parameter: str | None) -> web.Response:
    headers = {"Retry-After": "5"} if status == 503 else None
    return web.json_response({"error": message, "parameter": parameter}, status=status, headers=headers)
