"""The page's server on a thread of the test, over a folder that the real file outputs write."""

import asyncio
import json
import threading
import urllib.error
import urllib.request
from dataclasses import replace

from streamion.gnss.problems import Problem
from streamion.gnss.time import MINUTE_MS, from_utc, to_utc
from streamion.outputs.metrics import Metrics
from streamion.store.products import FileSettings, ProductFiles
from streamion.store.summary import last_epoch_entry, station_entry
from streamion.web.server import WebServer
from streamion.web.viewer import Viewer
from tests.support.schemas import strict_json
from tests.support.solutions import START_MS, make_alert, make_solution

STEP_MS = 15 * MINUTE_MS
NOON_MS = from_utc(to_utc(START_MS).replace(hour=12, minute=0, second=0))
"""2024-03-20T12:00:00Z."""


def quarter(step, **changes):
    """The solution that many quarters of an hour after noon."""
    return make_solution(NOON_MS + step * STEP_MS, **changes)


def story():
    """12:00 to 14:00, with a flare from 12:30 to 13:00, and high TEC from 13:30 on."""

    def alert(step, began, kind, state, **more):
        times = {"time_ms": NOON_MS + step * STEP_MS, "started_ms": NOON_MS + began * STEP_MS}
        return make_alert(**times, id=kind, kind=kind, state=state, message=f"{kind} {state}", **more)

    events = {
        2: alert(2, 2, "flare", "start"),
        4: alert(4, 2, "flare", "clear"),
        6: alert(6, 6, "high_tec", "start"),
        7: alert(7, 6, "high_tec", "update", severity="severe"),
    }
    solutions = [quarter(step, alerts=[events[step]] if step in events else []) for step in range(9)]
    last = solutions.pop()
    return [*solutions, replace(last, anomalies=replace(last.anomalies, active=(events[7],)))]


def write_run(folder, solutions):
    """The products, and as much of a summary as `view` reads."""
    files = ProductFiles(folder, FileSettings(), 30_000)
    for solution in solutions:
        files.add(solution, b"")
    files.finish(solution)
    summary = {
        "simulated": solution.simulated,
        "settings": {"leap_seconds": [], "regions": [{"name": name} for name in solution.regional]},
        "stations": {each.name: station_entry(each, {"slips": each.slips}) for each in solution.stations},
        "last_epoch": last_epoch_entry(solution),
    }
    (folder / "summary.json").write_text(json.dumps(summary))
    return folder


class Served:
    """A live server, or with `live=False` that of `view`. It can stop, and start again on the same port."""

    def __init__(self, folder, *solutions, live=True):
        self.folder, self.port = folder, 0
        self.streams, self.problems, self.unhealthy = [], [], ""
        self._live, self._solutions = live, solutions
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever)

    def __enter__(self):
        self._thread.start()
        self.start(*self._solutions)
        return self

    def __exit__(self, *_):
        self.stop()
        self._call(self._loop.shutdown_default_executor())
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()

    @property
    def url(self):
        return f"http://127.0.0.1:{self.port}/"

    def start(self, *solutions):
        if self._live:
            health = (lambda: [Problem("other", text) for text in self.problems], lambda: self.unhealthy)
            self.server = WebServer("127.0.0.1", self.port, Metrics(), self.streams, *health, self.folder)
        else:
            self.server = Viewer("127.0.0.1", self.port, self.folder)
        self._call(self.server.start())
        self.port = self.server.port
        for solution in solutions:
            self.server.observe(solution)

    def stop(self):
        self._call(self.server.close())

    def open(self, path, **headers):
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        try:
            return opener.open(urllib.request.Request(self.url + path, headers=headers), timeout=120)
        except urllib.error.HTTPError as error:
            return error

    def get(self, route, status=200):
        with self.open("api/v1/" + route) as answer:
            text = answer.read()
            assert answer.status == status, text
            assert answer.headers.get_content_type() == "application/json"
            return strict_json(text)

    def _call(self, coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, self._loop).result(120)
