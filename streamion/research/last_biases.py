"""The last code biases that the filter held for each receiver, and what they add to a ray."""

from typing import NamedTuple

import numpy as np

from streamion.base.arrays import Floats, Ints, State
from streamion.filter.estimate import Estimate
from streamion.filter.receivers import BIAS_JUMPED
from streamion.gnss.biases import Biases
from streamion.gnss.epochs import NetworkEpoch, Rays
from streamion.gnss.signals import SATELLITE_SLOTS, SYSTEMS, bias_tecu_per_ns, satellite_name


class _Era(NamedTuple):
    """The satellites' biases of that time are kept with the receiver's, as they share a datum."""

    generation: int
    until_ms: int
    biases: Biases


class LastBiases:
    """A receiver's era ends when it is swapped, when its bias jumps, or when the filter forgets it."""

    def __init__(self) -> None:
        self._newest = Biases.empty()
        self._open: dict[str, int] = {}  # the generation of each receiver whose biases are in `_newest`
        self._ended: dict[str, list[_Era]] = {}
        self._jumped: list[str] = []

    def add(self, epoch: NetworkEpoch, estimate: Estimate) -> None:
        generations = {each.station: each.generation for each in epoch.stations}
        jumped = [station for station, problem in estimate.station_problems.items() if problem == BIAS_JUMPED]
        over = {
            station for station, before in self._open.items() if generations.get(station, before) != before
        }
        over |= set(jumped) - set(self._jumped)
        if estimate.biases is not self._newest:
            over |= self._open.keys() - set(estimate.biases.owner[estimate.biases.receiver].tolist())
        for station in sorted(over & self._open.keys()):
            era = _Era(self._open.pop(station), epoch.time_ms, _of_station(self._newest, station))
            self._ended.setdefault(station, []).append(era)
        for place in np.unique(epoch.ray_station[np.isfinite(estimate.bias_tecu)]).tolist():
            self._open[epoch.stations[place].station] = epoch.stations[place].generation
        self._newest, self._jumped = estimate.biases, jumped

    def of_rays(
        self, station: str, generation: Ints | int, end_ms: Ints, rays: Rays
    ) -> tuple[Floats, Floats, Ints]:
        """Satellite plus receiver bias, its variance and its era, for rays whose arcs end at `end_ms`.

        NaN, and era 0, where the filter held none for that receiver.
        """
        eras = list(self._ended.get(station, ()))
        if station in self._open:
            eras.append(_Era(self._open[station], np.iinfo(np.int64).max, self._newest))
        (bias_tecu, variance_tecu2), number = np.full((2, len(rays)), np.nan), np.zeros(len(rays), np.intp)
        for place, era in enumerate(eras, 1):
            rows = (number == 0) & (generation == era.generation) & (end_ms < era.until_ms)
            bias_tecu[rows], variance_tecu2[rows] = np.sum(
                ray_biases(era.biases, station, rays.take(rows)), axis=1
            )
            number[rows] = place
        return bias_tecu, variance_tecu2, number

    def snapshot(self) -> State:
        ended = [
            [station, era.generation, era.until_ms, era.biases.to_records()]
            for station, eras in self._ended.items()
            for era in eras
        ]
        return {
            "newest": self._newest.to_records(),
            "open": list(self._open.items()),
            "ended": ended,
            "jumped": self._jumped,
        }

    def restore(self, state: State) -> None:
        self._newest, self._open = Biases.from_records(state["newest"]), dict(state["open"])
        self._ended, self._jumped = {}, state["jumped"]
        for station, generation, until_ms, records in state["ended"]:
            self._ended.setdefault(station, []).append(
                _Era(generation, until_ms, Biases.from_records(records))
            )


def ray_biases(biases: Biases, station: str, rays: Rays) -> tuple[Floats, Floats]:
    """Biases in TECU and their variances: a row for the satellites, one for the receiver. NaN if unknown."""
    biases = _of_station(biases, station)
    columns = (biases.owner, biases.receiver, biases.system, biases.pair)
    rows = {key: row for row, key in enumerate(zip(*(column.tolist() for column in columns), strict=True))}
    links, link = np.unique(
        rays.pair.astype(np.int64) * SATELLITE_SLOTS + rays.satellite, return_inverse=True
    )
    found = np.full((2, 2, len(links)), np.nan)
    for place, key in enumerate(links.tolist()):
        pair, satellite = divmod(key, SATELLITE_SLOTS)
        name = satellite_name(satellite)
        system = SYSTEMS.index(name[0])
        for part, owner in enumerate([(name, False), (station, True)]):
            if (row := rows.get((*owner, system, pair))) is not None:
                scale = bias_tecu_per_ns(system, pair)
                found[:, part, place] = scale * biases.dcb_ns[row], (scale * biases.sigma_ns[row]) ** 2
    return found[0][:, link], found[1][:, link]


def _of_station(biases: Biases, station: str) -> Biases:
    return biases.take(~biases.receiver | (biases.owner == station))
