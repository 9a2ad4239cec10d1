"""Compact RINEX (Hatanaka) as it comes: edited, cut short, joined with `cat`, or of version 3.1."""

import re
from itertools import pairwise

from streamion.base.errors import InputError
from streamion.formats.compression import MAX_FILE_BYTES, undo_hatanaka
from streamion.formats.text import column_bytes

MAX_JOINED_FILES = 1000
_LABEL = b"CRINEX VERS   / TYPE"
_LABEL_COLUMN = 60
_FLAG, _COUNT = 31, slice(32, 35)  # columns of an epoch line


def from_compact_rinex(data: bytes) -> tuple[bytes, bool]:
    """RINEX, and whether all of it could be restored."""
    text = column_bytes(data).lstrip(b"\n").replace(b"\0", b" ")
    starts = [label.start() - _LABEL_COLUMN for label in re.finditer(_LABEL, text)][1:]
    if len(starts) >= MAX_JOINED_FILES:
        raise InputError(f"it joins more than the limit of {MAX_JOINED_FILES} files: keep them apart")
    parts, all_whole = [], True
    for start, stop in pairwise([0, *starts, len(text)]):
        rinex, whole = _restored(text[start:stop])
        parts.append(rinex)
        all_whole &= whole
        if sum(map(len, parts)) > MAX_FILE_BYTES:
            raise InputError(f"it expands past the limit of {MAX_FILE_BYTES >> 20} MiB: split it by hours")
    return b"".join(parts), all_whole


def _restored(text: bytes) -> tuple[bytes, bool]:
    """One file as RINEX, and whether it was whole. Empty last lines may be data, or an editor's."""
    compact = text if text.endswith(b"\n") else text + b"\n"
    if compact.startswith(b"3.1"):
        compact = _as_version_3_0(compact)
    elif not compact.startswith((b"1.0", b"3.0")):
        version = compact[:9].strip().decode("latin-1")
        raise InputError(f"Compact RINEX {version} is not read: restore it with RNXCMP's crx2rnx")
    rinex, whole = undo_hatanaka(compact)
    if not whole and compact[-200:].rstrip(b" \n") != compact[-200:-1]:
        whole = undo_hatanaka(compact.rstrip() + b"\n") == (rinex, True)
    return rinex, whole


def _as_version_3_0(compact: bytes) -> bytes:
    """A file of version 3.1 as 3.0. Its clock lines, which add picoseconds, are emptied: we use none."""
    lines = (b"3.0" + compact[3:]).split(b"\n")
    row = next((row for row, line in enumerate(lines, 1) if b"END OF HEADER" in line), len(lines))
    epoch = b""
    while row + 1 < len(lines):
        if lines[row].startswith(b"&"):  # a record that the format reserves
            row += 1
            continue
        epoch = _with_changes(epoch, lines[row][: _COUNT.stop].ljust(_COUNT.stop))
        if not epoch[_COUNT].strip().isdigit():
            break  # damage, which crx2rnx finds too
        if epoch[_FLAG] in b"01":  # an event has no clock line
            row += 1
            lines[row] = b""
        row += 1 + int(epoch[_COUNT])
    return b"\n".join(lines)


def _with_changes(before: bytes, line: bytes) -> bytes:
    """The whole epoch line, from the one before.

    An epoch line gives only what has changed, with `&` for a new blank, unless it starts with `>`.
    """
    if line.startswith(b">") or not before:
        return line
    return bytes(old if new == ord(" ") else new for old, new in zip(before, line, strict=True)).replace(
        b"&", b" "
    )
