"""A network namespace with only loopback, for programs that bind every address, such as RTKLIB's caster."""

import contextlib
import subprocess
import time
from pathlib import Path

import pytest


class Namespace:
    """Its ports are its own, so a test may pick any. Nothing outside can reach it."""

    def __init__(self, program, pid, stack):
        self._program = program
        self._pid = pid
        self._stack = stack

    def command(self, *arguments):
        """The command line that runs a program inside."""
        enter = [
            self._program("nsenter"),
            f"--target={self._pid}",
            "--user",
            "--net",
            "--preserve-credentials",
        ]
        return [*enter, *map(str, arguments)]

    def start(self, *arguments, **options):
        """A process that is killed when the namespace ends."""
        process = self._stack.enter_context(subprocess.Popen(self.command(*arguments), **options))
        self._stack.callback(process.kill)
        return process

    def start_str2str_caster(self, port, mount, login=""):
        """RTKLIB's caster, listening. It serves what is written to the process's `stdin`.

        It keeps nothing for clients yet to come: write only once they are connected.
        It hangs up on a client that is some 100 kB behind: write a long recording in paced pieces.
        """
        target = f"ntripc://{login}{'@' if login else ''}:{port}/{mount}"
        process = self.start(
            self._program("str2str"),
            "-out",
            target,
            stdin=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            bufsize=0,
        )
        deadline = time.monotonic() + 60
        while not self._is_listening(port):
            assert process.poll() is None and time.monotonic() < deadline, "str2str did not start to listen"
            time.sleep(0.02)
        return process

    def _is_listening(self, port):
        rows = [line.split() for line in Path(f"/proc/{self._pid}/net/tcp").read_text().splitlines()[1:]]
        return any(row[1].endswith(f":{port:04X}") and row[3] == "0A" for row in rows)


@contextlib.contextmanager
def network_namespace(program):
    """`program` is the fixture. The test is skipped where the system allows no namespace."""
    script = f"{program('ip')} link set lo up && echo ready && exec cat"
    command = [program("unshare"), "--map-root-user", "--net", "sh", "-c", script]
    with contextlib.ExitStack() as stack:
        holder = stack.enter_context(subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE))
        if holder.stdout.readline() != b"ready\n":
            pytest.skip("this system allows no network namespace")
        yield Namespace(program, holder.pid, stack)
