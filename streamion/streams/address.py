"""Where a stream comes from. The password is in no repr, str or error."""

import ipaddress
import re
from dataclasses import dataclass, field, replace
from typing import Literal, Self
from urllib.parse import unquote

from streamion.formats.names import station_name
from streamion.gnss.errors import InputError

NTRIP_PORT = 2101  # IANA rtcm-sc104
TLS_PORT = 443

_FORMS = "ntrip://USER:PASSWORD@HOST:PORT/MOUNT, ntrips://... for TLS, or tcp://HOST:PORT/NAME"
_PLACE = re.compile(
    r"(?:\[(?P<ip6>[0-9A-Fa-f:.]+)\]|(?P<host>[\w.-]+))(?::(?P<port>[^/]*))?(?:/(?P<mount>.*))?"
)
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
        """The login ends at the last `@` and the user at the first `:`, so few characters need escaping.

        Errors quote no part of the URL: in a malformed one, any part may be the password.
        """
        scheme, separator, rest = url.strip().partition("://")
        scheme = scheme.lower()
        if not separator or scheme not in ("ntrip", "ntrips", "tcp"):
            raise _malformed("does not start with ntrip://, ntrips:// or tcp://")
        login, _, place = rest.rpartition("@")
        parts = _PLACE.fullmatch(place)
        if not parts:
            raise _malformed("has no valid host")
        if parts["mount"] is None and _HOLDS_A_HOST.search(login):
            raise _malformed("is ambiguous: write @ as %40 in a mountpoint, and / as %2F in a password")
        host, port, mount = (
            _host(parts["ip6"], parts["host"]),
            _port(scheme, parts["port"]),
            _mount(parts["mount"]),
        )
        if scheme == "tcp":
            if login:
                raise _malformed("has a login, which plain TCP cannot send")
            return cls("tcp", host, port, mount)
        user, _, password = (unquote(part, errors="surrogateescape") for part in login.partition(":"))
        return cls("ntrip", host, port, mount, scheme == "ntrips" or port == TLS_PORT, user, password)

    def with_credentials(self, user: str, password: str) -> Self:
        """Taken as they are, not percent-decoded."""
        return replace(self, user=user, password=password)

    def with_mount(self, mount: str) -> Self:
        return replace(self, mount=mount)

    @property
    def caster(self) -> str:
        """`host:port`."""
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def name(self) -> str:
        """The station's name."""
        return station_name(self.mount or self.caster)

    @property
    def is_pattern(self) -> bool:
        return self.scheme == "ntrip" and any(sign in self.mount for sign in "*?[")

    def __str__(self) -> str:
        return f"{self.scheme}{'s' if self.tls else ''}://{self.caster}/{self.mount}"


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


def _malformed(fault: str) -> InputError:
    return InputError(f"a stream address {fault}. The forms are {_FORMS}")


def _host(ip6: str | None, name: str) -> str:
    try:
        return str(ipaddress.IPv6Address(ip6)) if ip6 else name.encode("idna").decode().lower()
    except ValueError:
        raise _malformed("has no valid host") from None


def _port(scheme: str, text: str | None) -> int:
    if text is None and scheme != "tcp":
        return TLS_PORT if scheme == "ntrips" else NTRIP_PORT
    if not text or not re.fullmatch(r"[0-9]{1,5}", text) or not 0 < int(text) < 65_536:
        raise _malformed("needs a port from 1 to 65535 after its host")
    return int(text)


def _mount(text: str | None) -> str:
    mount = unquote(text or "").strip("/")
    if not mount.isprintable():
        raise _malformed("has a control character in its mountpoint")
    return mount
