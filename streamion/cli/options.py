"""The options that commands share, and the config and the choice of stations that they make."""

from collections.abc import Callable
from datetime import date
from inspect import Parameter
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, cast

import makefun
import typer
from typer import Option

from streamion.base.errors import InputError, UsageError

if TYPE_CHECKING:
    from streamion.config.model import Config
    from streamion.streams.selection import StreamFilter


def _flag(kind: Any, metavar: str, text: str, default: str | bool = False) -> Any:
    """An option that is None unless given. `default` only tells the help what then holds."""
    return Annotated[kind | None, Option(metavar=metavar, help=text, show_default=default)]


Out = Annotated[Path | None, Option(metavar="DIR", help="Where results and state go.", show_default="out")]
Mqtt = Annotated[
    str | None, Option(metavar="URL", help="A broker, as mqtt://HOST:PORT.", show_default="an embedded one")
]
Http = Annotated[
    str | None,
    Option(metavar="HOST:PORT", help="Where to serve the page and metrics.", show_default="127.0.0.1:8080"),
]
AllowOrigin = Annotated[
    list[str] | None,
    Option(metavar="URL", help="A site whose pages may use the API and frame the page. Repeatable."),
]
Names = Annotated[list[str] | None, Option(metavar="NAME,...", help="Only these stations or patterns.")]
Near = Annotated[str, Option(metavar="LAT,LON", help="A place in degrees, for --within.")]
Within = Annotated[float | None, Option(metavar="KM", help="Only this far from --near.")]
Best = Annotated[
    int | None,
    Option(
        min=1,
        metavar="N",
        help="The N stations with the widest coverage.",
        show_default="30, if no other choice",
    ),
]
_SHARED_FLAGS = {
    "out": Out,
    "config": _flag(Path, "FILE", "A TOML config. Flags override it."),
    "date": _flag(str, "YYYY-MM-DD", "The streams are a recording that starts on this day."),
    "position": _flag(
        list[str], "NAME=LAT,LON,HEIGHT", "A station's position; or its X,Y,Z in metres. Repeatable."
    ),
    "monitor": _flag(list[str], "NAME,...", "Stations that score the map and never enter it."),
    "orbits": _flag(list[Path], "PATH", "Navigation or SP3 files, or a folder. Repeatable."),
    "prior": _flag(list[Path], "FILE", "An earlier IONEX, Bias-SINEX or DCB file. Repeatable."),
    "systems": _flag(str, "GECRJ", "The systems to use.", "all"),
    "interval": _flag(float, "SECONDS", "Time between epochs, 1 to 300.", "30"),
    "background": _flag(str, "NAME", "pyiri, iri2016 or none.", "pyiri"),
    "f107": _flag(str, "N", "Solar flux, or a file of daily values.", "from the data"),
}


def with_shared_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Show Typer the shared flags in place of the command's `**flags`, which it hands to `make_config`."""
    shared = [
        Parameter(name, Parameter.KEYWORD_ONLY, default=None, annotation=kind)
        for name, kind in _SHARED_FLAGS.items()
    ]
    return cast(Callable[..., None], makefun.wraps(command, remove_args="flags", append_args=shared)(command))


def make_config(
    config: Path | None = None,
    *,
    date: str | None = None,
    position: list[str] | None = None,
    monitor: list[str] | None = None,
    orbits: list[Path] | None = None,
    prior: list[Path] | None = None,
    interval: float | None = None,
    mqtt: str | None = None,
    http: str | None = None,
    allow_origin: list[str] | None = None,
    urls: list[str] | None = None,
    **same_name: Any,
) -> "Config":
    from streamion.config.load import load_config

    http_keys = {"listen": http, "allow_origins": allow_origin or None}
    return load_config(
        config,
        date=date and _date(date),
        positions=dict(map(_position, position)) if position else None,
        monitor=[name for names in monitor for name in names.split(",") if name.strip()] if monitor else None,
        orbits=orbits or None,
        priors=prior or None,
        interval_s=interval,
        mqtt=None if mqtt is None else {"url": mqtt},
        http={key: value for key, value in http_keys.items() if value is not None} or None,
        streams=[{"url": url} for url in urls] if urls else None,
        **same_name,
    )


def station_choice(
    name: list[str] | None, near: str, within: float | None, best: int | None
) -> "StreamFilter":
    """The archives' stations that `fetch` or `run --hourly` is to take."""
    from streamion.streams.selection import StreamFilter

    try:
        choice = StreamFilter(split_list(",".join(name or [])), (), (), place_deg(near), within, best)
    except InputError as error:
        raise UsageError(str(error)) from None
    if name and not choice.names:
        raise typer.BadParameter("it names no station", param_hint="--name")
    return choice


def split_list(text: str) -> tuple[str, ...]:
    return tuple(text.replace(",", " ").split())


def place_deg(text: str) -> tuple[float, float] | None:
    if not text:
        return None
    try:
        lat_deg, lon_deg = map(float, split_list(text))
    except ValueError:
        raise InputError("--near takes a latitude and a longitude in degrees, such as 50.1,8.7") from None
    return lat_deg, lon_deg


def _date(text: str) -> date:
    try:
        return date.fromisoformat(text)
    except ValueError:
        raise typer.BadParameter(f"{text!r} is not a day like 2020-01-31", param_hint="--date") from None


def _position(text: str) -> tuple[str, list[float]]:
    name, _, numbers = text.partition("=")
    try:
        first, second, third = map(float, numbers.split(","))
    except ValueError:
        raise typer.BadParameter(
            f"{text!r} is not like BRUX=50.798,4.359,158 or BRUX=4027881,306999,4919499",
            param_hint="--position",
        ) from None
    return name, [first, second, third]
