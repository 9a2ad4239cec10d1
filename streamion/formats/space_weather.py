"""Kp, X-ray flux and F10.7: as SWPC, GFZ and CelesTrak serve them, and as our own table."""

import csv
import json
from collections.abc import Iterator
from typing import Any

from streamion.base.errors import InputError
from streamion.formats.solar_flux import MAX_SFU, MIN_SFU, read_solar_flux
from streamion.formats.tables import check_width, numbers, read_rows
from streamion.formats.text import decode_text
from streamion.gnss.space_weather import INDICES, SpaceWeather
from streamion.gnss.time import HOUR_MS, from_utc, iso_utc, parse_utc, to_utc

HEADINGS = ("timestamp", *INDICES)
_RANGES = {"kp": (0.0, 9.0), "xray_w_m2": (1e-10, 1e-2), "f107_sfu": (MIN_SFU, MAX_SFU)}
_VALUE_KEYS = {"kp": ("kp",), "xray_w_m2": ("flux",), "f107_sfu": ("flux", "fobs")}
_TIME_KEYS = ("time_tag", "timestamp", "datetime")
_WANTED_ROWS = {"energy": "0.1-0.8nm", "reporting_schedule": "Noon", "observed": "observed"}


def read_index(data: bytes, index: str) -> SpaceWeather:
    """One of `INDICES` from an archive's reply. Forecasts and fill values are left out."""
    text = decode_text(data).strip()
    try:
        if text.startswith(("[", "{")):
            rows = _json_values(json.loads(text), index)
        elif index == "f107_sfu":
            rows = ((from_utc(day), flux_sfu) for day, flux_sfu in read_solar_flux(data).items())
        else:
            rows = _celestrak_kp(text) if index == "kp" else iter(())
        values = {time_ms: value for time_ms, value in rows if _is_credible(index, value)}
    except (ValueError, TypeError, LookupError, AttributeError, RecursionError, csv.Error):
        raise InputError("the reply is cut short, or has a form that is not known") from None
    if index == "f107_sfu":
        values = {from_utc(to_utc(time_ms).date()): value for time_ms, value in values.items()}
    return SpaceWeather(**{index: values})


def _is_credible(index: str, value: float) -> bool:
    low, high = _RANGES[index]
    return low <= value <= high


def _json_values(reply: Any, index: str) -> Iterator[tuple[int, float]]:
    for record in _records(reply):
        row = {key.lower(): value for key, value in record.items()}
        [time], [value] = (
            [row[key] for key in keys if key in row] for keys in (_TIME_KEYS, _VALUE_KEYS[index])
        )
        if value is not None and all(row.get(key, wanted) == wanted for key, wanted in _WANTED_ROWS.items()):
            yield parse_utc(time), float(value)


def _records(reply: Any) -> list[dict[str, Any]]:
    """The records of a JSON reply.

    From SWPC's objects, its older rows under a header or single object, or GFZ's parallel arrays.
    """
    if isinstance(reply, list):
        if reply and isinstance(reply[0], list):
            return [dict(zip(reply[0], row, strict=True)) for row in reply[1:]]
        return reply
    if "datetime" not in reply:
        return [reply]
    columns = {key: column for key, column in reply.items() if isinstance(column, list) and key != "status"}
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def _celestrak_kp(text: str) -> Iterator[tuple[int, float]]:
    """Kp from CelesTrak's table, whose eight values of a day are in tenths."""
    for row in csv.DictReader(text.splitlines()):
        day_ms = parse_utc(row["DATE"])
        if row["F10.7_DATA_TYPE"] in ("OBS", "INT"):
            for place in range(8):
                if tenths := row[f"KP{place + 1}"]:
                    yield day_ms + place * 3 * HOUR_MS, float(tenths) / 10


def write_index_table(weather: SpaceWeather) -> bytes:
    """The indices as CSV, with a row for each time at which one has a value."""
    columns = [weather.series(index) for index in INDICES]
    rows = (
        [iso_utc(time_ms), *(f"{column[time_ms]:.4g}" if time_ms in column else "" for column in columns)]
        for time_ms in sorted(set().union(*columns))
    )
    return "".join(",".join(row) + "\n" for row in (HEADINGS, *rows)).encode()


def read_index_table(data: bytes) -> SpaceWeather:
    rows, names = read_rows(data), {heading: heading.replace("_", "") for heading in HEADINGS}
    header = next((row for row in rows if len(row.columns(names)) == len(HEADINGS)), None)
    if header is None:
        raise InputError(f"it must have the headings {','.join(HEADINGS)}")
    places, series = header.columns(names), {index: dict[int, float]() for index in INDICES}
    for row in rows:
        if row.line_number <= header.line_number or row.commented:
            continue
        check_width(row, header)
        try:
            for index, values in series.items():
                if cell := row.cell(places[index]):
                    values[parse_utc(row.cell(places["timestamp"]))] = _table_value(index, cell)
        except ValueError as error:
            raise row.error(str(error)) from None
    return SpaceWeather(**series)


def _table_value(index: str, cell: str) -> float:
    [value] = numbers([cell.replace(",", ".")])
    if not _is_credible(index, value):
        raise ValueError("{} must be from {:g} to {:g}".format(index, *_RANGES[index]))
    return value
