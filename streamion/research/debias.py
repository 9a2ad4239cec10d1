"""Takes the code biases off whole arcs: published ones where there are any, else estimated ones."""

import tempfile
from collections import Counter, defaultdict
from collections.abc import Collection
from functools import cached_property
from pathlib import Path

import numpy as np

from streamion.base.arrays import Bools, Floats, Ints, group_mean
from streamion.base.errors import InputError, writing_to
from streamion.estimator.final import Receiver, Smoothing, sample_times
from streamion.estimator.solution import CalibratedRays
from streamion.filter.filter import FilterSettings, IonosphereFilter
from streamion.formats.published_biases import PublishedBiases
from streamion.gnss.biases import Biases
from streamion.gnss.epochs import Rays
from streamion.gnss.signals import (
    GLONASS,
    SATELLITE_SLOTS,
    SYSTEMS,
    bias_tecu_per_ns,
    pair_name,
    satellite_name,
    system_of,
)
from streamion.gnss.slant import to_vertical
from streamion.gnss.time import gps_calendar
from streamion.iri.background import open_background
from streamion.research.bias_check import contradicted

_SOURCES = ("file", "receiver estimated", "estimated", "tied to the map")
_GLONASS_CHANNEL_SIGMA_TECU = 5.0  # a receiver's bias differs by channel, and files give one for all


class BiasRemover:
    """The calibration of each receiver's rays. The smoother runs only if some ray needs it.

    `sources` counts rays by station, signals and source. `problems` names the contradicted biases.
    """

    def __init__(self, receivers: list[Receiver], published: PublishedBiases, interval_ms: int) -> None:
        self._receivers, self._published, self._interval_ms = receivers, published, interval_ms
        self.sources: dict[str, dict[str, dict[str, int]]] = defaultdict(dict)
        self.problems: list[str] = []
        self._suspect: set[str] = set()  # satellites and stations
        self._parts = {(each.station, each.generation): self._published_parts(each) for each in receivers}

    def at(self, time_ms: int, stations: Collection[str]) -> Biases:
        """The filter's prior: the published biases, less those of any owner that is in doubt."""
        biases = self._published.at(time_ms, stations)
        return biases.take(~np.isin(biases.owner, list(self._suspect)))

    def calibrate(self, receiver: Receiver) -> CalibratedRays:
        rays = receiver.rays
        parts_tecu, variances_tecu2 = self._parts[receiver.station, receiver.generation]
        glonass = system_of(rays.satellite) == GLONASS
        stec_tecu = rays.levelled_tecu - parts_tecu.sum(axis=0)
        variance_tecu2 = variances_tecu2.sum(axis=0) + glonass * _GLONASS_CHANNEL_SIGMA_TECU**2
        sigma_tecu = np.sqrt(variance_tecu2 + rays.offset_variance_tecu2)
        source = np.zeros(len(rays), np.intp)

        if (missing := np.isnan(stec_tecu)).any():
            smoothed, tied = self._smoothed[receiver.station, receiver.generation]
            bias_tecu = _joined(receiver, np.where(tied, np.nan, smoothed.bias_tecu), parts_tecu[0])
            joined = np.isfinite(joined_tecu := rays.levelled_tecu - bias_tecu)
            stec_tecu[missing] = np.where(joined, joined_tecu, smoothed.stec_tecu)[missing]
            levelling_tecu2 = np.where(joined & tied, rays.offset_variance_tecu2, 0)  # a tie has none
            sigma_tecu[missing] = np.sqrt(smoothed.sigma_tecu**2 + levelling_tecu2)[missing]
            source[missing] = np.select([joined, ~tied], [1, 2], 3)[missing]

        self._count(receiver, source)
        bias_tecu = rays.levelled_tecu - stec_tecu
        return CalibratedRays(stec_tecu, sigma_tecu, bias_tecu, to_vertical(stec_tecu, rays))

    def _published_parts(self, receiver: Receiver) -> Floats:
        """What `ray_biases` gives, with each ray's from its own time. NaN where they cannot be this ray's."""
        station, parts = receiver.station, np.full((2, 2, len(receiver.rays)), np.nan)
        swapped = sum(each.station == station for each in self._receivers) > 1
        for rows, biases in self._published.along(receiver.time_ms, station):
            time_ms, rays, part = receiver.time_ms[rows], receiver.rays.take(rows), parts[:, :, rows]
            part[:] = ray_biases(biases, station, rays)
            if swapped or receiver.generation:  # a file does not say which receiver its bias is for
                self._suspect.add(station)
                part[:, 1] = np.nan
            wrong = contradicted(time_ms, rays, rays.levelled_tecu - part[0].sum(axis=0), part[1])
            part[:, np.array(wrong)] = np.nan
            self._name(station, int(time_ms[0]), rays, *wrong)
        return parts

    def _name(self, station: str, time_ms: int, rays: Rays, of_satellite: Bools, of_receiver: Bools) -> None:
        satellites = [satellite_name(each) for each in np.unique(rays.satellite[of_satellite]).tolist()]
        signals = _kinds(rays.take(of_receiver))[0]
        self._suspect.update(satellites, [station] if signals else [])
        if names := [*satellites, *(f"its receiver's {each}" for each in signals)]:
            self.problems.append(
                f"{station}: its data of {gps_calendar(time_ms).date()} contradict the published bias of"
                f" {', '.join(names)}, which is estimated instead"
            )

    @cached_property
    def _smoothed(self) -> dict[tuple[str, int], tuple[CalibratedRays, Bools]]:
        """What `Smoothing.calibrate` gives for each receiver."""
        receivers = self._receivers
        time_ms = sample_times(np.unique(np.concatenate([each.time_ms for each in receivers])))
        ionosphere = IonosphereFilter(
            FilterSettings(), open_background("pyiri"), interval_ms=self._interval_ms, prior_biases=self
        )
        with (
            writing_to(
                tempfile.gettempdir(), "Set TMPDIR to a folder with room, or give fewer days at a time"
            ),
            tempfile.TemporaryDirectory(prefix="streamion-") as folder,
        ):
            smoothing = Smoothing(time_ms, Path(folder))
            for each in receivers:
                smoothing.add(each)
            levels = sum(
                np.sum(estimate.used & ~epoch.rays.young & np.isfinite(estimate.bias_tecu))
                for epoch, estimate in smoothing.run(ionosphere)
            )
            if not levels:
                raise InputError(
                    "the code biases cannot be estimated without 20 minutes of arcs from a system "
                    "other than GLONASS: give more data, or `biases` for every satellite and receiver"
                )
            return {(each.station, each.generation): smoothing.calibrate(each) for each in receivers}

    def _count(self, receiver: Receiver, source: Ints) -> None:
        names, kind = _kinds(receiver.rays)
        for place, name in enumerate(names):
            counts = Counter(dict(zip(_SOURCES, np.bincount(source[kind == place]).tolist(), strict=False)))
            by_signals = self.sources[receiver.station]
            by_signals[name] = dict(counts + Counter(by_signals.get(name)))


