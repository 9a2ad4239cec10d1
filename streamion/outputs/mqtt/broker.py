"""An MQTT broker inside the process: we publish, and everyone else only subscribes.

amqtt speaks the protocol. Its plugins see neither wills nor sockets, so the rules are overrides of
its `Broker`, which is why its version is pinned.
"""

import asyncio
import hmac
import logging
import os
import secrets
from functools import partial

from amqtt.adapters import ReaderAdapter, StreamReaderAdapter, StreamWriterAdapter, WriterAdapter
from amqtt.broker import Broker
from amqtt.contexts import Action, BrokerConfig, ListenerConfig, ListenerType
from amqtt.mqtt.protocol.broker_handler import BrokerProtocolHandler
from amqtt.session import Session

from streamion.base.errors import InputError
from streamion.net.address import is_loopback
from streamion.net.mqtt import BrokerAddress
from streamion.net.server import OpenConnections
from streamion.net.tasks import until

log = logging.getLogger(__name__)

MAX_CONNECTIONS = 128
MAX_UNSENT_BYTES = 8 << 20
"""A subscriber that falls this far behind is disconnected."""
MAX_PACKET_BYTES = 4096
"""From a subscriber."""
MAX_SUBSCRIPTIONS = 1000
"""Of one subscriber."""

LOGIN_TIMEOUT_S = 10.0
_FLUSH_S = 2.0


class EmbeddedBroker:
    """The broker's server. With `credentials`, subscribers must log in. Port 0 takes a free one."""

    def __init__(
        self, host: str = "127.0.0.1", port: int = 1883, credentials: tuple[str, str] | None = None
    ) -> None:
        if not is_loopback(host) and not (credentials and all(credentials)):
            raise InputError(
                f"the embedded MQTT broker needs a user name and a password to listen on {host}: "
                "set them, or listen on 127.0.0.1"
            )
        self.host, self.port = host, port
        self.dropped = 0
        """Connections refused or cut for passing a limit."""
        self._credentials = credentials
        self._publisher = ("streamion", secrets.token_urlsafe(24))
        self._connections = OpenConnections[_Connection](MAX_CONNECTIONS)
        self._running: tuple[asyncio.Server, _ReadOnlyBroker] | None = None

    @property
    def address(self) -> BrokerAddress:
        """The address with the only login that may publish. That never leaves the process."""
        host = {"": "127.0.0.1", "0.0.0.0": "127.0.0.1", "::": "::1"}.get(self.host, self.host)
        return BrokerAddress(host, self.port).with_credentials(*self._publisher)

    async def start(self) -> None:
        for name in ("amqtt", "transitions"):
            logging.getLogger(name).setLevel(logging.CRITICAL)
        broker = _ReadOnlyBroker(self._publisher, self._credentials)
        await broker.start()
        try:
            server = await asyncio.start_server(partial(self._serve, broker), self.host, self.port)
        except OSError as error:
            await broker.shutdown()
            cause = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror
            raise InputError(
                f"the embedded MQTT broker cannot listen on {self.host}:{self.port} ({cause}): choose "
                f"another port, or if a broker is there already, use it with --mqtt {self.address}"
            ) from None
        self.port = server.sockets[0].getsockname()[1]
        self._running = server, broker

    async def close(self) -> None:
        """Stop, once subscribers have what was published."""
        if self._running is None:
            return
        (server, broker), self._running = self._running, None
        server.close()
        clients = self._connections
        await until(lambda: not (broker.is_sending() or any(each.unsent_bytes for each in clients)), _FLUSH_S)
        tasks = [connection.task for connection in self._connections if connection.task]
        for connection in self._connections:
            connection.abort()
        if tasks:
            await asyncio.wait(tasks, timeout=_FLUSH_S)
        await broker.shutdown()

    async def _serve(
        self, broker: "_ReadOnlyBroker", reader: asyncio.StreamReader, writer: asyncio.StreamWriter
    ) -> None:
        connection = _Connection(reader, writer)
        self._connections.add(connection)
        try:
            await broker.serve(connection)
        except Exception as error:  # amqtt lets all sorts through when what arrives is not MQTT
            log.debug("an MQTT connection ended with %s", type(error).__name__)
        finally:
            connection.abort()
            self._connections.discard(connection)
            if connection.cut_because:
                self.dropped += 1
                log.warning("dropped an MQTT subscriber: %s", connection.cut_because)


