"""CODE's DCB files: P1-P2, P1-C1 and P2-C2 biases of satellites and stations."""

import re
from collections import Counter
from contextlib import suppress
from datetime import datetime, timedelta

from streamion.base.errors import InputError
from streamion.formats.bias_tables import EVER_MS, BiasRow, DatedBias, nanoseconds, skip_rows
from streamion.formats.names import long_name, station_name
from streamion.formats.text import text_lines
from streamion.gnss.signals import SYSTEMS, pair_id, satellite_id, satellite_name
from streamion.gnss.time import DAY_MS, gps_ms

# The same signals as the RINEX 2 reader takes these codes for.
_CODES = {
    "G": {"P1": "C1W", "C1": "C1C", "P2": "C2W", "C2": "C2X"},
    "R": {"P1": "C1P", "C1": "C1C", "P2": "C2P", "C2": "C2C"},
}
_TITLE = re.compile(r" *DIFFERENTIAL \(([PC][12])-([PC][12])\) CODE BIASES")
_MONTH = re.compile(r"YEAR(?: (\d{4}), MONTH |-MONTH (\d\d)-)(\d\d)")
_LAST_DAY = re.compile(r"\bD(?:AY )?(\d{3}), (\d{4})")
_DAYS = re.compile(r"(\d{1,3})-DAY")


def read_dcb(data: bytes, notes: Counter[str] | None = None) -> list[DatedBias]:
    """The pairs as published, for the month or the days that the title names."""
    codes, span_ms, rows, unreadable = None, EVER_MS, [], []
    for number, line in enumerate(text_lines(data), start=1):
        line = line[:100].upper()
        if title := _TITLE.match(line):
            codes = title.groups()
        elif named_ms := _span_ms(line):
            span_ms = named_ms
        elif codes and re.match(r"[GR][ \d]", line):
            try:
                if row := _row(line, *codes):
                    rows.append(DatedBias(row, *span_ms, long_name(line[6:15])))
            except ValueError:
                unreadable.append((number, line))
    skip_rows(unreadable, len(rows), notes)
    if codes is None:
        raise InputError("it is not a CODE DCB file of P1-P2, P1-C1 or P2-C2 biases")
    if not rows:
        raise InputError("it holds no GPS or GLONASS bias")
    return rows


def _span_ms(title: str) -> tuple[int, int] | None:
    with suppress(ValueError):
        if month := _MONTH.search(title):
            first = datetime.strptime(f"{month[1] or month[2]} {month[3]}", "%Y %m" if month[1] else "%y %m")
            return gps_ms(first), gps_ms((first + timedelta(31)).replace(day=1))
        if day := _LAST_DAY.search(title):
            end_ms = gps_ms(datetime.strptime(f"{day[2]} {day[1]}", "%Y %j")) + DAY_MS
            days = _DAYS.search(title)
            return end_ms - DAY_MS * (int(days[1]) if days else 1), end_ms
    return None


def _row(line: str, first: str, second: str) -> BiasRow | None:
    """The bias in a line. None for a bias of one link, and for a value that overflowed its columns."""
    letter, prn, station = line[0], line[1:3].strip(), line[3:22].split()
    value, sigma = line[22:].split()[:2]
    if (prn and station) or "*" in value + sigma:
        return None
    owner = station_name(station[0]) if station else satellite_name(satellite_id(letter + prn))
    pair = pair_id(f"{_CODES[letter][first]}-{_CODES[letter][second]}")
    return BiasRow(owner, bool(station), SYSTEMS.index(letter), pair, nanoseconds(value), nanoseconds(sigma))
