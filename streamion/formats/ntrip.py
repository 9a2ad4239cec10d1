"""NTRIP 1 and 2 on the wire, for both ends: bytes in, events out, and no socket."""

import base64
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import UTC, datetime
from functools import reduce
from http import HTTPStatus
from math import degrees
from operator import xor
from typing import Literal, TypeAlias
from urllib.parse import quote, unquote

from streamion import __version__
from streamion.base.errors import InputError
from streamion.gnss.geodesy import Position, to_geodetic

Version: TypeAlias = Literal[1, 2]

MAX_HEAD_BYTES = 16_384  # real requests and replies take under 500
AGENT = f"NTRIP streamion/{__version__}"  # BKG's old caster answers 401 unless this starts with NTRIP
LAST_CHUNK = b"0\r\n\r\n"

_MAX_CHUNK_LINE_BYTES = 256
_STATUS = re.compile(rb"(ICY|SOURCETABLE|HTTP/1\.\d) +(\d{3})(?: .*)?", re.IGNORECASE)
_HEADER = re.compile(rb"([\w-]+):[ \t]*([\t -~]*)")
_CHUNK_SIZE = re.compile(rb"([0-9A-Fa-f]{1,16})[ \t]*(?:;.*)?")
_REQUEST = re.compile(rb"GET +(?:https?://[^/ ]+)?/?([!-~]*) +HTTP/1\.([01]) *")
_BINARY = re.compile(rb"[^\t\r -~]")
_BLANK_LINE = re.compile(rb"\n\r?\n")
_NOT_NTRIP = "the reply is not NTRIP"


class NtripError(InputError):
    """The other end broke the protocol. The message never quotes it, as it may be echoing a password."""


@dataclass(frozen=True, slots=True)
class Reply:
    """The status and headers of a caster's answer. A sourcetable comes with status 200 too."""

    status: int
    is_sourcetable: bool = False
    is_web_page: bool = False


@dataclass(frozen=True, slots=True)
class End:
    """The end of a reply's body."""


@dataclass(frozen=True, slots=True)
class Request:
    """A client's request. An empty mountpoint asks for the sourcetable."""

    mount: str
    version: Version
    login: bytes = field(default=b"", repr=False)


def encode_login(user: str, password: str) -> bytes:
    """What Basic authorisation carries, before base64."""
    return f"{user}:{password}".encode(errors="surrogateescape")


def encode_request(request: Request, host: str, gga: bytes = b"") -> bytes:
    lines = [
        f"GET /{quote(request.mount, safe='/+,:=()')} HTTP/1.{request.version - 1}",
        f"Host: {host}",
        f"User-Agent: {AGENT}",
    ]
    if request.login:
        lines.append(f"Authorization: Basic {base64.b64encode(request.login).decode()}")
    if request.version == 1:
        return _head(lines) + gga
    if gga:
        lines.append(f"Ntrip-GGA: {gga.decode().strip()}")
    return _head([*lines, "Ntrip-Version: Ntrip/2.0", "Connection: close"])


def encode_gga(position_m: Position, utc_s: float) -> bytes:
    """The NMEA line that tells a caster where we are. Only the time of day of `utc_s` counts."""
    lat_rad, lon_rad, height_m = to_geodetic(position_m)
    clock = f"{datetime.fromtimestamp(int(utc_s), UTC):%H%M%S}.00"
    place = f"{_nmea_angle(float(lat_rad), 2, 'NS')},{_nmea_angle(float(lon_rad), 3, 'EW')}"
    body = f"GPGGA,{clock},{place},1,12,1.0,{float(height_m):.1f},M,0.0,M,,".encode()
    return b"$%s*%02X\r\n" % (body, reduce(xor, body))


def _nmea_angle(angle_rad: float, digits: int, signs: str) -> str:
    whole, minutes_e5 = divmod(round(abs(degrees(angle_rad)) * 60e5), 6_000_000)
    return f"{whole:0{digits}}{minutes_e5 / 1e5:08.5f},{signs[angle_rad < 0]}"


class ReplyReader:
    """A parser of a caster's answer, cut anywhere: one Reply, the unchunked body, perhaps End.

    It goes by what the caster sends, whichever version was asked for.
    """

    def __init__(self) -> None:
        self._buffer = b""
        self._head_bytes = 0
        self._protocol = b""
        self._headers: dict[bytes, bytes] = {}
        self._state: Literal["head", "plain", "chunked", "ended"] = "head"
        self._chunks = Dechunker()

    def feed(self, data: bytes) -> Iterator[Reply | bytes | End]:
        """The events that these bytes complete. At a fault, NtripError follows those before it."""
        if self._state == "head":
            self._buffer += data
            yield from self._read_head()
            if self._state == "head":
                return
            data, self._buffer = self._buffer, b""
        if self._state == "chunked":
            for event in self._chunks.feed(data):
                if isinstance(event, End):
                    self._state = "ended"
                yield event
        elif self._state == "plain" and data:
            yield data

    def _read_head(self) -> Iterator[Reply]:
        while self._state == "head":
            line, newline, rest = self._buffer.partition(b"\n")
            if self._is_body_after_icy(line, whole=bool(newline)):
                self._open_body()
                return
            if not self._protocol and _BINARY.search(line[:12]):
                raise NtripError(_NOT_NTRIP)
            if self._head_bytes + len(line) > MAX_HEAD_BYTES:
                raise NtripError(f"the reply's header is longer than {MAX_HEAD_BYTES} bytes")
            if not newline:
                return
            self._buffer = rest
            self._head_bytes += len(line) + 1
            take = self._take_header if self._protocol else self._take_status
            if reply := take(line.strip()):
                yield reply

    def _is_body_after_icy(self, line: bytes, whole: bool) -> bool:
        """Whether the data has begun. After `ICY 200 OK` may come headers, a blank line, or data at once."""
        if self._protocol != b"ICY":
            return False
        if whole and line.strip(b"\r"):
            return not _HEADER.fullmatch(line.rstrip(b"\r"))
        return bool(_BINARY.search(line))

    def _take_status(self, line: bytes) -> Reply | None:
        """The reply, if the status line is all of it: a refusal or `ICY 200 OK` needs no blank line."""
        if line.upper().startswith(b"ERROR - BAD PASSWORD"):
            line = b"ICY 401"
        status = _STATUS.fullmatch(line)
        if not status:
            raise NtripError(_NOT_NTRIP)
        self._protocol = status[1].upper()
        if int(status[2]) != HTTPStatus.OK:
            self._state = "ended"
            return Reply(int(status[2]))
        return Reply(200) if self._protocol == b"ICY" else None

    def _take_header(self, line: bytes) -> Reply | None:
        if header := _HEADER.match(line):
            self._headers[header[1].lower()] = header[2].lower()
        if line:
            return None
        self._open_body()
        if self._protocol == b"ICY":
            return None
        kind = self._headers.get(b"content-type", b"")
        is_sourcetable = self._protocol == b"SOURCETABLE" or kind.startswith(b"gnss/sourcetable")
        return Reply(200, is_sourcetable, not is_sourcetable and kind.startswith(b"text/html"))

    def _open_body(self) -> None:
        self._state = "chunked" if b"chunked" in self._headers.get(b"transfer-encoding", b"") else "plain"


