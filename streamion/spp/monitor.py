"""What the map is worth to a single-frequency receiver: its position errors with each correction."""

import logging
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from streamion.base.arrays import Bools, State, group_slices
from streamion.base.errors import InputError
from streamion.base.stored import Stateful
from streamion.formats.names import station_name
from streamion.gnss.delays import checked_klobuchar
from streamion.gnss.ephemeris import Klobuchar
from streamion.gnss.epochs import NetworkEpoch, StationReport
from streamion.gnss.geodesy import Position, to_geodetic
from streamion.gnss.harmonics import Coefficients
from streamion.gnss.shells import Shells
from streamion.gnss.time import MINUTE_MS
from streamion.spp.positioning import MIN_SATELLITES, Models, Positions, solve
from streamion.spp.results import Correction, Fix, StationFixes
from streamion.spp.stations import PositionCheck, Spread, leftover_delay_m
from streamion.spp.statistics import ErrorStatistics, region_name, samples

log = logging.getLogger(__name__)

MAX_MAP_AGE_MS = 15 * MINUTE_MS
MAX_STATIONS = 1000  # with statistics, at 23 kB each
_MOVED_M = 0.1


@dataclass(frozen=True)
class SppSettings:
    """Which stations to position: `stations`, or else the monitor stations and `spread` others.

    `klobuchar` holds the four alphas and then the four betas, and overrides a navigation file's.
    """

    stations: tuple[str, ...] = ()
    spread: int = 8
    klobuchar: tuple[float, ...] = ()

    def __post_init__(self) -> None:
        if not 0 <= self.spread <= MAX_STATIONS:
            raise InputError(f"spread is {self.spread}: give a number of stations from 0 to {MAX_STATIONS}")
        if len(self.stations) > MAX_STATIONS:
            raise InputError(f"stations has {len(self.stations)} names: give at most {MAX_STATIONS}")
        if self.klobuchar and checked_klobuchar(self.klobuchar) is None:
            raise InputError(
                "klobuchar needs 8 numbers as in a navigation file's header: "
                "four alphas (about 1e-8), then four betas (about 1e5)"
            )


@dataclass(slots=True)
class _Station:
    """A positioned station: its known position, the check of that, and its errors."""

    position_m: Position
    time_ms: int
    assimilated: bool = True
    check: PositionCheck = field(default_factory=PositionCheck)
    errors: ErrorStatistics = field(default_factory=ErrorStatistics)

    @property
    def region(self) -> str:
        lat_rad, lon_rad, _ = to_geodetic(self.position_m)
        return region_name(float(lat_rad), float(lon_rad))


