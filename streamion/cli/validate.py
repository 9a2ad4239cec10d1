"""`streamion validate`: how good an IONEX map or a run is."""

from pathlib import Path
from typing import Annotated

import typer

from streamion.cli.terminal import UNREADABLE_INPUT, say


def validate(
    map: Annotated[Path, typer.Argument(metavar="MAP", help="An IONEX file, or the --out folder of a run.")],
    more: Annotated[list[Path] | None, typer.Argument(metavar="PATH", hidden=True)] = None,
    reference: Annotated[
        Path | None,
        typer.Option(
            metavar="PATH", help="Compare with this IONEX file, or day by day with a folder of them."
        ),
    ] = None,
    obs: Annotated[
        list[Path] | None,
        typer.Option(
            metavar="PATH...", help="For dSTEC: observations or slant TEC tables of held-out stations."
        ),
    ] = None,
    orbits: Annotated[
        list[Path] | None, typer.Option(metavar="PATH", help="SP3 or navigation files, for --obs.")
    ] = None,
    start: Annotated[
        str | None,
        typer.Option("--from", metavar="TIME", help="Score from 06:00, or 2020-01-01T06:00 (UTC)."),
    ] = None,
    stations: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="The map's stations, if no summary.json is beside it: a list or SINEX."
        ),
    ] = None,
    final: Annotated[bool, typer.Option("--final", help="Score a run's final products.")] = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON, not tables.")] = False,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="Draw difference maps there.")] = None,
) -> None:
    """Score a map or a run against a reference map, or against observations."""
    import json

    from streamion.commands import validation, validation_text

    # An option takes one value, so the rest of `--obs *.gz` arrives as arguments.
    if more and not obs:
        raise typer.BadParameter(f"give one map, and a map such as {more[0]} to compare with as --reference")
    if not (reference or obs):
        raise typer.BadParameter("give --reference, or --obs with --orbits, or both")
    if out and not reference:
        raise typer.BadParameter("--out draws the differences from --reference: give one")
    inputs = [*obs, *(more or []), *(orbits or [])] if obs else []
    result = validation.validate(map, reference, inputs, start, stations, final=final)
    for problem in result.unreadable:
        say(problem, error=True)
    say(json.dumps(result.scores, indent=2) if as_json else validation_text.describe(result.scores))
    if out and result.differences:
        from streamion.outputs.figures import draw_differences

        name = map.absolute().name
        path = out / f"{name.partition('.')[0]}_differences.png"
        title = f"{name} minus {reference.name if reference else ''}"
        draw_differences(result.differences, list(result.stations.values()), path, title=title)
        say(f"Difference maps: {path}", error=True)
    if result.unreadable:
        raise typer.Exit(UNREADABLE_INPUT)
