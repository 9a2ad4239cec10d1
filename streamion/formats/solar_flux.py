"""Daily F10.7 from a table of dates and values, or from the files of CelesTrak, GFZ and Penticton."""

import logging
import re
from collections.abc import Iterator
from dataclasses import replace
from datetime import date, datetime, timedelta

from dateutil.parser import parse

from streamion.base.errors import InputError
from streamion.formats.tables import Row, check_width, numbers, read_rows

_log = logging.getLogger(__name__)

MIN_SFU = 40.0  # the quiet Sun gives about 65
MAX_SFU = 400.0  # the highest daily values are about 380, but for those measured during a radio burst
_NOON_HHMMSS = 200_000  # local noon at Penticton, which is the day's value by convention
_SPREADSHEET_DAY_0 = date(1899, 12, 30)
_DEFAULTS = datetime(2000, 1, 1), datetime(2004, 3, 3)
_HEADINGS = {
    "date": r"(flux|utc)?(date|datum)(time)?(utc)?|timetag|timestamp",
    "year": r"y{3,4}|year",
    "month": r"mm|month",
    "day": r"dd|day",
    "time": r"fluxtime",
    "observed": r"(f107|f10|flux|sfu)*(obs|observed)(f107|f10|flux|sfu)*",
    "flux": r"(f107|f10|(solar|radio)*flux|value|sfu|sfi)(cm|index|flux|sfu)*",
    "kind": r"f107datatype",
}
_DATE = re.compile(
    r"(\d{8}|\d{1,4}[-./ ]+(\d\d?|[A-Za-z]{3,9})[-./ ]+\d{1,4}|[A-Za-z]{3,9}\.? \d\d?,? \d{4})"
    r"([T ]+\d\d?:.*)?"
)
_NOT_DAILY_OBSERVED = re.compile(
    r"adj|\bau\b|1au|ursi|mean|av(era)?g|smooth|cent(er|re)|pred|forec|81|27.?d|monthly"
)
_OF_FLUX = re.compile(
    r"s\.?f\.?u|solar|radio|flux|units?|obs(erved)?|daily|noon|penticton|drao|f?10[.,]?7 ?(cm)?|2800 ?mhz|"
    r"2\.8 ?ghz|10\W*e?\W*22|w\W*m\W*2\W*hz\W*1?|[\W_]"
)
_MOST_BARE_CELLS = 6  # year, month, day, time, AM or PM, flux
_FORM = "write a date and a value on each line, like 2024-01-10,186.0"


def read_solar_flux(data: bytes) -> dict[date, float]:
    """The observed flux in sfu by UTC day. Days without a value, and monthly forecasts, are left out."""
    records = list(_records(read_rows(data)))
    day_first = _day_comes_first([cells["date"] for _, cells in records])
    best: dict[date, tuple[float, float]] = {}
    for row, cells in records:
        try:
            flux_sfu = _flux_sfu(cells["flux"])
            if flux_sfu is None or cells.get("kind", "").upper() == "PRM":
                continue
            day = _date(cells["date"], day_first)
            from_noon = abs(numbers([cells["time"]])[0] - _NOON_HHMMSS) if "time" in cells else 0.0
        except (ValueError, OverflowError) as error:
            raise row.error(f"{error}: {_FORM}") from None
        if day in best and "time" not in cells and best[day][1] != flux_sfu:
            raise row.error(f"{day} is listed before with another value: keep one for each day")
        best[day] = min((from_noon, flux_sfu), best.get(day, (from_noon, flux_sfu)))
    daily = {day: flux_sfu for day, (_, flux_sfu) in sorted(best.items()) if flux_sfu <= MAX_SFU}
    if not daily:
        raise InputError(f"it holds no daily F10.7 between {MIN_SFU:g} and {MAX_SFU:g} sfu: {_FORM}")
    if bursts := len(best) - len(daily):
        _log.warning("F10.7 is over %g sfu on %d days, which are left out as radio bursts", MAX_SFU, bursts)
    return daily


def _records(rows: list[Row]) -> Iterator[tuple[Row, dict[str, str]]]:
    """Each row of data, with its cells by heading."""
    start = next((at for at, row in enumerate(rows) if _is_data(row)), len(rows))
    data = [row for row in rows[start:] if _is_data(row) or (not row.commented and row.cell(0)[:1].isdigit())]
    header = next((row for row in reversed(rows[:start]) if _columns(row)), None)
    columns = _columns(header) if header else None
    bare = data and not header and len(data[0].cells) <= _MOST_BARE_CELLS
    if bare and (unknown := [row for row in rows[:start][-2:] if _names_columns(row, data[0])]):
        raise unknown[0].error(
            f"the headings {', '.join(unknown[0].cells)} do not name a date and the observed daily F10.7: "
            "write date,f107 over those, and do not give the flux adjusted to 1 AU"
        )
    for row in data:
        if header and columns:
            check_width(row, header)
            cells = {name: row.cell(index) for name, index in columns.items()}
            yield row, {"date": "-".join(cells.get(name, "") for name in ("year", "month", "day"))} | cells
        else:
            filled = [cell for cell in row.cells if cell]
            if len(filled) > _MOST_BARE_CELLS:
                raise row.error(
                    f"{len(filled)} columns, and no headings that name the date and F10.7: {_FORM}, "
                    "or of CelesTrak's files take the CSV one"
                )
            *day, flux = filled if len(filled) > 1 else [*filled, ""]
            yield row, {"date": " ".join(day), "flux": flux}


