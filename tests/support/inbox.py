"""An HTTP server on a thread of the test that keeps the JSON posted to it."""

import json
import threading
from collections import defaultdict
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


class Inbox(ThreadingHTTPServer):
    """`posted` has the accepted bodies by path. `statuses` are by path too; `/slow` waits for `release`.

    `refuses` may give a status for a body.
    """

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            body, inbox = json.loads(self.rfile.read(int(self.headers["Content-Length"]))), self.server
            status = inbox.refuses(body) or inbox.statuses.get(self.path, inbox.usual)
            inbox.tried.append(self.path)
            if self.path == "/slow":
                inbox.release.wait()
            if status == 200:
                inbox.posted[self.path].append(body)
                inbox.accepted.append((self.path, self.headers, body))
            self.wfile.write(f'HTTP/1.0 {status} Answer\r\n\r\n{{"requestId": "1"}}'.encode())

        def log_message(self, *_):
            pass

    def __init__(self, usual=200):
        super().__init__(("127.0.0.1", 0), self.Handler)
        self.usual, self.statuses, self.tried = usual, {}, []
        self.posted, self.release = defaultdict(list), threading.Event()
        self.refuses, self.accepted = lambda _: None, []
        self.address = f"127.0.0.1:{self.server_port}"

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=[0.02]).start()
        return self

    def __exit__(self, *_):
        self.release.set()
        self.shutdown()
        self.server_close()
