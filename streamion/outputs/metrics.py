"""Prometheus metrics. Gauges are read from the newest solution at each scrape, so none outlives its cause."""

import time
from collections.abc import Callable, Collection, Iterator, Sequence
from functools import partial
from itertools import product
from typing import get_args

import prometheus_client
from prometheus_client import CollectorRegistry, Counter, Histogram, Metric, ProcessCollector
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
_UPDATE_BUCKETS_S = (0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0, 30.0)

prometheus_client.disable_created_metrics()  # type: ignore[no-untyped-call]


class Metrics(Collector):
    """The metrics of a process. Any thread may render them.

    With `live`, the data's time is the wall clock's, and a map's age counts from its epoch.
    Otherwise (a recording, a simulation, at any speed) it counts from when the map was made.
    An ingest shard has `makes_maps` false, so that it does not report a stale map.
    """

    def __init__(self, *, live: bool = False, makes_maps: bool = True) -> None:
        self._live, self._makes_maps = live, makes_maps
        self.places: Sequence[NamedPlace] = ()
        self._solution: Solution | None = None
        self._made_s = time.monotonic()
        self._recent_alerts: dict[str, tuple[Alert, float]] = {}
        self._streams: Collection[StreamStatus] = ()
        self._problems: Sequence[Problem] = ()
        self._watched: dict[str, tuple[str, list[tuple[dict[str, str], Callable[[], float]]]]] = {}
        self.registry = CollectorRegistry()
        totals = self.registry if makes_maps else None
        counter = partial(Counter, namespace="streamion", registry=totals)
        self._epochs = counter("epochs", "Epochs solved.")
        self._used = counter("rays_used", "Rays that the filter used.")
        self._rejected = counter("rays_rejected", "Rays that the filter rejected.")
        self._started = counter("alerts_started", "Alerts raised.", ["kind", "severity"])
        for labels in product(get_args(AlertKind), get_args(Severity)):
            self._started.labels(*labels)
        self._update_s = Histogram(
            "streamion_update_seconds",
            "Wall time to solve an epoch.",
            registry=totals,
            buckets=_UPDATE_BUCKETS_S,
        )
        self.registry.register(self)
        ProcessCollector("streamion", registry=self.registry)

    def observe(self, solution: Solution, update_s: float) -> None:
        """Count an epoch. `update_s` is the wall time that it took."""
        self._solution, self._made_s = solution, time.monotonic()
        recent = {key: each for key, each in self._recent_alerts.items() if each[1] > self._made_s}
        active = {each.id: (each, self._made_s + _ALERT_LINGERS_S) for each in solution.anomalies.active}
        self._recent_alerts = recent | active
        self._used.inc(int(solution.estimate.used.sum()))
        self._rejected.inc(int(solution.estimate.rejected.sum()))
        for alert in solution.anomalies.events:
            self._started.labels(alert.kind, alert.severity).inc(alert.state == "start")
        self._update_s.observe(update_s)
        self._epochs.inc()

    def show_problems(self, problems: Sequence[Problem]) -> None:
        """Show the problems of the status, as they stand now."""
        self._problems = problems

    def watch_streams(self, statuses: Collection[StreamStatus]) -> None:
        """Show the streams. The collection is read at each scrape, so it may grow."""
        self._streams = statuses

    def watch_dropped(self, queue: str, dropped: Callable[[], float]) -> None:
        self.watch("dropped_total", "What a bounded queue has had to drop.", dropped, queue=queue)

    def watch_output(self, output: str, problem: Callable[[], object]) -> None:
        """Show whether an output works, which it does while `problem` gives nothing."""
        self.watch("output_up", "1 while the output works.", lambda: not problem(), output=output)

    def watch(self, name: str, text: str, read: Callable[[], float], **labels: str) -> None:
        """Serve `streamion_<name>`: a counter if the name ends in `_total`, else a gauge."""
        self._watched[name] = text, [*self._watched.get(name, (text, []))[1], (labels, read)]

    def render(self) -> bytes:
        """The text of a scrape. With thousands of stations, call it off the event loop."""
        return prometheus_client.generate_latest(self.registry)

    def collect(self) -> Iterator[Metric]:
        yield family("build_info", "Always 1.", ("version",), [((__version__,), 1)])
        if self._makes_maps:
            yield single(
                "map_age_seconds", "Age of the newest map; with none, of the process.", self._age_s()
            )
            yield alert_places(alert for alert, _ in self._recent_alerts.values())
            yield from problem_families(self._problems)
        for name, (text, readers) in list(self._watched.items()):
            rows: list[Row] = [(tuple(labels.values()), read()) for labels, read in readers]
            yield family(name, text, tuple(readers[0][0]), rows)
        yield from stream_families(list(self._streams))
        if solution := self._solution:
            yield from solution_families(solution, self.places)

    def _age_s(self) -> float:
        if self._live and self._solution:
            return (from_unix(time.time()) - self._solution.time_ms) / SECOND_MS
        return time.monotonic() - self._made_s