def _is_data(row: Row) -> bool:
    """Whether a row is data: a cell is a date, or the row is of numbers and starts with a year."""
    if row.commented or len(row.cells) < 2:
        return False
    if re.fullmatch(r"\d{4,8}", row.cell(0)) and re.match(r"[-\d]", row.cell(1)):
        return True
    return any(map(_DATE.fullmatch, [*_leading(row), " ".join(row.cells[:3])]))


def _names_columns(row: Row, first: Row) -> bool:
    """Whether a row holds the headings of the `first` row of data.

    A date in several cells may have one heading, and a date in one cell may have none.
    """
    dated = (first.cell(0) and not row.cell(0)) or row.columns(_HEADINGS).keys() & {"date", "year"}
    return row.is_heading_of(first) or bool(dated and row.cells[1:])


def _leading(row: Row) -> list[str]:
    """The cells that may hold the date: a title such as `Updated 2024-01-10` has it after a word."""
    return [] if row.cell(0)[:1].isalpha() and not _DATE.fullmatch(row.cell(0)) else row.cells


def _columns(header: Row) -> dict[str, int] | None:
    cells = [cell if _may_be_used(cell.lower()) else "" for cell in header.cells]
    columns = replace(header, cells=cells).columns(_HEADINGS)
    if "observed" in columns:
        columns["flux"] = columns["observed"]
    if "day" in columns and "month" not in columns:
        columns.setdefault("date", columns["day"])
    dated = "date" in columns or columns.keys() >= {"year", "month", "day"}
    return columns if dated and "flux" in columns else None


def _may_be_used(heading: str) -> bool:
    """Whether a heading may be of a date or the daily flux. Brackets can make a flux another quantity."""
    bracketed = " ".join(re.findall(r"[(\[](.*?)[)\]]", heading))
    other = not re.search("dat|time|day|year|month", heading.partition("(")[0]) and _OF_FLUX.sub(
        "", bracketed
    )
    return not (other or _NOT_DAILY_OBSERVED.search(heading))


def _flux_sfu(text: str) -> float | None:
    flux_sfu = numbers([text.removesuffix("sfu").strip() or "0"])[0]
    if flux_sfu <= 0 or flux_sfu == 999.9:  # the usual marks for a missing value
        return None
    if flux_sfu < MIN_SFU:
        raise ValueError(f"{text} is not a flux in solar flux units")
    return flux_sfu


def _day_comes_first(dates: list[str]) -> bool | None:
    """Whether dates like 03/04/2024 start with the day, by any one that settles it, or by points."""
    for text in dates:
        if match := re.match(r"(\d\d?)([-./ ]) ?(\d\d?)\2", text, re.ASCII):
            if match[2] == "." or int(match[1]) > 12:
                return True
            if int(match[3]) > 12:
                return False
    return None


def _date(text: str, day_first: bool | None) -> date:
    """The day in a cell. Without `day_first`, one that reads both ways is an error."""
    if re.fullmatch(r"\d{5}", text):
        if not 29_000 < int(text) < 51_000:  # 1979 to 2039; Modified Julian Dates since 1998 lie above
            raise ValueError(f"{text!r} is not a date")
        return _SPREADSHEET_DAY_0 + timedelta(days=int(text))
    written = re.sub(r"[T ]+\d\d?:\d\d.*", "", text)
    if not re.search(r"\d{4}", written):
        raise ValueError(f"{text!r} has no year of four digits")
    orders = [False] if written[:4].isdigit() else [False, True] if day_first is None else [day_first]
    try:  # a part that is missing comes from the default, so two defaults show it
        days = {
            parse(written, default=default, dayfirst=order).date()
            for order in orders
            for default in _DEFAULTS
        }
    except ValueError:
        raise ValueError(f"{text!r} is not a date") from None
    if len(days) > 1:
        raise ValueError(f"{text!r} is not a whole date, or may have the day or the month first")
    if day_first is not None and _day_comes_first([written.replace(".", "/")]) == (not day_first):
        raise ValueError(f"{text!r} has its day and month in another order than the other dates")
    return days.pop()
