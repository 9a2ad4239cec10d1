"""The receivers whose rays the filter uses: their numbers, and how well each has fitted the map."""

import logging
from dataclasses import dataclass, field

import numpy as np

from streamion.base.arrays import Bools, Floats, Ints, group_median
from streamion.base.problems import Problem
from streamion.filter.constants import CONSTANTS
from streamion.gnss.epochs import NetworkEpoch
from streamion.gnss.time import HOUR_MS, MINUTE_MS

log = logging.getLogger(__name__)

BIAS_JUMPED = Problem("bias", "its code bias jumped, and is being estimated again")
MISFITS = Problem(
    "misfit", "its slant TEC fits no ionosphere, so it counts for less: check its position and its code"
)
CONTRADICTED = Problem("bias", "its data contradict a published code bias, which is estimated instead")
NONSENSE = Problem("nonsense", "its slant TEC is nonsense and is left out: check its code and phase")

_SHORTEST_GAP_MS = 7 * MINUTE_MS
_NAMED_MS = 30 * MINUTE_MS
_MISFIT_LASTS_MS = HOUR_MS
_MOST_MISFIT = 100.0  # a cap, so that one wild update is soon forgotten
_MISFITS, _FITS_AGAIN = 5.0, 2.5  # times the network's usual misfit
_NONSENSE = 200.0  # high, since the map drifts away from a station that is left out
_PEERS = 4
_MOST_GAIN, _MOST_RATIO = 0.6, 6.0


@dataclass
class Receiver:
    """One generation of a station: its receiver until that is swapped or moved."""

    number: int
    generation: int
    seen_ms: int
    misfits: list[float] = field(default_factory=lambda: [1.0, 1.0])
    """Running means of (residual / sigma)²: of levels, and of `normalised_residual`."""
    noise: float = 1.0
    """The learnt factor on the variance of its phase changes."""
    silence_ms: int = 0
    """Its longest time without a ray since a full update last used it."""
    gap_ms: int = 0
    """The silence that broke its arcs, until its new arcs' levels have been screened."""
    trusted: bool = True
    misfitting: bool = False
    jumped_ms: int | None = None
    contradicted_ms: int | None = None

    def problem(self, time_ms: int) -> Problem | None:
        if abs(time_ms - self.seen_ms) > _NAMED_MS:
            return None
        if not self.trusted:
            return NONSENSE
        if self.jumped_ms is not None and abs(time_ms - self.jumped_ms) < _NAMED_MS:
            return BIAS_JUMPED
        if self.contradicted_ms is not None and abs(time_ms - self.contradicted_ms) < _NAMED_MS:
            return CONTRADICTED
        return MISFITS if self.misfitting else None


