"""Network epochs in, solutions out: the filter, then positioning, scores, alerts and regional maps."""

import logging
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Annotated

import numpy as np

from streamion.alerts.anomalies import AnomalyMonitor
from streamion.alerts.thresholds import AlertSettings
from streamion.base.problems import Problem
from streamion.base.stored import Stateful, StoredAs
from streamion.estimator.calibration import Calibrator
from streamion.estimator.roster import Roster
from streamion.estimator.solution import Quality, Solution, StationStatus
from streamion.filter.coefficients import one_shell_coefficients
from streamion.filter.filter import FilterSettings, IonosphereFilter
from streamion.filter.regional import regional_map
from streamion.forecast.forecaster import Forecaster
from streamion.gnss.epochs import SIMULATOR_RECEIVER, NetworkEpoch
from streamion.gnss.orbits import EXPIRED
from streamion.gnss.regions import Region
from streamion.gnss.shells import Shells
from streamion.gnss.time import HOUR_MS, MINUTE_MS, iso_utc
from streamion.scores.dstec import RunningDstec
from streamion.spp.monitor import SppMonitor

log = logging.getLogger(__name__)

_NO_ORBITS = "data arrives, but no ephemerides for it"
_CONVERGED_AFTER_MS = HOUR_MS
_SCORED_AFTER_MS = 15 * MINUTE_MS  # the map's first leap from IRI would stay in the running score for hours
_VALID_FOR_MS = 5 * MINUTE_MS  # PPP-Wizard drops an older model
_USUAL_STATIONS_MEMORY_MS = 6 * HOUR_MS
_LOG_AT_MOST_EVERY_MS = 30 * MINUTE_MS


@dataclass(slots=True)
class _DataRecord:
    """How much data the map has had."""

    measured_ms: int = 0
    last_measured_ms: int | None = None
    usual_stations: float = 0.0
    simulated: bool = False
    had_gap: bool = False


