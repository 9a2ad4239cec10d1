"""Bias-SINEX 1.00: code biases of satellites and stations."""

import re
import textwrap
import zlib
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import lru_cache

import numpy as np

from streamion.base.errors import InputError
from streamion.formats.bias_tables import (
    ABSOLUTE,
    EVER_MS,
    BiasRow,
    DatedBias,
    bias_rows,
    bias_table,
    derived_pairs,
    nanoseconds,
    skip_rows,
)
from streamion.formats.names import long_name, station_name
from streamion.formats.sinex import sinex_time
from streamion.formats.text import plain_line, text_lines
from streamion.gnss.biases import Biases
from streamion.gnss.signals import SIGNAL_SLOTS, SYSTEMS, pair_name, satellite_id, satellite_name, signal_id
from streamion.gnss.time import MINUTE_MS, SECOND_MS, gps_calendar, gps_ms

_STATION_WIDTH = 9
_CODE = re.compile(r"C[1-8][A-Z]")
_ALIAS = re.compile(r" STATION (\S+) STANDS FOR (\S+)")
_COLUMNS = (
    "*BIAS SVN_ PRN STATION__ OBS1 OBS2 BIAS_START____ BIAS_END______ UNIT __ESTIMATED_VALUE____ _STD_DEV___"
)


def read_bias_sinex(data: bytes, notes: Counter[str] | None = None) -> Biases:
    """Every pair of codes that follows from a file of one span of time, such as ours."""
    return bias_table(derived_pairs(row.bias for row in read_dated_bias_sinex(data, notes)))


def read_dated_bias_sinex(data: bytes, notes: Counter[str] | None = None) -> list[DatedBias]:
    """The DSB and OSB rows as published. A span that is left open ends with the file's own."""
    lines = [line[:140].upper() for line in text_lines(data)]
    if not any(line.startswith("%=BIA") for line in lines):
        raise InputError("it is not Bias-SINEX: no line starts with %=BIA")
    aliases = {match[1]: match[2] for match in map(_ALIAS.match, lines) if match}
    rows, unreadable = [], []
    for number, line, file_span_ms in _solution(lines):
        try:
            if bias := _row(line, aliases):
                identity = long_name(line[15:24]) if bias.receiver else line[7:10].strip()
                rows.append(DatedBias(bias, *_span_ms(line[35:49], line[50:64], file_span_ms), identity))
        except (ValueError, IndexError):
            unreadable.append((number, line))
    skip_rows(unreadable, len(rows), notes)
    if not rows:
        raise InputError(f"it holds no bias between two codes of the systems {SYSTEMS}")
    return rows


