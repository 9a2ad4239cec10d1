"""An NTRIP 1 and 2 caster. Publishing never waits: a client that falls too far behind is dropped."""

import asyncio
import hmac
import logging
import re
import socket
import time
from dataclasses import dataclass, field, replace
from http import HTTPStatus
from math import degrees
from typing import cast

from streamion.base.errors import InputError
from streamion.formats import ntrip
from streamion.formats.sourcetable import Mountpoint, write_sourcetable
from streamion.gnss.geodesy import Position, is_on_earth, to_geodetic
from streamion.net.address import is_loopback
from streamion.net.server import OpenConnections, listen, share_of_files
from streamion.net.tasks import until

log = logging.getLogger(__name__)

MAX_CONNECTIONS = 8192
MAX_BACKLOG_BYTES = 1_000_000  # for each client, beyond the kernel's buffer: five minutes of MSM7
REQUEST_TIMEOUT_S = 10.0

SSR_MAX_CONNECTIONS = 1024
SSR_REPEAT_S = 5.0  # RTKLIB hangs up after 10 s of silence
SSR_IDLE_S = 60.0
_SSR_KERNEL_BYTES = 8192

_MOUNT_NAME = re.compile(r"[A-Za-z0-9_.-]{1,100}")  # NTRIP 2


@dataclass(slots=True)
class _Mount:
    entry: Mountpoint
    greeting: bytes
    published_s: float = 0.0
    clients: set["_Client"] = field(default_factory=set)


class Caster:
    """An NTRIP caster, for the event loop's thread. `credentials`, a user and password, guard the streams."""

    def __init__(self, host: str, port: int, credentials: tuple[str, str] | None = None) -> None:
        if credentials and not credentials[1]:
            raise InputError("the caster's password is empty: give one")
        if not credentials and not is_loopback(host):
            raise InputError(
                f"a caster on {host or 'every address'} is open to other machines:"
                " give it a user and password, or listen on 127.0.0.1"
            )
        self.host = "127.0.0.1" if host.lower() == "localhost" else host
        self.port = port
        """After `start`, the port in use."""
        self.dropped_clients = 0
        """For reading too slowly."""
        self._login = ntrip.encode_login(*credentials) if credentials else None
        self._mounts: dict[str, _Mount] = {}
        self.connections = OpenConnections[_Client](MAX_CONNECTIONS)
        self._changed = asyncio.Event()
        self._server: asyncio.Server | None = None

    def add_mount(
        self,
        name: str,
        *,
        position_m: Position | None = None,
        identifier: str = "",
        messages: str = "",
        systems: str = "",
        greeting: bytes = b"",
    ) -> None:
        """Add a mountpoint. `greeting` goes first to each new client. The rest is for the sourcetable."""
        if not _MOUNT_NAME.fullmatch(name):
            raise InputError(f"{name!r} cannot be a mountpoint: use up to 100 letters, digits, _ . and -")
        if name in self._mounts:
            raise InputError(f"two mountpoints are named {name}: leave one out")
        entry = Mountpoint(
            name,
            identifier or name,
            messages=messages,
            systems=systems,
            lat_lon_deg=_lat_lon_deg(position_m),
            needs_login=self._login is not None,
        )
        self._mounts[name] = _Mount(entry, greeting)

    def set_greeting(self, mount: str, greeting: bytes) -> None:
        self._mounts[mount].greeting = greeting

    def publish(self, mount: str, data: bytes) -> None:
        self._mounts[mount].published_s = time.monotonic()
        for client in tuple(self._mounts[mount].clients):
            if client.backlog_bytes > MAX_BACKLOG_BYTES:
                self._drop(client)
            else:
                client.send(data)

    def clients(self, mount: str | None = None) -> int:
        """How many are reading that mountpoint, or any."""
        mounts = self._mounts.values() if mount is None else [self._mounts[mount]]
        return sum(len(each.clients) for each in mounts)

    async def wait_for_clients(self, count: int = 1, mount: str | None = None) -> None:
        await until(lambda: self.clients(mount) >= count, None, self._changed)

    async def drain(self, timeout_s: float = 300.0) -> None:
        """Wait until the kernel has all that was published, and drop clients that take over `timeout_s`.

        Await it between publications, and a client that keeps reading loses nothing.
        """
        await asyncio.sleep(0)
        if not await until(lambda: not self._behind(), timeout_s, self._changed):
            for client in self._behind():
                self._drop(client)

    async def start(self) -> None:
        try:
            self._server = await listen(lambda: _Client(self), self.host, self.port)
        except (OSError, OverflowError, UnicodeError) as error:
            raise InputError(
                f"the caster cannot listen on {self.host}:{self.port} ({error}): choose another address"
            ) from None
        self.port = self._server.sockets[0].getsockname()[1]

    async def close(self, timeout_s: float = 2.0) -> None:
        """End the streams, and give clients `timeout_s` to read the rest."""
        if self._server:
            self._server.close()
            self._server = None
        for client in self.connections:
            client.finish()
        try:
            await until(lambda: not self.connections, timeout_s, self._changed)
        finally:
            for client in self.connections:
                client.abort()
        await asyncio.sleep(0)

    def _behind(self) -> list["_Client"]:
        return [client for client in self.connections if client.mount and client.backlog_bytes]

    def _drop(self, client: "_Client") -> None:
        assert client.mount
        log.warning("Dropped a client of %s that reads too slowly", client.mount.entry.name)
        self.dropped_clients += 1
        client.abort()

    def _welcome(self, client: "_Client") -> None:
        self.connections.add(client)

    def _answer(self, client: "_Client", request: ntrip.Request) -> None:
        mount = self._mounts.get(request.mount)
        if not mount and request.mount and request.version == 2:
            client.finish(ntrip.encode_refusal(2, HTTPStatus.NOT_FOUND))
        elif not mount:
            table = write_sourcetable(each.entry for each in self._mounts.values())
            client.finish(ntrip.encode_sourcetable_reply(request.version, table))
        elif self._login is not None and not hmac.compare_digest(request.login, self._login):
            client.finish(ntrip.encode_refusal(request.version, HTTPStatus.UNAUTHORIZED))
        else:
            client.join(mount, request.version)