class SppMonitor(Stateful):
    """Positions stations at each epoch, and keeps their statistics. `klobuchar` may be set between epochs."""

    _spread: Spread
    _stations: dict[str, _Station]
    _dropped_stations: int

    def __init__(self, settings: SppSettings, klobuchar: Klobuchar | None) -> None:
        self.klobuchar = klobuchar
        self._configured_klobuchar = checked_klobuchar(settings.klobuchar)
        self._named = frozenset(map(station_name, settings.stations))
        self._spread = Spread(settings.spread)
        self._stations = {}
        self._dropped_stations = 0

    def update(
        self, epoch: NetworkEpoch, monitored: Bools, published: Shells | Coefficients | None
    ) -> tuple[StationFixes, ...]:
        """This epoch's fixes.

        `published` counts only if a subscriber could have had it: earlier, and not stale.
        """
        if published is not None and not 0 < epoch.time_ms - published.time_ms <= MAX_MAP_AGE_MS:
            published = None
        chosen = self._choose(epoch, monitored.tolist())
        if not chosen:
            return ()
        models = Models(epoch.time_ms, self._configured_klobuchar or self.klobuchar, published)
        known_m, counts = epoch.positions_m[chosen], [epoch.range_counts[place] for place in chosen]
        is_chosen = np.bincount(chosen, minlength=len(epoch.stations)) > 0
        found = solve(models, known_m, epoch.ranges.take(is_chosen[epoch.range_station]), counts)
        names, results = models.names, []
        squares_m2, cells = samples(found.error_m, names)
        for row, fixes in _fixes(found, names):
            each, assimilated = epoch.stations[chosen[row]], not monitored[chosen[row]]
            leftover_m = leftover_delay_m(names[-1], float(found.mean_delay_m[row]))
            station = self._checked(each, fixes[names[-1]][:3], leftover_m)
            station.assimilated = assimilated
            if not station.check.rough:
                station.errors.add(squares_m2[row], cells[row])
            results.append(StationFixes(each.station, epoch.time_ms, assimilated, station.check.rough, fixes))
        return tuple(results)

    def summary(self) -> dict[str, Any]:
        """RMS and 95% errors since the run began: by station, by region, and of the monitor stations."""
        stations = dict(sorted(self._stations.items()))
        regions: dict[str, list[str]] = {}
        for name, station in stations.items():
            regions.setdefault(station.region, []).append(name)
        return {
            "monitor": self._pooled([name for name, station in stations.items() if not station.assimilated]),
            "regions": {region: self._pooled(names) for region, names in sorted(regions.items())},
            "stations": {name: _station_summary(station) for name, station in stations.items()},
            "without_fix": sorted(self._named - stations.keys()),
            "dropped_stations": self._dropped_stations,
        }

    def restore(self, state: State) -> None:
        """A `spread` that the config has changed is chosen anew."""
        configured = self._spread
        super().restore(state)
        if self._spread.size != configured.size:
            self._spread = configured

    def _choose(self, epoch: NetworkEpoch, monitored: list[bool]) -> list[int]:
        """The places of the stations to position."""
        able = {
            place: each
            for place, each in enumerate(epoch.stations)
            if each.position_m and epoch.range_counts[place] >= MIN_SATELLITES
        }
        if self._named:
            return [place for place, each in able.items() if each.station in self._named]
        self._spread.update(epoch.time_ms, [each for place, each in able.items() if not monitored[place]])
        return [
            place for place, each in able.items() if monitored[place] or each.station in self._spread.seen_ms
        ]

    def _checked(self, each: StationReport, error_m: Sequence[float], leftover_m: float) -> _Station:
        """The station's record, its position checked by its best fix. A rough one loses its statistics."""
        station = self._record(each)
        was_rough = station.check.rough
        station.check.update(each.time_ms - station.time_ms, error_m, leftover_m, each.position_source)
        station.time_ms = each.time_ms
        if station.check.rough and not was_rough:
            station.errors = ErrorStatistics()
            log.warning(
                "%s: its position is about %.0f m from its fixes, too rough to score them by; "
                "give a surveyed one with --position or a SINEX file",
                each.station,
                math.hypot(*station.check.offset_m),
            )
        return station

    def _record(self, each: StationReport) -> _Station:
        assert each.position_m is not None
        if each.station not in self._stations:
            if len(self._stations) >= MAX_STATIONS:
                del self._stations[min(self._stations, key=lambda name: self._stations[name].time_ms)]
                self._dropped_stations += 1
            self._stations[each.station] = _Station(each.position_m, each.time_ms)
        station = self._stations[each.station]
        if math.dist(station.position_m, each.position_m) > _MOVED_M:
            station.position_m, station.check = each.position_m, PositionCheck()
        return station

    def _pooled(self, names: list[str]) -> dict[str, Any]:
        trusted = [name for name in names if not self._stations[name].check.rough]
        errors = ErrorStatistics.pooled(self._stations[name].errors for name in trusted)
        return {"stations": trusted, "errors": errors.summary()}


def _fixes(found: Positions, names: list[Correction]) -> Iterator[tuple[int, dict[Correction, Fix]]]:
    """The row of each station that is solved, and its fixes."""
    satellite, residuals_m = found.satellite[found.used], list(found.residual_m.swapaxes(0, 1)[:, found.used])
    errors_m, spans = found.error_m.tolist(), group_slices(found.used.nonzero()[0], len(found.used))
    for row in np.flatnonzero(found.solved).tolist():
        own, fixes = spans[row], {}
        for name, (east_m, north_m, up_m), residual_m in zip(names, errors_m[row], residuals_m, strict=True):
            fixes[name] = Fix(east_m, north_m, up_m, satellite[own], residual_m[own])
        yield row, fixes


def _station_summary(station: _Station) -> dict[str, Any]:
    return {
        "region": station.region,
        "assimilated": station.assimilated,
        "rough_position": station.check.rough,
        "errors": station.errors.summary(),
    }
