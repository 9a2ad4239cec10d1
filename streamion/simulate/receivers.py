"""What simulated receivers add to the truth: clocks, biases, noise, slips and outages."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from streamion.base.arrays import Floats, Ints
from streamion.gnss.signals import SYSTEMS
from streamion.gnss.time import HOUR_MS, MINUTE_MS, SECOND_MS
from streamion.simulate.constellation import P_CODE
from streamion.simulate.keyed_random import Keys, keys, last_occurrence_ms, normal, uniform, wander

_CODE_M_PER_TECU = 1 / (9.52 * np.sqrt(2))  # on each code, for 1 TECU in the GPS L1 and L2 difference
_MULTIPATH_STEP_MS = 370 * SECOND_MS  # averages down as a Gauss-Markov process of 5 minutes does
_OUTAGE_MS = (MINUTE_MS, 15 * MINUTE_MS)


@dataclass(frozen=True)
class Imperfections:
    """The size and frequency of a receiver's errors. Noise is that at the zenith, and None means never."""

    code_noise_tecu: float = 2.0
    multipath_tecu: float = 2.0
    phase_noise_m: float = 0.0005
    flagged_slip_every_ms: int | None = 12 * HOUR_MS
    silent_slip_every_ms: int | None = 24 * HOUR_MS
    outage_every_ms: int | None = 24 * HOUR_MS
    c1w_share: float = 0.4


PERFECT = Imperfections(0.0, 0.0, 0.0, None, None, None)
"""No noise, slips or outages. Biases, clocks and ambiguities remain."""


class ReceiverErrors:
    """The errors of all receivers. Arrays have a row for each station, or for each key that is passed."""

    def __init__(self, names: Sequence[str], imperfections: Imperfections, seed: int) -> None:
        self.imperfections = imperfections
        self.key = keys(seed, "receiver", np.concatenate([keys(name) for name in names]))
        self.has_c1w = uniform(keys(self.key, "c1w")) < imperfections.c1w_share
        # By station, system and signal. The first signal's delay is part of the clock.
        delay = normal(keys(self.key[:, None, None], np.arange(len(SYSTEMS))[:, None], np.arange(3)))
        self._code_delay_s: Floats = delay * np.array([0, 8e-9, 1e-9])

    def clock_s(self, time_ms: int) -> Floats:
        return np.asarray(1e-5 * normal(keys(self.key, "clock")) + 1e-7 * wander(self.key, time_ms, HOUR_MS))

    def code_delay_s(self, time_ms: int) -> Floats:
        return self._code_delay_s

    def outage_end_ms(self, time_ms: int) -> Ints:
        """The end of each station's latest outage, which is after `time_ms` if it is off the air."""
        start_ms = _last_ms(keys(self.key, "outage"), time_ms, self.imperfections.outage_every_ms)
        return start_ms + uniform(keys(self.key, start_ms), *_OUTAGE_MS).astype(np.int64)

    def tracking(self, link: Keys, time_ms: int, acquired_ms: Ints) -> tuple[Floats, Floats]:
        """Each link's lock time in seconds, and its two ambiguities in cycles."""
        flagged_ms = _last_ms(keys(link, "flagged"), time_ms, self.imperfections.flagged_slip_every_ms)
        silent_ms = _last_ms(keys(link, "silent"), time_ms, self.imperfections.silent_slip_every_ms)
        locked_ms = np.maximum(acquired_ms, flagged_ms)
        carrier = np.arange(P_CODE)
        ambiguity = np.round(uniform(keys(keys(link, locked_ms)[:, None], carrier), -50, 50))
        slipped = np.round(uniform(keys(keys(link, silent_ms)[:, None], carrier), -4, 4))
        return (time_ms - locked_ms) / SECOND_MS, ambiguity + slipped

    def noise_m(
        self, cell: Keys, station: Ints, time_ms: int, elevation_rad: Floats
    ) -> tuple[Floats, Floats]:
        """Code and phase errors, for the cells with these keys. They grow as 1 / sin(elevation)."""
        flaws, now, growth = self.imperfections, keys(cell, time_ms), 1 / np.sin(elevation_rad)
        multipath_tecu = flaws.multipath_tecu * wander(cell, time_ms, _MULTIPATH_STEP_MS)
        code_m = (flaws.code_noise_tecu * normal(now) + multipath_tecu) * _CODE_M_PER_TECU * growth
        return code_m, flaws.phase_noise_m * normal(keys(now, "phase")) * growth


def _last_ms(key: Keys, time_ms: int, every_ms: int | None) -> Ints:
    return last_occurrence_ms(key, time_ms, every_ms) if every_ms else np.zeros(len(key), np.int64)
