"""`streamion run`."""

import signal
import threading
from enum import StrEnum
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

from streamion.base.errors import UsageError
from streamion.cli import options
from streamion.cli.options import Best, Names, Near, Within, station_choice
from streamion.cli.passwords import with_passwords
from streamion.cli.terminal import until_stopped


class Role(StrEnum):
    """The part of a sharded monitor that a process runs."""

    INGEST = "ingest"
    ESTIMATOR = "estimator"


@options.with_shared_flags
def run(
    urls: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[URL]...",
            help="ntrips://USER@HOST/MOUNT (ntrip:// without TLS; * for all mountpoints), tcp://HOST:PORT/NAME,"
            " or serial:///dev/ttyACM0?baud=115200.",
        ),
    ] = None,
    hourly: Annotated[
        bool, typer.Option("--hourly", help="Follow the public archives' hourly files. It needs no account.")
    ] = False,
    best: Best = None,
    name: Names = None,
    near: Near = "",
    within: Within = None,
    watch: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Follow the RINEX files that arrive in this folder.")
    ] = None,
    wait: Annotated[
        float | None,
        typer.Option(
            metavar="SECONDS", help="How long a late station's file is waited for.", show_default="1200"
        ),
    ] = None,
    mqtt: options.Mqtt = None,
    http: options.Http = None,
    online: Annotated[
        bool, typer.Option("--online", help="Download orbits, biases, alert history and indices as it runs.")
    ] = False,
    standby: Annotated[
        bool,
        typer.Option(
            "--standby",
            envvar="STREAMION_STANDBY",
            help="Compute everything, but publish and notify only while the broker shows no live primary.",
        ),
    ] = False,
    role: Annotated[
        Role | None,
        typer.Option(
            metavar="|".join(Role),
            help="Run one part of a sharded monitor. It needs --mqtt.",
            show_default="both in one",
        ),
    ] = None,
    shard: Annotated[
        str | None,
        typer.Option(
            metavar="I/N",
            help="For --role ingest: share I of N, from 0. I may be a pod's name that ends in -I.",
            show_default="0/1",
        ),
    ] = None,
    **flags: Any,
) -> None:
    """Monitor live streams, or files as they arrive, until stopped. SIGHUP reloads the config."""
    if shard is not None and role != Role.INGEST:
        raise typer.BadParameter("it goes with --role ingest", param_hint="--shard")
    if urls and role == Role.ESTIMATOR:
        raise typer.BadParameter("an estimator opens no stream: give the URLs to the ingest shards")

    urls = with_passwords(urls or [])
    hangup = threading.Event()
    signal.signal(signal.SIGHUP, lambda *_: hangup.set())  # before the slow imports

    from streamion.service.live import run_live, run_on_files
    from streamion.service.reload import Reloader
    from streamion.service.sharded import run_estimator, run_ingest
    from streamion.shards.protocol import Shard

    chooses = bool(name or near or best) or within is not None
    load = partial(
        options.make_config,
        urls=urls,
        mqtt=mqtt,
        http=http,
        hourly=hourly or None,
        hourly_stations=station_choice(name, near, within, best) if chooses else None,
        watch=watch,
        file_wait_s=wait,
        online=online or None,
        standby=standby or None,
        **flags,
    )
    reloader = Reloader(load, hangup)
    settings = reloader.config
    if settings.standby and role:
        raise UsageError("a sharded monitor cannot have a standby: leave out --standby or --role")
    if settings.standby and not settings.mqtt.url:
        raise UsageError("--standby needs --mqtt, or url under [mqtt]: the broker that the primary uses")
    if chooses and not settings.hourly:
        raise UsageError("--best, --name, --near and --within choose the stations of --hourly")
    if settings.follows_files and (role or settings.standby):
        raise UsageError("files are followed by one process: leave out --role and --standby")
    if settings.follows_files:
        until_stopped(partial(run_on_files, reloader))
    elif role == Role.INGEST:
        until_stopped(partial(run_ingest, reloader, Shard.parse("0/1" if shard is None else shard)))
    else:
        until_stopped(partial(run_estimator if role else run_live, reloader))
