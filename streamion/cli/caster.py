"""`streamion caster`: recordings, RINEX files or a simulation, served over NTRIP."""

import contextlib
import math
import os
import signal
import time
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from streamion.base.errors import InputError
from streamion.cli.terminal import UNREADABLE_INPUT, say
from streamion.gnss.time import DAY_MS, SECOND_MS, from_unix, gps_calendar, gps_ms

if TYPE_CHECKING:
    from streamion.archive.inputs import InputReport
    from streamion.outputs.caster import Caster
    from streamion.simulate.serving import CasterFeed
    from streamion.simulate.simulation import Simulation

_USER = "STREAMION_CASTER_USER"
_PASSWORD = "STREAMION_CASTER_PASSWORD"
_LISTED_MOUNTS = 12


def caster(
    paths: Annotated[
        list[Path] | None,
        typer.Argument(metavar="[PATH]...", help="RTCM recordings and RINEX files, or folders of them."),
    ] = None,
    simulate: Annotated[bool, typer.Option("--simulate", help="Serve a simulated network.")] = False,
    listen: Annotated[
        str, typer.Option(metavar="HOST:PORT", help=f"Beyond loopback, set {_USER} and {_PASSWORD}.")
    ] = "127.0.0.1:2101",
    speed: Annotated[
        float, typer.Option(min=0, metavar="N", help="Times real time; 0 is as fast as clients read.")
    ] = 1.0,
    date: Annotated[
        datetime | None,
        typer.Option(
            formats=["%Y-%m-%d"],
            metavar="YYYY-MM-DD",
            help="The first day of a simulation or an undated recording.",
        ),
    ] = None,
    interval: Annotated[
        int | None,
        typer.Option(min=1, max=3600, metavar="SECONDS", help="Between simulated or RINEX epochs."),
    ] = None,
    stations: Annotated[
        str | None,
        typer.Option(metavar="N|FILE", help="To simulate: a count, a station list or a SINEX file."),
    ] = None,
    truth: Annotated[
        Path | None, typer.Option(metavar="IONEX", help="Simulate this map, not the demo's ionosphere.")
    ] = None,
) -> None:
    """Serve recordings, RINEX files or a simulation over NTRIP."""
    from streamion.config.logins import Listen
    from streamion.net.address import is_loopback
    from streamion.outputs.caster import Caster
    from streamion.simulate.files import FileFeed
    from streamion.simulate.serving import simulation_feed

    if bool(paths) == simulate:
        raise typer.BadParameter("give either files to serve or --simulate")
    if not simulate and (stations or truth):
        raise typer.BadParameter("--stations and --truth go with --simulate")
    if not math.isfinite(speed):
        raise typer.BadParameter("--speed takes a number from 0 up")
    if date and not 1981 <= date.year < 2038:
        raise typer.BadParameter("--date takes a day from 1981 to 2037")
    try:
        host, port = Listen.parse(listen)
    except InputError as error:
        raise typer.BadParameter(str(error), param_hint="--listen") from None
    server = Caster(host, port, _credentials(required=not is_loopback(host)))
    day_ms, interval_ms = gps_ms(date) if date else None, interval * SECOND_MS if interval else None
    if simulate:
        live = speed == 1 and date is None
        start_ms = from_unix(time.time()) if live else day_ms
        simulation = _simulation(stations, truth, start_ms, interval_ms or (1 if live else 30) * SECOND_MS)
        say(f"SIMULATED: {len(simulation.sites)} stations, {simulation.interval_ms // SECOND_MS} s epochs.")
        _serve(server, simulation_feed(simulation), speed, "" if live else _date_option(simulation.start_ms))
        return
    with FileFeed(day_ms, interval_ms) as files:
        files.read(paths or [], _tell)
        _serve(server, files.feed(), speed, _date_option(files.first_ms))
    if any(report.status == "unreadable" for report in files.reports):
        raise typer.Exit(UNREADABLE_INPUT)


def _credentials(*, required: bool) -> tuple[str, str] | None:
    from streamion.formats.text import decode_text

    user, password = os.environ.get(_USER), os.environ.get(_PASSWORD)
    if password is None and (path := os.environ.get(f"{_PASSWORD}_FILE")):
        try:
            password = decode_text(Path(path).read_bytes()).strip()
        except OSError:
            raise InputError(f"cannot read {path}, which {_PASSWORD}_FILE names") from None
    if user and password:
        return user, password
    if user or password:
        raise InputError(f"set both {_USER} and {_PASSWORD}, or neither")
    if required:
        raise InputError(f"other machines can reach that address: set {_USER} and {_PASSWORD}")
    return None


def _simulation(
    stations: str | None, truth: Path | None, start_ms: int | None, interval_ms: int
) -> "Simulation":
    from streamion.commands.validation_inputs import read_stations
    from streamion.commands.validation_maps import read_map_file
    from streamion.simulate.demo import DEMO_START_MS, DEMO_STATIONS, demo_simulation
    from streamion.simulate.simulation import Simulation

    count = stations or str(DEMO_STATIONS)
    sites = int(count) if count.strip(" +-").isdecimal() else read_stations(Path(count))
    if truth is None:
        return demo_simulation(start_ms or DEMO_START_MS, sites, interval_ms)
    maps = read_map_file(truth).maps
    first_day = int(maps.time_ms[0]) // DAY_MS
    start_ms = start_ms or first_day * DAY_MS
    moved = replace(maps, time_ms=maps.time_ms + (start_ms // DAY_MS - first_day) * DAY_MS)
    return Simulation(sites, start_ms, quiet=moved, interval_ms=interval_ms)


def _date_option(first_ms: int | None) -> str:
    return f" --date {gps_calendar(first_ms).date() if first_ms else 'YYYY-MM-DD'}"


def _tell(report: "InputReport") -> None:
    if report.status != "used":
        say(f"{report.path}: {report.status}: {report.reason}", error=True)


def _serve(server: "Caster", feed: "CasterFeed", speed: float, date_option: str) -> None:
    """Serve until the feed ends, or a signal comes. A feed that needs no date is live."""
    import asyncio

    from streamion.simulate.serving import Player

    player = Player(server, feed, speed, live=not date_option)

    async def serve() -> None:
        await server.start()
        playing = asyncio.create_task(player.play())
        for number in (signal.SIGINT, signal.SIGTERM):
            with contextlib.suppress(NotImplementedError, RuntimeError):
                asyncio.get_running_loop().add_signal_handler(number, playing.cancel)
        _announce(server, feed, date_option)
        try:
            with contextlib.suppress(asyncio.CancelledError):
                await playing
                say("The streams have ended.")
        finally:
            await server.close()

    asyncio.run(serve())


def _announce(server: "Caster", feed: "CasterFeed", date_option: str) -> None:
    from streamion.net.address import join_host_port
    from streamion.simulate.serving import EPHEMERIS_MOUNT

    url, mounts = f"ntrip://{join_host_port(server.host, server.port)}", [each.name for each in feed.mounts]
    listed = mounts if len(mounts) <= _LISTED_MOUNTS else [*mounts[: _LISTED_MOUNTS - 2], "...", mounts[-1]]
    ephemerides = f" {url}/{EPHEMERIS_MOUNT}" if EPHEMERIS_MOUNT in mounts else ""  # a pattern picks stations
    say(f"Serving on {url}: {' '.join(listed)}")
    say(f"Read it with: streamion run '{url}/*'{ephemerides}{date_option}")
    if date_option:
        say("The streams start once their clients have connected.")