class _Connection(StreamReaderAdapter, StreamWriterAdapter):
    """A socket on which amqtt never waits to write, with limits in both directions."""

    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        StreamReaderAdapter.__init__(self, reader)
        StreamWriterAdapter.__init__(self, writer)
        self.client_id = secrets.token_hex(8)
        self.task = asyncio.current_task()
        self.is_publisher = self.is_logged_in = False
        self.cut_because = ""

    @property
    def unsent_bytes(self) -> int:
        return self._writer.transport.get_write_buffer_size()

    async def read(self, n: int = -1) -> bytes:
        if not 0 <= n <= MAX_PACKET_BYTES and not self.is_publisher:
            self.cut(f"it sent a packet of more than {MAX_PACKET_BYTES} bytes")
            raise ConnectionAbortedError
        return await super().read(n)

    def write(self, data: bytes) -> None:
        if self.unsent_bytes > MAX_UNSENT_BYTES:
            self.cut("it does not read what it subscribed to")
        if not self._writer.is_closing():
            self._writer.write(data)

    async def drain(self) -> None:
        """`write` bounds the buffer instead."""

    async def close(self) -> None:
        self._writer.close()

    def priority(self) -> tuple[bool]:
        return (self.is_logged_in,)

    def turn_away(self) -> None:
        self.cut(f"there are {MAX_CONNECTIONS} connections already")

    def cut(self, because: str) -> None:
        self.cut_because = because
        self.abort()

    def abort(self) -> None:
        self._writer.transport.abort()


class _ReadOnlyBroker(Broker):
    """The one adapter to amqtt's private methods. Check each of them before raising its pinned version."""

    def __init__(self, publisher: tuple[str, str], subscriber: tuple[str, str] | None) -> None:
        super().__init__(BrokerConfig({"default": ListenerConfig(ListenerType.EXTERNAL)}, plugins={}))
        self._publisher, self._subscriber = publisher, subscriber

    async def serve(self, connection: _Connection) -> None:
        try:
            await self.external_connected(connection, connection, "default")
        finally:
            await self._cleanup_session(connection.client_id)

    def is_sending(self) -> bool:
        return not self._broadcast_queue.empty() or not all(task.done() for task in self._tasks_queue)

    async def add_subscription(self, subscription: tuple[str, int], session: Session) -> int:
        held = sum(other is session for others in self.subscriptions.values() for other, _ in others)
        if held >= MAX_SUBSCRIPTIONS:
            return 0x80  # MQTT's "failure"
        return await super().add_subscription((subscription[0], min(subscription[1], 1)), session)

    async def _initialize_client_session(
        self, reader: ReaderAdapter, writer: WriterAdapter, remote_address: str, remote_port: int
    ) -> tuple[BrokerProtocolHandler, Session]:
        """Each connection is a session of its own, so none can take over another or hoard messages."""
        assert isinstance(reader, _Connection)
        async with asyncio.timeout(LOGIN_TIMEOUT_S):
            handler, session = await BrokerProtocolHandler.init_from_connect(
                reader, writer, self.plugins_manager
            )
        reader.is_publisher, reader.is_logged_in = _logged_in_as(session, self._publisher), True
        session.client_id, session.clean_session = reader.client_id, True
        session.will_flag = session.will_flag and reader.is_publisher
        return handler, session

    async def _authenticate(self, session: Session, _: ListenerConfig) -> bool:
        if self._subscriber is None:
            return True
        return _logged_in_as(session, self._subscriber) or _logged_in_as(session, self._publisher)

    async def _topic_filtering(self, session: Session, topic: str, action: Action) -> bool:
        return action != Action.PUBLISH or _logged_in_as(session, self._publisher)

    async def _publish_retained_messages_for_subscription(
        self, subscription: tuple[str, int], session: Session
    ) -> None:
        """amqtt would greet a newcomer with the retained messages of everyone else's subscriptions."""
        if any(other is session for other, _ in self.subscriptions.get(subscription[0], ())):
            await super()._publish_retained_messages_for_subscription(
                (subscription[0], min(subscription[1], 1)), session
            )


def _logged_in_as(session: Session, credentials: tuple[str, str]) -> bool:
    given = (session.username or "", session.password or "")
    return all(hmac.compare_digest(a.encode(), b.encode()) for a, b in zip(given, credentials, strict=True))
