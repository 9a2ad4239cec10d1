"""The page's server on a thread of the test, over a folder that the real file outputs write."""

import asyncio
import json
import threading
import urllib.error
import urllib.request
from dataclasses import replace

import numpy as np

from streamion.base.problems import Problem
from streamion.forecast.results import LEADS_H, Forecast, LeadScore
from streamion.gnss.maps import IONEX_GRID
from streamion.gnss.time import HOUR_MS, MINUTE_MS, from_utc, to_utc
from streamion.outputs.metrics import Metrics
from streamion.store.products import FileSettings, ProductFiles
from streamion.store.summary import last_epoch_entry, station_entry, stream_entries
from streamion.web.limits import Limits
from streamion.web.server import WebServer
from streamion.web.viewer import Viewer
from tests.support.schemas import strict_json
from tests.support.solutions import START_MS, make_alert, make_solution, true_vtec_tecu

STEP_MS = 15 * MINUTE_MS
NOON_MS = from_utc(to_utc(START_MS).replace(hour=12, minute=0, second=0))
"""2024-03-20T12:00:00Z."""


def quarter(step, **changes):
    """The solution that many quarters of an hour after noon."""
    return make_solution(NOON_MS + step * STEP_MS, **changes)


def forecast_of(solution):
    """The truth and a tenth more, with a sigma of 2 TECU and a tenth more for each hour."""
    time_ms = solution.time_ms + HOUR_MS * LEADS_H
    vtec_tecu = np.array([1.1 * true_vtec_tecu(each, *IONEX_GRID.nodes_rad) for each in time_ms])
    sigma_tecu = np.ones_like(vtec_tecu) * (2 + LEADS_H / 10)[:, None, None]
    scores = (LeadScore(2, 3.3, 6.1, 0.8, 40), LeadScore(24, 5.4, None, 0.7, 2))
    return Forecast(solution.time_ms, vtec_tecu, sigma_tecu, 0, scores)


def next_status(events):
    while not (line := events.readline()).startswith(b"data: "):
        assert line, "the stream ended"
    return json.loads(line.removeprefix(b"data: "))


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
    active = replace(events[7], current_value=140.0, current_ms=last.time_ms, worst_value=150.0)
    anomalies = replace(last.anomalies, active=(active,))
    return [*solutions, replace(last, anomalies=anomalies, forecast=forecast_of(last))]


def write_run(folder, solutions, streams=(), *, stopped=False):
    """The products, and as much of a summary as `view` reads. A `stopped` run adds no last map."""
    files = ProductFiles(folder, FileSettings(), 5 * MINUTE_MS)
    for solution in solutions:
        files.add(solution, b"")
    if not stopped:
        files.finish(solution)
    files.flush()
    summary = {
        **dict.fromkeys(["version", "command", "first_time", "last_time"], ""),
        "simulated": solution.simulated,
        "settings": {"leap_seconds": [], "regions": [{"name": name} for name in solution.regional]},
        "stations": {each.name: station_entry(each, {"slips": each.slips}) for each in solution.stations},
        "streams": stream_entries(streams),
        "last_epoch": last_epoch_entry(solution),
    }
    (folder / "summary.json").write_text(json.dumps(summary))
    return folder


class Served:
    """A live server, or with `live=False` that of `view`. It can stop, and start again on the same port."""

    def __init__(self, folder, *solutions, live=True, origins=(), **limits):
        self.folder, self.port, self.limits = folder, 0, Limits(**limits)
        self.streams, self.problems, self.unhealthy = [], [], ""
        self._live, self._solutions, self._origins = live, solutions, origins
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
            health = (
                lambda: [
                    each if isinstance(each, Problem) else Problem("other", each) for each in self.problems
                ],
                lambda: self.unhealthy,
            )
            self.server = WebServer(
                "127.0.0.1",
                self.port,
                Metrics(),
                self.streams,
                *health,
                self.folder,
                self._origins,
                self.limits,
            )
        else:
            self.server = Viewer("127.0.0.1", self.port, self.folder, self._origins, self.limits)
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

    def text(self, path):
        with self.open(path) as answer:
            return answer.status, answer.read().decode()

    def _call(self, coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, self._loop).result(120)
