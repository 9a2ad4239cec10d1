"""The `roti` alert against the phase scintillation that auroral receivers measured themselves."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.accuracy.work import Rows, Work, epochs_of_files
from streamion.alerts.anomalies import AnomalyMonitor
from streamion.alerts.thresholds import AlertSettings
from streamion.filter.filter import FilterSettings, IonosphereFilter
from streamion.gnss.time import MINUTE_MS, parse_utc
from streamion.iri.background import open_background

DAYS = ("2023-045", "2023-046")
_SPAN_MS = 30 * MINUTE_MS
_LOWEST_DEG = 30
_WEAK_RAD, _MODERATE_RAD, _STRONG_RAD = 0.1, 0.25, 0.5  # the usual classes of sigma-phi


def roti_alert(work: Work) -> Rows:
    """Each station's half hours: whether an alert named the station, and how strongly it scintillated."""
    rows = {}
    for day in DAYS:
        sigma_phi_rad = _sigma_phi_rad(work.data / day / "stec")
        alerted = sigma_phi_rad.index.isin(set(_alerted(work.data / day)))
        rows[f"roti/{day}"] = {
            "half_hours": len(sigma_phi_rad),
            "hits": _share(alerted, sigma_phi_rad >= _MODERATE_RAD),
            "strong_hits": _share(alerted, sigma_phi_rad >= _STRONG_RAD),
            "weak_alarms": _share(sigma_phi_rad.between(_WEAK_RAD, _MODERATE_RAD, "left"), alerted),
            "false_alarms": _share(sigma_phi_rad < _WEAK_RAD, alerted),
        }
    return rows


def _share(these: np.ndarray, among: np.ndarray) -> list[int]:
    return [int(np.sum(these & among)), int(np.sum(among))]


def _alerted(folder: Path) -> Iterator[tuple[str, int]]:
    ionosphere = IonosphereFilter(FilterSettings(), open_background("pyiri"), interval_ms=MINUTE_MS)
    monitor = AnomalyMonitor(AlertSettings(), interval_ms=MINUTE_MS)
    for epoch in epochs_of_files([folder], interval_s=60):
        estimate = ionosphere.update(epoch, np.ones(len(epoch.stations), bool))
        for alert in monitor.update(epoch, estimate).active:
            if alert.kind == "roti":
                yield from ((station, epoch.time_ms // _SPAN_MS) for station in alert.where.stations)


def _sigma_phi_rad(folder: Path) -> pd.Series:
    """By station and half hour, the most that two high links reached at once. One alone may be a slip."""
    table = pd.concat(pd.read_csv(path).assign(station=path.name[:4]) for path in sorted(folder.iterdir()))
    table = table[table.elevation_deg >= _LOWEST_DEG].dropna(subset="sigma_phi_rad")
    second = table.sort_values("sigma_phi_rad", ascending=False).groupby(["station", "time"]).nth(1)
    spans = second.time.map(parse_utc) // _SPAN_MS
    return second.sigma_phi_rad.groupby([second.station.to_numpy(), spans.to_numpy()]).max()
