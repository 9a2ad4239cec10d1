"""Every station seen lately: which receiver it is, how it is doing, and why. And the satellites left out."""

import logging
from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import lru_cache
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from streamion.base.problems import Problem
from streamion.base.stored import Stateful
from streamion.estimator.solution import StationState, StationStatus
from streamion.filter.estimate import Estimate
from streamion.gnss.epochs import NetworkEpoch, StationEpoch, StationReport
from streamion.gnss.geodesy import Position
from streamion.gnss.signals import satellite_name
from streamion.gnss.time import DAY_MS, MINUTE_MS, iso_utc

log = logging.getLogger(__name__)

_FORGOTTEN_AFTER_MS = 30 * DAY_MS
_LOG_AT_MOST_EVERY_MS = 30 * MINUTE_MS
_SILENCE_TO_LOG_MS = 5 * MINUTE_MS
_UNHEALTHY = "unhealthy_satellite"
_GRAVEST_LAST = ("signals", "orbits", _UNHEALTHY, "glonass_channel", "position", "virtual")

_HELD_OUT = Problem("held_out", "held out to score the map")
_NO_SIGNALS = Problem("signals", "no satellite with code and phase on two frequencies")
_OUTLIERS = Problem("outliers", "the filter refuses its rays as outliers")
_NEXT_UPDATE = Problem("young_arcs", "its rays join the map at the next full update, within five minutes")
_NO_USABLE_RAY = Problem("signals", "no ray that the filter takes: only low satellites")


@dataclass(slots=True)
class _Entry:
    position_m: Position | None = None
    receiver: str = ""
    reported_generation: int = 0
    generation: int = 0
    last_time_ms: int = 0
    logged_ms: int = 0
    epochs: int = 0
    rays: int = 0
    rays_used: int = 0
    slips: int = 0


class _RayCounts(NamedTuple):
    """A station's rays and ranges at one epoch. `ready` counts the rays above the mask."""

    rays: int
    ranges: int
    used: int
    rejected: int
    ready: int


class Roster(Stateful):
    _entries: dict[str, _Entry]
    _left_out: dict[str, set[str]]
    _gave_rays: set[str]
    _signal_reasons: set[str]

    def __init__(self, monitor: Collection[str], elevation_mask_deg: float = 0.0) -> None:
        self.monitor = frozenset(monitor)
        self._mask_rad = np.radians(elevation_mask_deg)
        self._retired: set[str] = set()
        self._entries = {}
        self._left_out = {}
        self._unhealthy: set[str] = set()
        self._gave_rays = set()
        self._signal_reasons = set()
        self._previous_ms = 0

    def admit(self, epoch: NetworkEpoch) -> NetworkEpoch:
        """Give each station a generation that outlives the station side.

        A restarted shard counts from zero again, and cannot know that a receiver was swapped meanwhile.
        """
        return replace(epoch, stations=tuple(self._admit(station) for station in epoch.stations))

    def retire_all_but(self, names: Collection[str]) -> None:
        """Stations without a stream are no longer listed. Their entries stay, in case they return."""
        self._retired = self._entries.keys() - names

    def statuses(self, epoch: NetworkEpoch, estimate: Estimate) -> tuple[StationStatus, ...]:
        def count(rays: np.ndarray) -> list[int]:
            return list(np.bincount(epoch.ray_station[rays], minlength=len(epoch.stations)).tolist())

        rays = epoch.rays
        kinds = estimate.used, estimate.rejected, rays.elevation_rad >= self._mask_rad
        counts = map(
            _RayCounts._make, zip(epoch.ray_counts, epoch.range_counts, *map(count, kinds), strict=True)
        )
        present = {
            station.station: self._status(station, estimate.station_problems.get(station.station), numbers)
            for station, numbers in zip(epoch.stations, counts, strict=True)
        }
        present = {station.station: self._late(station) for station in epoch.late} | present
        self._entries = {
            name: entry
            for name, entry in sorted(self._entries.items())
            if epoch.time_ms - entry.last_time_ms < _FORGOTTEN_AFTER_MS
        }
        previous_ms, self._previous_ms = self._previous_ms, epoch.time_ms
        return tuple(
            present.get(name) or _silent(name, entry, previous_ms, epoch.time_ms)
            for name, entry in self._entries.items()
            if name not in self._retired or entry.last_time_ms == epoch.time_ms
        )

    def satellites_left_out(self, epoch: NetworkEpoch) -> dict[str, Problem]:
        """Why each satellite that is tracked gives no ray at any station."""
        reasons: dict[str, Problem] = {}
        found = {problem for station in epoch.stations for problem in station.problems if problem.satellites}
        for _, problem, why in sorted(map(_ranked, found), key=itemgetter(0)):
            self._left_out.setdefault(problem.text, set()).update(problem.satellites)
            reasons |= dict.fromkeys(problem.satellites, why)
        with_rays = set(map(satellite_name, np.flatnonzero(np.bincount(epoch.rays.satellite)).tolist()))
        self._gave_rays |= with_rays
        self._signal_reasons |= {each.text for each in found if each.kind in ("signals", "glonass_channel")}
        for reason in self._signal_reasons:
            self._left_out.setdefault(reason, set()).difference_update(self._gave_rays)
        left_out = {name: reasons[name] for name in sorted(reasons.keys() - with_rays)}
        self._log_health(epoch.time_ms, left_out, with_rays)
        return left_out

    def totals(self) -> dict[str, dict[str, int]]:
        """Counts since the run began, by station."""
        names = ("epochs", "rays", "rays_used", "slips")
        return {
            station: {name: getattr(entry, name) for name in names}
            for station, entry in self._entries.items()
        }

    def left_out(self) -> dict[str, list[str]]:
        """For each reason, the satellites that it has kept out at some station.

        A satellite that lacked a signal only for a while, as when it rises, is not among them.
        """
        return {
            reason: sorted(satellites) for reason, satellites in sorted(self._left_out.items()) if satellites
        }

    def _admit(self, station: StationReport) -> StationReport:
        entry = self._entries.get(station.station) or self._entries.setdefault(station.station, _Entry())
        swapped = bool(entry.receiver and station.receiver) and entry.receiver != station.receiver
        entry.generation += swapped or station.generation > entry.reported_generation
        entry.reported_generation = max(entry.reported_generation, station.generation)
        entry.receiver, entry.position_m = station.receiver or entry.receiver, station.position_m
        entry.last_time_ms = station.time_ms
        return (
            station
            if station.generation == entry.generation
            else replace(station, generation=entry.generation)
        )

    def _late(self, station: StationEpoch) -> StationStatus:
        entry = self._entries.setdefault(station.station, _Entry())
        entry.last_time_ms = max(entry.last_time_ms, station.time_ms)
        entry.position_m = entry.position_m or station.position_m
        return StationStatus(
            station.station, "silent", station.problems[0].sentence, station.position_m, station.receiver,
            station.time_ms, station.latency_s, len(station.rays), 0, entry.slips, "late",
        )  # fmt: skip

    def _log_health(self, time_ms: int, left_out: dict[str, Problem], with_rays: set[str]) -> None:
        flagged = {name for name, problem in left_out.items() if problem.kind == _UNHEALTHY}
        for names, news in [
            (flagged - self._unhealthy, "flagged unhealthy, so left out"),
            (self._unhealthy & with_rays, "healthy again"),
        ]:
            if names:
                log.info("%s at %s: %s", ", ".join(sorted(names)), iso_utc(time_ms), news)
        self._unhealthy = (self._unhealthy | flagged) - with_rays

    def _awaits_first_orbits(self, station: StationReport, counts: _RayCounts) -> bool:
        """That is no fault of the station. The run reports it once, with what to do."""
        lacks_orbits = any(problem.kind == "orbits" for problem in station.problems)
        return lacks_orbits and not self._gave_rays and not counts.ranges

    def _status(self, station: StationReport, misfit: Problem | None, counts: _RayCounts) -> StationStatus:
        name, entry, rays = station.station, self._entries[station.station], counts.rays
        entry.epochs += 1
        entry.rays += rays
        entry.rays_used += counts.used
        entry.slips += station.slips
        state, problems = _state(station, name in self.monitor, misfit, counts)
        reason, cause = _reason_and_cause(problems)
        is_due = station.time_ms - entry.logged_ms >= _LOG_AT_MOST_EVERY_MS
        if state == "faulty" and is_due and not self._awaits_first_orbits(station, counts):
            log.warning("%s at %s: %s", name, iso_utc(station.time_ms), reason)
            entry.logged_ms = station.time_ms
        return StationStatus(
            name, state, reason, entry.position_m, entry.receiver, station.time_ms, station.latency_s,
            rays, counts.used, entry.slips, cause,
        )  # fmt: skip


