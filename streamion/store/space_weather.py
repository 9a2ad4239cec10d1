"""Kp, X-ray flux and F10.7 under `--out`, a file for each UTC day."""

import threading
from contextlib import suppress
from pathlib import Path

from streamion.base.errors import InputError
from streamion.formats.space_weather import read_index_table, write_index_table
from streamion.gnss.space_weather import INDICES, SpaceWeather
from streamion.gnss.time import DAY_MS, HOUR_MS, MINUTE_MS, from_utc, to_utc
from streamion.store.disk import replace_file
from streamion.store.names import SPACE_WEATHER

_INTERVALS_MS = {"kp": 3 * HOUR_MS, "xray_w_m2": MINUTE_MS, "f107_sfu": DAY_MS}
_WRITING = threading.Lock()


def write_space_weather(out: Path, weather: SpaceWeather) -> None:
    """Add the indices to those that the folder has. Any thread may call it."""
    for day in {to_utc(time_ms).date() for index in INDICES for time_ms in weather.series(index)}:
        path, day_ms = SPACE_WEATHER.path(out, day), from_utc(day)
        with _WRITING:
            replace_file(path, write_index_table(_read(path) | weather.between(day_ms, day_ms + DAY_MS)))


def read_space_weather(out: Path, from_ms: int, before_ms: int) -> SpaceWeather:
    """The values whose intervals reach into that span."""
    weather = SpaceWeather()
    for file in SPACE_WEATHER.find(out):
        if from_ms - DAY_MS < from_utc(file.time) < before_ms:
            weather |= _read(file.path)
    spans = {index: weather.between(from_ms - _INTERVALS_MS[index] + 1, before_ms) for index in INDICES}
    return SpaceWeather(**{index: span.series(index) for index, span in spans.items()})


def _read(path: Path) -> SpaceWeather:
    """A file's indices. Nothing depends on them, so a damaged file counts as empty."""
    with suppress(OSError, InputError):
        return read_index_table(path.read_bytes())
    return SpaceWeather()
