"""`streamion solve`."""

import signal
from pathlib import Path
from typing import Annotated, Any

import typer

from streamion.base.errors import UsageError
from streamion.cli import options
from streamion.cli.terminal import progress_bar, report_inputs, report_left_out, say

_LISTED_STATIONS = 12
_SPARSE_SHARE = 0.5
_SCHEMES = "1: P1 and P2 only. 2: as 1, with IRI in the gaps. 3: C1 where P1 is missing. 4: as 3, with IRI."


@options.with_shared_flags
def solve(
    paths: Annotated[
        list[Path],
        typer.Argument(
            metavar="PATH...", help="RINEX, RTCM, navigation, SP3 and SINEX files, or folders of them."
        ),
    ],
    scheme: Annotated[int, typer.Option("--scheme", metavar="1|2|3|4", min=1, max=4, help=_SCHEMES)],
    **flags: Any,
) -> None:
    """Make each day's maps and biases by the batch method of Yang, Zhou, Su and Li (2021).

    It uses GPS alone, refuses --prior, and is not real-time.
    """
    from streamion.commands.solve import solve as solve_days

    if flags["prior"]:
        raise UsageError("--prior: the published method takes no prior. Leave it out, or use replay")
    settings = options.make_config(**flags)
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that it removes what it had begun
    with progress_bar() as progress:
        inputs, summary = solve_days(paths, settings, scheme, progress)
    status = report_inputs(inputs)
    _report(summary, settings.out)
    raise typer.Exit(status)


def _report(summary: dict[str, Any], out: Path) -> None:
    stations = summary["stations"]
    used, monitor, unused = (
        [name for name, each in stations.items() if each["state"] == state]
        for state in ("used", "monitor", "unused")
    )
    say(f"Method:     {summary['method']}; not real-time{', from simulated data' * summary['simulated']}")
    say(f"Stations:   {len(used)} used, {len(monitor)} monitor, {len(unused)} unused")
    for reason in dict.fromkeys(stations[name]["reason"] for name in unused):
        names = [name for name in unused if stations[name]["reason"] == reason]
        say(f"  {' '.join(names[:_LISTED_STATIONS])}{' ...' * (len(names) > _LISTED_STATIONS)}: {reason}")
    report_left_out(summary.get("left_out", {}))
    for day in summary["days"]:
        say(f"{day['date']}: {_day(day, summary['background'])}")
    if any(not day.get("f107_sfu") and day.get("gap_share", 0) > _SPARSE_SHARE for day in summary["days"]):
        say("With so few stations the map is arbitrary away from them. Schemes 2 and 4 put IRI there.")
    say(f"Results are in {out}. See map.png, or score the maps with: streamion validate")


def _day(day: dict[str, Any], background: str) -> str:
    if "skipped" in day:
        return f"skipped: {day['skipped']}"
    filled = f", filled with {background} at F10.7 {day['f107_sfu']}" if day["f107_sfu"] else ""
    return (
        f"{day['sets']} sets, {day['rays']} rays, residuals {day['unit_sigma_tecu']:.2f} TECU; "
        f"gaps over {day['gap_share']:.0%} of the globe{filled}"
    )