def _state(
    station: StationReport, monitored: bool, misfit: Problem | None, counts: _RayCounts
) -> tuple[StationState, tuple[Problem, ...]]:
    if misfit:
        return "faulty", (misfit,)
    if surveying := tuple(problem for problem in station.problems if problem.kind == "surveying"):
        return "waiting", surveying
    if not counts.rays:
        return "faulty", station.problems or (_NO_SIGNALS,)
    if monitored:
        return "monitor", (_HELD_OUT,)
    if counts.used:
        return "used", station.problems
    if counts.rejected:
        return "faulty", (_OUTLIERS,)
    if counts.ready:
        return "waiting", (_NEXT_UPDATE,)
    return "waiting", station.problems or (_NO_USABLE_RAY,)


@lru_cache(8192)
def _reason_and_cause(problems: tuple[Problem, ...]) -> tuple[str, str]:
    """The problems in words, and the kind of the gravest."""
    kinds = [problem.kind for problem in problems]
    cause = max(kinds, key=lambda kind: (*_GRAVEST_LAST, kind).index(kind), default="none")
    return "; ".join(map(str, problems)), cause


@lru_cache(8192)
def _ranked(problem: Problem) -> tuple[tuple[bool, str], Problem, Problem]:
    """A key that sorts the gravest last, the problem, and the same without its satellites."""
    return (problem.kind == _UNHEALTHY, str(problem)), problem, replace(problem, satellites=())


def _silent(name: str, entry: _Entry, previous_ms: int, time_ms: int) -> StationStatus:
    """It is logged here, once, because the station's stream may be up and so log nothing."""
    reason = f"no data in time since {iso_utc(entry.last_time_ms)}"
    if previous_ms < entry.last_time_ms + _SILENCE_TO_LOG_MS <= time_ms:
        log.warning("%s: %s", name, reason)
    return StationStatus(
        name, "silent", reason, entry.position_m, entry.receiver, entry.last_time_ms, None, 0, 0, entry.slips,
        "no_data",
    )  # fmt: skip
