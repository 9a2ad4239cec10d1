"""The options that `run`, `replay` and `solve` share, and the config that they make."""

import inspect
from collections.abc import Callable
from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Option

if TYPE_CHECKING:
    from streamion.config.model import Config

Out = Annotated[
    Path | None, Option("--out", metavar="DIR", help="Where results and state go.", show_default="out")
]
ConfigFile = Annotated[
    Path | None, Option("--config", metavar="FILE", help="A TOML config. Flags override it.")
]
Date = Annotated[
    str | None,
    Option("--date", metavar="YYYY-MM-DD", help="The streams are a recording that starts on this day."),
]
Positions = Annotated[
    list[str] | None,
    Option("--position", metavar="NAME=X,Y,Z", help="A station's position in metres. Repeatable."),
]
Monitor = Annotated[
    list[str] | None,
    Option("--monitor", metavar="NAME,...", help="Stations that score the map and never enter it."),
]
OrbitPaths = Annotated[
    list[Path] | None,
    Option("--orbits", metavar="PATH", help="Navigation or SP3 files, or a folder. Repeatable."),
]
Priors = Annotated[
    list[Path] | None,
    Option("--prior", metavar="FILE", help="An earlier IONEX, Bias-SINEX or DCB file. Repeatable."),
]
Systems = Annotated[
    str | None, Option("--systems", metavar="GECRJ", help="The systems to use.", show_default="all")
]
Interval = Annotated[
    float | None,
    Option("--interval", metavar="SECONDS", help="Time between epochs, 1 to 300.", show_default="30"),
]
Background = Annotated[
    str | None, Option("--background", metavar="NAME", help="pyiri, iri2016 or none.", show_default="pyiri")
]
F107 = Annotated[
    str | None,
    Option(
        "--f107", metavar="N", help="Solar flux, or a file of daily values.", show_default="from the data"
    ),
]
Mqtt = Annotated[
    str | None,
    Option("--mqtt", metavar="URL", help="A broker, as mqtt://HOST:PORT.", show_default="an embedded one"),
]
Http = Annotated[
    str | None,
    Option(
        "--http",
        metavar="HOST:PORT",
        help="Where to serve the page and metrics.",
        show_default="127.0.0.1:8080",
    ),
]

_SHARED_FLAGS = {
    "out": Out, "config": ConfigFile, "date": Date, "position": Positions, "monitor": Monitor,
    "orbits": OrbitPaths, "prior": Priors, "systems": Systems, "interval": Interval,
    "background": Background, "f107": F107,
}  # fmt: skip


def with_shared_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Show Typer the shared flags in place of the command's `**flags`, which it hands to `make_config`."""
    signature = inspect.signature(command)
    *own, _ = signature.parameters.values()
    shared = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=kind)
        for name, kind in _SHARED_FLAGS.items()
    ]
    vars(command)["__signature__"] = signature.replace(parameters=[*own, *shared])
    command.__annotations__ |= _SHARED_FLAGS
    return command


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
    urls: list[str] | None = None,
    **same_name: Any,
) -> "Config":
    from streamion.config.load import load_config

    return load_config(
        config,
        date=date and _date(date),
        positions=dict(map(_position, position)) if position else None,
        monitor=[name for names in monitor for name in names.split(",") if name.strip()] if monitor else None,
        orbits=orbits or None,
        priors=prior or None,
        interval_s=interval,
        mqtt=None if mqtt is None else {"url": mqtt},
        http=None if http is None else {"listen": http},
        streams=[{"url": url} for url in urls] if urls else None,
        **same_name,
    )


def _date(text: str) -> date:
    try:
        return date.fromisoformat(text)
    except ValueError:
        raise typer.BadParameter(f"{text!r} is not a day like 2020-01-31", param_hint="--date") from None


def _position(text: str) -> tuple[str, list[float]]:
    name, _, numbers = text.partition("=")
    try:
        x_m, y_m, z_m = map(float, numbers.split(","))
    except ValueError:
        raise typer.BadParameter(
            f"{text!r} is not like BRUX=4027881,306999,4919499", param_hint="--position"
        ) from None
    return name, [x_m, y_m, z_m]
