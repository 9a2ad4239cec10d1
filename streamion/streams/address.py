"""The address of a stream. No repr, str or error shows a password."""

import re
from dataclasses import dataclass, field, replace
from typing import Literal, Self
from urllib.parse import unquote

from streamion.base.errors import InputError
from streamion.formats.names import station_name
from streamion.net.address import UrlParts, host_and_port, join_host_port, split_login

NTRIP_PORT = 2101  # IANA rtcm-sc104
TLS_PORT = 443

_FORMS = "ntrip://USER@HOST:PORT/MOUNT, ntrips://... for TLS, or tcp://HOST:PORT/NAME"
_HOLDS_A_HOST = re.compile(r"(^|@)[\w.-]+(:\d+)?/")


@dataclass(frozen=True, slots=True)
class StreamAddress:
    scheme: Literal["ntrip", "tcp"]
    host: str
    port: int
    mount: str = ""
    """A mountpoint, a pattern or nothing; for plain TCP, the station's name."""
    tls: bool = False
    user: str = field(default="", repr=False)
    password: str = field(default="", repr=False)

    @classmethod
    def parse(cls, url: str) -> Self:
        """Errors quote no part of the URL: in a malformed one, any part may be the password."""
        scheme, login, place, path = UrlParts.of(url)
        if scheme not in ("ntrip", "ntrips", "tcp"):
            raise _malformed("does not start with ntrip://, ntrips:// or tcp://")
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

    def with_credentials(self, user: str, password: str) -> Self:
        """Taken as they are, not percent-decoded."""
        return replace(self, user=user, password=password)

    def with_mount(self, mount: str) -> Self:
        return replace(self, mount=mount)

    @property
    def caster(self) -> str:
        """`host:port`."""
        return join_host_port(self.host, self.port)

    @property
    def name(self) -> str:
        """The station's name."""
        return station_name(self.mount or self.caster)

    @property
    def is_pattern(self) -> bool:
        return self.scheme == "ntrip" and any(sign in self.mount for sign in "*?[")

    def __str__(self) -> str:
        return f"{self.scheme}{'s' if self.tls else ''}://{self.caster}/{self.mount}"


def _malformed(fault: str) -> InputError:
    return InputError(f"a stream address {fault}. The forms are {_FORMS}")