class SsrCaster(Caster):
    """A caster of a small frame now and then, beside streams that need most of the file descriptors.

    Each mountpoint repeats its greeting whenever it has been silent for `SSR_REPEAT_S`.
    """

    def __init__(self, host: str, port: int, credentials: tuple[str, str] | None = None) -> None:
        super().__init__(host, port, credentials)
        self.connections.limit = share_of_files(SSR_MAX_CONNECTIONS)
        self._repeating: asyncio.Task[None] | None = None
        self._simulated = False

    def mark_simulated(self) -> None:
        """Say so in the sourcetable, and serve only this machine, as a frame has no room for a mark."""
        if self._simulated:
            return
        self._simulated = True
        if not is_loopback(self.host):
            log.warning("the SSR corrections are simulated, so only this machine gets them")
        for mount in self._mounts.values():
            mount.entry = replace(mount.entry, identifier=f"SIMULATED {mount.entry.identifier}")
            for client in tuple(mount.clients):
                if not client.is_local:
                    client.abort()

    async def start(self) -> None:
        await super().start()
        self._repeating = asyncio.create_task(self._repeat())

    async def close(self, timeout_s: float = 2.0) -> None:
        if self._repeating:
            self._repeating.cancel()
        await super().close(timeout_s)

    def _welcome(self, client: "_Client") -> None:
        client.limit_kernel_buffer(_SSR_KERNEL_BYTES)  # or hours would pass before it showed a backlog
        super()._welcome(client)

    def _answer(self, client: "_Client", request: ntrip.Request) -> None:
        if self._simulated and request.mount in self._mounts and not client.is_local:
            client.finish(ntrip.encode_refusal(request.version, HTTPStatus.FORBIDDEN))
        else:
            super()._answer(client, request)

    async def _repeat(self) -> None:
        behind_since_s: dict[_Client, float] = {}
        while True:
            now_s = time.monotonic()
            for name, mount in self._mounts.items():
                if now_s >= mount.published_s + SSR_REPEAT_S:
                    self.publish(name, mount.greeting)
            behind_since_s = {client: behind_since_s.get(client, now_s) for client in self._behind()}
            for client, since_s in behind_since_s.items():
                if now_s - since_s >= SSR_IDLE_S:
                    self._drop(client)
            oldest_s = min((mount.published_s for mount in self._mounts.values()), default=now_s)
            await asyncio.sleep(oldest_s + SSR_REPEAT_S - time.monotonic())


