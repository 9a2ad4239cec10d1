"""A loopback caster on threads of the test, with a script for each mountpoint."""

import contextlib
import queue
import socket
import socketserver
import threading
from collections import defaultdict

ICY = b"ICY 200 OK\r\n"
NO_STREAMS = b"SOURCETABLE 200 OK\r\n\r\nENDSOURCETABLE\r\n"
_POLL_S = 0.05


class Visit:
    """One connection. `number` counts its mountpoint's connections from 0."""

    def __init__(self, connection, request, number, closing):
        self.request, self.number = request, number
        self.send, self._closing = connection.sendall, closing

    def pause(self, seconds=_POLL_S):
        """False once the caster closes. With None it waits for that."""
        return not self._closing.wait(seconds)


class ScriptedCaster(socketserver.ThreadingTCPServer):
    """Calls `scripts[mount](visit)` for each connection, and then hangs up. `""` is the sourcetable."""

    request_queue_size = 128

    def __init__(self, scripts):
        super().__init__(("127.0.0.1", 0), None)
        self.scripts, self.requests = {"": says(NO_STREAMS, close=True)} | scripts, defaultdict(list)
        self._closing = threading.Event()

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=[_POLL_S]).start()
        return self

    def __exit__(self, *_):
        self._closing.set()
        self.shutdown()
        self.server_close()

    def url(self, mount, login=""):
        return f"ntrip://{login}{'@' * bool(login)}127.0.0.1:{self.server_address[1]}/{mount}"

    @property
    def urls(self):
        return [self.url(mount) for mount in self.scripts if mount]

    def finish_request(self, connection, _):
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        with contextlib.suppress(OSError), connection.makefile("rb") as lines:
            request = ""
            while (line := lines.readline()).strip():
                request += line.decode()
            if request:
                mount = request.split()[1].lstrip("/")
                self.requests[mount].append(request)
                self.scripts[mount](Visit(connection, request, len(self.requests[mount]) - 1, self._closing))


def says(reply, *, then=b"", close=False):
    """A script that replies, and then hangs up, repeats `then` for ever, or falls silent."""

    def script(visit):
        visit.send(reply)
        while not close and visit.pause():
            visit.send(then)

    return script


class Relay:
    """A script that passes on what the test puts in, however long before the client came."""

    def __init__(self):
        self._waiting = queue.SimpleQueue()

    def put(self, data):
        self._waiting.put(data)

    def hang_up(self):
        self._waiting.put(None)

    def __call__(self, visit):
        visit.send(ICY)
        while visit.pause(0):
            with contextlib.suppress(queue.Empty):
                if (data := self._waiting.get(timeout=_POLL_S)) is None:
                    return
                visit.send(data)


def chunked(data, size=100):
    pieces = (data[start : start + size] for start in range(0, len(data), size))
    return b"".join(b"%x\r\n%s\r\n" % (len(piece), piece) for piece in pieces)
