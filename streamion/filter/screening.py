"""Tests of the code residuals before a full update: bias jumps, first values of new biases, outliers."""

from dataclasses import dataclass

import numpy as np

from streamion.base.arrays import Bools, Floats, Ints, find, group_median
from streamion.filter.bias_states import BiasStates, receiver_keys, satellite_keys
from streamion.filter.observations import UsableRays
from streamion.gnss.time import HOUR_MS

_OUTLIER_SIGMAS = 5.0
_JUMP_SIGMAS = 1.5
_ENOUGH_RAYS = 4
_PLAIN_JUMP_TECU = 40.0  # summed over the rays: a jump cuts most arcs at once, and few are left to show it
_KNOWN_SIGMAS = 3.0  # a bias that moves by less of its own sigma is only converging
_LONGEST_UNSEEN_H = 6.0
_MISS_LASTS_MS = HOUR_MS
_DISTURBED_MIN = 10.0  # of ROTI: a flare can move TEC while it breaks the arcs


@dataclass(frozen=True, slots=True)
class CodeResiduals:
    """The biases that the rays need, and the rows of each ray's satellite and receiver among them."""

    biases: BiasStates
    satellite: Ints
    receiver: Ints
    scatter: Floats
    """The ray's code residual minus its receiver's median, over its sigma."""

    @property
    def bias_tecu(self) -> Floats:
        return self.biases.tecu[self.satellite] + self.biases.tecu[self.receiver]

    @property
    def outlier(self) -> Bools:
        """The threshold rises when the whole network misfits, as after a cold start."""
        usual = 1.5 * float(np.median(np.abs(self.scatter))) if len(self.scatter) else 1.0
        return np.asarray(np.abs(self.scatter) > _OUTLIER_SIGMAS * max(usual, 1.0))


def with_phase_residuals(
    biases: BiasStates, rays: UsableRays, change_tecu: Floats, elapsed_ms: int
) -> BiasStates:
    """With each receiver's median phase residual added to its `missed_tecu`. NaN stands for a new arc."""
    receiver = biases.rows(rays.receiver, rays.satellite, rays.pair)[1]
    known = (receiver >= 0) & np.isfinite(change_tecu)
    moved_tecu = np.nan_to_num(group_median(change_tecu[known], receiver[known], len(biases)))
    return biases.with_columns(
        missed_tecu=biases.missed_tecu * np.exp(-elapsed_ms / _MISS_LASTS_MS) + moved_tecu
    )


def jumps(
    biases: BiasStates, rays: UsableRays, level_tecu: Floats, sigma_tecu: Floats, time_ms: int
) -> tuple[Bools, Bools]:
    """The receiver biases that have jumped, and of those the ones that are sure enough to report.

    Three in four of a receiver's code residuals must be large and share a sign, while its phase
    residuals stay small: a storm moves both. Not all need to, as arcs are levelled anew one by one.
    """
    satellite, receiver = biases.rows(rays.receiver, rays.satellite, rays.pair)
    held = (satellite >= 0) & (receiver >= 0)
    satellite, receiver, size = satellite[held], receiver[held], len(biases)
    residual_tecu = level_tecu[held] - biases.tecu[satellite] - biases.tecu[receiver]

    count = np.maximum(np.bincount(receiver, minlength=size), 1)
    unseen_h = np.minimum((time_ms - biases.used_ms) / HOUR_MS, _LONGEST_UNSEEN_H)
    widening = np.sqrt(1 + (_ENOUGH_RAYS / count) ** 2 + unseen_h)
    limit_tecu = _JUMP_SIGMAS * sigma_tecu[held] * widening[receiver] + np.abs(biases.missed_tecu[receiver])
    limit_tecu += _DISTURBED_MIN * rays.roti_tecu_min[held]
    sides = np.bincount(receiver, np.sign(residual_tecu) * (np.abs(residual_tecu) > limit_tecu), size)
    jumped = np.abs(sides) >= 0.75 * count
    sum_tecu = np.abs(np.bincount(receiver, residual_tecu, size))
    witnessed = (count >= _ENOUGH_RAYS) | (sum_tecu > _PLAIN_JUMP_TECU)
    was_known = (sum_tecu / count > _KNOWN_SIGMAS * np.sqrt(biases.variance_tecu2)) & (unseen_h < 1)
    return jumped, jumped & witnessed & was_known


def screen(
    held: BiasStates,
    priors: BiasStates,
    rays: UsableRays,
    level_tecu: Floats,
    sigma_tecu: Floats,
    time_ms: int,
) -> CodeResiduals:
    """The code residuals, after adding the biases that are new: from `priors`, else from medians of rays."""
    needed = (
        satellite_keys(rays.satellite, rays.pair),
        receiver_keys(rays.receiver, rays.satellite, rays.pair),
    )
    missing = np.setdiff1d(np.concatenate(needed), held.key)
    given = priors.take(np.isin(priors.key, missing))
    biases = BiasStates.concat([held, given, BiasStates.unknown(np.setdiff1d(missing, given.key), time_ms)])
    order = np.argsort(biases.key)
    biases, is_free = biases.take(order), order >= len(held) + len(given)

    satellite, receiver = (find(biases.key, keys)[0] for keys in needed)
    known = ~is_free
    for own, other in [(receiver, satellite), (satellite, receiver)] * (3 if is_free.any() else 0):
        rests_tecu = level_tecu - biases.tecu[other]
        anchored = group_median(rests_tecu[known[other]], own[known[other]], len(biases))
        median_tecu = np.where(np.isnan(anchored), group_median(rests_tecu, own, len(biases)), anchored)
        found = is_free & np.isfinite(median_tecu)
        biases.tecu[found] = median_tecu[found]
        known |= found

    residual_tecu = level_tecu - biases.tecu[satellite] - biases.tecu[receiver]
    scatter_tecu = residual_tecu - group_median(residual_tecu, receiver, len(biases))[receiver]
    return CodeResiduals(biases, satellite, receiver, scatter_tecu / sigma_tecu)
