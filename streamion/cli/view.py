"""`streamion view`."""

from contextlib import AsyncExitStack
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from streamion.cli import options
from streamion.cli.terminal import say, until_stopped

if TYPE_CHECKING:
    import asyncio


def view(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The --out folder of a replay or a run.")],
    http: Annotated[
        str | None,
        typer.Option(metavar="HOST:PORT", help="Where to serve the page.", show_default="127.0.0.1:8080"),
    ] = None,
    allow_origin: options.AllowOrigin = None,
) -> None:
    """Show a run's stored maps, alerts and stations in the browser."""
    from streamion.config.logins import Listen
    from streamion.service.outputs import HTTP_PORT, listen
    from streamion.web.viewer import Viewer

    origins = options.make_config(http=http, allow_origin=allow_origin).http.allow_origins
    make_viewer = partial(Viewer, folder=folder, allow_origins=origins)

    async def serve(stop: "asyncio.Event") -> None:
        async with AsyncExitStack() as stack:
            viewer = await listen(stack, make_viewer, http, HTTP_PORT)
            say(f"Open http://{Listen(viewer.host, viewer.port)}/ to see {folder}. Stop with Ctrl-C.")
            await stop.wait()

    until_stopped(serve)
