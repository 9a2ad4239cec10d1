"""Text as editors, Windows and spreadsheets save it."""

import json
import re

from bs4 import UnicodeDammit

from streamion.base.errors import InputError

MAX_TEXT_BYTES = 128 << 20  # a day of IONEX maps every 5 minutes is 20 MiB
MAX_TEXT_LINES = 2_000_000
_HEAD_BYTES = 16_384
_ACCENTED_LINE = re.compile(r"^.*[^\0-\x7f].*", re.MULTILINE)
_LABEL_COLUMN = 60


def decode_text(data: bytes) -> str:
    """The text without a byte order mark, and with LF at the end of each line."""
    encodings = [json.detect_encoding(data), "cp1252", "latin_1"]  # the first that fits; the last always does
    text = str(UnicodeDammit(data, user_encodings=encodings).unicode_markup)
    text = text.removesuffix("\x1a")  # DOS ends a file with Ctrl-Z
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def text_lines(data: bytes) -> list[str]:
    """The lines of a file of modest size, with plain blanks for the non-breaking ones of pasted text."""
    if len(data) > MAX_TEXT_BYTES:
        raise InputError(f"it is larger than the limit of {MAX_TEXT_BYTES >> 20} MiB for its kind: split it")
    text = decode_text(data)
    if text.count("\n") > MAX_TEXT_LINES:
        raise InputError(f"it has more than the limit of {MAX_TEXT_LINES:,} lines for its kind: split it")
    return text.replace("\xa0", " ").split("\n")


def head_of(data: bytes) -> bytes:
    """The first lines of a file, enough to tell its kind. No character is cut in two."""
    line_end = data.rfind(b"\n", 0, _HEAD_BYTES) + 1 if len(data) > _HEAD_BYTES else 0
    return data[: line_end // 2 * 2 or _HEAD_BYTES]


def whole_lines(data: bytes) -> bytes:
    return data[: data.rfind(b"\n") + 1]


def plain_line(text: str) -> str:
    """Printable ASCII, for a line of a file that we write."""
    return "".join(character if " " <= character <= "~" else "?" for character in " ".join(text.split()))


def column_bytes(data: bytes) -> bytes:
    """The text of a fixed-column file in Latin-1, so that a byte is a column."""
    if _is_plain(data):
        return data  # as nearly all are: a file of a gigabyte is not copied
    if (end := data.find(b"\n", _HEAD_BYTES) + 1) and _is_plain(body := data[end:]):
        return _in_columns(data[:end]) + body  # accents are mostly in the header alone
    return _in_columns(data)


def _is_plain(data: bytes) -> bool:
    return data.isascii() and b"\r" not in data and b"\0" not in data[:2] and not data.endswith(b"\x1a")


def _in_columns(data: bytes) -> bytes:
    text = decode_text(data).replace("\xa0", " ")
    if not text.isascii():
        text = _ACCENTED_LINE.sub(_align_label, text)
    return text.encode("latin-1", "replace")


def _align_label(line: re.Match[str]) -> str:
    """A header line with its label in column 61. Programs pad by UTF-8 bytes, which moves it left."""
    stored = line[0].encode()
    if not re.match(rb" [A-Za-z#]", stored[_LABEL_COLUMN - 1 :]):
        return line[0]
    return stored[:_LABEL_COLUMN].decode().ljust(_LABEL_COLUMN) + stored[_LABEL_COLUMN:].decode()
