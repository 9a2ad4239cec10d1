"""What no bias file gives, from a replay's one-shell filter, fed every ten minutes."""

import numpy as np

from streamion.base.arrays import Bools, Floats, Ints, runs
from streamion.base.errors import InputError
from streamion.filter.filter import FilterSettings, IonosphereFilter
from streamion.gnss.biases import BiasSource
from streamion.gnss.epochs import NetworkEpoch, StationEpoch
from streamion.gnss.maps import IONEX_GRID, MapSeries
from streamion.gnss.slant import Sightlines
from streamion.gnss.time import MINUTE_MS
from streamion.iri.background import open_background
from streamion.research.last_biases import LastBiases
from streamion.research.receivers import Receiver

_STEP_MS = 10 * MINUTE_MS


class Estimation:
    def __init__(self, receivers: list[Receiver], known: BiasSource, interval_ms: int) -> None:
        step_ms = -(-_STEP_MS // interval_ms) * interval_ms
        ionosphere = IonosphereFilter(
            FilterSettings(),
            open_background("pyiri"),
            interval_ms=step_ms,
            prior_biases=known,
        )
        self.biases, maps, used = LastBiases(), {}, False
        for epoch in _epochs(receivers, step_ms):
            estimate = ionosphere.update(epoch, np.ones(len(epoch.stations), bool))
            self.biases.add(epoch, estimate)
            maps[epoch.time_ms] = np.array([estimate.map.vtec_tecu, estimate.map.sigma_tecu], np.float32)
            used |= bool(estimate.used.any())
        if not used:
            raise InputError(
                "the code biases cannot be estimated without 20 minutes of arcs from a system "
                "other than GLONASS: give more data, or `biases` for every satellite and receiver"
            )
        self._maps = MapSeries(IONEX_GRID, np.array(list(maps)), *np.stack(list(maps.values()), axis=1))

    def tie(self, receiver: Receiver, rows: Bools) -> tuple[Floats, Floats]:
        """The bias that ties each of those rays' arcs to the maps, and the variance of the slant TEC then."""
        maps, rays = self._maps, receiver.rays.take(rows)
        time_ms = np.clip(receiver.time_ms[rows], maps.time_ms[0], maps.time_ms[-1])
        lines = Sightlines.of(time_ms, receiver.position_m, rays)
        mapped_tecu, sigma_tecu = maps.slant_tec(lines), maps.slant_sigma(lines)
        weight = (np.sin(rays.elevation_rad) / sigma_tecu) ** 2
        arc = np.unique(rays.arc, return_inverse=True)[1]
        bias_tecu = group_mean(rays.levelled_tecu - mapped_tecu, weight, arc)
        return bias_tecu, group_mean(sigma_tecu, weight, arc) ** 2


def group_mean(values: Floats, weight: Floats, group: Ints) -> Floats:
    """For each value, the weighted mean of its group's that are not NaN."""
    weight = np.where(np.isnan(values), 0, weight)
    with np.errstate(invalid="ignore"):
        means = np.bincount(group, weight * np.nan_to_num(values)) / np.bincount(group, weight)
    return np.asarray(means[group])


def _epochs(receivers: list[Receiver], step_ms: int) -> list[NetworkEpoch]:
    stations: dict[int, list[StationEpoch]] = {}
    for each in receivers:
        due = each.time_ms % step_ms == 0
        rays = each.rays.take(due)
        for time_ms, rows in runs(each.time_ms[due]):
            epoch = StationEpoch(
                each.station, time_ms, each.position_m, "stream", each.generation, each.model, rays.take(rows)
            )
            stations.setdefault(time_ms, []).append(epoch)
    return [NetworkEpoch.of(time_ms, stations[time_ms]) for time_ms in sorted(stations)]
