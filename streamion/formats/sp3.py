"""Precise orbits in SP3, versions a to d."""

import math
import re
from datetime import datetime, timedelta

import numpy as np

from streamion.base.errors import InputError
from streamion.formats.text import text_lines
from streamion.gnss.ephemeris import PreciseOrbits
from streamion.gnss.signals import SYSTEMS, satellite_id
from streamion.gnss.time import BEIDOU_OFFSET_MS, HOUR_MS, SECOND_MS, from_utc, gps_ms

_FIRST_LINE = re.compile(r"#[A-D ][PV ] *\d{4} ")
_GPS_MINUS_SCALE_MS = {
    **dict.fromkeys(["GPS", "GAL", "QZS", "IRN", "CCC", ""], 0),  # versions a and b leave the field unfilled
    **dict.fromkeys(["BDT", "BDS"], BEIDOU_OFFSET_MS),
    "TAI": -19 * SECOND_MS,
}
_UTC_MINUS_SCALE_MS = {"UTC": 0, "GLO": -3 * HOUR_MS}
_HEADER_LINES = 300  # up to the time system, with 999 satellites and double spacing
_POSITION_END = 46
_CLOCK = slice(46, 60)
_NO_CLOCK_US = 99_999
_MANOEUVRE = slice(78, 79)


def read_sp3(data: bytes) -> PreciseOrbits:
    """Positions and clocks of our systems. A missing position, or one in a manoeuvre, has no row."""
    lines = text_lines(data.upper())
    while lines and not lines[-1].strip():
        lines.pop()
    if not _FIRST_LINE.match(next(filter(None, map(str.lstrip, lines)), "")):
        raise InputError("not an SP3 file: its first line should start like '#cP2020'")
    rows, time_ms, scale = [], None, _time_scale(lines)
    for number, line in enumerate(lines, 1):
        if line.startswith("##"):  # each of several joined files has its own time system
            scale = _time_scale(lines[number : number + _HEADER_LINES])
        try:
            if line.startswith("*"):
                time_ms = _time_ms(line, scale)
            elif line.startswith("P") and time_ms is not None and (position := _position(line)):
                rows.append((time_ms, *position))
        except (ValueError, OverflowError):
            if number < len(lines):  # a cut download loses only its last line
                raise InputError(
                    f"line {number} is not an SP3 epoch or position: {line[:60]!r}. Get the file again"
                ) from None
    if not rows:
        raise InputError("the SP3 file has no position of a GPS, GLONASS, Galileo, BeiDou or QZSS satellite")
    return PreciseOrbits.from_records(np.array(rows, PreciseOrbits.record_dtype()))


def _time_scale(lines: list[str]) -> str:
    scale = next((line[9:12].strip() for line in lines if line.startswith("%C")), "")
    if scale not in _GPS_MINUS_SCALE_MS | _UTC_MINUS_SCALE_MS:
        raise InputError(f"the SP3 file is in the unknown time system {scale!r}: use one in GPS time")
    return scale


def _time_ms(line: str, scale: str) -> int:
    year, month, day, hour, minute, second = line[1:].split()
    moment = datetime(int(year), int(month), int(day))
    moment += timedelta(hours=int(hour), minutes=int(minute), seconds=float(second))
    if moment.year < 1980:
        raise ValueError(moment)
    if scale in _UTC_MINUS_SCALE_MS:
        return from_utc(moment + timedelta(milliseconds=_UTC_MINUS_SCALE_MS[scale]))
    return gps_ms(moment) + _GPS_MINUS_SCALE_MS[scale]


def _position(line: str) -> tuple[int, float, float, float, float] | None:
    if len(line) < _POSITION_END:
        raise ValueError(line)
    system = line[1].strip() or "G"
    if system not in SYSTEMS or line[_MANOEUVRE] == "M":
        return None
    x_m, y_m, z_m = (1000 * float(line[start : start + 14]) for start in (4, 18, 32))
    if not 1e7 < math.hypot(x_m, y_m, z_m) < 6e7:  # zeros, or nines, stand for a missing position
        return None
    return satellite_id(system + line[2:4]), x_m, y_m, z_m, _clock_s(line[_CLOCK])


def _clock_s(cell: str) -> float:
    """A satellite's clock offset. NaN for the nines, zeros or blanks that stand for a missing one."""
    try:
        clock_us = float(cell)
    except ValueError:
        return math.nan
    return clock_us * 1e-6 if 0 < abs(clock_us) < _NO_CLOCK_US else math.nan
