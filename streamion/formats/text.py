"""Text as editors, Windows and spreadsheets save it."""

import codecs

from streamion.gnss.errors import InputError

MAX_TEXT_BYTES = 128 << 20  # a day of IONEX maps every 5 minutes is 20 MiB
MAX_TEXT_LINES = 2_000_000
_WIDE_MARKS = (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)


def decode_text(data: bytes) -> str:
    """UTF-8, UTF-16 or Latin-1, without a byte order mark, and with LF at the end of each line."""
    data = _narrow(data)
    try:
        return data.decode()
    except UnicodeDecodeError:
        return data.decode("latin-1")


def text_lines(data: bytes) -> list[str]:
    """The lines of a file of modest size."""
    if len(data) > MAX_TEXT_BYTES:
        raise InputError(f"it is larger than the limit of {MAX_TEXT_BYTES >> 20} MiB for its kind: split it")
    text = decode_text(data)
    if text.count("\n") > MAX_TEXT_LINES:
        raise InputError(f"it has more than the limit of {MAX_TEXT_LINES:,} lines for its kind: split it")
    return text.split("\n")


def plain_line(text: str) -> str:
    """Printable ASCII, for a line of a file that we write."""
    return "".join(character if " " <= character <= "~" else "?" for character in " ".join(text.split()))


def column_bytes(data: bytes) -> bytes:
    """The same text in Latin-1, so that a byte is a column. Plain ASCII is not copied."""
    data = _narrow(data)
    return data if data.isascii() else decode_text(data).encode("latin-1", "replace")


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