def _joined(receiver: Receiver, bias_tecu: Floats, satellite_tecu: Floats) -> Floats:
    """The published satellite biases, plus the receiver's that the estimated sums give with them.

    The receiver's is the mean over the satellites of each epoch, and then along each arc.
    """
    rays = receiver.rays
    names, kind = _kinds(rays)
    together = np.unique(receiver.time_ms * len(names) + kind, return_inverse=True)[1]
    weight, arc = np.sin(rays.elevation_rad) ** 2, np.unique(rays.arc, return_inverse=True)[1]
    return satellite_tecu + group_mean(group_mean(bias_tecu - satellite_tecu, weight, together), weight, arc)


def _kinds(rays: Rays) -> tuple[list[str], Ints]:
    """The systems and pairs that occur, like `G C1C-C2W`, and each ray's place among them."""
    keys, kind = np.unique(rays.pair * len(SYSTEMS) + system_of(rays.satellite), return_inverse=True)
    return [f"{SYSTEMS[key % len(SYSTEMS)]} {pair_name(key // len(SYSTEMS))}" for key in keys.tolist()], kind


def ray_biases(biases: Biases, station: str, rays: Rays) -> tuple[Floats, Floats]:
    """Biases in TECU and their variances: a row for the satellites, one for the receiver. NaN if unknown."""
    biases = biases.take(~biases.receiver | (biases.owner == station))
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
