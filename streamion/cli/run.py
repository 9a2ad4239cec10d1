"""`streamion run`."""

from typing import Annotated

import typer

from streamion.cli import options
from streamion.cli.terminal import until_stopped


def run(
    urls: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[URL]...",
            help="ntrip://USER:PASSWORD@HOST:PORT/MOUNT, with * for all mountpoints; or tcp://HOST:PORT/NAME.",
        ),
    ] = None,
    mqtt: options.Mqtt = None,
    http: options.Http = None,
    out: options.Out = None,
    config: options.ConfigFile = None,
    date: options.Date = None,
    position: options.Positions = None,
    monitor: options.Monitor = None,
    orbits: options.OrbitPaths = None,
    prior: options.Priors = None,
    systems: options.Systems = None,
    interval: options.Interval = None,
    background: options.Background = None,
    f107: options.F107 = None,
) -> None:
    """Monitor live streams until stopped."""
    from streamion.service.live import run_live

    settings = options.make_config(
        config, urls=urls, mqtt=mqtt, http=http, out=out, date=date, position=position, monitor=monitor,
        orbits=orbits, prior=prior, systems=systems, interval=interval, background=background, f107=f107,
    )  # fmt: skip
    until_stopped(lambda stop: run_live(settings, stop))
