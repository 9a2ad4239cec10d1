"""The receivers that the filter knows, and how far it trusts each."""

import logging
from dataclasses import asdict, dataclass, field

import numpy as np

from streamion.gnss.arrays import Bools, Floats, Ints, State, group_median
from streamion.gnss.epochs import NetworkEpoch
from streamion.gnss.time import DAY_MS, HOUR_MS, MINUTE_MS

log = logging.getLogger(__name__)

KEPT_MS = 2 * DAY_MS
"""A silent receiver is forgotten after this long."""
BIAS_JUMPED = "its code bias jumped, and is being estimated again"
MISFITS = "its slant TEC fits no ionosphere, so it counts for less: check its position and its code"
NONSENSE = "its slant TEC is nonsense and is left out: check its code and phase"

_NAMED_MS = 30 * MINUTE_MS
_MISFIT_LASTS_MS = HOUR_MS
_MOST_MISFIT = 100.0  # so that one wild step is soon forgotten
_MISFITS, _FITS_AGAIN = 5.0, 2.5  # times the network's usual misfit
_NONSENSE = 200.0  # only this leaves a station out: a map that has left one does not come back to it
_PEERS = 4


@dataclass
class Receiver:
    """A station's receiver until it is swapped."""

    number: int
    generation: int
    seen_ms: int
    misfits: list[float] = field(default_factory=lambda: [1.0, 1.0, 1.0])
    """Running squares of residual over sigma: of levels, of changes, and of what no ionosphere excuses."""
    trusted: bool = True
    misfitting: bool = False
    jumped_ms: int | None = None

    def problem(self, time_ms: int) -> str:
        if time_ms - self.seen_ms > _NAMED_MS:
            return ""
        if not self.trusted:
            return NONSENSE
        if self.jumped_ms is not None and time_ms - self.jumped_ms < _NAMED_MS:
            return BIAS_JUMPED
        return MISFITS if self.misfitting else ""


class Receivers:
    def __init__(self) -> None:
        self._by_station: dict[str, Receiver] = {}
        self._count = 0

    def numbers(self, epoch: NetworkEpoch, assimilate: Bools) -> Ints:
        """A number from 1 up for each station's receiver; 0 if it is not assimilated or has given no ray."""
        numbers = np.zeros(len(epoch.stations), np.int64)
        has_rays = np.bincount(epoch.ray_station, minlength=len(numbers)) > 0
        for place in np.flatnonzero(assimilate & has_rays).tolist():
            station = epoch.stations[place]
            receiver = self._by_station.get(station.station)
            if receiver is None or receiver.generation != station.generation:
                self._count += 1
                receiver = Receiver(self._count, station.generation, epoch.time_ms)
                self._by_station[station.station] = receiver
            receiver.seen_ms, numbers[place] = epoch.time_ms, receiver.number
        return numbers

    def names(self) -> dict[int, str]:
        return {receiver.number: station for station, receiver in self._by_station.items()}

    def original(self) -> dict[str, int]:
        """The numbers of the receivers that have been neither swapped nor seen to jump."""
        return {
            station: receiver.number
            for station, receiver in self._by_station.items()
            if not receiver.generation and receiver.jumped_ms is None
        }

    def forget_silent(self, time_ms: int) -> None:
        self._by_station = {
            station: receiver
            for station, receiver in self._by_station.items()
            if time_ms - receiver.seen_ms <= KEPT_MS
        }

    def judge(self, number: Ints, sigmas: Floats, elapsed_ms: int) -> tuple[Floats, Floats]:
        """Take in residuals over their sigmas: a row for each of `Receiver.misfits`, a column for each ray.

        NaN is no residual. Returns the misfits of each ray's receiver, likewise, and its trust, from 0 to 1.
        """
        numbers, group = np.unique(number, return_inverse=True)
        names = self.names()
        receivers = [self._by_station[names[number]] for number in numbers.tolist()]
        misfits = np.array([receiver.misfits for receiver in receivers]).reshape(-1, len(sigmas)).T
        latest = np.array([_spread(row, group, len(numbers)) for row in sigmas])
        gain = -np.expm1(-min(elapsed_ms, _MISFIT_LASTS_MS) / _MISFIT_LASTS_MS)
        misfits += gain * np.nan_to_num(np.minimum(latest, _MOST_MISFIT) - misfits)
        mended = (latest[-1] < 1) & (misfits[-1] > _FITS_AGAIN)
        misfits[-1, mended] *= 1 - gain  # a station that is plainly sound again is forgiven twice as fast
        usual = max(float(np.median(misfits[-1])), 1.0) if len(numbers) >= _PEERS else 1.0
        trusted = latest[-1] < _NONSENSE * usual
        for receiver, own, sane in zip(receivers, misfits.T.tolist(), trusted.tolist(), strict=True):
            misfitting = own[-1] > usual * (_FITS_AGAIN if receiver.misfitting else _MISFITS)
            if receiver.misfitting and not misfitting:
                log.info("%s: fits the map again", names[receiver.number])
            receiver.misfits, receiver.trusted, receiver.misfitting = own, sane, misfitting
        doubt = np.maximum(np.maximum(latest[-1], misfits[-1]) / (_MISFITS * usual), 1)
        return misfits[:, group], (trusted / doubt**2)[group]

    def note_jumps(self, numbers: Ints, time_ms: int) -> None:
        names = self.names()
        for number in np.unique(numbers).tolist():
            self._by_station[names[number]].jumped_ms = time_ms

    def problems(self, time_ms: int) -> dict[str, str]:
        problems = {station: receiver.problem(time_ms) for station, receiver in self._by_station.items()}
        return {station: problem for station, problem in problems.items() if problem}

    def snapshot(self) -> State:
        return {
            "count": self._count,
            "stations": [[name, asdict(each)] for name, each in self._by_station.items()],
        }

    def restore(self, state: State) -> None:
        self._count = state["count"]
        self._by_station = {name: Receiver(**fields) for name, fields in state["stations"]}


def _spread(values: Floats, group: Ints, groups: int) -> Floats:
    """Each group's variance, by a measure that one outlier does not move. NaN for a group with none."""
    known = np.isfinite(values)
    return group_median(values[known] ** 2, group[known], groups) / 0.455  # the median of chi-squared