class Dechunker:
    """HTTP's chunked transfer coding, cut anywhere, back to the bytes that it carries."""

    def __init__(self) -> None:
        self.unread = b""
        """An unfinished line; or, after the end or a fault, all that follows."""
        self._left = 0  # bytes of the present chunk

    def feed(self, data: bytes) -> Iterator[bytes | End]:
        """The bytes that this data completes. At a fault, NtripError follows those before it."""
        data, self.unread, at = self.unread + data, b"", 0
        while at < len(data):
            if self._left:
                piece = data[at : at + self._left]
                at += len(piece)
                self._left -= len(piece)
                yield piece
                continue
            end = data.find(b"\n", at, at + _MAX_CHUNK_LINE_BYTES)
            if end < 0 and len(data) - at < _MAX_CHUNK_LINE_BYTES:
                self.unread = data[at:]
                return
            line = data[at:end].strip()
            size = _CHUNK_SIZE.fullmatch(line)
            if end < 0 or (line and not size):
                self.unread = data[at:]
                raise NtripError("the caster's chunking is broken")
            at, self._left = end + 1, int(size[1], 16) if size else 0
            if size and not self._left:
                self.unread = data[at:]
                yield End()
                return


def read_request(data: bytes) -> Request | None:
    """A client's request from all that it has sent so far, or None while that is unfinished."""
    end = _BLANK_LINE.search(data, 0, MAX_HEAD_BYTES)
    if not b"GET ".startswith(data[:4]) or (not end and len(data) >= MAX_HEAD_BYTES):
        raise NtripError(f"not an NTRIP request of at most {MAX_HEAD_BYTES} bytes")
    if not end:
        return None
    first, *lines = data[: end.start()].splitlines()
    target = _REQUEST.fullmatch(first)
    if not target:
        raise NtripError("not an NTRIP request")
    headers = {header[1].lower(): header[2].strip() for header in map(_HEADER.match, lines) if header}
    is_browser = target[2] == b"1" and b"ntrip" not in headers.get(b"user-agent", b"ntrip").lower()
    return Request(
        unquote(target[1].decode().partition("?")[0]),
        2 if is_browser or b"ntrip/2" in headers.get(b"ntrip-version", b"").lower() else 1,
        _decode_login(headers.get(b"authorization", b"")),
    )


def _decode_login(authorization: bytes) -> bytes:
    scheme, _, token = authorization.partition(b" ")
    try:
        return base64.b64decode(token) if scheme.lower() == b"basic" else b""
    except ValueError:
        return b""


def encode_stream_reply(version: Version) -> bytes:
    """The reply that opens a stream. Version 2 data must then go through `encode_chunk`."""
    if version == 1:
        return _head(["ICY 200 OK"])
    return _reply(2, "HTTP/1.1 200 OK", "Content-Type: gnss/data", "Transfer-Encoding: chunked")


def encode_sourcetable_reply(version: Version, table: bytes) -> bytes:
    status = "SOURCETABLE 200 OK" if version == 1 else "HTTP/1.1 200 OK"
    kind = "text/plain" if version == 1 else "gnss/sourcetable"
    return _reply(version, status, f"Content-Type: {kind}", f"Content-Length: {len(table)}") + table


def encode_refusal(version: Version, status: HTTPStatus) -> bytes:
    challenge = ['WWW-Authenticate: Basic realm="streamion"'] if status == HTTPStatus.UNAUTHORIZED else []
    opening = f"HTTP/1.{version - 1} {status.value} {status.phrase}"
    return _reply(version, opening, *challenge, "Content-Length: 0")


def encode_chunk(data: bytes) -> bytes:
    return b"%x\r\n%s\r\n" % (len(data), data) if data else b""


def _reply(version: Version, status: str, *headers: str) -> bytes:
    modern = ["Ntrip-Version: Ntrip/2.0", "Cache-Control: no-store"] if version == 2 else []
    return _head([status, f"Server: {AGENT}", *modern, "Connection: close", *headers])


def _head(lines: list[str]) -> bytes:
    return ("\r\n".join(lines) + "\r\n\r\n").encode()
