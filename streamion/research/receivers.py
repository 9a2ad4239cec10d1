"""From an archive's files to each receiver's rays."""

from collections import Counter
from collections.abc import Iterator
from copy import deepcopy
from dataclasses import replace

import numpy as np

from streamion.archive.playback import Archive
from streamion.arcs.links import BAD_CODE, BAD_POSITION, BAD_RANGE, NO_CHANNEL, NO_PAIR, UNUSABLE, Links
from streamion.arcs.namesakes import NAMESAKE, drop_namesake, is_listed_elsewhere
from streamion.arcs.sites import Site
from streamion.arcs.sky import Sky
from streamion.arcs.station_side import VIRTUAL
from streamion.arcs.tracker import LOWEST_RAD
from streamion.arcs.whole_arcs import bias_jumps_ms, whole_arcs
from streamion.base.arrays import Bools, Ints, runs
from streamion.estimator.final import Receiver
from streamion.gnss.epochs import Rays
from streamion.gnss.observations import StationInfo
from streamion.gnss.orbits import Orbits
from streamion.gnss.signals import satellite_name
from streamion.gnss.time import SECOND_MS, iso_utc
from streamion.gnss.tracks import track_states

_BLUNDERS = 5  # so few wrong ranges of a station above the mask are not worth a warning


class ReceiverReader:
    """An archive's receivers. `problems` says what was lost as a whole; `left_out` counts observations."""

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
                    yield from self._between_jumps(receiver)

    def _between_jumps(self, receiver: Receiver) -> Iterator[Receiver]:
        """The receiver, in parts that each have one code bias."""
        jumps_ms = bias_jumps_ms(receiver.time_ms, receiver.rays).tolist()
        for jump_ms in jumps_ms:
            jump = f"its code bias jumped shortly before {iso_utc(jump_ms)}"
            self.problems.append(f"{receiver.station}: {jump}, so its biases start again")
        generations = [receiver.generation, *(jump_ms // SECOND_MS for jump_ms in jumps_ms)]
        for part, rows in runs(np.searchsorted(jumps_ms, receiver.time_ms, "right")):
            time_ms, rays = receiver.time_ms[rows], receiver.rays.take(rows)
            yield replace(receiver, generation=generations[part], time_ms=time_ms, rays=rays)

    def _receiver(self, site: Site, links: Links) -> Receiver | None:
        if site.position_source is None or site.virtual:
            missing = "no position in its header: add a SINEX file or a station list to `obs`"
            self.problems.append(f"{site.name}: {VIRTUAL if site.virtual else missing}")
            return None
        states = track_states(self._orbits, links.satellite, links.time_ms)
        epochs = (rows for _, rows in runs(links.time_ms))
        if is_listed_elsewhere(site) and any(
            drop_namesake(site, links.take(rows), states[rows]) for rows in epochs
        ):
            self.problems.append(f"{site.name}: {NAMESAKE}")
        position_m = site.positions_m[site.position_source]
        sky = Sky.of(links, np.array([position_m]), np.zeros(len(links), int), states)
        screened, time_ms, rays = whole_arcs(links, sky, self._interval_ms)
        self._note_losses(site.name, screened, placed=links.time_ms[np.isfinite(sky.elevation_rad)])
        refused = (screened.pair != links.pair) & ~_are_blunders(screened, sky, rays)
        self._name_refused(site.name, screened.take(refused))
        return (
            Receiver(site.name, site.generation, site.receiver, position_m, time_ms, rays)
            if len(rays)
            else None
        )

    def _note_losses(self, station: str, links: Links, placed: Ints) -> None:
        self.left_out += {
            "no orbit, or flagged unhealthy": len(links) - len(placed),
            "only one frequency": int(np.sum(links.pair == NO_PAIR)),
            "GLONASS channel unknown": int(np.sum(links.pair == NO_CHANNEL)),
        }
        self.left_out += Counter(UNUSABLE[mark].text for mark in links.pair[links.pair <= BAD_CODE].tolist())
        if len(blind_ms := np.setdiff1d(links.time_ms, placed)):
            self.problems.append(
                f"{station}: `orbits` lacks {len(blind_ms)} of its epochs, from {_span(blind_ms)}"
            )
        if np.isin(links.pair, (NO_PAIR, NO_CHANNEL)).all():
            self.problems.append(f"{station}: no satellite with code and phase on two frequencies")

    def _name_refused(self, station: str, links: Links) -> None:
        for mark in np.unique(links.pair).tolist():
            those = links.take(links.pair == mark)
            names = " ".join(map(satellite_name, np.unique(those.satellite).tolist()))
            what = "its epochs" if mark == BAD_POSITION else f"{len(those)} observations of {names}"
            self.problems.append(
                f"{station}: {UNUSABLE[mark]}. Left out: {what}, from {_span(those.time_ms)}"
            )


def _are_blunders(links: Links, sky: Sky, rays: Rays) -> Bools:
    """Wrong ranges that cost next to nothing, as when a receiver acquires a satellite that has not risen."""
    wrong = links.pair == BAD_RANGE
    if np.sum(wrong & (sky.elevation_rad >= LOWEST_RAD)) > _BLUNDERS:
        return np.zeros(len(links), bool)
    return np.asarray(wrong & np.isin(links.satellite, rays.satellite))


def _span(time_ms: Ints) -> str:
    return f"{iso_utc(int(time_ms[0]))} to {iso_utc(int(time_ms[-1]))}"


def _between_changes(site: Site, infos: list[StationInfo], links: Links) -> Iterator[tuple[Site, Links]]:
    start = 0
    for info in infos:
        before = deepcopy(site)
        if site.describe(info):
            stop = int(np.searchsorted(links.time_ms, info.time_ms))
            yield before, links.take(slice(start, stop))
            start = stop
    yield site, links.take(slice(start, None))
