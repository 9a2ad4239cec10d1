"""Some hours of a real RINEX 3 file, made while the test runs."""

import re
from functools import cache

from streamion.formats.files import read_file


@cache
def _text(path):
    return read_file(path).decode("latin-1")


def excerpt(path, start_h, stop_h):
    """The header, and the epochs of those hours."""
    text = _text(path)
    header_end = text.index("\n", text.index("END OF HEADER")) + 1
    start, stop = (
        re.search(rf"\n> \d{{4}} .. .. {hour:02d} ", text).start() + 1 if hour < 24 else None
        for hour in (start_h, stop_h)
    )
    return text[:header_end], text[start:stop]


def write_excerpt(path, folder, start_h, stop_h):
    folder.mkdir(exist_ok=True)
    target = folder / f"{path.name[:4]}_{start_h}.rnx"
    target.write_text("".join(excerpt(path, start_h, stop_h)), "latin-1")
    return target
