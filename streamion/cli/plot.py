"""`streamion plot`."""

import math
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Argument, Option

from streamion.base.errors import UsageError
from streamion.cli.terminal import say

if TYPE_CHECKING:
    from matplotlib.figure import Figure

plot = typer.Typer(
    name="plot", help="Draw a figure from a run's folder.", no_args_is_help=True, rich_markup_mode=None
)

_DAY_MS = 86_400_000
_PICTURES = (".png", ".pdf", ".svg")
_PRINT_DPI = 200


class Layer(StrEnum):
    """A quantity that can be drawn as a map."""

    VTEC = "vtec"
    SIGMA = "sigma"
    DEPARTURE = "departure"
    ROTI = "roti"
    GRADIENT = "gradient"
    IRI = "iri"
    BACKGROUND = "background"
    UPPER_SHELL = "upper-shell"


Folder = Annotated[Path, Argument(metavar="DIR", help="The --out folder of a replay or a run.")]
Out = Annotated[Path, Option(metavar="FILE", help="The file to write: .png, .pdf or .svg.")]
Start = Annotated[str | None, Option("--from", metavar="TIME", help="In UTC, like 2024-05-10T18:00.")]
End = Annotated[str | None, Option("--to", metavar="TIME", help="In UTC. A date alone includes that day.")]
WhichLayer = Annotated[Layer, Option(case_sensitive=False, metavar="|".join(Layer), help="What to show.")]
Area = Annotated[
    str | None,
    Option(
        metavar="NAME",
        help="A region, world, or SOUTH,NORTH,WEST,EAST in degrees.",
        show_default="the network's area",
    ),
]
Range = Annotated[str | None, Option("--range", metavar="LOW,HIGH", help="The ends of the colour scale.")]


@plot.command("map")
def one_map(
    folder: Folder,
    out: Out,
    time: Annotated[
        str | None, Option("--time", metavar="TIME", help="In UTC.", show_default="the last map")
    ] = None,
    layer: WhichLayer = Layer.VTEC,
    region: Area = None,
    limits: Range = None,
) -> None:
    """The stored map nearest a time, of the world or a region."""
    check_ending(out, *_PICTURES)
    from streamion.report.maps import map_figure
    from streamion.report.stored_run import StoredRun, parse_time

    run = StoredRun(folder)
    time_ms = run.nearest_time_ms(parse_time(time, "--time"))
    _save(map_figure(run, layer, run.area(region), time_ms, _limits(limits)), out)


@plot.command()
def keogram(
    folder: Folder,
    out: Out,
    lon: Annotated[
        float | None,
        Option(metavar="DEGREES", min=-180, max=360, help="East.", show_default="the area's middle"),
    ] = None,
    start: Start = None,
    end: End = None,
    layer: WhichLayer = Layer.VTEC,
    region: Area = None,
    limits: Range = None,
) -> None:
    """Latitude against time along a meridian, by default for the whole run."""
    check_ending(out, *_PICTURES)
    _check_numbers(lon=lon)
    from streamion.report import maps
    from streamion.report.stored_run import StoredRun

    run = StoredRun(folder)
    _save(maps.keogram(run, layer, run.area(region), run.span(start, end), lon, _limits(limits)), out)


@plot.command()
def station(
    folder: Folder,
    out: Out,
    name: Annotated[str | None, Argument(metavar="STATION", help="Needed if the run has several.")] = None,
    start: Start = None,
    end: End = None,
    slant: Annotated[bool, Option("--slant", help="Slant TEC in place of vertical.")] = False,
    detrend: Annotated[
        float | None,
        Option(
            metavar="MINUTES", min=2, max=360, help="Take off each arc's trend over that window, such as 60."
        ),
    ] = None,
    satellites: Annotated[
        str, Option(metavar="G05,E", help="Satellites, or systems' letters.", show_default="all")
    ] = "",
    min_elevation: Annotated[
        float, Option(metavar="DEGREES", min=0, max=89, help="Leave out lower rays.")
    ] = 20,
) -> None:
    """A station's TEC and ROTI along its arcs, by default for the last 24 hours."""
    check_ending(out, *_PICTURES)
    _check_numbers(detrend=detrend, min_elevation=min_elevation)
    from streamion.report.station import ArcOptions, station_figure
    from streamion.report.stored_run import StoredRun

    run, names = StoredRun(folder), satellites.upper().replace(",", " ").split()
    chosen = tuple(each[0] + each[1:].zfill(2) if each[1:] else each for each in names)
    _save(
        station_figure(
            run, name, run.span(start, end, _DAY_MS), ArcOptions(slant, detrend, chosen, min_elevation)
        ),
        out,
    )


@plot.command()
def movie(
    folder: Folder,
    out: Annotated[Path, Option(metavar="FILE.gif", help="The file to write.")],
    start: Start = None,
    end: End = None,
    every: Annotated[int, Option(metavar="MINUTES", min=1, help="The least time between frames.")] = 15,
    layer: WhichLayer = Layer.VTEC,
    region: Area = None,
    limits: Range = None,
) -> None:
    """The maps as a GIF, by default of the last 24 hours."""
    check_ending(out, ".gif")
    from streamion.report.maps import save_movie
    from streamion.report.stored_run import StoredRun

    run = StoredRun(folder)
    save_movie(run, layer, run.area(region), run.span(start, end, _DAY_MS), every, out, _limits(limits))
    say(f"Wrote {out}.")


def check_ending(out: Path, *endings: str) -> None:
    if out.suffix.lower() not in endings:
        raise UsageError(f"--out {out}: the name must end in {' or '.join(endings)}")


def _check_numbers(**flags: float | None) -> None:
    for name, value in flags.items():
        if value is not None and math.isnan(value):
            raise UsageError(f"--{name.replace('_', '-')}: give a number")


def _limits(text: str | None) -> tuple[float, float] | None:
    if text is None:
        return None
    try:
        low, high = map(float, text.split(","))
    except ValueError:
        low = high = math.nan
    if not -math.inf < low < high < math.inf:
        raise UsageError(f"--range {text}: give two numbers, the lower first, like 0,60")
    return low, high


def _save(figure: "Figure", out: Path) -> None:
    from streamion.outputs.figures import save

    save(figure, out, dpi=_PRINT_DPI if out.suffix.lower() != ".png" else 150)
    say(f"Wrote {out}.")
