"""What the headings of a station list mean: which quantity, in which unit, counted which way."""

import re
import unicodedata
from dataclasses import dataclass

from streamion.formats.tables import Row

ANTENNA_OFFSETS = ("up", "north", "east")
"""The antenna's offsets from the marker, in metres, as the IGS's station list has them."""

_NAMES = {
    "name": r"(station|site|marker)?(name|code)|station(id)?|site(id)?|marker|mount(point)?",
    "id": r"id",
    **{offset: f"antennamarker{offset}" for offset in ANTENNA_OFFSETS},
}
_COORDINATES = {
    **{axis: axis for axis in "xyz"},
    "lat": "latitude|lat",
    "lon": "longitude|long|lon|lng",
    "height": "height|hoe?he|hgt|ht|hae|h|altitude|alt|elevation|elev",
}
_FILLERS = (
    r"station|site|marker|approx|positive|pos(ition)?|coord(inate)?s?|geodetic|gps|gnss|in|"
    r"(wgs|itrf|etr[fs]|ig[sb]|nad|gda|grs)\d*"
)
_METRES = "met(re|er)s?|m"
_DEGREES = "decimal|dec|degrees|degree|deg|dd"
_HEIGHTS = "ellipsoid(al)?|ellips?|ell|above|ortho(metric)?|a?msl|asl"
_FOOT_M, _RADIAN_DEG = 0.3048, 57.29577951308232
_LENGTHS = {"km": 1000.0, "mm": 0.001, "cm": 0.01, "feet|ft": _FOOT_M}
_QUALIFIERS = {
    **{axis: {f"ecef|{_METRES}": 1.0, **_LENGTHS} for axis in "xyz"},
    "lat": {f"{_DEGREES}|north(south)?|ns|n": 1.0, "south|s": -1.0, "radians?|rad": _RADIAN_DEG},
    "lon": {f"{_DEGREES}|east(west)?|ew|e|0?360": 1.0, "west|w": -1.0, "radians?|rad": _RADIAN_DEG},
    "height": {f"{_HEIGHTS}|{_METRES}": 1.0, **_LENGTHS},
}
_LONGEST = 60


@dataclass(frozen=True, slots=True)
class Column:
    """A column of a station list. Its values times `factor` are metres, or degrees north or east."""

    index: int
    factor: float = 1.0


def station_columns(header: Row) -> dict[str, Column]:
    """The first column of each quantity whose heading is understood in every word, brackets included.

    An ellipsoidal height goes before any other.
    """
    columns = {name: Column(index) for name, index in header.columns(_NAMES).items()}
    keys = [re.sub(r"[\W_]", "", unicodedata.normalize("NFKD", heading).lower()) for heading in header.cells]
    for index, key in sorted(enumerate(keys), key=lambda each: not re.search("ell|hae", each[1])):
        for quantity in _COORDINATES:
            if quantity not in columns and len(key) <= _LONGEST and (factor := _factor(key, quantity)):
                columns[quantity] = Column(index, factor)
    if "z" in columns and not columns.keys() & {"x", "y"}:
        columns.setdefault("height", columns.pop("z"))
    return columns


def _factor(key: str, quantity: str) -> float | None:
    """The factor for the unit and direction that a heading names.

    `key` is the heading's words run together. They are taken longest first, so `mm` is never `m m`.
    """
    factors = {_COORDINATES[quantity]: 1.0, _FILLERS: 1.0, **_QUALIFIERS[quantity]}
    factor, named = 1.0, 0
    while key:
        found = [(match.end(), words) for words in factors if (match := re.match(words, key))]
        if not found:
            return None
        length, words = max(found)
        factor, named, key = factor * factors[words], named + (words == _COORDINATES[quantity]), key[length:]
    return factor if named == 1 else None
