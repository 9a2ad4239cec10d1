"""Text as editors, Windows and spreadsheets save it."""

import codecs
import re
from contextlib import suppress

from streamion.gnss.errors import InputError

MAX_TEXT_BYTES = 128 << 20  # a day of IONEX maps every 5 minutes is 20 MiB
MAX_TEXT_LINES = 2_000_000
_WIDE_MARKS = (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
_FROM_ACCENT = re.compile(rb"[\x80-\xff].*")
_ACCENTED_LINES = 10_000  # only header lines have accents
_LABEL_COLUMN = 60


def decode_text(data: bytes) -> str:
    """UTF-8, UTF-16 or Latin-1, without a byte order mark, and with LF at the end of each line."""
    data = _narrow(data)
    try:
        return data.decode()
    except UnicodeDecodeError:
        return data.decode("latin-1")


def text_lines(data: bytes) -> list[str]:
    """The lines of a file of modest size, with plain blanks for the non-breaking ones of pasted text."""
    if len(data) > MAX_TEXT_BYTES:
        raise InputError(f"it is larger than the limit of {MAX_TEXT_BYTES >> 20} MiB for its kind: split it")
    text = decode_text(data)
    if text.count("\n") > MAX_TEXT_LINES:
        raise InputError(f"it has more than the limit of {MAX_TEXT_LINES:,} lines for its kind: split it")
    return text.replace("\xa0", " ").split("\n")


def plain_line(text: str) -> str:
    """Printable ASCII, for a line of a file that we write."""
    return "".join(character if " " <= character <= "~" else "?" for character in " ".join(text.split()))


def column_bytes(data: bytes) -> bytes:
    """The same text in Latin-1, so that a byte is a column. Plain ASCII is not copied."""
    data = _narrow(data)
    return data if data.isascii() else _FROM_ACCENT.sub(_as_latin_1, data, _ACCENTED_LINES)


def _as_latin_1(rest_of_line: re.Match[bytes]) -> bytes:
    """A label keeps its column, whether the line was padded by characters (editors) or bytes (programs)."""
    start, rest = rest_of_line.start(), rest_of_line[0]
    room = _LABEL_COLUMN - (start - rest_of_line.string.rfind(b"\n", 0, start) - 1)
    with suppress(UnicodeDecodeError):
        narrow = rest.decode().encode("latin-1", "replace")
        if room > 0 and re.match(rb" [A-Za-z#]", rest[room - 1 :]):
            narrow = rest[:room].decode().encode("latin-1", "replace").ljust(room) + rest[room:]
        rest = narrow
    return rest.replace(b"\xa0", b" ")


def _narrow(data: bytes) -> bytes:
    if encoding := _wide_encoding(data):
        data = data.decode(encoding, "replace").encode()
    data = data.removeprefix(codecs.BOM_UTF8).removesuffix(b"\x1a")  # DOS ends a file with Ctrl-Z
    if b"\r" in data:
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data


def _wide_encoding(data: bytes) -> str | None:
    if data.startswith(_WIDE_MARKS):
        return "utf-16"
    even, odd = data[0:16:2], data[1:16:2]
    if odd and all(even) and not any(odd):
        return "utf-16-le"
    if odd and all(odd) and not any(even):
        return "utf-16-be"
    return None
