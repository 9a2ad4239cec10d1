"""IONEX 1.0 and 1.1: maps of vertical TEC, their RMS, and the code biases in the header."""

import re
from collections import Counter
from dataclasses import dataclass, field
from datetime import datetime, timedelta

import numpy as np

from streamion.base.arrays import Floats
from streamion.base.errors import InputError
from streamion.formats.bias_tables import DatedBias, bias_table
from streamion.formats.ionex_biases import HeaderBiases
from streamion.formats.ionex_writer import INTERPOLATED, MISSING, VALUE_WIDTH, VALUES_PER_LINE
from streamion.formats.text import text_lines
from streamion.gnss.biases import Biases
from streamion.gnss.geodesy import CODE_SHELL, thin_shell
from streamion.gnss.maps import Grid, MapSeries
from streamion.gnss.time import DAY_MS, MINUTE_MS, from_utc

_MAX_STEPS = 3600  # F6.1 cannot write a step under 0.1 degrees
_LINE_WIDTH = VALUES_PER_LINE * VALUE_WIDTH
_GAP = re.compile(INTERPOLATED + r" (\d+) to (\d+)", re.IGNORECASE)
_FIRST_LABEL = "IONEX VERSION / TYPE"


@dataclass(frozen=True, slots=True)
class Ionex:
    maps: MapSeries
    biases: Biases
    notes: Counter[str] = field(default_factory=Counter)
    """What was left out, in plain words."""
    dated_biases: list[DatedBias] = field(default_factory=list)
    """Each joined file's biases, for the whole days that its maps cover."""


def read_ionex(data: bytes) -> Ionex:
    """An IONEX file's maps and header biases.

    The maps, without those that `write_ionex` put into gaps, and the biases. Files joined with `cat` give
    all their maps, the first of each time, and the last file's biases.
    """
    notes: Counter[str] = Counter()
    readers: list[_Reader] = []
    for number, line in enumerate(text_lines(data), start=1):
        try:
            if _FIRST_LABEL in line[60:].upper():
                readers.append(_Reader(notes))
            elif readers and not readers[-1].ended:
                readers[-1].take(number, line)
        except (ValueError, IndexError, OverflowError) as error:
            cause = error if isinstance(error, InputError) else f"cannot read {line[:80].strip()!r}"
            raise InputError(f"line {number}: {cause}") from None
    if not readers:
        raise InputError(f"it is not IONEX: no line has {_FIRST_LABEL} from column 61 on")
    parts = [reader.maps() for reader in readers]
    dated = [
        DatedBias(row, *_days_ms(part))
        for reader, part in zip(readers, parts, strict=True)
        for row in reader.biases.rows()
    ]
    latest = {row.bias[:4]: row.bias for row in dated}
    return Ionex(MapSeries.joined(parts), bias_table(latest.values()), notes, dated)


