"""Reading a file whatever its compression, and knowing it by its content whatever its name."""

import hashlib
import logging
import re
from collections import Counter
from collections.abc import Callable
from enum import StrEnum
from pathlib import Path

from streamion.formats.compression import MAX_FILE_BYTES, decompress, undo_hatanaka
from streamion.formats.rtcm.frames import looks_like_rtcm
from streamion.formats.slant_table import looks_like_slant_table
from streamion.formats.station_list import looks_like_station_list
from streamion.formats.text import column_bytes, head_of
from streamion.gnss.errors import InputError

_log = logging.getLogger(__name__)

CUT_SHORT = "compressed file cut short or damaged, read up to there"
OUT_OF_MEMORY = "it does not fit in the memory that is free: split it by hours"


class FileKind(StrEnum):
    OBSERVATIONS = "RINEX observations"
    NAVIGATION = "RINEX navigation"
    SP3 = "SP3 orbits"
    SINEX = "SINEX coordinates"
    IONEX = "IONEX maps"
    BIAS_SINEX = "Bias-SINEX"
    DCB = "CODE DCB"
    RTCM = "RTCM 3 recording"
    STATION_LIST = "station list"
    SLANT_TEC = "slant TEC table"
    UNKNOWN = "unknown"


_SIGNATURES = {
    FileKind.OBSERVATIONS: r"^ *\d[\d.]* +O.*RINEX VERSION */ *TYPE",
    FileKind.NAVIGATION: r"^ *\d[\d.]* +[NGHLJCE].*RINEX VERSION */ *TYPE",
    FileKind.IONEX: r"^ *\d.*IONEX VERSION */ *TYPE",
    FileKind.SP3: r"^#[A-D ][PV ]\d{4} .*\s+##",
    FileKind.SINEX: r"^%=SNX",
    FileKind.BIAS_SINEX: r"^%=BIA",
    FileKind.DCB: r"^ *DIFFERENTIAL \(\w\w-\w\w\) CODE BIASES",
}


def read_file(
    path: Path | str, notes: Counter[str] | None = None, on_stored: Callable[[bytes], object] | None = None
) -> bytes:
    """The content, decompressed. Of a file that is cut short, what is whole: `notes` or the log says so.

    `on_stored` is shown the bytes as they are stored, because a pipe cannot be read again to hash them.
    """
    try:
        data = _read_bytes(Path(path))
        if on_stored:
            on_stored(data)
        data, whole = _unpacked(data)
    except MemoryError:
        raise InputError(OUT_OF_MEMORY) from None
    if not data:
        raise InputError("it is empty" if whole else "it is cut short before any content: fetch it again")
    if not whole:
        if notes is None:
            _log.warning("%s: %s", path, CUT_SHORT)
        else:
            notes[CUT_SHORT] += 1
    return data


def read_hashed(path: Path) -> tuple[bytes, str]:
    """What `read_file` gives, and the SHA-256 of the file as stored."""
    digest = hashlib.sha256()
    return read_file(path, on_stored=digest.update), digest.hexdigest()


def detect(data: bytes) -> FileKind:
    """What the output of `read_file` holds."""
    head = _head(data)
    for kind, signature in _SIGNATURES.items():
        if re.search(signature, head, re.MULTILINE):
            return kind

    if looks_like_rtcm(data):
        return FileKind.RTCM
    if looks_like_slant_table(data):
        return FileKind.SLANT_TEC
    return FileKind.STATION_LIST if looks_like_station_list(data) else FileKind.UNKNOWN


def _read_bytes(path: Path) -> bytes:
    too_large = InputError(f"it is larger than the limit of {MAX_FILE_BYTES >> 20} MiB: split it by hours")
    try:
        if path.is_char_device():
            raise InputError("it is a device, not a file")
        if path.stat().st_size > MAX_FILE_BYTES:
            raise too_large
        if path.is_file():
            return path.read_bytes()
        piped = bytearray()
        with path.open("rb") as pipe:
            while chunk := pipe.read(1 << 20):
                piped += chunk
                if len(piped) > MAX_FILE_BYTES:
                    raise too_large
        return bytes(piped)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None


def _unpacked(stored: bytes) -> tuple[bytes, bool]:
    data, whole = decompress(stored)
    if "COMPACT RINEX FORMAT" in _head(data).lstrip()[:80]:
        data, all_epochs = _from_compact_rinex(data)
        return data, whole and all_epochs
    if not whole and detect(data) is not FileKind.RTCM:
        data = _whole_lines(column_bytes(data))
    return data, whole


def _from_compact_rinex(data: bytes) -> tuple[bytes, bool]:
    """A last line without its end may be cut in a number. Empty last lines may be data or an editor's."""
    compact = _whole_lines(column_bytes(data).lstrip(b"\n").replace(b"\0", b" "))
    rinex, whole = undo_hatanaka(compact)
    if not whole and compact[-200:].rstrip(b" \n") != compact[-200:-1]:
        whole = undo_hatanaka(compact.rstrip() + b"\n") == (rinex, True)
    return rinex, whole


def _head(data: bytes) -> str:
    return column_bytes(head_of(data)).upper().decode("latin-1")


def _whole_lines(data: bytes) -> bytes:
    return data[: data.rfind(b"\n") + 1]