@lru_cache
def _span_ms(start: str, end: str, otherwise_ms: tuple[int, int]) -> tuple[int, int]:
    """A row's span. Its end is rounded up to a minute: some centres end a day at second 86399."""
    first, last = sinex_time(start.strip()), sinex_time(end.strip())
    return (
        gps_ms(first) if first else otherwise_ms[0],
        -(-gps_ms(last) // MINUTE_MS) * MINUTE_MS if last else otherwise_ms[1],
    )


def _solution(lines: list[str]) -> Iterator[tuple[int, str, tuple[int, int]]]:
    """Each row's line number, its text, and the span in the first line of its file."""
    inside, span_ms = False, EVER_MS
    for number, line in enumerate(lines, start=1):
        if line.startswith("%=BIA"):
            words = line.split()
            span_ms = _span_ms(words[5], words[6], EVER_MS) if len(words) > 6 else EVER_MS
        elif line[1:].startswith("BIAS/SOLUTION"):
            inside = line[0] == "+"
        elif inside and line[:5] in (" DSB ", " OSB "):
            yield number, line, span_ms
    if inside:
        raise InputError("it is cut short within BIAS/SOLUTION: fetch it again")


def _row(line: str, aliases: dict[str, str]) -> BiasRow | None:
    """The bias in a line. None for phase biases, other systems, and biases of one link."""
    prn, station = line[11:14].strip(), line[15:24].strip()
    letter = (prn or line[6:10].strip())[0]
    pair = _pair(line[1], line[25:34])
    if letter not in SYSTEMS or pair is None or (station and len(prn) > 1):
        return None
    unit, value, *rest = line[64:].split()
    if unit != "NS":
        raise ValueError(unit)
    owner = station_name(aliases.get(station, station)) if station else satellite_name(satellite_id(prn))
    sigma_ns = nanoseconds(rest[0]) if rest else 0.0
    return BiasRow(owner, bool(station), SYSTEMS.index(letter), pair, nanoseconds(value), sigma_ns)


@lru_cache
def _pair(kind: str, observables: str) -> int | None:
    """The signals of a `D`ifferential or an `O`bservable-specific bias. None unless they are codes."""
    codes = observables.split()
    if len(codes) != (2 if kind == "D" else 1) or not all(len(code) == 3 for code in codes):
        raise ValueError(observables)
    if not all(map(_CODE.fullmatch, codes)):
        return None
    return signal_id(codes[0][1:]) * SIGNAL_SLOTS + (signal_id(codes[1][1:]) if codes[1:] else ABSOLUTE)


def write_bias_sinex(
    biases: Biases, start_ms: int, end_ms: int, *, comments: Sequence[str] = (), agency: str = "STR"
) -> str:
    """DSB rows, valid from `start_ms` to `end_ms`. The file is dated `end_ms`, so it depends on no clock."""
    finite = biases.take(np.isfinite(biases.dcb_ns))
    rows = sorted(bias_rows(finite), key=lambda row: (row.receiver, row.system, row.pair, row.owner))
    span = f"{_time(start_ms)} {_time(end_ms)}"
    long_names = sorted({row.owner for row in rows if len(row.owner) > _STATION_WIDTH})
    lines = [
        f"%=BIA 1.00 {agency} {_time(end_ms)} {agency} {span} R {len(rows):08d}",
        "+FILE/REFERENCE",
        "*INFO_TYPE_________ INFO________________________________________________________",
        f" {'DESCRIPTION':18} Code biases estimated with the ionosphere",
        f" {'SOFTWARE':18} streamion",
        "-FILE/REFERENCE",
        "+FILE/COMMENT",
        *(f" {part}" for comment in comments for part in textwrap.wrap(plain_line(comment), 79)),
        *(f" Station {_short_name(name)} stands for {name}" for name in long_names),
        "-FILE/COMMENT",
        "+BIAS/DESCRIPTION",
        "*KEYWORD________________________________ VALUE(S)_______________________________",
        f" {'PARAMETER_SPACING':39} {(end_ms - start_ms) // SECOND_MS:12d}",
        f" {'DETERMINATION_METHOD':39} IONOSPHERE_ANALYSIS",
        f" {'BIAS_MODE':39} RELATIVE",
        f" {'TIME_SYSTEM':39} G",
        "-BIAS/DESCRIPTION",
        "+BIAS/SOLUTION",
        _COLUMNS,
        *(_line(row, span) for row in rows),
        "-BIAS/SOLUTION",
        "%=ENDBIA",
    ]
    return "\n".join(lines) + "\n"


def _line(row: BiasRow, span: str) -> str:
    letter = SYSTEMS[row.system]
    prn, station = (letter, _short_name(row.owner)) if row.receiver else (row.owner, "")
    first, second = pair_name(row.pair).split("-")
    values = f"{row.dcb_ns:21.4f} {np.fmin(row.sigma_ns, 999.9999):11.4f}"
    return f" DSB  {letter:4} {prn:3} {station:9} {first:4} {second:4} {span} ns   {values}"


def _short_name(name: str) -> str:
    """A station's name in nine characters. A longer one keeps its start, and gets a checksum."""
    return name if len(name) <= _STATION_WIDTH else f"{name[:3]}{zlib.crc32(name.encode()) >> 8:06X}"


def _time(time_ms: int) -> str:
    moment = gps_calendar(time_ms)
    return f"{moment:%Y:%j}:{moment.hour * 3600 + moment.minute * 60 + moment.second:05d}"
