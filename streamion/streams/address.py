"""The address of a stream. No repr, str or error shows a password."""

import re
from dataclasses import dataclass, field, replace
from pathlib import PurePath
from typing import Literal, Self
from urllib.parse import parse_qsl, unquote

from streamion.base.errors import InputError
from streamion.formats.names import station_name
from streamion.net.address import UrlParts, host_and_port, join_host_port, split_login

NTRIP_PORT = 2101  # IANA rtcm-sc104
TLS_PORT = 443
USUAL_BAUD = 115_200

_FORMS = (
    "ntrip://USER@HOST:PORT/MOUNT, ntrips://... for TLS, tcp://HOST:PORT/NAME,"
    " or serial:///dev/ttyACM0?baud=115200&name=NAME"
)
_HOLDS_A_HOST = re.compile(r"(^|@)[\w.-]+(:\d+)?/")


@dataclass(frozen=True, slots=True)
class StreamAddress:
    """Where a stream is, with the login for it."""

    scheme: Literal["ntrip", "tcp", "serial"]
    host: str
    """For a serial port, its path."""
    port: int
    """For a serial port, its speed in baud."""
    mount: str = ""
    """A mountpoint, a pattern or nothing; without a caster, the station's name."""
    tls: bool = False
    user: str = field(default="", repr=False)
    password: str = field(default="", repr=False)

    @classmethod
    def parse(cls, url: str) -> Self:
        """The address in a URL. Errors quote no part of it: in a malformed one, any may be the password."""
        scheme, login, place, path = UrlParts.of(url)
        if scheme == "serial":
            return cls._parse_serial(url.strip().partition("://")[2])
        if scheme not in ("ntrip", "ntrips", "tcp"):
            raise _malformed("does not start with ntrip://, ntrips://, tcp:// or serial://")
        try:
            host, port = host_and_port(place, {"ntrip": NTRIP_PORT, "ntrips": TLS_PORT}.get(scheme))
        except ValueError as error:
            raise _malformed(str(error)) from None
        if not path and _HOLDS_A_HOST.search(login):
            raise _malformed("is ambiguous: write @ as %40 in a mountpoint, and / as %2F in a password")
        mount = unquote(path).strip("/")
        if not mount.isprintable():
            raise _malformed("has a control character in its mountpoint")
        if scheme == "tcp":
            if login:
                raise _malformed("has a login, which plain TCP cannot send")
            return cls("tcp", host, port, mount)
        return cls("ntrip", host, port, mount, scheme == "ntrips" or port == TLS_PORT, *split_login(login))

    @classmethod
    def _parse_serial(cls, rest: str) -> Self:
        path, _, query = rest.partition("?")
        path, pairs = unquote(path), parse_qsl(query, keep_blank_values=True)
        settings = dict(pairs)
        if not (path.startswith("/") and path.isprintable()):
            raise _malformed("needs three slashes before a serial port's path")
        if settings.keys() - {"baud", "name"} or len(settings) < len(pairs):
            raise _malformed("takes only baud and name after a serial port, each once")
        baud = settings.get("baud", str(USUAL_BAUD))
        if not re.fullmatch("[1-9][0-9]{2,6}", baud):
            raise _malformed("needs a baud like 115200")
        return cls("serial", path, int(baud), station_name(settings.get("name") or PurePath(path).name))

    def with_credentials(self, user: str, password: str) -> Self:
        """The same address with this login, which is not percent-decoded."""
        return replace(self, user=user, password=password)

    def with_mount(self, mount: str) -> Self:
        return replace(self, mount=mount)

    @property
    def caster(self) -> str:
        """`host:port`, or a serial port's path."""
        return self.host if self.scheme == "serial" else join_host_port(self.host, self.port)

    @property
    def name(self) -> str:
        """The station's name."""
        return station_name(self.mount or self.caster)

    @property
    def is_pattern(self) -> bool:
        return self.scheme == "ntrip" and any(sign in self.mount for sign in "*?[")

    def __str__(self) -> str:
        if self.scheme == "serial":
            return f"serial://{self.host}?baud={self.port}"
        return f"{self.scheme}{'s' if self.tls else ''}://{self.caster}/{self.mount}"


def _malformed(fault: str) -> InputError:
    return InputError(f"a stream address {fault}. The forms are {_FORMS}")
