"""Why a connection failed, in words that say what to mend. Nothing that the other end sent is quoted."""

import difflib
import errno
import os
import socket
import ssl
from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto

from streamion.formats.ntrip import Reply
from streamion.formats.sourcetable import Mountpoint
from streamion.streams.address import StreamAddress

_LONGEST_FRAME_BYTES = 1029  # RTCM 3: 3 of header, 1023 of payload, 3 of CRC


class Fault(Enum):
    """What a failure means for the next try."""

    PASSING = auto()
    OUTAGE = auto()  # the caster is away, and asking does it no harm
    FULL = auto()  # away, or else without room for more than it has given us
    VERSION = auto()  # the other NTRIP version may work
    REFUSED = auto()  # a quick retry would not help
    NO_MOUNT = auto()  # nor here, and the sourcetable may say more


@dataclass(frozen=True, slots=True)
class Failure:
    """Why a connection failed or ended."""

    reason: str
    fault: Fault = Fault.PASSING
    cause: str = "connection"
    """The label of the metrics."""


NO_REPLY = Failure(
    "the caster closed the connection without a reply: it may be full, or need TLS (ntrips://)", Fault.VERSION
)
NO_MOUNT = Failure("mountpoint not available", Fault.NO_MOUNT, "mountpoint")
CLOSED = Failure("the other end closed the connection")
MADE_ROOM = Failure("closed, to make room for the ephemerides or to keep the cap", cause="connection_limit")


def of_connecting(error: OSError, address: StreamAddress) -> Failure:
    if isinstance(error, ssl.SSLCertVerificationError):
        cause = str(error.verify_message).rstrip(".")
        return Failure(
            f"the TLS certificate is not trusted ({cause}): check the host, or set ca_file",
            Fault.REFUSED,
            "certificate",
        )
    if isinstance(error, ssl.SSLError) or (address.tls and isinstance(error, ConnectionResetError)):
        return Failure(
            f"the TLS handshake failed: port {address.port} may not speak TLS", Fault.OUTAGE, "certificate"
        )
    if isinstance(error, socket.gaierror):
        return Failure(f"host not found: check the spelling of {address.host}, and DNS", Fault.OUTAGE)
    if isinstance(error, TimeoutError):
        return Failure(f"no answer from {address.caster}: check the address, and any firewall", Fault.OUTAGE)
    # For a host with several addresses, asyncio joins the errors into one text.
    if f"[Errno {errno.ECONNREFUSED}]" in str(error):
        return Failure(
            f"connection refused by {address.caster}: check the port, and that the caster runs", Fault.OUTAGE
        )
    if error.errno == errno.EMFILE:
        return Failure(
            "too many open files: raise the limit (ulimit -n) above the number of streams",
            Fault.OUTAGE,
            "connection_limit",
        )
    return Failure(
        f"cannot connect to {address.caster}: {os.strerror(error.errno) if error.errno else error}",
        Fault.OUTAGE,
    )


def of_status(status: int, address: StreamAddress) -> Failure:
    match status:
        case 401 if not (address.user or address.password):
            return Failure("the caster wants a user and password (401)", Fault.REFUSED, "login")
        case 401 if not address.password:
            return Failure(
                "the caster wants a password: set STREAMION_NTRIP_PASSWORD (401)", Fault.REFUSED, "login"
            )
        case 401:
            return Failure("the caster rejected the user or password (401)", Fault.REFUSED, "login")
        case 403:
            return Failure(
                "the account may not read this stream, or has too many open (403)", Fault.REFUSED, "login"
            )
        case 409 | 429 | 503:
            reason = f"the caster is full, or the account at its limit ({status})"
            return Failure(reason, Fault.FULL if status == 503 else Fault.REFUSED, "connection_limit")
        case 502 | 504:
            return Failure(f"the caster's gateway cannot reach it ({status})", Fault.OUTAGE)
        case 301 | 302 | 303 | 307 | 308:
            return Failure(
                f"the caster redirects ({status}): ask its operator for the new address", Fault.REFUSED
            )
        case 400 | 501 | 505:
            return Failure(f"the caster did not understand the request ({status})", Fault.VERSION)
    return Failure(f"the caster answered with status {status}", Fault.REFUSED)


def of_reply(reply: Reply, address: StreamAddress) -> Failure | None:
    """The failure that a caster's reply means; None if the stream follows."""
    if reply.is_sourcetable or reply.status == 404:
        return NO_MOUNT
    if reply.status != 200:
        return of_status(reply.status, address)
    if reply.is_web_page:
        return Failure(
            "the reply is a web page, not a stream: check the host and port", Fault.REFUSED, "not_rtcm"
        )
    return None


def of_stall(timeout_s: float, replied: bool, bytes_since_frame: int) -> Failure:
    if not replied:
        return Failure(f"no reply from the caster in {timeout_s:g} s", Fault.OUTAGE)
    if not bytes_since_frame:
        return Failure(f"stalled: no data for {timeout_s:g} s", cause="stalled")
    if bytes_since_frame < _LONGEST_FRAME_BYTES:
        return Failure(f"stalled: data only drips, with no whole frame in {timeout_s:g} s", cause="stalled")
    return Failure(
        f"stalled: data arrives, but no valid RTCM 3 frame in {timeout_s:g} s; check the stream's format",
        cause="not_rtcm",
    )


def of_missing_mount(mount: str, table: Sequence[Mountpoint]) -> Failure:
    """The failure of a missing mountpoint. The sourcetable may tell a misspelling from an outage."""
    names = [entry.name for entry in table]
    if mount in names:
        hint = "the caster lists it, so the station is probably down"
    elif near := _near_matches(mount, names):
        hint = f"did you mean {', '.join(near)}?"
    else:
        hint = "it is misspelt or its station is down; `streamion stations` lists the caster's streams"
    return replace(NO_MOUNT, reason=f"{NO_MOUNT.reason}: {hint}")


def _near_matches(mount: str, names: Sequence[str]) -> list[str]:
    wanted = mount.upper()
    by_upper = {name.upper(): name for name in names if len(name) <= 100}  # NTRIP 2's limit
    longer = sorted(name for name in by_upper if name.startswith(wanted))
    # difflib is slow and runs on the event loop, so it sees only names that share a start or an end.
    likely = [name for name in by_upper if name[:1] == wanted[:1] or name[1:4] == wanted[1:4]][:500]
    near = dict.fromkeys(longer + difflib.get_close_matches(wanted, likely))
    return [by_upper[name] for name in near][:3]
