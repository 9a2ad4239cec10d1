"""The doubt that a receiver casts on the map above it while its code and its phase part.

The station side withholds a receiver whose phase drifts, but needs many minutes to be sure. By then the map
has followed the drift. Which of the two is wrong cannot be told sooner, so the sigma grows by their distance.
"""

from dataclasses import dataclass, field
from operator import attrgetter

import numpy as np

from streamion.base.arrays import Bools, Floats, Ints
from streamion.filter.climate import NODES
from streamion.filter.constants import CONSTANTS
from streamion.gnss.epochs import NetworkEpoch
from streamion.gnss.geodesy import EARTH_RADIUS_KM
from streamion.gnss.time import HOUR_MS, MINUTE_MS

_CODE_NOISE_TECU = 1.8  # the least of one sample at the zenith
_MOST_TECU = 10.0  # a drift is withheld before it gets further. More is a jump of the code
_DISPROVED_MS = 10 * MINUTE_MS  # how fast a doubt fades while the receiver gives no new one
_LEAST_RAYS, _LEAST_TECU = 4, 0.5


@dataclass
class Divergence:
    """One receiver's, at the last epoch that it gave rays."""

    time_ms: int
    tecu: float
    place: list[float]
    """A unit vector."""


@dataclass
class Divergences:
    """Those that are large enough to matter, by station. A silent receiver's fades as the weather does."""

    by_station: dict[str, Divergence] = field(default_factory=dict)

    def update(self, epoch: NetworkEpoch, receiver: Ints) -> None:
        """`receiver` is each station's number, or 0 if it has no influence."""
        for station, each in list(self.by_station.items()):
            if _faded_tecu(each, epoch.time_ms) < _LEAST_TECU:
                del self.by_station[station]
        judged, tecu = _doubts_tecu(epoch)
        for place in np.flatnonzero(judged).tolist() if self.by_station else ():
            if earlier := self.by_station.get(epoch.stations[place].station):
                earlier.tecu *= float(np.exp(-abs(epoch.time_ms - earlier.time_ms) / _DISPROVED_MS))
                earlier.time_ms = epoch.time_ms
        if len(parted := np.flatnonzero(judged & (receiver > 0) & (tecu > _LEAST_TECU))):
            places = epoch.positions_m / np.linalg.norm(epoch.positions_m, axis=1, keepdims=True)
            shares = 1 / np.nansum(_nearness(places[receiver > 0], places[parted]), axis=0)
            for place, share in zip(parted.tolist(), shares.tolist(), strict=True):
                found = Divergence(
                    epoch.time_ms, float(share * min(tecu[place], _MOST_TECU)), places[place].tolist()
                )
                station = epoch.stations[place].station
                self.by_station[station] = max(
                    found, self.by_station.get(station, found), key=attrgetter("tecu")
                )

    def widened(self, sigma_tecu: Floats, time_ms: int) -> Floats:
        """A sigma on the global grid, with these doubts added."""
        if not (found := list(self.by_station.values())):
            return sigma_tecu
        nearness = _nearness(np.array([each.place for each in found]), NODES)
        doubt_tecu = np.max(nearness * [[_faded_tecu(each, time_ms)] for each in found], axis=0)
        return np.asarray(np.sqrt(sigma_tecu**2 + doubt_tecu.reshape(sigma_tecu.shape) ** 2))


def _doubts_tecu(epoch: NetworkEpoch) -> tuple[Bools, Floats]:
    """For each station, whether it has enough rays, and the doubt from their mean of code less level."""
    rays, size = epoch.rays, len(epoch.stations)
    apart_tecu = rays.code_tecu - rays.levelled_tecu
    known = np.isfinite(apart_tecu) & ~rays.young
    station, apart_tecu = epoch.ray_station[known], apart_tecu[known]
    weight, count = np.sin(rays.elevation_rad[known]) ** 2, np.bincount(station, minlength=size)
    total = np.bincount(station, weight, size) + 1e-9
    mean_tecu = np.bincount(station, weight * apart_tecu, size) / total
    scatter_tecu2 = np.bincount(station, weight * (apart_tecu - mean_tecu[station]) ** 2, size) / np.maximum(
        count, 1
    )
    noise_tecu = np.sqrt(np.maximum(scatter_tecu2, _CODE_NOISE_TECU**2) / total)
    return count >= _LEAST_RAYS, CONSTANTS.doubt_factor * (
        np.abs(mean_tecu) - CONSTANTS.divergence * noise_tecu
    )


def _faded_tecu(divergence: Divergence, time_ms: int) -> float:
    age_h = abs(time_ms - divergence.time_ms) / HOUR_MS
    return float(divergence.tecu * np.exp(-age_h / CONSTANTS.weather.lasts_h))


def _nearness(points: Floats, others: Floats) -> Floats:
    """From 1 at the same place to 0 far away: a row for each of `points`."""
    return np.asarray(np.exp((points @ others.T - 1) * (EARTH_RADIUS_KM / CONSTANTS.doubt_reaches_km) ** 2))
