"""Station positions from the IGS network's CSV file, or from a table of one's own."""

import logging
import math
import re

import numpy as np

from streamion.base.errors import InputError
from streamion.formats.names import long_name, station_name
from streamion.formats.station_headings import ANTENNA_OFFSETS, Column, station_columns
from streamion.formats.tables import Row, check_width, numbers, read_rows
from streamion.formats.text import head_of
from streamion.gnss.geodesy import Position, antenna_position, from_geodetic, is_on_earth

_log = logging.getLogger(__name__)

_NO_HEIGHT = re.compile(
    r"\b(id|no|nr|number|index|year|epoch|date|code|port|interval|rate|ant|antenna|sigma)\b"
)
_PART_OF_DEGREE = re.compile(
    r"(?i)((lat|lon)[a-z]*[\W_]*(m|s)|((lat|lon)[a-z]*)?[\W_]*(min|sec)(ute|ond)?s?)\W*"
)
_USUAL_MARKS = {"N", "E", "NORTH", "EAST", "M"}
_OTHER_MARKS = {"S", "W", "SOUTH", "WEST", "FT", "FEET", "KM", "RAD"}
_FORMS = "name,x,y,z in metres, or name,lat,lon,height in degrees and metres"
_SAME_PLACE_M = 1.0


def read_station_list(data: bytes) -> dict[str, Position]:
    """Each station's position, by its name or IGS long name.

    Earth-centred coordinates are used where both kinds are given. Latitude and height are WGS 84.
    """
    positions: dict[str, Position] = {}
    rows = read_rows(data)
    records, header = _records(rows), _header(rows)
    _check_headings(rows, header, [row for row, _ in records])
    factors = {name: column.factor for name, column in header[1].items()} if header else {}
    for row, cells in records:
        try:
            position_m = _position_m(cells, factors)
        except ValueError as error:
            raise row.error(f"{error}: write {_FORMS}") from None
        if position_m is None:
            _log.warning("line %d of the station list has no position and is left out", row.line_number)
            continue
        if not cells["name"]:
            raise row.error("the station has no name")
        name = long_name(cells["name"]) or station_name(cells["name"])
        if math.dist(positions.setdefault(name, position_m), position_m) > _SAME_PLACE_M:
            raise row.error(f"{name} is listed before at another position: give each station its own name")
    if not positions:
        raise InputError(f"it lists no station: write {_FORMS}")
    return positions


def looks_like_station_list(data: bytes) -> bool:
    """Whether it has a station list's headings, or else most of its first rows are names and positions."""
    head = head_of(data)
    try:
        rows = read_rows(head)
        if _header(rows):
            return True
        records = [cells for _, cells in _records(rows if len(head) == len(data) else rows[:-1])]
    except ValueError:
        return False
    return 2 * sum(map(_is_station, records)) > len(records)


def _is_station(cells: dict[str, str]) -> bool:
    try:
        return any(map(str.isalpha, cells["name"])) and _position_m(cells, {}) is not None
    except ValueError:
        return False


def _header(rows: list[Row]) -> tuple[Row, dict[str, Column]] | None:
    for row in rows[:100]:
        if not any(map(_is_number, row.cells[1:])):
            columns = station_columns(row)
            if columns.keys() >= {"x", "y", "z"} or columns.keys() >= {"lat", "lon"}:
                first_other = min(set(range(len(row.cells) + 1)) - {each.index for each in columns.values()})
                return row, {"name": columns.get("id", Column(first_other))} | columns
    return None


def _check_headings(rows: list[Row], found: tuple[Row, dict[str, Column]] | None, data: list[Row]) -> None:
    """Refuse headings that are not understood, as they may give the values another meaning."""
    if not data:
        return
    if found is None:
        for row in rows[: rows.index(data[0])][-2:]:
            if row.is_heading_of(data[0]):
                raise row.error(f"the headings {', '.join(row.cells)} are not understood: write {_FORMS}")
        return
    if "x" not in found[1]:
        _check_qualifiers(rows, *found, data)
    if not found[1].keys() & {"height", "x"}:
        header, known = found[0], {column.index for column in found[1].values()}
        for index, heading in enumerate(header.cells):
            harmless = not heading or _NO_HEIGHT.search(heading.lower().replace("_", " "))
            if index not in known and not harmless and _is_number(data[0].cell(index)):
                raise header.error(
                    f"the heading {heading!r} is not understood: call it height if it is that in metres, "
                    "or else add a height column"
                )


