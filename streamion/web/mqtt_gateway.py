"""MQTT over WebSocket, for browsers: a gateway that passes bytes to and from the broker.

It is here and not in the broker because Mosquitto 2.0 cannot tell one origin from another.
"""

import asyncio
from collections.abc import Collection
from contextlib import closing, suppress

from aiohttp import WSMsgType, web

from streamion.net.address import is_loopback
from streamion.net.mqtt import TIMEOUT_S, BrokerAddress
from streamion.web.connections import HttpConnection
from streamion.web.limits import Limits
from streamion.web.listener import HttpListener

MAX_CLIENTS = 100
"""Fewer than the embedded broker takes."""
_CHUNK_BYTES = 1 << 16
_HEARTBEAT_S = 30.0


class MqttGateway(HttpListener):
    """Each client logs in at the broker itself: the gateway lends it none of our rights."""

    def __init__(self, host: str, port: int, broker: BrokerAddress, allow_origins: Collection[str]) -> None:
        app = web.Application()
        app.router.add_get("/{path:.*}", self._serve)
        super().__init__(host, port, app, Limits(connections=MAX_CLIENTS), allow_origins)
        self._broker = broker

    async def _serve(self, request: web.Request) -> web.StreamResponse:
        if not self._admits(request):
            raise web.HTTPForbidden(text="this origin is not among allow_origins under [http]\n")
        client = web.WebSocketResponse(
            protocols=["mqtt"], heartbeat=_HEARTBEAT_S, max_msg_size=_CHUNK_BYTES, compress=False
        )
        if not client.can_prepare(request):
            raise web.HTTPBadRequest(text="this port speaks MQTT over WebSocket\n")
        broker = self._broker
        try:
            async with asyncio.timeout(TIMEOUT_S):
                reader, writer = await asyncio.open_connection(
                    broker.host, broker.port, ssl=broker.tls_context
                )
        except OSError:
            raise web.HTTPBadGateway(text="the broker does not answer\n") from None
        with closing(writer):
            HttpConnection.of(request).become_listener(_CHUNK_BYTES)
            await client.prepare(request)
            downstream = asyncio.create_task(_to_client(reader, client))
            try:
                await _to_broker(client, writer)
            finally:
                downstream.cancel()
        return client

    def _admits(self, request: web.Request) -> bool:
        """A browser always names its origin. Other programs name none, or the address that they dial."""
        origin = request.headers.get("Origin")
        if origin is None or origin in self._allow_origins:
            return True
        # Another host's name may have been made to lead here.
        return origin.partition("://")[2] == request.host and is_loopback(request.url.host or "")


async def _to_client(broker: asyncio.StreamReader, client: web.WebSocketResponse) -> None:
    with suppress(OSError):
        while data := await broker.read(_CHUNK_BYTES):
            await client.send_bytes(data)
    await client.close()


async def _to_broker(client: web.WebSocketResponse, broker: asyncio.StreamWriter) -> None:
    with suppress(OSError):
        while (message := await client.receive()).type is WSMsgType.BINARY:
            broker.write(message.data)
            await broker.drain()
