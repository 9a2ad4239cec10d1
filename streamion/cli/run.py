"""`streamion run`."""

import signal
import threading
from enum import StrEnum
from functools import partial
from typing import Annotated, Any

import typer

from streamion.base.errors import UsageError
from streamion.cli import options
from streamion.cli.passwords import with_passwords
from streamion.cli.terminal import until_stopped


class Role(StrEnum):
    INGEST = "ingest"
    ESTIMATOR = "estimator"


@options.with_shared_flags
def run(
    urls: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[URL]...",
            help="ntrips://USER@HOST/MOUNT (ntrip:// without TLS; * for all mountpoints), or tcp://HOST:PORT/NAME.",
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
        typer.Option(help="Run one part of a sharded monitor. It needs --mqtt.", show_default="both in one"),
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
    """Monitor live streams until stopped. SIGHUP reloads the config."""
    if shard is not None and role != Role.INGEST:
        raise typer.BadParameter("it goes with --role ingest", param_hint="--shard")
    if urls and role == Role.ESTIMATOR:
        raise typer.BadParameter("an estimator opens no stream: give the URLs to the ingest shards")

    urls = with_passwords(urls or [])
    hangup = threading.Event()
    signal.signal(signal.SIGHUP, lambda *_: hangup.set())  # before the slow imports

    from streamion.service.live import run_live
    from streamion.service.reload import Reloader
    from streamion.service.sharded import run_estimator, run_ingest
    from streamion.shards.protocol import Shard

    load = partial(
        options.make_config,
        urls=urls,
        mqtt=mqtt,
        http=http,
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
    if role == Role.INGEST:
        until_stopped(
            partial(run_ingest, settings, Shard.parse("0/1" if shard is None else shard), reloader=reloader)
        )
    else:
        until_stopped(partial(run_estimator if role else run_live, settings, reloader=reloader))
