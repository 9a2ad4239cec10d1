"""Instances of `streamion run` as processes on one Mosquitto, with a webhook, a chat and a subscriber."""

import signal
import socket
import threading
from contextlib import ExitStack, suppress

from streamion.gnss.time import iso_utc
from tests.support.inbox import Inbox
from tests.support.mosquitto import Mosquitto
from tests.support.processes import Running, wait_for
from tests.support.recordings import SteppedCaster
from tests.support.watched import NEVER_S, Subscriber


class Cable:
    """A way to a port on loopback. While `plugged` is clear, nothing passes and neither end is told."""

    def __init__(self, port):
        self._port, self._listener = port, socket.create_server(("127.0.0.1", 0))
        self.url, self.plugged = f"mqtt://127.0.0.1:{self._listener.getsockname()[1]}", threading.Event()

    def __enter__(self):
        self.plugged.set()
        threading.Thread(target=self._accept, daemon=True).start()
        return self

    def __exit__(self, *_):
        self.plugged.set()
        self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()

    def _accept(self):
        with suppress(OSError):
            while near := self._listener.accept()[0]:
                self.plugged.wait()
                far = socket.create_connection(("127.0.0.1", self._port))
                for ends in ((near, far), (far, near)):
                    threading.Thread(target=self._carry, args=ends, daemon=True).start()

    def _carry(self, source, sink):
        with source, suppress(OSError):
            while (data := source.recv(65536), self.plugged.wait())[0]:
                sink.sendall(data)
            sink.shutdown(socket.SHUT_RDWR)


class Pair(ExitStack):
    """The streams are a recording that goes on when told. `more` is added to the config."""

    def __init__(self, mosquitto, folder, simulation, more=""):
        super().__init__()
        self.folder, self.running = folder, {}
        self.caster = self.enter_context(SteppedCaster(simulation))
        self.broker, self.inbox = (
            self.enter_context(Mosquitto(mosquitto, folder)),
            self.enter_context(Inbox()),
        )
        self.cable = self.enter_context(Cable(self.broker.port))
        self.heard = self.enter_context(Subscriber(self.broker.port))
        (folder / "streamion.toml").write_text(f"""
            date = {self.caster.date}
            max_wait_s = 3
            {more}
            connections = {{ retry_s = 0.05, stall_timeout_s = {NEVER_S} }}
            mqtt = {{ url = "{self.broker.url}", omit = ["map", "forecast", "spp"] }}
            http.listen = "127.0.0.1:0"
            ssr.listen = "127.0.0.1:0"
            webhook.url = "http://{self.inbox.address}/hook"
            notify = [{{ url = "json://{self.inbox.address}/people" }}]
        """)

    def start(self, name, *flags, streams=None, **options):
        """Returns once its streams, or that many of them, are open. Its folder has its name."""
        urls = self.caster.urls[-streams:] if streams else self.caster.urls
        where = ("--config", self.folder / "streamion.toml", "--out", self.folder / name)
        service = self.enter_context(Running("run", *urls, *where, *flags, **options))
        service.until(lambda: service.json("/api/v1/status")["streams"]["up"] == len(urls))
        self.running[name] = service
        return service

    def kill(self, name):
        self.running.pop(name).kill()

    def stop(self, name):
        self.running.pop(name).stop()

    def freeze(self, name):
        self._frozen = name, self.running.pop(name)
        self._frozen[1].process.send_signal(signal.SIGSTOP)

    def thaw(self):
        name, self.running[name] = self._frozen[0], self._frozen[1]
        self.running[name].process.send_signal(signal.SIGCONT)

    def send(self, epochs):
        """Returns when the last is published, and every running instance has dealt with it."""
        last = iso_utc(self.caster.send(epochs))
        for service in self.running.values():
            service.until(lambda service=service: service.json("/api/v1/status").get("time", "") >= last)
        wait_for(lambda: self.heard.newest("coefficients").get("time", "") >= last, self.logs)
        return last

    def wait_for_status(self, instance):
        wait_for(lambda: self.heard.newest("status").get("instance") == instance, self.logs)

    def send_until_published_by(self, instance):
        for _ in range(150):
            last = self.send(2)
            status = wait_for(lambda: (said := self.heard.newest("status")).get("time", "") >= last and said)  # noqa: B023
            if status["instance"] == instance:
                return
        raise AssertionError(self.logs())

    def logs(self):
        return "\n".join(f"{name}:\n{service.log}" for name, service in self.running.items())
