"""Final estimates and slant TEC: whole arcs through the smoother. What grows with the days lies on disk.

`replay --final` and `calibrated_tec` both add their receivers' arcs, run the smoother, and then calibrate
the same arcs.
"""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from streamion.base.arrays import Bool, Bools, Float64, Int32, Int64, Ints, Table, group_mean, runs
from streamion.base.spool import Spool
from streamion.estimator.calibration import tie_to_model
from streamion.estimator.solution import CalibratedRays
from streamion.filter.estimate import Estimate
from streamion.filter.filter import IonosphereFilter
from streamion.filter.smoother import smoothed
from streamion.gnss.epochs import NetworkEpoch, Rays, StationReport
from streamion.gnss.geodesy import Position
from streamion.gnss.slant import Sightlines, to_vertical
from streamion.gnss.time import DAY_MS, HOUR_MS
from streamion.scores.dstec import MARK_MS

_DAYS = 1_000_000


@dataclass(frozen=True, slots=True)
class Receiver:
    """Whole arcs of a station between two changes of its equipment or place. Rays are in order of time."""

    station: str
    generation: int
    model: str
    position_m: Position
    time_ms: Ints
    rays: Rays


@dataclass(frozen=True, slots=True, eq=False)
class _Samples(Rays):
    """The rays that the smoother sees.

    An arc between two of its epochs lends one ray to the nearer. That ray's `phase_tecu` is NaN, so that
    it gets an estimate and has no influence.
    """

    receiver: Int32
    time_ms: Int64
    measured_phase_tecu: Float64


@dataclass(frozen=True, slots=True, eq=False)
class _Levels(Table):
    """What the smoother says of each sample: its code bias or, if `tied`, its phase less the model."""

    arc: Int64
    tied: Bool
    tecu: Float64
    sigma_tecu: Float64
    weight: Float64


