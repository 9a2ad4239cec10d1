"""A real Mosquitto on loopback: `with Mosquitto(program("mosquitto"), tmp_path) as broker`."""

import getpass
import socket
import subprocess
import time
from pathlib import Path


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


class Mosquitto:
    """`stop` and `start` keep the port. With `persistent`, they keep sessions and retained messages too.

    `credentials` is a user name and a password; `certificate` a PEM file with the server's key and chain.
    """

    def __init__(self, program, folder, *, credentials=None, certificate=None, persistent=False, more=""):
        self.program, self.port, self.process = program, free_port(), None
        self.url = f"{'mqtts' if certificate else 'mqtt'}://127.0.0.1:{self.port}"
        self.folder = Path(folder) / f"mosquitto-{self.port}"
        self.folder.mkdir(parents=True)
        lines = [
            f"user {getpass.getuser()}",
            f"listener {self.port} 127.0.0.1",
            f"allow_anonymous {'false' if credentials else 'true'}",
            "set_tcp_nodelay true",
            "max_queued_messages 100000",
            more,
        ]
        if credentials:
            passwords = self.folder / "passwords"
            subprocess.run(["mosquitto_passwd", "-b", "-c", passwords, *credentials], check=True)
            lines.append(f"password_file {passwords}")
        if certificate:
            lines += [f"certfile {certificate}", f"keyfile {certificate}"]
        if persistent:
            lines += ["persistence true", f"persistence_location {self.folder}/"]
        (self.folder / "mosquitto.conf").write_text("\n".join(lines) + "\n")

    def start(self):
        log = self.folder / "log"
        with log.open("w") as output:
            command = [self.program, "-c", self.folder / "mosquitto.conf"]
            self.process = subprocess.Popen(command, stdout=output, stderr=output)
        deadline = time.monotonic() + 60
        while " running" not in log.read_text():
            if self.process.poll() is not None or time.monotonic() > deadline:
                self.stop()
                raise RuntimeError(f"Mosquitto did not start:\n{log.read_text()}")
            time.sleep(0.02)

    def stop(self):
        if self.process:
            self.process.terminate()
            self.process.wait(60)
            self.process = None

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *error):
        self.stop()
