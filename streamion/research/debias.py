"""Takes the code biases off whole arcs: published ones where there are any, else estimated ones."""

from collections import Counter, defaultdict
from collections.abc import Collection
from dataclasses import replace
from functools import cached_property

import numpy as np

from streamion.base.arrays import Bools, Floats, Ints
from streamion.estimator.solution import CalibratedRays
from streamion.formats.published_biases import PublishedBiases
from streamion.gnss.biases import Biases
from streamion.gnss.epochs import Rays
from streamion.gnss.signals import GLONASS, SYSTEMS, pair_name, satellite_name, system_of
from streamion.gnss.slant import to_vertical
from streamion.gnss.time import gps_calendar
from streamion.research.bias_check import contradicted
from streamion.research.estimation import Estimation, group_mean
from streamion.research.last_biases import ray_biases
from streamion.research.receivers import Receiver

_SOURCES = ("file", "receiver estimated", "estimated", "tied to the map")
_GLONASS_CHANNEL_SIGMA_TECU = 5.0  # a receiver's bias differs by channel, and files give one for all


class Debiaser:
    """The calibration of each receiver's rays. The filter runs only if some ray needs it.

    `sources` counts rays by station, signals and source. `problems` names the contradicted biases.
    """

    def __init__(self, receivers: list[Receiver], published: PublishedBiases, interval_ms: int) -> None:
        self._receivers, self._published, self._interval_ms = receivers, published, interval_ms
        self.sources: dict[str, dict[str, dict[str, int]]] = defaultdict(dict)
        self.problems: list[str] = []
        self._doubted: set[str] = set()  # satellites and stations
        self._parts = {(each.station, each.generation): self._published_parts(each) for each in receivers}

    def at(self, time_ms: int, stations: Collection[str]) -> Biases:
        """The filter's prior: the published biases, less those of any owner that is in doubt."""
        biases = self._published.at(time_ms, stations)
        return biases.take(~np.isin(biases.owner, list(self._doubted)))

    def calibrate(self, receiver: Receiver) -> CalibratedRays:
        unlevelled = np.isnan(receiver.rays.offset_tecu)  # they have only phase
        rays = receiver.rays.with_columns(offset_tecu=np.nan_to_num(receiver.rays.offset_tecu))
        parts_tecu, variances_tecu2 = self._parts[receiver.station, receiver.generation]
        glonass = system_of(rays.satellite) == GLONASS
        bias_tecu = parts_tecu.sum(axis=0)
        variance_tecu2 = variances_tecu2.sum(axis=0) + glonass * _GLONASS_CHANNEL_SIGMA_TECU**2
        source = np.zeros(len(rays), np.intp)

        if (missing := np.isnan(bias_tecu)).any():
            estimated_tecu, estimated_tecu2 = self._estimated(receiver, satellite_tecu=parts_tecu[0])
            missing &= ~glonass
            bias_tecu[missing], variance_tecu2[missing] = estimated_tecu[missing], estimated_tecu2[missing]
            source[missing] = 1 + np.isnan(parts_tecu[0, missing])
        variance_tecu2 += rays.offset_variance_tecu2
        if (tied := np.isnan(bias_tecu) | unlevelled).any():
            bias_tecu[tied], variance_tecu2[tied] = self._estimation.tie(replace(receiver, rays=rays), tied)
            source[tied] = _SOURCES.index("tied to the map")

        self._count(receiver, source)
        stec_tecu = rays.levelled_tecu - bias_tecu
        bias_tecu[unlevelled] = np.nan
        return CalibratedRays(stec_tecu, np.sqrt(variance_tecu2), bias_tecu, to_vertical(stec_tecu, rays))

    def _published_parts(self, receiver: Receiver) -> Floats:
        """What `ray_biases` gives, with each ray's from its own time. NaN where they cannot be this ray's."""
        station, parts, start = receiver.station, np.full((2, 2, len(receiver.rays)), np.nan), 0
        swapped = sum(each.station == station for each in self._receivers) > 1
        while start < len(receiver.rays):
            time_ms = int(receiver.time_ms[start])
            end_ms = self._published.next_change_ms(time_ms, station)
            rows = slice(start, int(np.searchsorted(receiver.time_ms, end_ms)))
            rays, part = receiver.rays.take(rows), parts[:, :, rows]
            part[:] = ray_biases(self._published.at(time_ms, [station]), station, rays)
            if swapped or receiver.generation:  # a file does not say which receiver its bias is for
                self._doubted.add(station)
                part[:, 1] = np.nan
            wrong = contradicted(
                receiver.time_ms[rows], rays, rays.levelled_tecu - part[0].sum(axis=0), part[1]
            )
            part[:, np.array(wrong)] = np.nan
            self._name(station, time_ms, rays, *wrong)
            start = rows.stop
        return parts

    def _name(self, station: str, time_ms: int, rays: Rays, of_satellite: Bools, of_receiver: Bools) -> None:
        satellites = [satellite_name(each) for each in np.unique(rays.satellite[of_satellite]).tolist()]
        signals = _kinds(rays.take(of_receiver))[0]
        self._doubted.update(satellites, [station] if signals else [])
        if names := [*satellites, *(f"its receiver's {each}" for each in signals)]:
            self.problems.append(
                f"{station}: its data of {gps_calendar(time_ms).date()} contradict the published bias of"
                f" {', '.join(names)}, which is estimated instead"
            )

    @cached_property
    def _estimation(self) -> Estimation:
        return Estimation(self._receivers, self, self._interval_ms)

    def _estimated(self, receiver: Receiver, satellite_tecu: Floats) -> tuple[Floats, Floats]:
        """Published satellite biases are kept. The filter has its own datum, so only its sums are used."""
        rays, biases = receiver.rays, self._estimation.biases
        bias_tecu, variance_tecu2, era = biases.of_rays(
            receiver.station, receiver.generation, _end_ms(receiver), rays
        )
        names, kind = _kinds(rays)
        kind, weight = kind + len(names) * era, np.sin(rays.elevation_rad) ** 2
        joined_tecu = satellite_tecu + group_mean(bias_tecu - satellite_tecu, weight, kind)
        variance_tecu2 = np.where(
            np.isnan(bias_tecu), group_mean(variance_tecu2, weight, kind), variance_tecu2
        )
        return np.where(np.isnan(joined_tecu), bias_tecu, joined_tecu), variance_tecu2

    def _count(self, receiver: Receiver, source: Ints) -> None:
        names, kind = _kinds(receiver.rays)
        for place, name in enumerate(names):
            counts = Counter(dict(zip(_SOURCES, np.bincount(source[kind == place]).tolist(), strict=False)))
            by_signals = self.sources[receiver.station]
            by_signals[name] = dict(counts + Counter(by_signals.get(name)))


def _kinds(rays: Rays) -> tuple[list[str], Ints]:
    """The systems and pairs that occur, like `G C1C-C2W`, and each ray's place among them."""
    keys, kind = np.unique(rays.pair * len(SYSTEMS) + system_of(rays.satellite), return_inverse=True)
    return [f"{SYSTEMS[key % len(SYSTEMS)]} {pair_name(key // len(SYSTEMS))}" for key in keys.tolist()], kind


def _end_ms(receiver: Receiver) -> Ints:
    """For each ray, the time at which its arc ends."""
    _, from_end, arc = np.unique(receiver.rays.arc[::-1], return_index=True, return_inverse=True)
    return receiver.time_ms[::-1][from_end][arc][::-1]
