"""What the shells add to the one-shell filter's receiver biases.

One shell misjudges the level of slant TEC above a station, and the receiver's biases take up that error.
The mean residual of the receiver's levels against the shells gives it back.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from streamion.base.arrays import Floats, Ints
from streamion.filter.shells.model import shell_matrices
from streamion.filter.shells.update import Observed
from streamion.gnss.time import DAY_MS

_LASTS_MS = DAY_MS  # the shells' own error has a daily cycle
_WEIGHT_OF_ZERO = 20.0  # per TECU²: about that of a station's first two hours
_LARGEST_SIGMAS = 3.0  # so that a bias jump does little before the one-shell filter sees it


@dataclass(frozen=True, slots=True)
class BiasCorrections:
    """Fading sums, by receiver number. One correction serves all of a receiver's signal pairs."""

    weight: Floats
    weighted_tecu: Floats

    @classmethod
    def empty(cls) -> Self:
        return cls(np.zeros(1), np.zeros(1))

    def tecu(self, receiver: Ints) -> Floats:
        """Zero for a receiver that the shells have not seen, and for number 0, which is none."""
        known = np.where(receiver < len(self.weight), receiver, 0)
        return np.asarray(self.weighted_tecu[known] / (self.weight[known] + _WEIGHT_OF_ZERO))

    def updated(self, observed: Observed, content_tecu: Floats, elapsed_ms: int) -> Self:
        """`content_tecu` is each shell's, at the time of `observed`."""
        rows = observed.levelled_rows()
        matrices = shell_matrices(observed.rays.take(rows).sightlines(observed.time_ms))
        slant_tecu = sum(each @ tecu for each, tecu in zip(matrices, content_tecu, strict=True))
        receiver, sigma_tecu = observed.usable.receiver[rows], observed.noise(rows)[0].level_tecu
        expected_tecu, limit_tecu = self.tecu(receiver), _LARGEST_SIGMAS * sigma_tecu
        residual_tecu = np.clip(
            observed.level_tecu(rows) - slant_tecu, expected_tecu - limit_tecu, expected_tecu + limit_tecu
        )

        def summed(earlier: Floats, values: Floats | float) -> Floats:
            sums = np.bincount(receiver, values / sigma_tecu**2, len(earlier)).astype(float)
            sums[: len(earlier)] += np.exp(-elapsed_ms / _LASTS_MS) * earlier
            return sums

        return type(self)(summed(self.weight, 1.0), summed(self.weighted_tecu, residual_tecu))
