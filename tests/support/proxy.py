"""A reverse proxy that serves a loopback server under a path."""

import contextlib
import http.client
import http.server
import threading
from types import SimpleNamespace

PREFIX = "/space/weather/"


@contextlib.contextmanager
def proxied(served):
    """Gives an object whose `url` leads to `served`."""

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            if not self.path.startswith(PREFIX):
                self.send_error(404)
                return
            with (
                contextlib.suppress(OSError, http.client.HTTPException),
                contextlib.closing(http.client.HTTPConnection("127.0.0.1", served.port)) as upstream,
            ):
                upstream.request("GET", "/" + self.path.removeprefix(PREFIX))
                with upstream.getresponse() as answer:
                    self.send_response_only(answer.status)
                    for name, value in answer.getheaders():
                        if name != "Transfer-Encoding":
                            self.send_header(name, value)
                    self.end_headers()
                    while piece := answer.read1():
                        self.wfile.write(piece)

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as proxy:
        threading.Thread(target=proxy.serve_forever).start()
        try:
            yield SimpleNamespace(url=f"http://127.0.0.1:{proxy.server_port}{PREFIX}")
        finally:
            proxy.shutdown()