def sample_times(time_ms: Ints) -> Ints:
    """Of the ascending times of the data, the first, and the last up to each 5-minute mark."""
    return np.union1d(time_ms[:1], time_ms[np.diff(-time_ms // MARK_MS, append=0) != 0])


def arc_group(receiver: Ints | int, arc: Ints) -> Ints:
    """A key for a receiver's arcs that begin on one day. An arc's number is its start, to the second."""
    return np.asarray(receiver, np.int64) * _DAYS + arc // DAY_MS


def receiver_of(group: int) -> int:
    return group // _DAYS


class Smoothing(Sequence[NetworkEpoch]):
    """The network's epochs at `time_ms`, and then the smoother's level of each arc. Both lie in `folder`."""

    def __init__(self, time_ms: Ints, folder: Path) -> None:
        self._time_ms = time_ms
        self._samples, self._levels = Spool(folder / "samples", _Samples), Spool(folder / "levels", _Levels)
        self._hour = lru_cache(1)(self._samples.read)
        self._numbers: dict[tuple[str, int], int] = {}
        self._stations: list[StationReport] = []  # by the receiver's number

    def add(self, receiver: Receiver) -> None:
        """Take arcs that are levelled as a whole. A receiver may come again, with other arcs."""
        identity = receiver.station, receiver.generation
        if identity not in self._numbers:
            self._numbers[identity] = len(self._stations)
            self._stations.append(
                StationReport(receiver.station, 0, receiver.position_m, None, receiver.generation)
            )
        midway_ms = (self._time_ms[1:] + self._time_ms[:-1]) / 2
        nearest_ms = self._time_ms[np.searchsorted(midway_ms, receiver.time_ms)]
        on_time, arc = nearest_ms == receiver.time_ms, receiver.rays.arc
        arcs, first = np.unique(arc, return_index=True)
        rows = np.union1d(np.flatnonzero(on_time), first[~np.isin(arcs, arc[on_time])])
        rays = receiver.rays.take(rows)
        samples = _Samples(
            **{name: getattr(rays, name) for name in Rays.DTYPES},
            receiver=np.full(len(rows), self._numbers[identity]),
            time_ms=nearest_ms[rows],
            measured_phase_tecu=rays.phase_tecu,
        ).with_columns(phase_tecu=np.where(on_time[rows], rays.phase_tecu, np.nan))
        self._samples.add(samples.time_ms // HOUR_MS, samples)

    def run(
        self,
        ionosphere: IonosphereFilter,
        monitor: Collection[str] = (),
        progress: Callable[[float], None] = lambda share: None,
    ) -> Iterator[tuple[NetworkEpoch, Estimate]]:
        """Each epoch with its final estimate, in order of time. `ionosphere` is a new filter."""
        for epoch, estimate in smoothed(ionosphere, self, monitor, progress):
            self._keep_levels(epoch, estimate)
            yield epoch, estimate

    def calibrate(self, receiver: Receiver) -> tuple[CalibratedRays, Bools]:
        """After the `run`, the slant TEC of added arcs, and which rays are tied to the model.

        An arc takes the mean of the smoother's biases along it. It is tied only if there are none.
        """
        rays = receiver.rays
        keys = np.unique(arc_group(self._numbers[receiver.station, receiver.generation], rays.arc))
        levels = _Levels.concat([self._levels.read(key) for key in keys.tolist()])
        levels = levels.take(~levels.tied | ~np.isin(levels.arc, levels.arc[~levels.tied]))
        arcs, first, arc = np.unique(levels.arc, return_index=True, return_inverse=True)
        row = first[np.searchsorted(arcs, rays.arc)]
        tied, tecu = levels.tied[row], group_mean(levels.tecu, levels.weight, arc)[row]
        sigma_tecu = group_mean(levels.sigma_tecu, levels.weight, arc)[row]
        stec_tecu = np.where(tied, rays.phase_tecu, rays.levelled_tecu) - tecu
        sigma_tecu = np.where(tied, sigma_tecu, np.sqrt(rays.offset_variance_tecu2 + sigma_tecu**2))
        bias_tecu = rays.levelled_tecu - stec_tecu
        return CalibratedRays(stec_tecu, sigma_tecu, bias_tecu, to_vertical(stec_tecu, rays)), tied

    def __len__(self) -> int:
        return len(self._time_ms)

    def __getitem__(self, place: Any) -> Any:
        """The `NetworkEpoch` at that place. Across a swap, a lent ray joins the receiver that is there."""
        time_ms = int(self._time_ms[place])
        samples = self._hour(time_ms // HOUR_MS)
        samples = samples.take(samples.time_ms == time_ms)
        name = np.array([each.station for each in self._stations])[samples.receiver]
        station = np.unique(name, return_inverse=True)[1]
        order = np.lexsort((np.isnan(samples.phase_tecu), station))
        samples, station = samples.take(order), station[order]
        stations = tuple(
            replace(self._stations[samples.receiver[rows.start]], time_ms=time_ms)
            for _, rows in runs(station)
        )
        return NetworkEpoch(time_ms, stations, samples, station)

    def _keep_levels(self, epoch: NetworkEpoch, estimate: Estimate) -> None:
        samples = epoch.rays
        assert isinstance(samples, _Samples)
        present = np.array([self._numbers[each.station, each.generation] for each in epoch.stations], int)
        tied = np.isnan(estimate.bias_tecu + samples.offset_tecu)
        tied |= samples.receiver != present[epoch.ray_station]
        tecu, sigma_tecu = estimate.bias_tecu.copy(), estimate.bias_sigma_tecu.copy()
        weight = (np.sin(samples.elevation_rad) / sigma_tecu) ** 2
        model_tecu, sigma_tecu[tied], weight[tied] = tie_to_model(estimate, Sightlines.of_epoch(epoch, tied))
        tecu[tied] = samples.measured_phase_tecu[tied] - model_tecu
        levels = _Levels(samples.arc, tied, tecu, sigma_tecu, weight)
        self._levels.add(arc_group(samples.receiver, samples.arc), levels)
