"""A shortcut through mixed navigation files, where Galileo and SBAS take nine tenths of the reading."""

import re

from streamion.gnss.signals import SYSTEMS

_ALL_SYSTEMS = SYSTEMS + "SI"
_START = rb"[%b][ \d]\d \d{4} "
_CONTINUATION = rb"\n    [ -][\d.][\d.]{12}[^\n]*"  # a whole number of RINEX 3, which no header line has


def only_systems(data: bytes, systems: str) -> bytes:
    """RINEX 3 with the records of other systems turned into empty lines, so that line numbers hold.

    What is not plainly such a record stays, and so does a file with none of `systems`.
    """
    if not data.lstrip().startswith(b"3.") or not re.search(b"\n" + _START % systems.encode(), data):
        return data
    if b"\n> " in data:  # RINEX 4 under an older header
        return data
    others = "".join(letter for letter in _ALL_SYSTEMS if letter not in systems).encode()
    record = rb"\n%b[^\n]*(?:%b){3,7}+(?=\n\w|\n?\Z)" % (_START % others, _CONTINUATION)
    return re.sub(b"%b(?:%b)*+" % (record, record), lambda run: b"\n" * run[0].count(b"\n"), data)
