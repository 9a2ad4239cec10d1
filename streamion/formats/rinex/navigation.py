"""Broadcast ephemerides and the Klobuchar coefficients in RINEX 2, 3 and 4 navigation files."""

import math
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from itertools import compress

from streamion.base.errors import InputError
from streamion.formats.text import text_lines
from streamion.gnss.delays import checked_klobuchar
from streamion.gnss.ephemeris import Ephemeris, GlonassEphemeris, KeplerEphemeris, Klobuchar
from streamion.gnss.signals import SYSTEM_NAMES, SYSTEMS, satellite_id
from streamion.gnss.time import BEIDOU_OFFSET_MS, SECOND_MS, WEEK_MS, from_utc, gps_ms, nearest

_WIDTH = 19
_CELL = re.compile("." * _WIDTH)
_GALILEO_FNAV = 0b10  # in the "data sources" field
_BARE_EXPONENT = re.compile(r"(?<=\d)(?=[+-]\d)")  # Fortran drops the letter before three digits
_RINEX2_SYSTEMS = {"N": "G", "G": "R", "L": "E", "E": "E", "J": "J", "C": "C"}
_RINEX4_MESSAGES = {"LNAV", "FDMA", "INAV", "FNAV", "D1", "D2"}
_FIRST_LINES = {2: r"[ \d]\d [ \d]\d [ \d]\d ", 3: r"[A-Z][ \d]\d \d{4} ", 4: r"> [A-Z]{3} "}  # of a record
_LETTERED_RINEX2 = r"[A-Z][ \d]\d [ \d]\d "  # 2.12 has the columns of RINEX 3, with a short year
_KLOBUCHAR_LABELS = {"ION ALPHA": "GPSA", "ION BETA": "GPSB"}
# The health bits that concern the orbit or the signals that we use. Galileo's upper three are about E5b;
# QZSS always flags one of L1C/A and L1C/B, whichever it does not send (IS-QZSS-PNT).
_HEALTH_BITS = {"G": 0b111111, "E": 0b111111, "C": 0b1, "J": 0b101110}


@dataclass(frozen=True, slots=True)
class Navigation:
    ephemerides: list[Ephemeris]
    klobuchar: Klobuchar | None
    notes: Counter[str] = field(default_factory=Counter)
    """What was dropped, in plain words."""


