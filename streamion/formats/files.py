"""Reading a file whatever its compression, and knowing it by its content whatever its name."""

import hashlib
import logging
import re
from collections import Counter
from collections.abc import Callable
from enum import StrEnum
from pathlib import Path

from streamion.base.errors import InputError
from streamion.formats.compact_rinex import from_compact_rinex
from streamion.formats.compression import MAX_FILE_BYTES, decompress
from streamion.formats.rtcm.frames import looks_like_rtcm
from streamion.formats.slant_table import looks_like_slant_table
from streamion.formats.station_list import looks_like_station_list
from streamion.formats.text import column_bytes, head_of, whole_lines

_log = logging.getLogger(__name__)

CUT_SHORT = "compressed file cut short or damaged, read up to there"
FETCH_NOTE_TITLE = "Downloaded by streamion fetch"
OUT_OF_MEMORY = "it does not fit in the memory that is free: split it by hours"


class FileKind(StrEnum):
    """The kinds of input file, as reports name them."""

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
    INDICES = "table of indices"
    FETCH_NOTE = "note of credits"
    UNKNOWN = "unknown"


_SIGNATURES = {
    FileKind.OBSERVATIONS: r"^ *\d[\d.]* +O.*RINEX VERSION */ *TYPE",
    FileKind.NAVIGATION: r"^ *\d[\d.]* +(?!CLOCK|C {8})[NGHLJCE].*RINEX VERSION */ *TYPE",
    FileKind.IONEX: r"^ *\d.*IONEX VERSION */ *TYPE",
    FileKind.SP3: r"^#[A-D ][PV ]\d{4} .*\s+##",
    FileKind.SINEX: r"^%=SNX",
    FileKind.BIAS_SINEX: r"^%=BIA",
    FileKind.DCB: r"^ *DIFFERENTIAL \(\w\w-\w\w\) CODE BIASES",
    FileKind.INDICES: r"^\W*TIMESTAMP\W+KP\W+XRAY_W_M2\W+F107_SFU",
    FileKind.FETCH_NOTE: f"^{FETCH_NOTE_TITLE.upper()}",
}

_SIGNATURE_BYTES = 8192
_CONVERT = "convert it to RINEX, as with RTKLIB's convbin"
_FOREIGN = {
    rb"(?is)\A\W*(<!doctype html|<html|<\?xml)": "a web page, perhaps an archive's login: fetch it again",
    rb"(?s)\A.{257}ustar": "a tar archive: unpack it",
    rb"\A(7z\xbc\xaf|Rar!|\x28\xb5\x2f\xfd)": "compressed with 7-Zip, RAR or Zstandard: unpack it",
    rb"\A *\d[\d.]* +M.*RINEX VERSION": "RINEX meteorological data, which gives no TEC",
    rb"\A *\d[\d.]* +C.*RINEX VERSION": "a RINEX clock file, which TEC does not need",
    rb"ANTEX VERSION": "ANTEX antenna calibrations, which TEC does not need",
    rb"(?s)(?>\xb5\x62[\x01\x02\x0a].*?\xb5\x62[\x01\x02\x0a])": f"a u-blox UBX log: {_CONVERT}",
    rb"(?s)(\xaa\x44\x12\x1c.*?){2}": f"a NovAtel log: {_CONVERT}",
    rb"(?s)\A\$@.*\$@": f"a Septentrio SBF log: {_CONVERT}",
    rb"\A[\x40-\x7f\r\n]{500}": f"probably RTCM 2: {_CONVERT}",
    rb"\$G[A-Z](GGA|RMC|GSV),": "NMEA, which holds positions but no observations: record RTCM 3 MSM or RINEX",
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


def why_unknown(data: bytes) -> str:
    """What a file of no known kind is, where that can be told, and what to do about it."""
    head = data[:_SIGNATURE_BYTES]
    what = next((what for signature, what in _FOREIGN.items() if re.search(signature, head)), None)
    return f"it is {what}" if what else "not RINEX, RTCM 3, SP3, SINEX, a station list or a slant TEC table"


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
    if not whole and detect(data) is not FileKind.RTCM:
        data = whole_lines(column_bytes(data))
    if "COMPACT RINEX FORMAT" in _head(data).lstrip()[:80]:
        data, all_epochs = from_compact_rinex(data)
        return data, whole and all_epochs
    return data, whole


def _head(data: bytes) -> str:
    return column_bytes(head_of(data)).upper().decode("latin-1")
