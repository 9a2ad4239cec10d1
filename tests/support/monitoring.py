"""The dashboards' queries, and metrics with everything in them."""

import json
import re
from dataclasses import replace
from pathlib import Path

from streamion.forecast.results import Forecast, LeadScore
from streamion.net.status import StreamStatus
from streamion.outputs.metrics import Metrics
from streamion.outputs.places import NamedPlace
from tests.support.solutions import make_alert, make_solution

ROOT = Path(__file__).parents[2]


def panel_queries():
    """Each panel's title and query, with Grafana's variables filled in."""
    variables = {"$job": "streamion", "$region": ".+", "$station": ".+", "$__rate_interval": "1m"}
    for path in sorted((ROOT / "dashboards").glob("*.json")):
        for panel in json.loads(path.read_text())["panels"]:
            for target in panel.get("targets", []):
                yield panel["title"], re.sub(r"\$\w+", lambda match: variables[match[0]], target["expr"])


def metric_names(text):
    """The families that a text names, other than the process's."""
    names = re.findall(r"\bstreamion_(?!process_)\w+", text)
    return {re.sub(r"_(total|sum|count|bucket)$", "", name) for name in names}


def full_metrics():
    """Every metric, as the manual lists them."""
    metrics = Metrics()
    metrics.places = [NamedPlace("home", 47.4, 8.5)]
    solution = make_solution(alerts=[make_alert()])
    forecast = Forecast(solution.time_ms, None, None, 3, (LeadScore(1, 2.0, 3.0, 0.7, 10),))
    metrics.observe(replace(solution, forecast=forecast), 0.2)
    metrics.watch_streams(
        [
            StreamStatus("S000", True, "", 9000, 40, 3, 1, 0.6),
            StreamStatus("S001", reason="stalled: no data", cause="stalled"),
        ]
    )
    metrics.watch("backlog_epochs", "Epochs that wait for the filter.", lambda: 0)
    metrics.watch(
        "normal_map_age_seconds", "The age up to which a map from files is not stale.", lambda: 8400
    )
    metrics.watch("late_files_total", "Files that came after their time was solved.", lambda: 1)
    metrics.watch("on_duty", "1 while this instance publishes and notifies.", lambda: 1)
    metrics.watch(
        "late_station_epochs_total", "Station epochs that came after their epoch had closed.", lambda: 2
    )
    metrics.watch("shard_sent_bytes_total", "Station epochs sent to the estimator.", lambda: 900)
    metrics.watch_dropped("mqtt", lambda: 7)
    metrics.watch_output("mqtt", lambda: "")
    metrics.watch_output("webhook", lambda: "the webhook does not answer")
    return metrics
