"""`streamion replay`."""

import signal
import threading
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

from streamion.base.errors import UsageError
from streamion.cli import options
from streamion.cli.terminal import progress_bar, report_inputs, report_left_out, say

_LISTED_STATIONS = 12


@options.with_shared_flags
def replay(
    paths: Annotated[
        list[Path],
        typer.Argument(
            metavar="PATH...",
            help="RINEX, RTCM, navigation, SP3 and SINEX files, slant TEC tables, station lists, or folders.",
        ),
    ],
    final: Annotated[
        bool,
        typer.Option(
            "--final", help="Add final maps and biases, and make slant TEC final: they use later data too."
        ),
    ] = False,
    maps: Annotated[
        bool,
        typer.Option("--maps", help="The files are a centre's IONEX maps, which take the filter's place."),
    ] = False,
    **flags: Any,
) -> None:
    """Make maps, slant TEC and alerts from files, as a live run would have."""
    from streamion.service.map_replay import replay_maps
    from streamion.service.replay import replay as play

    if maps and final:
        raise UsageError("--final needs observations, and --maps gives none: leave one of them out")
    settings = options.make_config(**flags)
    stop = threading.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: stop.set())
    with progress_bar() as show:

        def progress(stage: str, share: float) -> None:
            if stop.is_set() and stage not in ("Filtering", "Replaying"):  # the others have nothing to save
                say("Stopped." if stage == "Reading" else "Stopped. The same command resumes.")
                raise typer.Exit
            show(stage, share)

        outcome = (replay_maps if maps else partial(play, final=final))(paths, settings, progress, stop)
    if outcome.summary is None:
        say(f"Stopped. The same command {'starts again' if maps else 'resumes'}.")
        return
    status = report_inputs(outcome.inputs)
    (_report_maps if maps else _report)(outcome.summary, settings.out)
    raise typer.Exit(status)


def _report(summary: dict[str, Any], out: Path) -> None:
    stations, rays = summary["stations"], summary["rays"]
    monitors = [name for name in summary["settings"]["monitor"] if stations.get(name, {}).get("rays")]
    idle = [name for name, each in stations.items() if not each["rays_used"] and name not in monitors]
    used = len(stations) - len(idle) - len(monitors)
    say(f"Stations:   {used} used, {len(monitors)} monitor, {len(idle)} unused")
    for name in idle[:_LISTED_STATIONS]:
        say(f"  {name}: {stations[name]['reason']}")
    report_left_out(summary["left_out"])
    say(f"Epochs:     {summary['epochs']}, {summary['first_time']} to {summary['last_time']}")
    say(f"Rays:       {rays['used']} used, {rays['rejected']} rejected")
    say(f"Background: {summary['background']}, scaled to F10.7 {summary['f107_sfu']}")
    say(f"Last map:   {summary['state']}{', from simulated data' * summary['simulated']}")
    if summary["dstec"]:
        say(f"dSTEC:      {summary['dstec']['rms_tecu']:.2f} TECU at the monitor stations in the last hours")
    if not summary.get("real_time", True):
        say("Final:      slant TEC, and the maps and biases with FIN in their names: final, not real-time")
    _report_alerts(summary["alerts"])
    say(f"Results, with code biases removed, are in {out}. See map.png, or run: streamion view {out}")


def _report_maps(summary: dict[str, Any], out: Path) -> None:
    say(f"Maps from:  {summary['maps_from']}{', simulated' * summary['simulated']}")
    say(f"Maps:       {summary['epochs']}, {summary['first_time']} to {summary['last_time']}")
    _report_alerts(summary["alerts"])
    say(f"Alerts, layers and forecasts are in {out}. Run: streamion view {out}")


def _report_alerts(alerts: dict[str, Any]) -> None:
    say("Alerts:     " + (", ".join(f"{kind} ({n})" for kind, n in alerts["started"].items()) or "none"))
    for notice in alerts.get("notices", ()):
        say(f"  {notice}")
