"""Station names that are safe in a path, a topic, a metric label and a spreadsheet cell."""

import re
import unicodedata
import zlib
from collections import Counter
from collections.abc import Collection
from functools import lru_cache

MAX_NAME_LENGTH = 48

_IGS_NAME = re.compile(r"([A-Z0-9]{4}\d\d[A-Z]{3})(\d?|_[RSU]_\d{11}_.*)")
_RINEX_2_FILE = re.compile(r"([A-Z0-9]{4})\d{3}[0A-X](\d\d)?\.\d\d[OD](\..*)?")


@lru_cache(4096)
def long_name(text: str) -> str:
    """The IGS long name, such as `ALGO00CAN`, in a marker, a mountpoint or a file's name. Else empty.

    Converters write `00XXX` where they know only the four characters.
    """
    known = _IGS_NAME.fullmatch(text.strip().upper())
    return known[1] if known and not known[1].endswith(("00XXX", "00UNK")) else ""


def site_code(text: str) -> str | None:
    """The station that an IGS long name stands for, or a RINEX file that is named by the convention.

    Four characters mean a site's first monument and receiver, `00`. Any other keeps its long name.
    """
    if known := _IGS_NAME.fullmatch(text.upper()):
        return known[1][:4] if known[1][4:6] == "00" else known[1]
    known = _RINEX_2_FILE.fullmatch(text.upper())
    return known[1] if known else None


@lru_cache(4096)
def station_name(text: str) -> str:
    """Upper case, of letters, digits, `_` and `-`. IGS names and RINEX file names give the site: `ALGO`.

    Accents are dropped. Letters of other scripts become a checksum, so that such names stay apart.
    """
    text = "".join(part for part in unicodedata.normalize("NFKD", text) if not unicodedata.combining(part))
    text = text.strip().upper()
    if site := site_code(text):
        return site
    foreign = "".join(letter for letter in text if letter.isalpha() and not letter.isascii())
    checksum = f"_{zlib.crc32(foreign.encode()) >> 8:06X}" if foreign else ""
    name = re.sub(r"[^A-Z0-9_-]+", "_", text).lstrip("_-")[: MAX_NAME_LENGTH - len(checksum)].rstrip("_-")
    return (name or "UNNAMED") + checksum


def distinct_names(texts: Collection[str]) -> dict[str, str]:
    """The station name of each text. IGS long names stay long where several start with the same site code."""
    codes = Counter(map(station_name, set(map(long_name, texts)) - {""}))
    return {
        text: long_name(text) if long_name(text) and codes[station_name(text)] > 1 else station_name(text)
        for text in texts
    }
