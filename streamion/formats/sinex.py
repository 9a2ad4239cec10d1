"""Station coordinates from SINEX solutions."""

import re
from collections import defaultdict
from collections.abc import Iterator
from datetime import datetime, timedelta
from itertools import pairwise

from streamion.base.errors import InputError
from streamion.formats.names import station_name
from streamion.formats.text import column_bytes, text_lines
from streamion.gnss.geodesy import Position, antenna_position, is_on_earth

_YEAR = timedelta(days=365.25)
_EPOCH = re.compile(r"(\d{2,4}):(\d{3}):(\d{5})", re.ASCII)
_ECCENTRICITY = re.compile(r" *(\w+) +(\S+) +\S+ +\S+ +(\S+) +\S+ +(UNE|XYZ)(.*)")
_PARAMETER = re.compile(r" *\d+ +(STA|VEL)([XYZ]) ")


def read_positions(data: bytes) -> dict[str, Position]:
    """Each site's antenna, by its last solution and eccentricity, at the end of the file's data."""
    text = column_bytes(data)
    starts = [header.start() for header in re.finditer(rb"%=(?i:SNX)", text)]
    if not starts:
        raise InputError("it is not SINEX: no line starts with %=SNX")
    positions: dict[str, Position] = {}
    for start, stop in pairwise([*starts, len(text)]):
        positions |= _positions(text, start, stop)
    return positions


def _positions(text: bytes, first_byte: int, stop_byte: int) -> dict[str, Position]:
    """The positions in one file among those that were joined."""
    spans = _EPOCH.findall(text[first_byte : first_byte + 80].decode("latin-1"))
    end = sinex_time(":".join(spans[2])) if len(spans) == 3 else None
    solutions: dict[tuple[int, str, str], dict[str, float]] = defaultdict(dict)
    years: dict[tuple[int, str, str], float] = {}
    for number, line in _block(text, first_byte, stop_byte, "SOLUTION/ESTIMATE", "SOLUTION/APRIORI"):
        if match := _PARAMETER.match(line):
            try:
                site, point, solution, epoch, _, _, value = line.split()[2:9]
                key = int(solution) if solution.isdecimal() else 0, point, station_name(site)
                solutions[key][match[1] + match[2]] = float(value.replace("D", "E"))
            except ValueError:
                raise InputError(f"line {number}: cannot read {line[:80].strip()!r}") from None
            if match[1] == "STA":
                years[key] = (end - start) / _YEAR if end and (start := sinex_time(epoch)) else 0.0
    markers = ((key[1:], _position_m(solutions[key], years[key])) for key in sorted(years))
    eccentricities = _eccentricities(_block(text, first_byte, stop_byte, "SITE/ECCENTRICITY"))
    positions = {
        site: _antenna_m(marker_m, *eccentricities.get((point, site), ("XYZ", [0, 0, 0])))
        for (point, site), marker_m in markers
        if is_on_earth(marker_m)
    }
    if not positions:
        raise InputError("it holds no station coordinates (STAX, STAY and STAZ, in metres)")
    return positions


def sinex_time(text: str) -> datetime | None:
    """The time in `YY:DDD:SSSSS` or `YYYY:DDD:SSSSS`. None for zeros ("not said") and anything else."""
    match = _EPOCH.fullmatch(text)
    if match is None:
        return None
    year, day, second = map(int, match.groups())
    if year < 100:
        year += 1900 if year > 50 else 2000
    if not (1950 < year < 2200 and 1 <= day <= 366):
        return None
    return datetime(year, 1, 1) + timedelta(days=day - 1, seconds=second)


def _block(text: bytes, first_byte: int, stop_byte: int, *names: str) -> Iterator[tuple[int, str]]:
    """The numbered lines of the first of those blocks. The rest may be hundreds of megabytes long."""
    for name in names:
        if start := re.compile(rb"\n\+" + name.encode(), re.IGNORECASE).search(text, first_byte, stop_byte):
            stop = re.compile(b"\n-" + name.encode(), re.IGNORECASE).search(text, start.end(), stop_byte)
            if stop is None:
                raise InputError(f"it is cut short within {name}: fetch it again")
            lines = text_lines(text[start.end() : stop.start()].upper())
            return enumerate(lines, start=text.count(b"\n", 0, start.end()) + 1)
    return iter(())


def _eccentricities(lines: Iterator[tuple[int, str]]) -> dict[tuple[str, str], tuple[str, list[float]]]:
    """By point and site, the frame (`UNE` or `XYZ`) and the three offsets of the newest antenna."""
    dated = []
    for number, line in lines:
        if match := _ECCENTRICITY.match(line):
            site, point, start, frame, offsets = match.groups()
            offsets_m = [float(each) for each in re.findall(r"-?\d*\.\d+", offsets)]
            if len(offsets_m) != 3:
                raise InputError(f"line {number}: cannot read {line[:80].strip()!r}")
            dated.append((sinex_time(start) or datetime.min, (point, station_name(site)), (frame, offsets_m)))
    return {key: eccentricity for _, key, eccentricity in sorted(dated)}


def _antenna_m(marker_m: Position, frame: str, offsets_m: list[float]) -> Position:
    if frame == "UNE":
        return antenna_position(marker_m, *offsets_m)
    x, y, z = map(sum, zip(marker_m, offsets_m, strict=True))
    return x, y, z


def _position_m(values: dict[str, float], years: float) -> Position:
    x, y, z = (
        values.get("STA" + axis, float("nan")) + values.get("VEL" + axis, 0.0) * years for axis in "XYZ"
    )
    return x, y, z
