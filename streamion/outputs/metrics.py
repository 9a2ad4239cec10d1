"""Prometheus metrics. Gauges are read from the newest solution at each scrape, so none outlives its cause."""

import threading
import time
from collections.abc import Callable, Collection, Iterator, Sequence
from itertools import product
from typing import get_args

import prometheus_client
from prometheus_client.core import HistogramMetricFamily, Metric
from prometheus_client.registry import Collector

from streamion import __version__
from streamion.alerts.results import Alert, AlertKind, Severity
from streamion.base.problems import Problem
from streamion.estimator.solution import Solution
from streamion.gnss.time import SECOND_MS, from_unix
from streamion.net.status import StreamStatus
from streamion.outputs.metric_families import (
    Row,
    alert_places,
    family,
    problem_families,
    single,
    solution_families,
    stream_families,
)
from streamion.outputs.places import NamedPlace

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"

_ALERT_LINGERS_S = 90.0  # the Prometheus rules fire for a minute after an alert's end, and must say where
_UPDATE_BUCKETS_S = (0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0, 30.0, float("inf"))


class Metrics(Collector):
    """Any thread may call any method.

    With `live`, the data's time is the wall clock's, and a map's age counts from its epoch.
    Otherwise (a recording, a simulation, at any speed) it counts from when the map was made.
    An ingest shard has `makes_maps` false, so that it does not report a stale map.
    """

    def __init__(self, *, live: bool = False, makes_maps: bool = True) -> None:
        self._live, self._makes_maps = live, makes_maps
        self.places: Sequence[NamedPlace] = ()
        self._lock = threading.Lock()
        self._solution: Solution | None = None
        self._made_s = time.monotonic()
        self._rays = {"used": 0, "rejected": 0}
        self._started = dict.fromkeys(product(get_args(AlertKind), get_args(Severity)), 0)
        self._updates = dict.fromkeys(_UPDATE_BUCKETS_S, 0)
        self._busy_s = 0.0
        self._recent_alerts: dict[str, tuple[Alert, float]] = {}
        self._streams: Collection[StreamStatus] = ()
        self._problems: Sequence[Problem] = ()
        self._watched: dict[str, tuple[str, list[tuple[dict[str, str], Callable[[], float]]]]] = {}
        self.registry = prometheus_client.CollectorRegistry()
        self.registry.register(self)
        prometheus_client.ProcessCollector("streamion", registry=self.registry)

    def observe(self, solution: Solution, update_s: float) -> None:
        """Once for each epoch. `update_s` is the wall time that it took."""
        with self._lock:
            self._solution, self._made_s = solution, time.monotonic()
            self._rays["used"] += int(solution.estimate.used.sum())
            self._rays["rejected"] += int(solution.estimate.rejected.sum())
            self._busy_s += update_s
            for bound_s in self._updates:
                self._updates[bound_s] += update_s <= bound_s
            for alert in solution.anomalies.events:
                self._started[alert.kind, alert.severity] += alert.state == "start"
            recent = {key: each for key, each in self._recent_alerts.items() if each[1] > self._made_s}
            active = solution.anomalies.active
            self._recent_alerts = recent | {
                each.id: (each, self._made_s + _ALERT_LINGERS_S) for each in active
            }

    def show_problems(self, problems: Sequence[Problem]) -> None:
        """Those of the status, as they stand now."""
        self._problems = problems

    def watch_streams(self, statuses: Collection[StreamStatus]) -> None:
        """The collection is read at each scrape, so it may grow."""
        self._streams = statuses

    def watch_dropped(self, queue: str, dropped: Callable[[], float]) -> None:
        self.watch("dropped_total", "What a bounded queue has had to drop.", dropped, queue=queue)

    def watch_output(self, output: str, problem: Callable[[], object]) -> None:
        """`problem` gives nothing while the output works."""
        self.watch("output_up", "1 while the output works.", lambda: not problem(), output=output)

    def watch(self, name: str, text: str, read: Callable[[], float], **labels: str) -> None:
        """Serve `streamion_<name>`: a counter if the name ends in `_total`, else a gauge."""
        with self._lock:
            self._watched.setdefault(name, (text, []))[1].append((labels, read))

    def render(self) -> bytes:
        """In the text format of `CONTENT_TYPE`. With thousands of stations, call it off the event loop."""
        return prometheus_client.generate_latest(self.registry)

    def collect(self) -> Iterator[Metric]:
        with self._lock:
            solution, totals, watched = self._solution, list(self._totals()), list(self._watched.items())
        yield family("build_info", "Always 1.", ("version",), [((__version__,), 1)])
        if self._makes_maps:
            yield from totals
            yield from problem_families(self._problems)
        for name, (text, readers) in watched:
            rows: list[Row] = [(tuple(labels.values()), read()) for labels, read in readers]
            yield family(name, text, tuple(readers[0][0]), rows)
        yield from stream_families(list(self._streams))
        if solution:
            yield from solution_families(solution, self.places)

    def _totals(self) -> Iterator[Metric]:
        yield single("map_age_seconds", "Age of the newest map; with none, of the process.", self._age_s())
        yield single("epochs_total", "Epochs solved.", self._updates[float("inf")])
        for fate, count in self._rays.items():
            yield single(f"rays_{fate}_total", f"Rays that the filter {fate}.", count)
        yield family("alerts_started_total", "Alerts raised.", ("kind", "severity"), self._started.items())
        yield alert_places(alert for alert, _ in self._recent_alerts.values())
        yield HistogramMetricFamily(
            "streamion_update_seconds",
            "Wall time to solve an epoch.",
            buckets=[
                (str(bound_s).replace("inf", "+Inf"), count) for bound_s, count in self._updates.items()
            ],
            sum_value=self._busy_s,
        )

    def _age_s(self) -> float:
        if self._live and self._solution:
            return (from_unix(time.time()) - self._solution.time_ms) / SECOND_MS
        return time.monotonic() - self._made_s