def _days_ms(maps: MapSeries) -> tuple[int, int]:
    """The map at the closing midnight, which is some seconds past it in GPS time, starts no new day."""
    first_day = int(maps.time_ms[0]) // DAY_MS
    last_day = max((int(maps.time_ms[-1]) - MINUTE_MS) // DAY_MS, first_day)
    return first_day * DAY_MS, (last_day + 1) * DAY_MS


@dataclass(frozen=True, slots=True)
class _Axis:
    first: float
    last: float
    step: float

    @classmethod
    def read(cls, text: str) -> "_Axis":
        first, last, step = (float(text[start : start + 6]) for start in (2, 8, 14))
        steps = (last - first) / step if step else 0.0
        if not (
            1 <= steps <= _MAX_STEPS + 0.5 and abs(steps - round(steps)) < 1e-3 and abs(last - first) <= 360
        ):
            raise InputError(f"steps of {step:g} degrees do not lead from {first:g} to {last:g}")
        return cls(first, last, step)

    def __len__(self) -> int:
        return round((self.last - self.first) / self.step) + 1


@dataclass
class _Row:
    line_number: int
    lat_deg: float
    exponent: int
    lines: list[str] = field(default_factory=list)


class _Reader:
    def __init__(self, notes: Counter[str]) -> None:
        self.biases = HeaderBiases(notes)
        self.ended = False
        self._axes: dict[str, _Axis] = {}
        self._announced = 0
        self._exponent = -1
        self._maps: dict[str, dict[int, Floats]] = {"TEC": {}, "RMS": {}, "HEIGHT": {}}
        self._count = 0
        self._interpolated: list[range] = []
        self._height_km = CODE_SHELL.height_km
        self._rows: list[_Row] | None = None
        self._time_ms: int | None = None

    def take(self, number: int, line: str) -> None:
        label = line[60:80].strip()
        if label[:1].isalpha() or label[:1] == "#":
            self._record(number, label.upper(), line[:60].upper())
        elif line.strip().upper() == "END OF FILE":
            self.ended = True
        elif self._rows and line.strip():
            self._rows[-1].lines.append(line[:_LINE_WIDTH].ljust(_LINE_WIDTH))

    def _record(self, number: int, label: str, text: str) -> None:
        match label:
            case "LAT/LON1/LON2/DLON/H" if self._rows is not None:
                self._rows.append(_Row(number, float(text[2:8]), self._exponent))
            case "START OF TEC MAP" | "START OF RMS MAP" | "START OF HEIGHT MAP":
                if self._rows is not None:
                    raise InputError("a map starts before the last one has ended")
                self._rows, self._time_ms = [], None
            case "END OF TEC MAP" | "END OF RMS MAP" | "END OF HEIGHT MAP":
                self._end_map(label.split()[2])
            case "EPOCH OF CURRENT MAP":
                self._time_ms = _time_ms(text)
            case "EXPONENT":
                self._exponent = int(text.split()[0])
                if abs(self._exponent) > 9:
                    raise InputError(f"the exponent {self._exponent} is not between -9 and 9")
            case "LAT1 / LAT2 / DLAT" | "LON1 / LON2 / DLON" if not any(self._maps.values()):
                self._axes[label[:3]] = _Axis.read(text)
            case "# OF MAPS IN FILE":
                self._announced = int(float(text.split()[0]))
            case "MAP DIMENSION" if text.split()[0] != "2":
                raise InputError("maps with several heights are not read: use a product with MAP DIMENSION 2")
            case "PRN / BIAS / RMS" | "STATION / BIAS / RMS":
                self.biases.add(number, text, receiver=label.startswith("STATION"))
            case "START OF AUX DATA":
                self.biases.start_block(text)
            case "END OF AUX DATA":
                self.biases.end_block()
            case "HGT1 / HGT2 / DHGT":
                self._height_km = float(text.split()[0][:6])
            case "COMMENT" if gap := _GAP.match(text):
                self._interpolated.append(range(int(gap[1]), int(gap[2]) + 1))
            case "COMMENT":
                self.biases.comment(text)
            case "END OF FILE":
                self.ended = True

    def _end_map(self, kind: str) -> None:
        if len(self._axes) < 2:
            raise InputError("the header lacks LAT1 / LAT2 / DLAT or LON1 / LON2 / DLON")
        if self._rows is None or self._time_ms is None:
            raise InputError("a map ends that has no start or no EPOCH OF CURRENT MAP")
        lat, lon = self._axes["LAT"], self._axes["LON"]
        if len(self._rows) != len(lat):
            raise InputError(f"the map that ends here has {len(self._rows)} latitudes in place of {len(lat)}")
        values = np.array(
            [_values(row, lat.first + at * lat.step, len(lon)) for at, row in enumerate(self._rows)]
        )
        self._maps[kind].setdefault(self._time_ms, values)
        self._count += kind == "TEC"
        self._rows = None

    def maps(self) -> MapSeries:
        tec, rms = self._maps["TEC"], self._maps["RMS"]
        lacks_maps = self._count < self._announced or 0 < len(rms) < len(tec)
        if self._rows is not None or (lacks_maps and not self.ended):
            raise InputError(f"it is cut short after {len(tec)} TEC and {len(rms)} RMS maps: fetch it again")
        numbered = enumerate(sorted(tec), start=1)
        times_ms = [ms for number, ms in numbered if not any(number in gap for gap in self._interpolated)]
        if not times_ms:
            raise InputError("it holds no TEC map")
        grid, vtec_tecu = self._oriented(np.array([tec[time_ms] for time_ms in times_ms]))
        sigma_tecu = None
        if rms:
            unknown = np.full_like(tec[times_ms[0]], np.nan)
            _, sigma_tecu = self._oriented(np.array([rms.get(time_ms, unknown) for time_ms in times_ms]))
        # The IGS's maps are at 450 km and take CODE's slant factor, for which IONEX has no name.
        shell = thin_shell(self._height_km) if 0 < self._height_km != CODE_SHELL.height_km else CODE_SHELL
        return MapSeries(grid, np.array(times_ms), vtec_tecu, sigma_tecu, shell)

    def _oriented(self, maps: Floats) -> tuple[Grid, Floats]:
        """North to south and west to east, with a global map's first meridian repeated at its end."""
        lat, lon = self._axes["LAT"], self._axes["LON"]
        maps = maps[:, :: -1 if lat.step > 0 else 1, :: 1 if lon.step > 0 else -1]
        (south, north), (west, east) = sorted((lat.first, lat.last)), sorted((lon.first, lon.last))
        if np.isclose(east - west + abs(lon.step), 360):
            maps, east = np.concatenate([maps, maps[..., :1]], axis=-1), west + 360
        return Grid(north, south, abs(lat.step), west, east, abs(lon.step)), np.ascontiguousarray(maps)


def _time_ms(text: str) -> int:
    """Hour 24 is midnight of the next day."""
    year, month, day, hour, minute, second = map(float, text.split()[:6])
    start = datetime(int(year), int(month), int(day))
    return from_utc(start + timedelta(hours=hour, minutes=minute, seconds=second))


def _values(row: _Row, lat_deg: float, columns: int) -> Floats:
    if not abs(row.lat_deg - lat_deg) < 0.051:
        raise InputError(f"line {row.line_number} has latitude {row.lat_deg:g} in place of {lat_deg:g}")
    text = "".join(row.lines).rstrip().encode("ascii", "replace")
    try:
        counts = np.frombuffer(text, f"S{VALUE_WIDTH}").astype(np.int32).reshape(columns)
    except ValueError:
        raise InputError(
            f"the map that ends here lacks {columns} whole numbers, {VALUE_WIDTH} columns each, "
            f"after line {row.line_number}"
        ) from None
    return np.where(counts == MISSING, np.nan, counts / 10.0**-row.exponent)
