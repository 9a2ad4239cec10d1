"""A request's parameters, and the errors that the API answers with."""

import math
import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from typing import NamedTuple, Self

from streamion.base.errors import InputError
from streamion.gnss.time import HOUR_MS, parse_utc, to_utc

_MAX_QUOTED = 60


class Parameter(NamedTuple):
    """A parameter of the routes. One with `limits` is a number."""

    description: str
    limits: tuple[float, float] | None = None
    required: bool = False


PARAMETERS = {
    "time": Parameter(
        "ISO 8601, like `2020-01-01T06:00:00Z`; UTC if it has no offset. By default the newest epoch. "
        "For a span, its end"
    ),
    "hours": Parameter("The span's length; by default 24", (0.01, 72)),
    "lat": Parameter("WGS 84 degrees north", (-90, 90), required=True),
    "lon": Parameter("Degrees east", (-180, 360), required=True),
    "region": Parameter("One of the status's `regions`, for its finer map in place of the global one"),
    "elevation": Parameter("Degrees. It needs `azimuth`", (0, 90)),
    "azimuth": Parameter("Degrees from north through east. It needs `elevation`", (-360, 360)),
    "station": Parameter("A name from `stations`", required=True),
    "name": Parameter("A name from `files`", required=True),
}


class ApiError(Exception):
    """An HTTP status and its cause. `parameter` names the one at fault."""

    def __init__(self, status: int, message: str, parameter: str | None = None) -> None:
        super().__init__(message)
        self.status, self.parameter = status, parameter


@dataclass(frozen=True, slots=True)
class Query:
    """A request's parameters. `station` comes from the path. No `time_ms` means the newest epoch."""

    time_ms: int | None = None
    span_ms: int = 24 * HOUR_MS
    lat_deg: float = 0.0
    lon_deg: float = 0.0
    region: str | None = None
    station: str = ""
    direction_deg: tuple[float, float] | None = None
    """Elevation and azimuth."""

    @classmethod
    def parse(cls, pairs: Iterable[tuple[str, str]], allowed: Collection[str], station: str = "") -> Self:
        given = _by_name(pairs, allowed)
        for name in allowed:
            if PARAMETERS[name].required and name not in given:
                raise ApiError(400, f"{name} is missing: give it in degrees", name)
        return cls(
            _time_ms(given["time"]) if "time" in given else None,
            round(_number("hours", given.get("hours", "24")) * HOUR_MS),
            _number("lat", given.get("lat", "0")),
            _number("lon", given.get("lon", "0")),
            given.get("region"),
            station,
            _direction_deg(given),
        )


def _by_name(pairs: Iterable[tuple[str, str]], allowed: Collection[str]) -> dict[str, str]:
    given: dict[str, str] = {}
    for name, text in pairs:
        if name not in allowed:
            takes = ", ".join(allowed) or "none"
            raise ApiError(400, f"{quoted(name)} is not a parameter here: this route takes {takes}", name)
        if name in given:
            raise ApiError(400, f"{name} is given twice", name)
        given[name] = text
    return given


def quoted(text: str) -> str:
    return repr(text[:_MAX_QUOTED])


def _number(name: str, text: str) -> float:
    low, high = PARAMETERS[name].limits or (-math.inf, math.inf)
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not low <= value <= high:
        raise ApiError(400, f"{name} is {quoted(text)}: give a number from {low} to {high}", name)
    return value


def _direction_deg(given: dict[str, str]) -> tuple[float, float] | None:
    missing = [name for name in ("elevation", "azimuth") if name not in given]
    if len(missing) == 1:
        raise ApiError(400, f"{missing[0]} is missing: a direction needs elevation and azimuth", missing[0])
    if missing:
        return None
    return _number("elevation", given["elevation"]), _number("azimuth", given["azimuth"])


def _time_ms(text: str) -> int:
    try:
        time_ms = parse_utc(
            re.sub(r"(:\d\d(?:\.\d+)?) (?=\d)", r"\1+", text)
        )  # a + in a URL reads as a blank
        if 1980 < to_utc(time_ms).year < 2200:
            return time_ms
    except (InputError, OverflowError):
        pass
    raise ApiError(400, f"time is {quoted(text)}: give one like 2020-01-01T06:00:00Z, after 1980", "time")
