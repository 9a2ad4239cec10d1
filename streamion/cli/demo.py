"""`streamion demo`."""

import tempfile
from pathlib import Path
from typing import Annotated

from typer import Option

from streamion.cli import options
from streamion.cli.terminal import say, until_stopped


def demo(
    http: options.Http = None,
    allow_origin: options.AllowOrigin = None,
    mqtt: options.Mqtt = None,
    out: Annotated[
        Path | None,
        Option(
            metavar="DIR",
            help="Keep the results here. An earlier demo's results there are erased.",
            show_default="a temporary folder",
        ),
    ] = None,
    speed: Annotated[float, Option(metavar="N", min=1, help="Simulated seconds to each real one.")] = 60,
) -> None:
    """Run the service on a simulated worldwide network, with a flare, bubbles and a storm."""
    say(
        f"SIMULATED data, at {speed:g} times real time, with stations that drop out. Stop with Ctrl-C.",
        error=True,
    )
    from streamion.service.demo import run_demo

    with tempfile.TemporaryDirectory(prefix="streamion-demo-") as scratch:
        settings = options.make_config(
            http=http, allow_origin=allow_origin, mqtt=mqtt, out=out or Path(scratch)
        )
        until_stopped(lambda stop: run_demo(settings, speed, stop))
