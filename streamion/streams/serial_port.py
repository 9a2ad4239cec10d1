"""A receiver on a serial or USB port. streamion only listens: it never writes to the receiver."""

import asyncio
import errno
import os
from dataclasses import replace

import serialx

from streamion.streams.address import StreamAddress
from streamion.streams.failures import Failure, Fault

UNPLUGGED = Failure("the receiver was unplugged, or another program has taken its port", Fault.OUTAGE)
_STALL_ADVICE = "check the baud in its address, and switch on the receiver's RTCM 3 output for this port"

_REASONS: dict[int | None, str] = {
    errno.ENOENT: "there is no such port: plug the receiver in, or look for it in /dev/serial/by-id",
    errno.EACCES: "this account may not open the port: add it to the port's group, which is often dialout",
    errno.EBUSY: "another program has the port: stop that one, which may be gpsd, str2str or ModemManager",
    errno.ENOTTY: "it is not a serial port: for a recording, use `streamion replay`",
}


async def open_port(address: StreamAddress, protocol: asyncio.Protocol) -> Failure | None:
    """Open the port with 8 data bits, no parity and one stop bit. Returns the failure, if any."""
    loop = asyncio.get_running_loop()
    try:
        await serialx.create_serial_connection(loop, lambda: protocol, address.host, baudrate=address.port)
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else error
        return Failure(_REASONS.get(error.errno, f"cannot open the port: {cause}"), Fault.OUTAGE)
    except serialx.SerialException as error:
        return Failure(f"cannot open the port: {error}", Fault.OUTAGE)
    return None


def with_advice(stall: Failure) -> Failure:
    """The stall with what to mend: a new receiver sends only NMEA, and one at another speed noise."""
    return replace(stall, reason=f"{stall.reason.partition(';')[0]}; {_STALL_ADVICE}")