def _check_qualifiers(rows: list[Row], header: Row, columns: dict[str, Column], data: list[Row]) -> None:
    """Refuse minutes, hemispheres and units that stand apart from their coordinate, and would be lost."""
    known = {column.index for column in columns.values()}
    for index, heading in enumerate(header.cells):
        cells = {row.cell(index).upper() for row in data} - {""}
        qualifies = cells - _USUAL_MARKS and cells <= _USUAL_MARKS | _OTHER_MARKS
        if index not in known and (qualifies or _PART_OF_DEGREE.fullmatch(heading)):
            raise header.error(f"the column {heading!r} seems to be part of a coordinate: write {_FORMS}")
    for row in rows[rows.index(header) + 1 : rows.index(data[0])]:
        words = set(re.findall(r"[A-Z]+", " ".join(map(row.cell, known)).upper()))
        if words & _OTHER_MARKS and len(row.cells) > 2 and not any(map(_is_number, row.cells)):
            raise row.error("units are read only within their headings, like Height (ft): move them there")


def _records(rows: list[Row]) -> list[tuple[Row, dict[str, str]]]:
    """Each row of data, with its cells by heading."""
    found = _header(rows)
    rows = [row for row in rows if not row.commented]
    if found is None:
        start = next((at for at, row in enumerate(rows) if sum(map(_is_number, row.cells)) >= 2), len(rows))
        return [(row, _by_order(row)) for row in rows[start:] if len(row.cells) > 1]
    header, columns = found
    rows = [row for row in rows if row.line_number > header.line_number and row.cells != header.cells]
    for row in rows:
        check_width(row, header)
    return [(row, {name: row.cell(column.index) for name, column in columns.items()}) for row in rows]


def _is_number(cell: str) -> bool:
    return re.fullmatch(r"[-+]?[\d.,' ]+", cell) is not None


def _by_order(row: Row) -> dict[str, str]:
    cells = row.cells[next(index for index, cell in enumerate(row.cells) if cell) :]
    if len(cells) > 4:
        raise row.error(f"{len(cells)} columns and no headings: write {_FORMS}, under those headings")
    try:
        earth_centred = max(map(abs, numbers(cells[1:])), default=0) > 1e6
    except ValueError:
        earth_centred = False
    names = ("name", "x", "y", "z") if earth_centred else ("name", "lat", "lon", "height")
    return dict(zip(names, cells, strict=False))


def _position_m(cells: dict[str, str], factors: dict[str, float]) -> Position | None:
    xyz = [cells.get(axis, "") for axis in "xyz"]
    if any(cell.strip("0.,") for cell in xyz):
        x, y, z = (value * factors.get(axis, 1) for axis, value in zip("xyz", numbers(xyz), strict=True))
    elif cells.get("lat") or cells.get("lon"):
        x, y, z = _from_degrees(cells, factors)
    else:
        return None
    if not is_on_earth((x, y, z)):
        raise ValueError(f"{cells['name']!r} is not on the Earth's surface")
    return antenna_position((x, y, z), *numbers([cells.get(offset) or "0" for offset in ANTENNA_OFFSETS]))


def _from_degrees(cells: dict[str, str], factors: dict[str, float]) -> list[float]:
    lat, lat_factor = _angle(cells.get("lat", ""), "N", "S", factors.get("lat", 1))
    lon, lon_factor = _angle(cells.get("lon", ""), "E", "W", factors.get("lon", 1))
    height, height_factor = cells.get("height", ""), factors.get("height", 1)
    if height_factor == 1:
        height = height.removesuffix("m").strip()
    lat_deg, lon_deg, height_m = np.multiply(
        numbers([lat, lon, height or "0"]), [lat_factor, lon_factor, height_factor]
    )
    if abs(lat_deg) > 90 or not -180 <= lon_deg * math.copysign(1, lon_factor) <= 360:
        raise ValueError(f"there is no latitude {lat_deg:g} and longitude {lon_deg:g}")
    return list(from_geodetic(math.radians(lat_deg), math.radians(lon_deg), height_m).tolist())


def _angle(cell: str, positive: str, negative: str, factor: float) -> tuple[str, float]:
    """The number in `61.5° W`, and its factor. A letter in the cell overrules the heading's."""
    number, ends = cell.upper().strip(f" °{positive}{negative}"), cell.upper()[:1] + cell.upper()[-1:]
    if positive in ends or negative in ends:
        factor = -abs(factor) if negative in ends else abs(factor)
    if factor < 0 and number.startswith("-"):
        raise ValueError(f"{cell!r} is negative and also marked {negative} by its heading or letter")
    return number, factor