@dataclass
class ReceiverRegistry:
    """The receivers by station. Each has a number of its own, which is never given out again."""

    by_station: dict[str, Receiver] = field(default_factory=dict)
    count: int = 0
    """The numbers given out so far."""

    def numbers(self, epoch: NetworkEpoch, assimilate: Bools) -> Ints:
        """A number from 1 up for each station's receiver; 0 if it is not assimilated or has given no ray."""
        numbers = np.zeros(len(epoch.stations), np.int64)
        has_rays = np.bincount(epoch.ray_station, minlength=len(numbers)) > 0
        for place in np.flatnonzero(assimilate & has_rays).tolist():
            station = epoch.stations[place]
            receiver = self.by_station.get(station.station)
            if receiver is None or receiver.generation != station.generation:
                self.count += 1
                receiver = Receiver(self.count, station.generation, epoch.time_ms)
                receiver.silence_ms = CONSTANTS.cold_after_ms
                self.by_station[station.station] = receiver
            receiver.silence_ms = max(receiver.silence_ms, abs(epoch.time_ms - receiver.seen_ms))
            receiver.seen_ms, numbers[place] = epoch.time_ms, receiver.number
        return numbers

    def names(self) -> dict[int, str]:
        return {receiver.number: station for station, receiver in self.by_station.items()}

    def numbered(self, numbers: Ints) -> list[Receiver]:
        names = self.names()
        return [self.by_station[names[number]] for number in numbers.tolist()]

    def original(self) -> dict[str, int]:
        """The numbers of the receivers for which a published bias may hold."""
        return {
            station: receiver.number
            for station, receiver in self.by_station.items()
            if not receiver.generation and receiver.jumped_ms is None and receiver.contradicted_ms is None
        }

    def distrusted(self) -> list[int]:
        """The numbers of the receivers that misfit or are left out."""
        return [each.number for each in self.by_station.values() if each.misfitting or not each.trusted]

    def forget_silent(self, time_ms: int) -> None:
        self.by_station = {
            station: receiver
            for station, receiver in self.by_station.items()
            if abs(time_ms - receiver.seen_ms) <= CONSTANTS.receiver_kept_ms
        }

    def update_misfits(self, number: Ints, sigmas: Floats, elapsed_ms: int) -> tuple[Floats, Floats]:
        """`sigmas` is residual over sigma: a row for each of `Receiver.misfits`, a column for each ray.

        NaN is no residual. Returns the misfits of each ray's receiver, likewise, and its trust, from 0 to 1.
        """
        numbers, group = np.unique(number, return_inverse=True)
        names, receivers = self.names(), self.numbered(numbers)
        misfits = np.array([receiver.misfits for receiver in receivers]).reshape(-1, len(sigmas)).T
        latest = np.array([_spread(row, group, len(numbers)) for row in sigmas])
        gain = -np.expm1(-min(elapsed_ms, _MISFIT_LASTS_MS) / _MISFIT_LASTS_MS)
        misfits += gain * np.nan_to_num(np.minimum(latest, _MOST_MISFIT) - misfits)
        recovered = (latest[-1] < 1) & (misfits[-1] > _FITS_AGAIN)
        misfits[-1, recovered] *= 1 - gain  # once its latest residuals are small, it decays twice as fast
        usual = max(float(np.median(misfits[-1])), 1.0) if len(numbers) >= _PEERS else 1.0
        trusted = ~(latest[-1] >= _NONSENSE * usual)
        for receiver, own, sane in zip(receivers, misfits.T.tolist(), trusted.tolist(), strict=True):
            misfitting = own[-1] > usual * (_FITS_AGAIN if receiver.misfitting else _MISFITS)
            if receiver.misfitting and not misfitting:
                log.info("%s: fits the map again", names[receiver.number])
            receiver.misfits, receiver.trusted, receiver.misfitting = own, sane, misfitting
        excess = np.maximum(np.fmax(latest[-1], misfits[-1]) / (_MISFITS * usual), 1)
        return misfits[:, group], (trusted / excess**2)[group]

    def gaps_ms(self, numbers: Ints, broken: Bools, waiting: Bools) -> Ints:
        """At a full update, the gap from which each of these receivers returns, or zero.

        Most arcs of the `broken` ones are new. The `waiting` ones have only young levels, and return later.
        """
        gaps_ms = []
        for receiver, is_broken, waits in zip(self.numbered(numbers), broken, waiting, strict=True):
            if is_broken and receiver.silence_ms > _SHORTEST_GAP_MS:
                receiver.gap_ms = max(receiver.gap_ms, receiver.silence_ms)
            gaps_ms.append(receiver.gap_ms)
            receiver.silence_ms, receiver.gap_ms = 0, receiver.gap_ms if waits else 0
        return np.array(gaps_ms, int)

    def noise(self, number: Ints) -> Floats:
        """`Receiver.noise` for each ray."""
        numbers, group = np.unique(number, return_inverse=True)
        return np.array([each.noise for each in self.numbered(numbers)])[group]

    def learn_noise(self, number: Ints, squares: Floats, expected: Floats, elapsed_ms: int) -> None:
        """From each ray's squared residual over its variance, and what that should be on average."""
        numbers, group = np.unique(number, return_inverse=True)
        ratios = np.minimum(np.bincount(group, squares) / np.bincount(group, expected), _MOST_RATIO)
        gain, (least, most) = min(elapsed_ms / CONSTANTS.noise_learnt_ms, _MOST_GAIN), CONSTANTS.noise_range
        for receiver, ratio in zip(self.numbered(numbers), ratios.tolist(), strict=True):
            receiver.noise = min(max(receiver.noise * (1 + gain * (ratio - 1)), least), most)

    def problems(self, time_ms: int) -> dict[str, Problem]:
        problems = {station: receiver.problem(time_ms) for station, receiver in self.by_station.items()}
        return {station: problem for station, problem in problems.items() if problem}


def _spread(values: Floats, group: Ints, groups: int) -> Floats:
    """Each group's variance, from its median square. NaN for a group with none."""
    known = np.isfinite(values)
    return group_median(values[known] ** 2, group[known], groups) / 0.455  # the median of chi-squared
