"""Runs every alert rule, and gathers the alerts, indices and layers of an epoch."""

from collections.abc import Sequence
from dataclasses import astuple, replace

import numpy as np

from streamion.alerts.coverage import Coverage
from streamion.alerts.departure import DEPLETION, ENHANCEMENT, departure
from streamion.alerts.flare import FLARE, FlareRule
from streamion.alerts.gradient import GRADIENT, PERCENTILE, GradientRule
from streamion.alerts.high_tec import HIGH_TEC, high_tec
from streamion.alerts.history import History
from streamion.alerts.indices import Indices
from streamion.alerts.lifecycle import LifeCycle
from streamion.alerts.network import Network, Samples
from streamion.alerts.results import Alert, Anomalies, RegionIndices
from streamion.alerts.roti import ROTI, RotiRule
from streamion.alerts.rules import Readings
from streamion.alerts.thresholds import AlertSettings
from streamion.filter.estimate import Estimate
from streamion.gnss.arrays import State
from streamion.gnss.epochs import NetworkEpoch
from streamion.gnss.maps import IONEX_GRID, MapSeries
from streamion.gnss.regions import WORLD_BANDS, Region, check_regions
from streamion.gnss.time import MINUTE_MS, SECOND_MS

__all__ = ["AlertSettings", "AnomalyMonitor"]

_FAST_MS = 30 * SECOND_MS  # flare and ROTI
_SLOW_MS = MINUTE_MS  # the map's rules, the gradient and the regions' indices
_RULES = {
    "flare": FLARE,
    "roti": ROTI,
    "high_tec": HIGH_TEC,
    "enhancement": ENHANCEMENT,
    "depletion": DEPLETION,
    "gradient": GRADIENT,
}


class AnomalyMonitor:
    """Rules run on fixed marks of the data's time, so a shorter interval changes nothing."""

    def __init__(self, settings: AlertSettings, regions: Sequence[Region] = ()) -> None:
        configured = check_regions(regions)
        self._settings = settings
        self._indices = Indices((*configured, *WORLD_BANDS))
        self._cycles = {name: LifeCycle(rule, configured) for name, rule in _RULES.items()}
        self._history, self._coverage = History(), Coverage()
        self._flare, self._roti = FlareRule(settings), RotiRule(settings)
        self._gradient = GradientRule(settings, configured)
        self._time_ms = -_SLOW_MS
        unknown = np.full(IONEX_GRID.shape, np.nan)
        self._last = Anomalies((), (), unknown, unknown, unknown)

    def seed(self, maps: MapSeries) -> None:
        """Add published maps to the history of `tec_departure`. Our own measurements stay."""
        self._history.seed(maps)

    def update(self, epoch: NetworkEpoch, estimate: Estimate, *, converging: bool = False) -> Anomalies:
        """While the filter is `converging`, the map raises nothing and is not remembered."""
        fast, slow = (epoch.time_ms // mark != self._time_ms // mark for mark in (_FAST_MS, _SLOW_MS))
        self._time_ms = epoch.time_ms
        if not fast:
            return self._last
        network = Network.of(epoch, estimate)
        events = self._step("flare", network, self._flare.read(network))
        roti = self._roti.read(network, flare=bool(self._cycles["flare"].active))
        events += self._step("roti", network, roti.readings)
        self._last = replace(
            self._last, roti_tecu_min=roti.links.layer(0.5), station_roti_tecu_min=roti.by_station
        )
        if slow:
            events += self._slow_rules(epoch, estimate, network, roti.links, converging)
        self._last = replace(self._last, active=self._active())
        return replace(self._last, events=tuple(events))

    def _slow_rules(
        self, epoch: NetworkEpoch, estimate: Estimate, network: Network, roti: Samples, converging: bool
    ) -> list[Alert]:
        ionosphere = estimate.map
        used = np.bincount(epoch.ray_station[estimate.used], minlength=len(epoch.stations)) > 0
        settled = self._coverage.settled(network, ionosphere, used) & (not converging)
        self._history.record(ionosphere, settled)
        normal = self._history.normal(epoch.time_ms)
        change = departure(ionosphere, settled, normal, self._settings)
        gradient = self._gradient.measure(network)
        self._last = replace(
            self._last,
            departure_percent=change.percent,
            gradient_mm_km=gradient.samples.layer(PERCENTILE),
            regions=self._indices.of(network, ionosphere, change.percent, roti, gradient),
            history_days=int(normal.days.max()),
        )
        return [
            *self._step("high_tec", network, high_tec(ionosphere, settled, self._settings)),
            *self._step("enhancement", network, change.enhancement),
            *self._step("depletion", network, change.depletion),
            *self._step("gradient", network, self._gradient.read(network, gradient, converging)),
        ]

    def _step(self, name: str, network: Network, readings: Readings) -> list[Alert]:
        if _RULES[name].kind not in self._settings.kinds:
            return self._cycles[name].clear_all(network.time_ms, "this kind of alert was switched off")
        return self._cycles[name].step(network, readings)

    def _active(self) -> tuple[Alert, ...]:
        alerts = (alert for cycle in self._cycles.values() for alert in cycle.active)
        return tuple(sorted(alerts, key=lambda alert: (alert.started_ms, alert.id)))

    def _parts(self) -> dict[str, History | Coverage | FlareRule | RotiRule | GradientRule | LifeCycle]:
        return {
            "history": self._history,
            "coverage": self._coverage,
            "flare": self._flare,
            "roti": self._roti,
            "gradient": self._gradient,
            **{f"{name}_alerts": cycle for name, cycle in self._cycles.items()},
        }

    def snapshot(self) -> State:
        last = self._last
        layers = {
            "departure_percent": last.departure_percent,
            "roti_tecu_min": last.roti_tecu_min,
            "gradient_mm_km": last.gradient_mm_km,
            "station_roti_tecu_min": last.station_roti_tecu_min,
            "regions": {
                name: np.array(astuple(each)) for name, each in last.regions.items()
            },  # JSON has no NaN
            "history_days": last.history_days,
        }
        parts = {name: part.snapshot() for name, part in self._parts().items()}
        return {"time_ms": self._time_ms, "last": {"events": (), "active": (), **layers}, **parts}

    def restore(self, state: State) -> None:
        self._time_ms = state["time_ms"]
        for name, part in self._parts().items():
            part.restore(state[name])
        last = state["last"]
        self._last = Anomalies(
            (),
            self._active(),
            last["departure_percent"],
            last["roti_tecu_min"],
            last["gradient_mm_km"],
            last["station_roti_tecu_min"],
            {name: RegionIndices(*row.tolist()) for name, row in last["regions"].items()},
            last["history_days"],
        )
