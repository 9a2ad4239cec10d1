"""What simulated receivers add to the truth: clocks, biases, noise, slips, outages and faults."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from streamion.base.arrays import Bools, Floats, Ints
from streamion.gnss.signals import SYSTEMS
from streamion.gnss.time import HOUR_MS, MINUTE_MS, SECOND_MS
from streamion.simulate.chance import Keys, keys, last_occurrence_ms, normal, uniform, wander
from streamion.simulate.constellation import P_CODE, SECOND

_CODE_M_PER_TECU = 1 / (9.52 * np.sqrt(2))  # on each code, for 1 TECU in the GPS L1 and L2 difference
_MULTIPATH_STEP_MS = 370 * SECOND_MS  # averages down as a Gauss-Markov process of 5 minutes does
_OUTAGE_MS = (MINUTE_MS, 15 * MINUTE_MS)


@dataclass(frozen=True)
class Imperfections:
    """Noise is at the zenith and grows as 1 / sin(elevation). A time of None means never."""

    code_noise_tecu: float = 2.0
    multipath_tecu: float = 2.0
    phase_noise_m: float = 0.0005
    flagged_slip_every_ms: int | None = 12 * HOUR_MS
    silent_slip_every_ms: int | None = 24 * HOUR_MS
    outage_every_ms: int | None = 24 * HOUR_MS
    c1w_share: float = 0.4


PERFECT = Imperfections(0.0, 0.0, 0.0, None, None, None)
"""No noise, slips or outages. Biases, clocks and ambiguities remain."""


@dataclass(frozen=True)
class WrongPosition:
    """The station reports a position `north_km` from where it stands."""

    station: str
    north_km: float = 400.0


@dataclass(frozen=True)
class WrongClock:
    """From `start_ms` on, epochs are stamped `offset_ms` later than they were measured."""

    station: str
    start_ms: int = 0
    offset_ms: int = HOUR_MS


@dataclass(frozen=True)
class BiasJump:
    """From `start_ms` on, each satellite's second code is `delay_ns` longer."""

    station: str
    start_ms: int = 0
    delay_ns: float = 10.0


@dataclass(frozen=True)
class NonsenseCode:
    """From `start_ms` on, each code is off by up to `size_m`, anew at every epoch."""

    station: str
    start_ms: int = 0
    size_m: float = 100.0


@dataclass(frozen=True)
class Outage:
    """The station is silent, and has lost lock when it returns."""

    station: str
    start_ms: int
    end_ms: int


Fault: TypeAlias = WrongPosition | WrongClock | BiasJump | NonsenseCode | Outage


class ReceiverErrors:
    """Arrays have a row for each station, or for each link where the argument is `link`, its key."""

    def __init__(
        self, names: Sequence[str], flaws: Imperfections, faults: Sequence[Fault], seed: int
    ) -> None:
        self._flaws = flaws
        self._faults = [(names.index(fault.station), fault) for fault in faults]
        self.key = keys(seed, "receiver", np.concatenate([keys(name) for name in names]))
        self.has_c1w = uniform(keys(self.key, "c1w")) < flaws.c1w_share
        # By station, system and signal. The first signal's delay is part of the clock.
        delay = normal(keys(self.key[:, None, None], np.arange(len(SYSTEMS))[:, None], np.arange(3)))
        self._code_delay_s = delay * np.array([0, 8e-9, 1e-9])

    def clock_s(self, time_ms: int) -> Floats:
        return np.asarray(1e-5 * normal(keys(self.key, "clock")) + 1e-7 * wander(self.key, time_ms, HOUR_MS))

    def code_delay_s(self, time_ms: int) -> Floats:
        delay_s = self._code_delay_s.copy()
        for station, fault in self._faults:
            if isinstance(fault, BiasJump) and time_ms >= fault.start_ms:
                delay_s[station, :, SECOND] += fault.delay_ns * 1e-9
        return np.asarray(delay_s)

    def stamps_ms(self, time_ms: int) -> Ints:
        stamps_ms = np.full(len(self.key), time_ms)
        for station, fault in self._faults:
            if isinstance(fault, WrongClock) and time_ms >= fault.start_ms:
                stamps_ms[station] += fault.offset_ms
        return stamps_ms

    def outages(self, time_ms: int) -> tuple[Bools, Ints]:
        """Whether each station is on the air, and when its last outage ended."""
        start_ms = _last_ms(keys(self.key, "outage"), time_ms, self._flaws.outage_every_ms)
        end_ms = start_ms + uniform(keys(self.key, start_ms), *_OUTAGE_MS).astype(np.int64)
        for station, fault in self._faults:
            if isinstance(fault, Outage) and time_ms >= fault.start_ms:
                end_ms[station] = max(end_ms[station], fault.end_ms)
        return end_ms <= time_ms, end_ms

    def tracking(self, link: Keys, time_ms: int, acquired_ms: Ints) -> tuple[Floats, Floats]:
        """Each link's lock time in seconds, and its two ambiguities in cycles."""
        flagged_ms = _last_ms(keys(link, "flagged"), time_ms, self._flaws.flagged_slip_every_ms)
        silent_ms = _last_ms(keys(link, "silent"), time_ms, self._flaws.silent_slip_every_ms)
        locked_ms = np.maximum(acquired_ms, flagged_ms)
        carrier = np.arange(P_CODE)
        ambiguity = np.round(uniform(keys(keys(link, locked_ms)[:, None], carrier), -50, 50))
        slipped = np.round(uniform(keys(keys(link, silent_ms)[:, None], carrier), -4, 4))
        return (time_ms - locked_ms) / SECOND_MS, ambiguity + slipped

    def noise_m(
        self, cell: Keys, station: Ints, time_ms: int, elevation_rad: Floats
    ) -> tuple[Floats, Floats]:
        """Code and phase errors, for the cells with these keys."""
        flaws, now, growth = self._flaws, keys(cell, time_ms), 1 / np.sin(elevation_rad)
        multipath_tecu = flaws.multipath_tecu * wander(cell, time_ms, _MULTIPATH_STEP_MS)
        code_m = (flaws.code_noise_tecu * normal(now) + multipath_tecu) * _CODE_M_PER_TECU * growth
        for broken, fault in self._faults:
            if isinstance(fault, NonsenseCode) and time_ms >= fault.start_ms:
                rows = station == broken
                code_m[rows] += uniform(keys(now[rows], "nonsense"), -fault.size_m, fault.size_m)
        return code_m, flaws.phase_noise_m * normal(keys(now, "phase")) * growth


def _last_ms(key: Keys, time_ms: int, every_ms: int | None) -> Ints:
    return last_occurrence_ms(key, time_ms, every_ms) if every_ms else np.zeros(len(key), np.int64)
