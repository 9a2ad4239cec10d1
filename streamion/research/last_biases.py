"""The last code biases that the filter held for each receiver, and what they add to a ray."""

import numpy as np

from streamion.gnss.arrays import Floats, State
from streamion.gnss.biases import Biases
from streamion.gnss.epochs import NetworkEpoch, Rays
from streamion.gnss.signals import SATELLITE_SLOTS, SYSTEMS, bias_tecu_per_ns, satellite_name


class LastBiases:
    """A receiver that is swapped keeps the satellites' biases of that time too, as they share its datum."""

    def __init__(self) -> None:
        self._newest = Biases.empty()
        self._generations: dict[str, int] = {}
        self._swapped: dict[tuple[str, int], Biases] = {}

    def add(self, epoch: NetworkEpoch, biases: Biases) -> None:
        for each in epoch.stations:
            before = self._generations.setdefault(each.station, each.generation)
            if before != each.generation:
                self._swapped[each.station, before] = _of_station(self._newest, each.station)
                self._generations[each.station] = each.generation
        self._newest = biases

    def of(self, station: str, generation: int) -> Biases:
        if self._generations.get(station) == generation:
            return self._newest
        return self._swapped.get((station, generation), Biases.empty())

    def snapshot(self) -> State:
        return {
            "newest": self._newest.to_records(),
            "generations": dict(self._generations),
            "swapped": [[*key, biases.to_records()] for key, biases in self._swapped.items()],
        }

    def restore(self, state: State) -> None:
        self._newest, self._generations = Biases.from_records(state["newest"]), dict(state["generations"])
        self._swapped = {(name, number): Biases.from_records(rows) for name, number, rows in state["swapped"]}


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
