"""Runs every alert rule, and gathers the alerts, indices and layers of an epoch."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Annotated

import numpy as np

from streamion.alerts.blind import NO_HISTORY, rules_off
from streamion.alerts.coverage import Coverage
from streamion.alerts.dense import region_around
from streamion.alerts.departure import DEPLETION, ENHANCEMENT, departure
from streamion.alerts.flare import FLARE, FlareRule
from streamion.alerts.gradient import GRADIENT, NO_GRADIENT, PERCENTILE, Gradient, GradientRule
from streamion.alerts.high_tec import HIGH_TEC, high_tec
from streamion.alerts.hourly import HourlyGradient
from streamion.alerts.indices import Indices
from streamion.alerts.lifecycle import LifeCycle
from streamion.alerts.network import NO_SAMPLES, Network, Samples
from streamion.alerts.normal import Normals
from streamion.alerts.results import Alert, Anomalies
from streamion.alerts.roti import ROTI, RotiRule
from streamion.alerts.rules import Readings
from streamion.alerts.thresholds import AlertSettings, Thresholds
from streamion.base.arrays import Bools, State
from streamion.base.problems import Problem
from streamion.base.stored import Stateful, StoredAs
from streamion.filter.estimate import Estimate
from streamion.gnss.epochs import NetworkEpoch
from streamion.gnss.maps import IONEX_GRID, IonosphereMap, MapSeries
from streamion.gnss.regions import WORLD_BANDS, Region, check_regions
from streamion.gnss.space_weather import SpaceWeather, flare_class
from streamion.gnss.time import MINUTE_MS, SECOND_MS
from streamion.history.maps import MAX_STEP_MS, History

_FAST_MS = 30 * SECOND_MS  # flare and ROTI
_SLOW_MS = MINUTE_MS  # the map's rules, the gradient and the regions' indices
_REGION_MS = 5 * MINUTE_MS  # the region around a dense network
_RULES = {
    "flare": FLARE,
    "roti": ROTI,
    "high_tec": HIGH_TEC,
    "enhancement": ENHANCEMENT,
    "depletion": DEPLETION,
    "gradient": GRADIENT,
}


class AnomalyMonitor(Stateful):
    """All alert rules. They run on fixed marks of the data's time, whatever the interval.

    `regions` are the configured ones, else the one around a dense network. `measured` are the cells
    that the map's rules last looked at. Messages quote `space_weather`; no rule decides by it.
    """

    history: History
    _normals: Normals
    _coverage: Coverage
    _hourly: Annotated[HourlyGradient, StoredAs("hourly_gradient")]
    _flare: FlareRule
    _roti: RotiRule
    _gradient: GradientRule
    _time_ms: int
    _automatic: Annotated[Region | None, StoredAs("automatic_region")]
    _blind: bool
    _last: Anomalies

    def __init__(
        self, settings: AlertSettings, regions: Sequence[Region] = (), *, interval_ms: int | None = _FAST_MS
    ) -> None:
        """`interval_ms` is the time between epochs, and None for published maps."""
        self.history, self.space_weather = History(), SpaceWeather()
        self.measured: Bools = np.zeros(IONEX_GRID.shape, bool)
        self._interval_ms = interval_ms
        self._cycles = {name: LifeCycle(rule) for name, rule in _RULES.items()}
        self._normals, self._coverage, self._hourly = Normals(self.history), Coverage(), HourlyGradient()
        self._flare, self._roti, self._gradient = FlareRule(), RotiRule(), GradientRule()
        self._time_ms = -_REGION_MS
        self._automatic = None
        self._previous_map: IonosphereMap | None = None
        self._blind = False
        unknown = np.full(IONEX_GRID.shape, np.nan)
        self._last = Anomalies((), (), unknown, unknown, unknown)
        self.configure(settings, regions)

    def configure(self, settings: AlertSettings, regions: Sequence[Region]) -> None:
        """Replace the thresholds and regions between epochs. After an InputError the old ones still hold."""
        configured = check_regions(regions)
        settings.check_regions(configured)
        self._settings, self._configured = settings, configured
        self.regions = configured or ((self._automatic,) if self._automatic else ())
        self._thresholds = Thresholds(settings, self.regions)
        self._indices = Indices((*self.regions, *WORLD_BANDS), self._hourly)

    def seed(self, maps: MapSeries) -> None:
        """Add published maps to the history, at any time between epochs. Our own measurements stay."""
        self.history.seed(maps)

    def problems(self) -> list[Problem]:
        """The rules that are blind or off."""
        off = rules_off(self._settings, self._interval_ms)
        return [NO_HISTORY, *off] if self._blind and "tec_departure" in self._settings.kinds else off

    def update(self, epoch: NetworkEpoch, estimate: Estimate, *, converging: bool = False) -> Anomalies:
        """Take an epoch. While the filter is `converging`, the map raises nothing and is not kept."""
        fast, slow, region_due = (
            epoch.time_ms // mark != self._time_ms // mark for mark in (_FAST_MS, _SLOW_MS, _REGION_MS)
        )
        self._time_ms = epoch.time_ms
        if not fast:
            return self._last
        network = Network.of(epoch, estimate)
        if region_due and not self._configured:
            self._use_automatic(region_around(network, self._automatic))
        events = self._step("flare", network, self._flare.read(network, self._thresholds))
        roti = self._roti.read(network, self._thresholds, flare=bool(self._cycles["flare"].active))
        events += self._step("roti", network, roti.readings)
        self._last = replace(
            self._last, roti_tecu_min=roti.links.layer(0.5), station_roti_tecu_min=roti.by_station
        )
        if slow:
            used = np.bincount(epoch.ray_station[estimate.used], minlength=len(epoch.stations)) > 0
            self.measured = self._coverage.settled(network, estimate.map, used) & (not converging)
            gradient = self._gradient.measure(network)
            events += self._map_rules(network, estimate.map, roti.links, gradient)
            readings = self._gradient.read(network, gradient, self._thresholds, converging)
            events += self._step("gradient", network, readings)
        return self._result(events)

    def update_from_map(self, ionosphere: IonosphereMap, step_ms: int) -> Anomalies:
        """Take a published map on the IONEX grid. It stands for `step_ms`, until the next."""
        previous, self._previous_map = self._previous_map, ionosphere
        if previous and ionosphere.time_ms - previous.time_ms <= MAX_STEP_MS:
            self.history.record_between(previous, ionosphere)
        self.measured = np.isfinite(ionosphere.vtec_tecu)
        network = Network.without_stations(ionosphere.time_ms, step_ms)
        return self._result(self._map_rules(network, ionosphere, NO_SAMPLES, NO_GRADIENT))

    def adopt(self, published: Sequence[Alert], events: Sequence[Alert], now_ms: int) -> Anomalies:
        """Redo an epoch's `events`, so that they follow on from what another instance published as active."""
        names = {alert.id for alert in published}
        steps = [step for step in events if step.state == "clear" and step.id in names]
        names -= {step.id for step in steps}
        for name, cycle in self._cycles.items():
            theirs = [alert for alert in published if alert.id in names and _rule_of(alert) == name]
            steps += cycle.adopt(theirs, now_ms)
        return self._result(steps)

    def _map_rules(
        self, network: Network, ionosphere: IonosphereMap, roti: Samples, gradient: Gradient
    ) -> list[Alert]:
        measured = self.measured
        self.history.record(ionosphere, measured)
        normal = self._normals.for_map(ionosphere, measured)
        change = departure(ionosphere, measured, normal, self._thresholds)
        has_history = normal.days > 0
        self._blind = bool(has_history[measured].mean() < 0.5 if measured.any() else not has_history.any())
        self._last = replace(
            self._last,
            departure_percent=change.percent,
            gradient_mm_km=gradient.samples.layer(PERCENTILE),
            regions=self._indices.of(network, ionosphere, change.percent, roti, gradient),
            history_days=int(normal.days.max()),
            blind_until_ms=ionosphere.time_ms if NO_HISTORY in self.problems() else self._last.blind_until_ms,
        )
        return [
            *self._step("high_tec", network, high_tec(ionosphere, measured, self._thresholds)),
            *self._step("enhancement", network, change.enhancement),
            *self._step("depletion", network, change.depletion),
        ]

    def _use_automatic(self, region: Region | None) -> None:
        if region != self._automatic:
            self._automatic = region
            self.configure(self._settings, self._configured)

    def _step(self, name: str, network: Network, readings: Readings) -> list[Alert]:
        if _RULES[name].kind not in self._settings.kinds:
            return self._cycles[name].clear_all(network.time_ms, "this kind of alert was switched off")
        return self._cycles[name].step(network, readings, self.regions, self._quote(name, network.time_ms))

    def _quote(self, name: str, time_ms: int) -> str:
        if name == "flare":
            xray_w_m2 = self.space_weather.latest("xray_w_m2", time_ms)
            return f" GOES X-rays: {flare_class(xray_w_m2)}." if xray_w_m2 else ""
        kp = self.space_weather.latest("kp", time_ms)
        return "" if kp is None else f" Kp is {kp:.1f}."

    def _result(self, events: list[Alert]) -> Anomalies:
        alerts = (alert for cycle in self._cycles.values() for alert in cycle.active)
        active = tuple(sorted(alerts, key=lambda alert: (alert.started_ms, alert.id)))
        self._last = replace(self._last, active=active, problems=tuple(self.problems()))
        return replace(self._last, events=tuple(events))

    def snapshot(self) -> State:
        cycles = {f"{name}_alerts": cycle.snapshot() for name, cycle in self._cycles.items()}
        return super().snapshot() | cycles

    def restore(self, state: State) -> None:
        super().restore(state)
        for name, cycle in self._cycles.items():
            cycle.restore(state[f"{name}_alerts"])
        self.configure(self._settings, self._configured)
        self._result([])


def _rule_of(alert: Alert) -> str:
    if alert.kind == "tec_departure":
        return "enhancement" if alert.value > 0 else "depletion"
    return alert.kind
