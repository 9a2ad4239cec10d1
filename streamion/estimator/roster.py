"""Every station seen lately: which receiver it is, how it is doing, and why. And the satellites left out."""

import logging
import re
from collections.abc import Collection
from dataclasses import asdict, dataclass, replace
from functools import lru_cache

import numpy as np

from streamion.estimator.solution import StationState, StationStatus
from streamion.filter.estimate import Estimate
from streamion.gnss.arrays import State
from streamion.gnss.epochs import NetworkEpoch, StationEpoch
from streamion.gnss.geodesy import Position
from streamion.gnss.signals import satellite_name
from streamion.gnss.time import DAY_MS, MINUTE_MS, iso_utc

log = logging.getLogger(__name__)

_SATELLITE_PROBLEM = re.compile(r"([A-Z]\d\d(?:, [A-Z]\d\d)*): (.*)")
_FORGOTTEN_AFTER_MS = 30 * DAY_MS
_LOG_AT_MOST_EVERY_MS = 30 * MINUTE_MS
_SILENCE_TO_LOG_MS = 5 * MINUTE_MS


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


class Roster:
    def __init__(self, monitor: Collection[str]) -> None:
        self._monitor = frozenset(monitor)
        self._entries: dict[str, _Entry] = {}
        self._left_out: dict[str, set[str]] = {}
        self._unhealthy: set[str] = set()
        self._previous_ms = 0

    def admit(self, epoch: NetworkEpoch) -> NetworkEpoch:
        """Give each station a generation that outlives the station side.

        A restarted shard counts from zero again, and cannot know that a receiver was swapped meanwhile.
        """
        return replace(epoch, stations=tuple(self._admit(station) for station in epoch.stations))

    def statuses(self, epoch: NetworkEpoch, estimate: Estimate) -> tuple[StationStatus, ...]:
        def count(rays: np.ndarray) -> list[int]:
            return list(np.bincount(epoch.ray_station[rays], minlength=len(epoch.stations)).tolist())

        counts = zip(count(estimate.used), count(estimate.rejected), count(epoch.rays.young), strict=True)
        present = {
            station.station: self._status(
                station, str(estimate.station_problems.get(station.station, "")), *numbers
            )
            for station, numbers in zip(epoch.stations, counts, strict=True)
        }
        self._entries = {
            name: entry
            for name, entry in sorted(self._entries.items())
            if epoch.time_ms - entry.last_time_ms < _FORGOTTEN_AFTER_MS
        }
        previous_ms, self._previous_ms = self._previous_ms, epoch.time_ms
        return tuple(
            present.get(name) or _silent(name, entry, previous_ms, epoch.time_ms)
            for name, entry in self._entries.items()
        )

    def satellites_left_out(self, epoch: NetworkEpoch) -> dict[str, str]:
        """Why each satellite that is tracked gives no ray at any station."""
        reasons: dict[str, str] = {}
        for problem in sorted({problem for station in epoch.stations for problem in station.problems}):
            names, reason = _about_satellites(problem)
            if names:
                self._left_out.setdefault(reason, set()).update(names)
            for name in names:
                if not _is_unhealthy(reasons.get(name, "")):
                    reasons[name] = reason
        with_rays = set(map(satellite_name, np.flatnonzero(np.bincount(epoch.rays.satellite)).tolist()))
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
        """For each reason, the satellites that it has kept out at some station."""
        return {reason: sorted(satellites) for reason, satellites in sorted(self._left_out.items())}

    def snapshot(self) -> State:
        return {
            "entries": [[name, asdict(entry)] for name, entry in self._entries.items()],
            "left_out": self.left_out(),
        }

    def restore(self, state: State) -> None:
        self._entries = {name: _Entry(**fields) for name, fields in state["entries"]}
        self._left_out = {reason: set(satellites) for reason, satellites in state["left_out"].items()}
        for name, fields in state["entries"]:
            self._entries[name].position_m = fields["position_m"] and tuple(fields["position_m"])

    def _admit(self, station: StationEpoch) -> StationEpoch:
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

    def _log_health(self, time_ms: int, left_out: dict[str, str], with_rays: set[str]) -> None:
        flagged = {name for name, reason in left_out.items() if _is_unhealthy(reason)}
        for names, news in [
            (flagged - self._unhealthy, "flagged unhealthy, so left out"),
            (self._unhealthy & with_rays, "healthy again"),
        ]:
            if names:
                log.info("%s at %s: %s", ", ".join(sorted(names)), iso_utc(time_ms), news)
        self._unhealthy = (self._unhealthy | flagged) - with_rays

    def _status(
        self, station: StationEpoch, distrust: str, used: int, rejected: int, young: int
    ) -> StationStatus:
        name, entry, rays = station.station, self._entries[station.station], len(station.rays)
        entry.epochs += 1
        entry.rays += rays
        entry.rays_used += used
        entry.slips += station.slips
        state, reason = _judge(station, name in self._monitor, distrust, used, rejected, young)
        if state == "faulty" and station.time_ms - entry.logged_ms >= _LOG_AT_MOST_EVERY_MS:
            log.warning("%s at %s: %s", name, iso_utc(station.time_ms), reason)
            entry.logged_ms = station.time_ms
        return StationStatus(
            name, state, reason, entry.position_m, entry.receiver, station.time_ms, station.latency_s,
            rays, used, entry.slips,
        )  # fmt: skip


@lru_cache(maxsize=4096)
def _about_satellites(problem: str) -> tuple[tuple[str, ...], str]:
    """The names and the reason in a line like `G04, G18: no ephemeris`. No names in any other."""
    found = _SATELLITE_PROBLEM.fullmatch(problem)
    return (tuple(found[1].split(", ")), found[2]) if found else ((), "")


def _is_unhealthy(reason: str) -> bool:
    return "unhealthy" in reason


def _judge(
    station: StationEpoch, monitored: bool, distrust: str, used: int, rejected: int, young: int
) -> tuple[StationState, str]:
    problems = "; ".join(station.problems)
    if distrust:
        return "faulty", distrust
    if not len(station.rays):
        return "faulty", problems or "no satellite with code and phase on two frequencies"
    if monitored:
        return "monitor", "held out to score the map"
    if used:
        return "used", problems
    if rejected:
        return "faulty", "the filter refuses its rays as outliers"
    if young:
        return "waiting", "its arcs are under five minutes old"
    return "waiting", problems or "no ray that the filter takes: only GLONASS or low satellites"


def _silent(name: str, entry: _Entry, previous_ms: int, time_ms: int) -> StationStatus:
    """Logged once, as its stream may well be up and say nothing of it."""
    reason = f"no data in time since {iso_utc(entry.last_time_ms)}"
    if previous_ms < entry.last_time_ms + _SILENCE_TO_LOG_MS <= time_ms:
        log.warning("%s: %s", name, reason)
    return StationStatus(
        name, "silent", reason, entry.position_m, entry.receiver, entry.last_time_ms, None, 0, 0, entry.slips
    )
