"""CODE's DCB files: P1-P2, P1-C1 and P2-C2 biases of satellites and stations."""

import re
from collections import Counter

from streamion.base.errors import InputError
from streamion.formats.bias_tables import BiasRow, bias_table, nanoseconds, skip_rows
from streamion.formats.names import station_name
from streamion.formats.text import text_lines
from streamion.gnss.biases import Biases
from streamion.gnss.signals import SYSTEMS, pair_id, satellite_id, satellite_name

# The same signals as the RINEX 2 reader takes these codes for.
_CODES = {
    "G": {"P1": "C1W", "C1": "C1C", "P2": "C2W", "C2": "C2X"},
    "R": {"P1": "C1P", "C1": "C1C", "P2": "C2P", "C2": "C2C"},
}
_TITLE = re.compile(r" *DIFFERENTIAL \(([PC][12])-([PC][12])\) CODE BIASES")


def read_dcb(data: bytes, notes: Counter[str] | None = None) -> Biases:
    """The pairs as published. `combine_biases` joins several files and derives C1C-C2W from them."""
    codes, rows, unreadable = None, [], []
    for number, line in enumerate(text_lines(data), start=1):
        line = line[:100].upper()
        if title := _TITLE.match(line):
            codes = title.groups()
        elif codes and re.match(r"[GR][ \d]", line):
            try:
                if row := _row(line, *codes):
                    rows.append(row)
            except ValueError:
                unreadable.append((number, line))
    skip_rows(unreadable, len(rows), notes)
    if codes is None:
        raise InputError("it is not a CODE DCB file of P1-P2, P1-C1 or P2-C2 biases")
    if not rows:
        raise InputError("it holds no GPS or GLONASS bias")
    return bias_table(rows)


def _row(line: str, first: str, second: str) -> BiasRow | None:
    """None for a bias of one link, and for a value that overflowed its columns."""
    letter, prn, station = line[0], line[1:3].strip(), line[3:22].split()
    value, sigma = line[22:].split()[:2]
    if (prn and station) or "*" in value + sigma:
        return None
    owner = station_name(station[0]) if station else satellite_name(satellite_id(letter + prn))
    pair = pair_id(f"{_CODES[letter][first]}-{_CODES[letter][second]}")
    return BiasRow(owner, bool(station), SYSTEMS.index(letter), pair, nanoseconds(value), nanoseconds(sigma))
