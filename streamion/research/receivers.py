"""From an archive's files to each receiver's rays."""

from collections import Counter
from collections.abc import Iterator
from copy import deepcopy
from dataclasses import dataclass

import numpy as np

from streamion.archive.playback import Archive
from streamion.arcs.links import BAD_CODE, BAD_PHASE, NO_CHANNEL, NO_PAIR, UNUSABLE, Links
from streamion.arcs.sites import Site
from streamion.arcs.station_side import LOWEST_RAD, MISPLACED, VIRTUAL, StationSide
from streamion.base.arrays import Ints
from streamion.gnss.epochs import Rays
from streamion.gnss.geodesy import Position, look_angles
from streamion.gnss.observations import StationInfo
from streamion.gnss.orbits import Orbits
from streamion.gnss.time import iso_utc
from streamion.research.tracks import track_positions_m
from streamion.research.whole_arcs import whole_arcs

_CHECKED_AT = (0.1, 0.5, 0.9)  # shares of a receiver's data


@dataclass(frozen=True, slots=True)
class Receiver:
    """A station between two changes of its equipment or place. Its rays are in order of time."""

    station: str
    generation: int
    model: str
    position_m: Position
    time_ms: Ints
    rays: Rays


class ReceiverReader:
    """`problems` says what was lost as a whole; `left_out` counts single observations, by reason."""

    def __init__(self, archive: Archive, interval_ms: int) -> None:
        self._archive, self._interval_ms, self._orbits = archive, interval_ms, Orbits()
        archive.load_orbits(self._orbits)
        self.problems: list[str] = []
        self.left_out: Counter[str] = Counter()

    def __iter__(self) -> Iterator[Receiver]:
        for station in self._archive.stations:
            links, infos = self._archive.whole(station)
            site = Site(station, 0)
            if station in self._archive.positions_m:
                site.positions_m["sinex"] = self._archive.positions_m[station]
            for number, (unchanged, part) in enumerate(_between_changes(site, infos, links)):
                if number and len(part):
                    change = f"its receiver, antenna or place changes at {iso_utc(int(part.time_ms[0]))}"
                    self.problems.append(f"{station}: {change}, so its arcs and biases start again")
                if len(part) and (receiver := self._receiver(unchanged, part)):
                    yield receiver

    def _receiver(self, site: Site, links: Links) -> Receiver | None:
        if site.position_source is None:
            problem = "no position in its header: add a SINEX file or a station list to `obs`"
        else:
            position_m = site.positions_m[site.position_source]
            problem = str(VIRTUAL) if site.virtual else str(MISPLACED) * self._is_misplaced(position_m, links)
        if problem:
            self.problems.append(f"{site.name}: {problem}")
            return None

        satellite_m = track_positions_m(self._orbits, links.satellite, links.time_ms)
        elevation_rad, azimuth_rad = look_angles(np.array(position_m), satellite_m)
        self._note_losses(site.name, links, placed=links.time_ms[np.isfinite(elevation_rad)])
        rows = (links.pair >= 0) & (elevation_rad >= LOWEST_RAD)
        time_ms, rays = whole_arcs(
            links.take(rows), position_m, elevation_rad[rows], azimuth_rad[rows], self._interval_ms
        )
        return (
            Receiver(site.name, site.generation, site.receiver, position_m, time_ms, rays)
            if len(rays)
            else None
        )

    def _is_misplaced(self, position_m: Position, links: Links) -> bool:
        """Whether the station side refuses the position at most of a few epochs."""
        side, against = StationSide(self._orbits, self._interval_ms), 0
        side.locate("", position_m)
        for share in _CHECKED_AT:
            time_ms = int(links.time_ms[int(share * len(links))])
            now = links.take(links.time_ms == time_ms)
            against += MISPLACED in side.process(time_ms, [""], now, np.zeros(len(now), np.intp))[0].problems
        return against > len(_CHECKED_AT) / 2

    def _note_losses(self, station: str, links: Links, placed: Ints) -> None:
        self.left_out += {
            "no orbit, or flagged unhealthy": len(links) - len(placed),
            "only one frequency": int(np.sum(links.pair == NO_PAIR)),
            "GLONASS channel unknown": int(np.sum(links.pair == NO_CHANNEL)),
        } | {UNUSABLE[mark].text: int(np.sum(links.pair == mark)) for mark in (BAD_CODE, BAD_PHASE)}
        if len(blind_ms := np.setdiff1d(links.time_ms, placed)):
            span = f"{iso_utc(int(blind_ms[0]))} to {iso_utc(int(blind_ms[-1]))}"
            self.problems.append(f"{station}: `orbits` lacks {len(blind_ms)} of its epochs, from {span}")
        if np.isin(links.pair, (NO_PAIR, NO_CHANNEL)).all():
            self.problems.append(f"{station}: no satellite with code and phase on two frequencies")


def _between_changes(site: Site, infos: list[StationInfo], links: Links) -> Iterator[tuple[Site, Links]]:
    start = 0
    for info in infos:
        before = deepcopy(site)
        if site.describe(info):
            stop = int(np.searchsorted(links.time_ms, info.time_ms))
            yield before, links.take(slice(start, stop))
            start = stop
    yield site, links.take(slice(start, None))
