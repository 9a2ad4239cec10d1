"""A caster's password reaches the caster, and no other user of the machine."""

import fcntl
import os
import pty
import subprocess
import termios
from pathlib import Path

import pytest

from tests.support.processes import COMMAND, Running

pytestmark = pytest.mark.slow

PASSWORD = "s3@cr/et%"
FLAGS = ("--interval", "1", "--background", "none", "--http", "127.0.0.1:0")


@pytest.fixture(scope="module")
def place():
    login = {"STREAMION_CASTER_USER": "me", "STREAMION_CASTER_PASSWORD": PASSWORD}
    arguments = ("--simulate", "--stations", 1, "--interval", 1, "--listen", "127.0.0.1:0")
    with Running("caster", *arguments, env=login) as caster:
        yield caster.says(r"ntrip://(127\.0\.0\.1:\d+)")[1]


def test_one_on_the_command_line_works_and_is_wiped(place, tmp_path):
    url, broker = f"ntrip://me:{PASSWORD}25@{place}/*", f"--mqtt=mqtt://me:{PASSWORD}@127.0.0.1:9"
    with Running("run", url, broker, "--out", tmp_path, *FLAGS) as service:
        service.until(lambda: service.metric('streams{state="up"}'))
        shown = Path(f"/proc/{service.process.pid}/cmdline").read_text()
        assert f"streamion run ntrip://***@{place}/*" in shown and "s3" not in shown.replace(
            str(tmp_path), ""
        )


def test_a_missing_one_is_asked_for_and_not_echoed(place, tmp_path):
    ours, theirs = pty.openpty()
    service = subprocess.Popen(
        [*COMMAND, "run", f"ntrip://me@{place}/*", "--out", tmp_path, *FLAGS],
        stdin=theirs, stdout=theirs, stderr=theirs,
        start_new_session=True, preexec_fn=lambda: fcntl.ioctl(0, termios.TIOCSCTTY, 0),
    )  # fmt: skip
    os.close(theirs)
    try:
        screen = b""
        while f"Password for me@{place}: ".encode() not in screen:
            screen += os.read(ours, 4096)
        os.write(ours, PASSWORD.encode() + b"\n")
        while b"map of" not in screen and b"(401)" not in screen:
            screen += os.read(ours, 4096)
        assert b"(401)" not in screen and PASSWORD.encode() not in screen
    finally:
        service.kill()
        service.wait()
        os.close(ours)