class Estimator(Stateful):
    """Everything that is computed from an epoch."""

    filter: IonosphereFilter
    anomalies: AnomalyMonitor
    spp: SppMonitor
    roster: Roster
    forecaster: Annotated[Forecaster, StoredAs("forecast")]
    _dstec: RunningDstec
    _calibrator: Calibrator
    _record: _DataRecord
    _published: Shells | None
    """The last epoch's, which is what a rover has at this one."""

    def __init__(
        self,
        ionosphere: IonosphereFilter,
        anomalies: AnomalyMonitor,
        spp: SppMonitor,
        forecaster: Forecaster,
        *,
        monitor: Collection[str],
        interval_ms: int,
        elevation_mask_deg: float = FilterSettings.elevation_mask_deg,
    ) -> None:
        self.anomalies, self.spp, self.roster = anomalies, spp, Roster(monitor, elevation_mask_deg)
        self.filter, self.forecaster = ionosphere, forecaster
        self._dstec, self._calibrator = RunningDstec(), Calibrator()
        self._interval_ms = interval_ms
        self._record = _DataRecord()
        self._published = None
        self._warned_ms = 0
        self._noticed: set[tuple[str, str]] = set()

    def solve(self, epoch: NetworkEpoch) -> Solution:
        epoch = self.roster.admit(epoch)
        monitored = np.array([station.station in self.roster.monitor for station in epoch.stations], bool)
        estimate = self.filter.update(epoch, ~monitored)
        spp = self.spp.update(epoch, monitored, self._published)
        self._published = estimate.shells
        stations = self.roster.statuses(epoch, estimate)
        quality, reason = self._quality(epoch, stations, estimate.catching_up)
        if quality == "degraded" and epoch.time_ms - self._warned_ms >= _LOG_AT_MOST_EVERY_MS:
            log.warning("the map of %s is degraded: %s", iso_utc(epoch.time_ms), reason)
            self._warned_ms = epoch.time_ms
        self._record.simulated |= any(SIMULATOR_RECEIVER in station.receiver for station in epoch.stations)
        scored = monitored & (self._record.measured_ms >= _SCORED_AFTER_MS)
        anomalies = self.anomalies.update(epoch, estimate, converging=quality == "converging")
        self._log_notices(anomalies.problems)
        return Solution(
            time_ms=epoch.time_ms,
            valid_until_ms=epoch.time_ms + max(_VALID_FOR_MS, 2 * self._interval_ms),
            quality=quality,
            quality_reason=reason,
            simulated=self._record.simulated,
            epoch=epoch,
            estimate=estimate,
            coefficients=one_shell_coefficients(estimate),
            calibrated=self._calibrator.calibrate(epoch, estimate),
            stations=stations,
            dstec=self._dstec.update(epoch, scored, estimate.shells or estimate.map),
            spp=spp,
            anomalies=anomalies,
            regional={region.name: regional_map(region, estimate) for region in self.anomalies.regions},
            satellites_left_out=self.roster.satellites_left_out(epoch),
            forecast=self.forecaster.update(estimate.map, self.anomalies.measured, self._interval_ms),
        )

    @property
    def simulated(self) -> bool | None:
        """Whether the data so far was simulated. None before any."""
        return None if self._record.last_measured_ms is None else self._record.simulated

    def configure(self, alerts: AlertSettings, regions: Sequence[Region], monitor: Collection[str]) -> None:
        """Between two epochs."""
        self.anomalies.configure(alerts, regions)
        self.roster.monitor = frozenset(monitor)

    def _log_notices(self, notices: Sequence[Problem]) -> None:
        for notice in notices:
            if (notice.kind, notice.subject) not in self._noticed:
                log.warning("%s", notice.sentence)
        self._noticed = {(notice.kind, notice.subject) for notice in notices}

    def _quality(
        self, epoch: NetworkEpoch, stations: Sequence[StationStatus], catching_up: bool
    ) -> tuple[Quality, str]:
        record, time_ms = self._record, epoch.time_ms
        stations_used = sum(station.rays_used > 0 for station in stations)
        faded = record.usual_stations * (1 - self._interval_ms / _USUAL_STATIONS_MEMORY_MS)
        record.usual_stations = max(stations_used, min(faded, len(stations)))
        unplaced = [each for station in epoch.stations for each in station.problems if each.kind == "orbits"]
        lacks_orbits = sum(len(each.satellites) for each in unplaced) > len(epoch.rays)
        if stations_used:
            resumed = time_ms - (record.last_measured_ms or time_ms) > self._interval_ms
            record.had_gap |= resumed or stations_used < record.usual_stations / 2
            record.measured_ms += self._interval_ms
            record.last_measured_ms = time_ms
        if record.last_measured_ms is None and lacks_orbits and not len(epoch.rays):
            return "converging", f"the map is IRI alone: {_NO_ORBITS}"
        if record.last_measured_ms is None:
            return "converging", "the map is IRI alone: no ray has been used yet"
        if not stations_used and lacks_orbits:
            since = iso_utc(record.last_measured_ms)
            return (
                "degraded",
                f"{_NO_ORBITS} since {since}: the map is relaxing to IRI",
            )
        if not stations_used:
            return "degraded", f"no data since {iso_utc(record.last_measured_ms)}: the map is relaxing to IRI"
        if record.measured_ms < _CONVERGED_AFTER_MS:
            return "converging", "under an hour of data: code biases are still settling"
        # The filter also catches up after a cold start. `converging` here would silence a storm's alerts.
        if catching_up and record.had_gap:
            return "degraded", "the data is back after a gap: the map is catching up"
        if stations_used < record.usual_stations / 2:
            return (
                "degraded",
                f"only {stations_used} of the usual {record.usual_stations:.0f} stations contribute",
            )
        expired = sum(len(each.satellites) for each in unplaced if each.text == EXPIRED.text)
        if expired > len(epoch.rays):
            return (
                "degraded",
                f"the ephemerides have expired for {expired} of {expired + len(epoch.rays)} links",
            )
        return "good", ""