class _Client(asyncio.Protocol):
    def __init__(self, caster: Caster) -> None:
        self.mount: _Mount | None = None
        self._caster = caster
        self._request: bytes | None = b""  # None once answered: what follows, such as GGA, is ignored
        self._chunked = False

    @property
    def backlog_bytes(self) -> int:
        return self._transport.get_write_buffer_size()

    @property
    def is_local(self) -> bool:
        peer = self._transport.get_extra_info("peername")
        return bool(peer) and is_loopback(peer[0])

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._transport.set_write_buffer_limits(0)  # so that resume_writing means an empty backlog
        self._deadline = asyncio.get_running_loop().call_later(REQUEST_TIMEOUT_S, self.abort)
        self._caster._welcome(self)

    def priority(self) -> tuple[bool]:
        return (self.mount is not None,)

    def turn_away(self) -> None:
        if self._request is not None:
            self._transport.write(ntrip.encode_refusal(1, HTTPStatus.SERVICE_UNAVAILABLE))
        self._request = None
        self.abort()

    def limit_kernel_buffer(self, size_bytes: int) -> None:
        self._transport.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, size_bytes)

    def data_received(self, data: bytes) -> None:
        if self._request is None:
            return
        self._request += data
        try:
            if request := ntrip.read_request(self._request):
                self._caster._answer(self, request)
        except ntrip.NtripError:
            self.finish(ntrip.encode_refusal(1, HTTPStatus.BAD_REQUEST))

    def resume_writing(self) -> None:
        self._caster._changed.set()

    def connection_lost(self, exc: Exception | None) -> None:
        self._deadline.cancel()
        self._leave()
        self._caster.connections.discard(self)

    def join(self, mount: _Mount, version: ntrip.Version) -> None:
        self._deadline.cancel()
        self.mount, self._request, self._chunked = mount, None, version == 2
        self._transport.write(ntrip.encode_stream_reply(version))
        self.send(mount.greeting)
        mount.clients.add(self)
        self._caster._changed.set()

    def send(self, data: bytes) -> None:
        if not self._transport.is_closing():
            self._transport.write(ntrip.encode_chunk(data) if self._chunked else data)

    def finish(self, answer: bytes = b"") -> None:
        """Closes only our half: closing both with input unread would reset, and lose the client the end."""
        if self.mount and self._chunked:
            answer = ntrip.LAST_CHUNK
        self._request = None
        self._leave()
        try:
            if answer:
                self._transport.write(answer)
            self._transport.write_eof()
        except OSError:
            self.abort()

    def abort(self) -> None:
        self._leave()
        self._transport.abort()

    def _leave(self) -> None:
        if self.mount:
            self.mount.clients.discard(self)
            self.mount = None
        self._caster._changed.set()


def _lat_lon_deg(position_m: Position | None) -> tuple[float, float] | None:
    if position_m is None or not is_on_earth(position_m):
        return None
    lat_rad, lon_rad, _ = to_geodetic(position_m)
    return degrees(lat_rad), degrees(lon_rad)
