"""The receivers that the filter knows, and how far it trusts each."""

import logging
from dataclasses import asdict, dataclass

import numpy as np

from streamion.gnss.arrays import Bools, Floats, Ints, State, group_median
from streamion.gnss.epochs import NetworkEpoch
from streamion.gnss.time import DAY_MS, HOUR_MS, MINUTE_MS

log = logging.getLogger(__name__)

KEPT_MS = 2 * DAY_MS
"""A silent receiver is forgotten after this long."""
BIAS_JUMPED = "its code bias jumped, and is being estimated again"
MISFITS = "its slant TEC fits no ionosphere: check its position and its code"

_JUMP_NAMED_MS = 30 * MINUTE_MS
_MISFIT_LASTS_MS = HOUR_MS
_MOST_MISFIT = 100.0  # so that one wild step is soon forgotten
_DISTRUST, _TRUST_AGAIN = 12.0, 6.0  # times the network's usual misfit
_PEERS = 4


@dataclass
class Receiver:
    """A station's receiver until it is swapped. Misfits are running squares of residual over sigma."""

    number: int
    generation: int
    seen_ms: int
    level_misfit: float = 1.0
    change_misfit: float = 1.0
    trusted: bool = True
    jumped_ms: int | None = None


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

    def judge(
        self, number: Ints, level: Floats, change: Floats, elapsed_ms: int
    ) -> tuple[Floats, Floats, Bools]:
        """Take in each ray's residuals over their sigmas (NaN if it has none).

        Returns for each ray its receiver's level misfit and change misfit, and whether it is trusted.
        """
        numbers, group = np.unique(number, return_inverse=True)
        names = self.names()
        receivers = [self._by_station[names[number]] for number in numbers.tolist()]
        misfits = np.array([(each.level_misfit, each.change_misfit) for each in receivers]).reshape(-1, 2)
        latest = np.column_stack([_spread(values, group, len(numbers)) for values in (level, change)])
        gain = -np.expm1(-min(elapsed_ms, _MISFIT_LASTS_MS) / _MISFIT_LASTS_MS)
        misfits += gain * np.nan_to_num(np.minimum(latest, _MOST_MISFIT) - misfits)
        usual = max(float(np.median(misfits[:, 0])), 1.0) if len(numbers) >= _PEERS else 2.0
        for receiver, (level_misfit, change_misfit) in zip(receivers, misfits.tolist(), strict=True):
            receiver.level_misfit, receiver.change_misfit = level_misfit, change_misfit
            trusted = level_misfit < usual * (_DISTRUST if receiver.trusted else _TRUST_AGAIN)
            if trusted != receiver.trusted:
                log.warning("%s: %s", names[receiver.number], "fits again" if trusted else MISFITS)
            receiver.trusted = trusted
        return (
            misfits[group, 0],
            misfits[group, 1],
            np.array([each.trusted for each in receivers], bool)[group],
        )

    def note_jumps(self, numbers: Ints, time_ms: int) -> None:
        names = self.names()
        for number in np.unique(numbers).tolist():
            log.warning("%s: %s", names[number], BIAS_JUMPED)
            self._by_station[names[number]].jumped_ms = time_ms

    def problems(self, time_ms: int) -> dict[str, str]:
        return {
            station: BIAS_JUMPED if receiver.trusted else MISFITS
            for station, receiver in self._by_station.items()
            if not receiver.trusted
            or (receiver.jumped_ms is not None and time_ms - receiver.jumped_ms < _JUMP_NAMED_MS)
        }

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
