"""Every station seen lately: which receiver it is, how it is doing, and why."""

import logging
import re
from collections.abc import Collection
from dataclasses import asdict, dataclass, replace

import numpy as np

from streamion.gnss.arrays import State
from streamion.gnss.epochs import NetworkEpoch, StationEpoch
from streamion.gnss.geodesy import Position
from streamion.gnss.time import DAY_MS, MINUTE_MS, iso_utc
from streamion.model.estimate import Estimate
from streamion.solution import StationState, StationStatus

log = logging.getLogger(__name__)

_SATELLITE_PROBLEM = re.compile(r"([A-Z]\d\d(?:, [A-Z]\d\d)*): (.*)")
_FORGOTTEN_AFTER_MS = 30 * DAY_MS
_LOG_AT_MOST_EVERY_MS = 30 * MINUTE_MS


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
                station, estimate.station_problems.get(station.station, ""), *numbers
            )
            for station, numbers in zip(epoch.stations, counts, strict=True)
        }
        self._entries = {
            name: entry
            for name, entry in sorted(self._entries.items())
            if epoch.time_ms - entry.last_time_ms < _FORGOTTEN_AFTER_MS
        }
        return tuple(present.get(name) or _silent(name, entry) for name, entry in self._entries.items())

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

    def _note_satellites(self, problem: str) -> None:
        if found := _SATELLITE_PROBLEM.fullmatch(problem):
            known = self._left_out.setdefault(found[2], set())
            new = [name for name in found[1].split(", ") if name not in known]
            known.update(new)
            if new and "unhealthy" in found[2]:
                log.info("%s: %s, so left out", ", ".join(new), found[2])

    def _status(
        self, station: StationEpoch, distrust: str, used: int, rejected: int, young: int
    ) -> StationStatus:
        name, entry, rays = station.station, self._entries[station.station], len(station.rays)
        entry.epochs += 1
        entry.rays += rays
        entry.rays_used += used
        entry.slips += station.slips
        for problem in station.problems:
            self._note_satellites(problem)
        state, reason = _judge(station, name in self._monitor, distrust, used, rejected, young)
        if state == "faulty" and station.time_ms - entry.logged_ms >= _LOG_AT_MOST_EVERY_MS:
            log.warning("%s at %s: %s", name, iso_utc(station.time_ms), reason)
            entry.logged_ms = station.time_ms
        return StationStatus(
            name, state, reason, entry.position_m, entry.receiver, station.time_ms, station.latency_s,
            rays, used, entry.slips,
        )  # fmt: skip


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


def _silent(name: str, entry: _Entry) -> StationStatus:
    reason = f"no data in time since {iso_utc(entry.last_time_ms)}"
    return StationStatus(
        name, "silent", reason, entry.position_m, entry.receiver, entry.last_time_ms, None, 0, 0, entry.slips
    )
