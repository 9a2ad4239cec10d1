"""An MQTT broker's address, and a client for it."""

import asyncio
import logging
import re
import socket
import ssl
from collections.abc import Awaitable
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self, TypeVar

import aiomqtt

from streamion.base.errors import InputError
from streamion.net.address import UrlParts, host_and_port, join_host_port, split_login

T = TypeVar("T")

ROOT = "streamion"
"""Topics have this first level in the code. `BrokerAddress.topic` puts `[mqtt] prefix` in its place."""
TIMEOUT_S = 20.0
_KEEPALIVE_S = 20

# The library warns of every tenth message in flight. Its failures reach us as exceptions.
_library_log = logging.getLogger(__name__ + ".library")
_library_log.setLevel(logging.CRITICAL)


@dataclass(frozen=True)
class BrokerAddress:
    """Where a broker is, and our topics on it. Neither `str` nor `repr` shows the credentials."""

    host: str
    port: int = 1883
    tls: bool = False
    ca_file: Path | None = None
    username: str | None = field(default=None, repr=False)
    password: str | None = field(default=None, repr=False)
    prefix: str = ROOT

    @classmethod
    def parse(cls, url: str, *, ca_file: Path | None = None) -> Self:
        """From `mqtt://[USER:PASSWORD@]HOST[:PORT]` or `mqtts://`. `ca_file` replaces the system's CAs."""
        scheme, login, place, path = UrlParts.of(url)
        tls = scheme == "mqtts"
        malformed = InputError(
            "the broker's URL must look like mqtt://HOST:1883, or mqtts://HOST:8883 for TLS"
        )
        if scheme not in ("mqtt", "mqtts") or path.strip("/"):
            raise malformed
        try:
            host, port = host_and_port(place, 8883 if tls else 1883)
        except ValueError:
            raise malformed from None
        if ca_file and not tls:
            raise InputError("a CA file is given for the broker, but its URL does not start with mqtts://")
        if ca_file:
            _verifying_context(ca_file)
        return cls(host, port, tls, ca_file).with_credentials(*split_login(login))

    def with_credentials(self, username: str | None, password: str | None) -> Self:
        """The same address with this login. None keeps what it has."""
        return replace(self, username=username or self.username, password=password or self.password)

    def topic(self, name: str) -> str:
        """The broker's name for a topic. One that is not under `streamion/` keeps its own."""
        return self.prefix + name.removeprefix(ROOT) if name.startswith(ROOT + "/") else name

    def unprefixed(self, topic: str) -> str:
        """The inverse of `topic`."""
        return ROOT + topic.removeprefix(self.prefix) if topic.startswith(self.prefix + "/") else topic

    def client(self, **options: Any) -> aiomqtt.Client:
        """A client to enter with `async with`. `options` go to `aiomqtt.Client`."""
        defaults: dict[str, Any] = {
            "username": self.username,
            "password": self.password,
            "tls_context": self.tls_context,
            "keepalive": _KEEPALIVE_S,
            "timeout": TIMEOUT_S,
            "logger": _library_log,
            "socket_options": [(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
        }
        return _Client(self.host, self.port, **(defaults | options))

    @cached_property
    def tls_context(self) -> ssl.SSLContext | None:
        return _verifying_context(self.ca_file) if self.tls else None

    def __str__(self) -> str:
        return f"{'mqtts' if self.tls else 'mqtt'}://{join_host_port(self.host, self.port)}"


def _verifying_context(ca_file: Path | None) -> ssl.SSLContext:
    try:
        return ssl.create_default_context(cafile=ca_file)
    except OSError as error:
        raise InputError(f"cannot read {ca_file} as CA certificates in PEM form: {error}") from None


class _Client(aiomqtt.Client):
    """aiomqtt's client, mended for a task that is cancelled and for a connection that the broker closes."""

    async def _wait_for(self, fut: Awaitable[T], timeout: float | None) -> T:
        """The original calls `asyncio.wait_for`, which on Python 3.11 can lose a cancellation."""
        try:
            async with asyncio.timeout(self.timeout if timeout is None else timeout):
                return await fut
        except TimeoutError:
            raise aiomqtt.MqttError("Operation timed out") from None

    def _on_socket_register_write(self, client: Any, userdata: Any, sock: Any) -> None:
        """The original watches the socket's number a moment later, even if it has been closed meanwhile."""

        def watch() -> None:
            if sock.fileno() >= 0:
                self._loop.add_writer(sock.fileno(), client.loop_write)

        self._loop.call_soon_threadsafe(watch)

    async def __aexit__(self, kind: type[BaseException] | None, *details: Any) -> None:
        """A failure to disconnect must not take the place of a cancellation."""
        try:
            await super().__aexit__(kind, *details)
        except aiomqtt.MqttError:
            if kind is not asyncio.CancelledError:
                raise


def explain(error: aiomqtt.MqttError) -> str:
    """A client's failure in plain words."""
    text = re.sub(r"^\[[^]]*\] ", "", str(error))
    if "Not authorized" in text or "Bad user name" in text:
        return "the broker refused the user name or password"
    if "certificate verify failed" in text:
        return f"{text.partition(' (_ssl')[0]}; for a private CA, give its file"
    if "Disconnected" in text or "Could not publish" in text:
        return "the broker closed the connection"
    return "the broker does not answer" if "timed out" in text else text
