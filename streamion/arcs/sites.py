"""Where each station stands and what receiver it has, from the best source that says."""

import logging
import math
from dataclasses import dataclass, field
from typing import get_args

from streamion.base.arrays import State
from streamion.gnss.epochs import PositionSource
from streamion.gnss.geodesy import Position, is_on_earth, to_geodetic
from streamion.gnss.observations import StationInfo
from streamion.gnss.time import SECOND_MS

log = logging.getLogger(__name__)

_MOVED_M = 100.0  # a base that surveys itself in wanders less than this
_SOURCES: tuple[PositionSource, ...] = get_args(PositionSource)
_STORED = ("name", "index", "receiver", "antenna", "virtual", "generation")
_STORED_SOURCES: tuple[PositionSource, ...] = ("stream", "survey")


@dataclass(slots=True)
class Site:
    """A station's positions, receiver and antenna. `index` is its number in the station side's records."""

    name: str
    index: int
    positions_m: dict[PositionSource, Position] = field(default_factory=dict)
    receiver: str = ""
    antenna: str = ""
    virtual: bool = False
    generation: int = 0
    """The time of the last change in GPS seconds, so that it only ever grows."""

    @property
    def position_source(self) -> PositionSource | None:
        return next(filter(self.positions_m.__contains__, _SOURCES), None)

    def describe(self, info: StationInfo) -> bool:
        """Take in what a stream or header says. True if the station is no longer the same."""
        changes = [
            f"{what} changed from {old!r} to {new!r}"
            for what, old, new in [
                ("receiver", self.receiver, info.receiver),
                ("antenna", self.antenna, info.antenna),
            ]
            if old and new and old.upper() != new.upper()
        ]
        if info.position_m is not None and is_on_earth(info.position_m):
            moved_m = math.dist(info.position_m, self.positions_m.get("stream", info.position_m))
            if moved_m > _MOVED_M:
                changes.append(f"position moved by {moved_m / 1000:.1f} km")
            self.positions_m["stream"] = info.position_m
        self.receiver, self.antenna = info.receiver or self.receiver, info.antenna or self.antenna
        self.virtual = self.virtual if info.virtual is None else info.virtual
        if changes:
            self.generation = max(self.generation + 1, info.time_ms // SECOND_MS)
            log.warning("%s: %s; its arcs and biases start again", self.name, ", ".join(changes))
        return bool(changes)

    def surveyed(self, time_ms: int, position_m: Position) -> bool:
        """Take in a survey's result. True if the station had another position before."""
        if "survey" in self.positions_m and math.dist(position_m, self.positions_m["survey"]) <= _MOVED_M:
            return False
        moved = self.position_source is not None
        self.positions_m["survey"] = position_m
        lat_rad, lon_rad, height_m = to_geodetic(position_m)
        place = f"{math.degrees(lat_rad):.4f},{math.degrees(lon_rad):.4f},{height_m:.0f}"
        log.info("%s: its own ranges put it at %s (latitude, longitude, height)", self.name, place)
        if moved:
            self.generation = max(self.generation + 1, time_ms // SECOND_MS)
        return moved

    def snapshot(self) -> State:
        """The state to store. Of the positions only the stream's: the others come with the settings."""
        state = {name: getattr(self, name) for name in _STORED}
        for source in _STORED_SOURCES:
            state[f"{source}_position_m"] = self.positions_m.get(source)
        return state

    def restore(self, state: State) -> None:
        for name in _STORED:
            setattr(self, name, state[name])
        for source in _STORED_SOURCES:
            if (position_m := state[f"{source}_position_m"]) is not None:
                self.positions_m[source] = tuple(position_m)
