"""The parts of a network address, as users type it."""

import ipaddress
import re
from typing import NamedTuple, Self
from urllib.parse import unquote, urlsplit

_HOST_NAME = re.compile(r"([\w-]{1,63}\.)*[\w-]{1,63}\.?")


class UrlParts(NamedTuple):
    """A URL as users type it, where neither a password nor a mountpoint's pattern needs escaping."""

    scheme: str
    login: str
    place: str
    path: str

    @classmethod
    def of(cls, url: str) -> Self:
        """The parts of a URL. The login ends at the last `@`."""
        scheme, _, rest = url.strip().partition("://")
        login, _, rest = rest.rpartition("@")
        place, slash, path = rest.partition("/")
        return cls(scheme.lower(), login, place, slash + path)


def split_login(login: str) -> tuple[str, str]:
    """The user, who ends at the first `:`, and the password, both percent-decoded."""
    user, _, password = (unquote(part, errors="surrogateescape") for part in login.partition(":"))
    return user, password


def host_and_port(place: str, default_port: int | None = None, lowest_port: int = 1) -> tuple[str, int]:
    """The parts of `HOST[:PORT]` or `[IPV6][:PORT]`. A ValueError says what is wrong, with no quote."""
    try:
        url = urlsplit(f"//{place}")
        host, port = url.hostname or "", default_port if url.port is None else url.port
        host = str(ipaddress.IPv6Address(host)) if ":" in host else host.encode("idna").decode()
    except ValueError:
        raise ValueError(f"has no valid host, or no port from {lowest_port} to 65535") from None
    if "@" in place or url.netloc != place or not (":" in host or _HOST_NAME.fullmatch(host)):
        raise ValueError("has no valid host")
    if port is None or port < lowest_port:
        raise ValueError(f"needs a port from {lowest_port} to 65535 after its host")
    return host, port


def join_host_port(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"