@dataclass(frozen=True, slots=True)
class _Record:
    """A record in the layout of RINEX 3. `message` holds the words of RINEX 4's `>` line."""

    number: int
    message: list[str]
    lines: list[str]

    def values(self, count: int, line_counts: tuple[int, ...]) -> list[float]:
        """The numbers after the epoch, to the end of the line that has the `count`th. Blanks are zeros."""
        if len(self.lines) not in line_counts:
            raise ValueError(f"the record has {len(self.lines)} lines in place of {line_counts[0]}")
        rows = [line[4:80] for line in self.lines[: count // 4 + 1]]
        if any(len(row) % _WIDTH for row in rows) or len(rows[-1]) <= count % 4 * _WIDTH:
            raise ValueError("the record is cut short, or out of its columns")
        cells = _CELL.findall("".join([row.ljust(4 * _WIDTH) for row in rows]).replace("D", "E"), _WIDTH)
        with suppress(ValueError):
            values = [0.0 if cell.isspace() else float(cell) for cell in cells]
            if math.isfinite(sum(values)):
                return values
        return [_number(cell) for cell in cells]


def read_navigation(data: bytes) -> Navigation:
    """Damaged records are dropped and noted. SBAS, NavIC, and CNAV and its kin are passed over."""
    text = text_lines(data.upper())
    numbered = compress(enumerate(text, 1), text)  # most are empty where other systems were blanked
    lines = ((number, line.rstrip()) for number, line in numbered if line.strip())
    version, system = _version_and_system(next(lines, (0, ""))[1])
    klobuchar = _read_header(lines)
    ephemerides: list[Ephemeris] = []
    damaged, first_damage = 0, ""
    unread: set[tuple[str, str]] = set()  # system and message
    notes: Counter[str] = Counter()
    for record in _records(lines, version, system, notes):
        try:
            if record.message[:1] == ["ION"]:
                klobuchar = klobuchar or _rinex4_klobuchar(record)
            elif _is_wanted(record):
                ephemerides.append(_ephemeris(record))
            elif record.message[:1] == ["EPH"]:
                unread.add((record.message[1][0], record.message[2]))
        except (ValueError, OverflowError, IndexError) as error:
            damaged, first_damage = damaged + 1, first_damage or f"line {record.number}: {error}"
    if lack := _lack_of_legacy_messages(unread, ephemerides):
        if not ephemerides:
            raise InputError(lack)
        notes[lack] = 1
    if not ephemerides and (damaged or not klobuchar):
        cause = f" ({first_damage}): get it again" if damaged else " of GPS, GLONASS, Galileo, BeiDou or QZSS"
        raise InputError(f"the navigation file has no usable ephemeris{cause}")
    notes[f"damaged navigation records, the first at {first_damage}"] = damaged
    return Navigation(ephemerides, klobuchar, +notes)


def _lack_of_legacy_messages(unread: set[tuple[str, str]], ephemerides: list[Ephemeris]) -> str:
    """Names the systems that a RINEX 4 file has only in messages that are not read. Empty if none."""
    missing = set(SYSTEMS) - {SYSTEMS[each.satellite // 100] for each in ephemerides}
    found = sorted(f"{SYSTEM_NAMES[system]} {message}" for system, message in unread if system in missing)
    if not found:
        return ""
    return f"{', '.join(found)} records are not read: give a file with LNAV, FDMA or D1 records, or SP3"


def _version_and_system(line: str) -> tuple[int, str]:
    """The system is that of records in the layout of RINEX 2, which do not name theirs."""
    version, kind = line[:9].strip().partition(".")[0], line[20:21]
    if "RINEX VERSION" not in line[60:] or kind not in _RINEX2_SYSTEMS:
        raise InputError("not a RINEX navigation file of GPS, GLONASS, Galileo, BeiDou or QZSS")
    if version not in ("2", "3", "4"):
        raise InputError(
            f"RINEX version {line[:9].strip()!r} is not supported: convert the file to 2, 3 or 4"
        )
    if version == "2" and kind != "N":
        return 2, _RINEX2_SYSTEMS[kind]
    named = line[40:41].strip() or "G"
    return int(version), "G" if version == "2" and named not in SYSTEMS else named


def _read_header(lines: Iterator[tuple[int, str]]) -> Klobuchar | None:
    terms: dict[str, str] = {}
    for _, line in lines:
        label = line[60:].strip()
        if label == "END OF HEADER":
            both = terms.get("GPSA", "") + terms.get("GPSB", "")
            try:
                return checked_klobuchar([_number(both[start : start + 12]) for start in range(0, 96, 12)])
            except ValueError:
                return None
        if label in _KLOBUCHAR_LABELS:
            terms.setdefault(_KLOBUCHAR_LABELS[label], line[2:50])
        elif label == "IONOSPHERIC CORR":
            terms.setdefault(line[:4], line[5:53])
    raise InputError("the navigation file has no END OF HEADER line: it is cut short, get it again")


def _rinex4_klobuchar(record: _Record) -> Klobuchar | None:
    of_gps = record.message[1:2] and record.message[1][0] == "G"
    return checked_klobuchar(record.values(8, (3,))[:8]) if of_gps else None


def _records(
    lines: Iterator[tuple[int, str]], version: int, system: str, notes: Counter[str]
) -> Iterator[_Record]:
    record: _Record | None = None
    after_header = True
    for number, line in lines:
        if line.startswith(("RINEX VERSION", "COMMENT"), 60):
            if not line.endswith("COMMENT"):  # the header of another file, joined to this one
                with suppress(InputError):
                    version, system = _version_and_system(line)
                next((line for _, line in lines if line.endswith("END OF HEADER")), None)
                after_header = True
            continue
        if after_header:
            version, after_header = _layout_of(line, version, system, notes), False
        if version == 2:
            line = (system if line[:2].strip() else " ") + line
        announces = version == 4 and line.startswith(">")
        if record and not (announces or (version < 4 and line[:3].strip())):
            record.lines.append(line)
            continue
        if record:
            yield record
        record = _Record(number, line[1:].split(), []) if announces else _Record(number, [], [line])
    if record:
        yield record


def _layout_of(first_line: str, announced: int, system: str, notes: Counter[str]) -> int:
    """The version that the records are in, whatever their header says."""
    if re.match(_LETTERED_RINEX2, first_line):
        return 3
    version = next((each for each, form in _FIRST_LINES.items() if re.match(form, first_line)), announced)
    if version != announced:
        mismatch = f"its header says RINEX {announced}, but its records are those of RINEX {version}"
        if version == 2 and system == "M":
            raise InputError(f"{mismatch}, which name no system: correct the first line")
        notes[f"{mismatch}, and were read as such"] += 1
    return version


def _is_wanted(record: _Record) -> bool:
    if record.message and not (record.message[0] == "EPH" and _RINEX4_MESSAGES.intersection(record.message)):
        return False
    if not record.lines:
        raise ValueError("the record is cut short")
    if record.lines[0][0] not in SYSTEMS + "SI":
        raise ValueError(f"{record.lines[0][:3]!r} is not a satellite")
    return record.lines[0][0] in SYSTEMS


def _number(cell: str) -> float:
    try:
        value = float(cell.replace("D", "E"))
    except ValueError:
        try:
            value = float(_BARE_EXPONENT.sub("E", cell.strip() or "0"))
        except ValueError:
            value = math.nan
    if not math.isfinite(value):
        raise ValueError(f"{cell.strip()!r} is not a number")
    return value


def _calendar(text: str) -> datetime:
    try:
        *whole, second = text.split()
        year, month, day, hour, minute = map(int, whole)
        if year < 100:
            year += 1900 if year >= 80 else 2000
        return datetime(year, month, day) + timedelta(hours=hour, minutes=minute, seconds=float(second))
    except (ValueError, OverflowError):
        raise ValueError(f"{text.strip()!r} is not a time") from None


def _ephemeris(record: _Record) -> Ephemeris:
    first = record.lines[0]
    satellite, calendar = satellite_id(first[:3]), _calendar(first[3:23])
    if first[0] == "R":
        return _glonass(satellite, calendar, record.values(14, (4, 5)))
    values = record.values(26, (8,))
    if first[0] == "E" and not round(values[20]) & _GALILEO_FNAV:
        values[25] = values[26]  # the I/NAV clock is that of E1 and E5b
    return _kepler(satellite, calendar, values)


def _glonass(satellite: int, calendar: datetime, values: list[float]) -> GlonassEphemeris:
    x, y, z = (1000 * values[row] for row in (3, 7, 11))
    vx, vy, vz = (1000 * values[row] for row in (4, 8, 12))
    ax, ay, az = (1000 * values[row] for row in (5, 9, 13))
    channel = round(values[10])
    return GlonassEphemeris(
        satellite,
        toe_ms=from_utc(calendar),
        channel=channel - 256 if channel > 128 else channel,  # some writers take the signed byte as unsigned
        healthy=values[6] == 0,
        position_m=(x, y, z),
        velocity_m_s=(vx, vy, vz),
        acceleration_m_s2=(ax, ay, az),
        tau_s=-values[0],
        gamma=values[1],
    )


def _kepler(satellite: int, calendar: datetime, values: list[float]) -> KeplerEphemeris:
    af0, af1, af2, iode, crs, delta_n, m0, cuc, e, cus, sqrt_a, toe_s, cic, omega0, cis = values[:15]
    i0, crc, omega, omega_dot, i_dot, _sources, _week, _, _accuracy, health, tgd_s = values[15:26]
    system = SYSTEMS[satellite // 100]
    offset_ms = BEIDOU_OFFSET_MS if system == "C" else 0
    toc_ms = gps_ms(calendar) + offset_ms
    return KeplerEphemeris(
        satellite=satellite,
        toe_ms=nearest(round(toe_s * SECOND_MS) + offset_ms, WEEK_MS, toc_ms),  # writers disagree on the week
        toc_ms=toc_ms,
        iode=round(iode),
        healthy=not round(health) & _HEALTH_BITS[system],
        sqrt_a=sqrt_a, e=e, i0=i0, omega0=omega0, omega=omega, m0=m0,
        delta_n=delta_n, omega_dot=omega_dot, i_dot=i_dot,
        cuc=cuc, cus=cus, crc=crc, crs=crs, cic=cic, cis=cis,
        af0=af0, af1=af1, af2=af2, tgd_s=tgd_s,
    )  # fmt: skip
