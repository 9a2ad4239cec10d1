import asyncio
import fcntl
import os

from streamion.streams.address import StreamAddress
from streamion.streams.probe import probe
from streamion.streams.selection import SelectedStream
from streamion.streams.settings import StreamSettings
from tests.support.serial_port import SerialPort


def why_not(path, stall_timeout_s=60):
    stream = SelectedStream(StreamAddress.parse(f"serial://{path}"))
    return asyncio.run(probe(stream, StreamSettings(stall_timeout_s=stall_timeout_s)))


def test_a_port_that_cannot_be_opened_says_what_to_do(tmp_path):
    (tmp_path / "log.ubx").write_bytes(b"recorded")
    assert "use `streamion replay`" in why_not(tmp_path / "log.ubx")
    assert "cannot open the port: Is a directory" in why_not(tmp_path)
    with SerialPort(tmp_path / "ttyACM0") as port:
        assert "plug the receiver in" in why_not(port.path)
        port.plug_in()
        held = os.open(port.path, os.O_RDONLY | os.O_NOCTTY)
        fcntl.flock(held, fcntl.LOCK_EX)
        assert "another program has the port" in why_not(port.path)
        os.close(held)
