"""Station names that are safe in a path, a topic, a metric label and a spreadsheet cell."""

import re

MAX_NAME_LENGTH = 48

_IGS_NAME = re.compile(r"([A-Z0-9]{4})\d\d[A-Z]{3}(\d?|_[RSU]_\d{11}_.*)")
_RINEX_2_FILE = re.compile(r"([A-Z0-9]{4})\d{3}[0A-X](\d\d)?\.\d\d[OD](\..*)?")


def station_name(text: str) -> str:
    """Upper case, of letters, digits, `_` and `-`. IGS names and RINEX file names give the site: `ALGO`."""
    text = text.strip().upper()
    if known := _IGS_NAME.fullmatch(text) or _RINEX_2_FILE.fullmatch(text):
        return known[1]
    return re.sub(r"[^A-Z0-9_-]+", "_", text).strip("_-")[:MAX_NAME_LENGTH] or "UNNAMED"
