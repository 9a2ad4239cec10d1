"""Tests of the levels before a full update: bias jumps, first values of new biases, outliers."""

from dataclasses import dataclass

import numpy as np

from streamion.base.arrays import Bools, Float64, Floats, Int64, Ints, Table, find, group_median
from streamion.filter.bias_states import BiasStates, receiver_keys, satellite_keys
from streamion.filter.constants import CONSTANTS
from streamion.filter.observations import UsableRays
from streamion.gnss.time import HOUR_MS

STEP_LASTS_MS = HOUR_MS
"""How long a step of code minus phase, or a change that the field has missed, stays in evidence."""
_ENOUGH_RAYS = 4
_PLAIN_JUMP_TECU = 40.0  # summed over the rays: a jump cuts most arcs at once, and few are left to show it
_LONGEST_UNSEEN_H = 6.0
_DISTURBED_MIN = 10.0  # of ROTI: a flare can move TEC while it breaks the arcs


@dataclass(frozen=True, slots=True, eq=False)
class Levels(Table):
    """The rays whose levels a full update looks at."""

    row: Int64
    """Among the usable rays."""
    tecu: Float64
    """The levelled phase less the model's slant TEC: the two biases, and a residual."""
    sigma_tecu: Float64
    smooth_tecu: Float64
    """The part of the residual that is old, or came through the phase. It shows no step of a bias."""


@dataclass(frozen=True, slots=True)
class CodeResiduals:
    """The biases that the levels need, and the rows of each level's satellite and receiver among them."""

    biases: BiasStates
    satellite: Ints
    receiver: Ints
    scatter: Floats
    """The level's residual minus its receiver's median, over its sigma."""

    @property
    def outlier(self) -> Bools:
        """The threshold rises when the whole network misfits, as after a cold start."""
        usual = 1.5 * float(np.median(np.abs(self.scatter))) if len(self.scatter) else 1.0
        return np.asarray(np.abs(self.scatter) > CONSTANTS.level_outlier * max(usual, 1.0))


def with_phase_residuals(
    biases: BiasStates, rays: UsableRays, change_tecu: Floats, elapsed_ms: int
) -> BiasStates:
    """With each receiver's median phase residual added to its `missed_tecu`. NaN stands for a new arc."""
    receiver = biases.rows(rays.receiver, rays.satellite, rays.pair)[1]
    known = (receiver >= 0) & np.isfinite(change_tecu)
    moved_tecu = np.nan_to_num(group_median(change_tecu[known], receiver[known], len(biases)))
    return biases.with_columns(
        missed_tecu=biases.missed_tecu * np.exp(-elapsed_ms / STEP_LASTS_MS) + moved_tecu
    )


def jumps(biases: BiasStates, rays: UsableRays, levels: Levels, time_ms: int) -> tuple[Bools, Bools]:
    """The receiver biases that have jumped, and of those the ones that are sure enough to report.

    Three in four of a receiver's residuals must be large and share a sign, and must have come as a step of
    code minus phase or with a new arc. What came through the phase is the ionosphere, however large.
    """
    satellite, receiver = biases.rows(rays.receiver, rays.satellite, rays.pair)
    bias_tecu, bias_sigma_tecu = biases.of_rays(satellite, receiver)
    held, size = np.isfinite(bias_tecu), len(biases)
    levels, receiver = levels.take(held), receiver[held]
    residual_tecu = levels.tecu - bias_tecu[held]

    count = np.maximum(np.bincount(receiver, minlength=size), 1)
    unseen_h = np.minimum(np.abs(time_ms - biases.used_ms) / HOUR_MS, _LONGEST_UNSEEN_H)
    widening = np.sqrt(1 + (_ENOUGH_RAYS / count) ** 2 + unseen_h)[receiver]
    limit_tecu = CONSTANTS.jump * np.hypot(levels.sigma_tecu * widening, bias_sigma_tecu[held])
    limit_tecu += np.abs(biases.missed_tecu[receiver]) + _DISTURBED_MIN * rays.roti_tecu_min[held]
    stepped = (np.abs(residual_tecu) > limit_tecu) & (
        2 * levels.smooth_tecu * residual_tecu < residual_tecu**2
    )
    jumped = np.abs(np.bincount(receiver, np.sign(residual_tecu) * stepped, size)) >= 0.75 * count
    plain = (count > 1) & (np.abs(np.bincount(receiver, residual_tecu, size)) > _PLAIN_JUMP_TECU)
    witnessed = (count >= _ENOUGH_RAYS) | plain
    return jumped, jumped & witnessed


def screen(
    held: BiasStates, priors: BiasStates, rays: UsableRays, levels: Levels, time_ms: int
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
        rests_tecu = levels.tecu - biases.tecu[other]
        anchored = group_median(rests_tecu[known[other]], own[known[other]], len(biases))
        median_tecu = np.where(np.isnan(anchored), group_median(rests_tecu, own, len(biases)), anchored)
        found = is_free & np.isfinite(median_tecu)
        biases.tecu[found] = median_tecu[found]
        known |= found

    residual_tecu = levels.tecu - biases.tecu[satellite] - biases.tecu[receiver]
    scatter_tecu = residual_tecu - group_median(residual_tecu, receiver, len(biases))[receiver]
    return CodeResiduals(biases, satellite, receiver, scatter_tecu / levels.sigma_tecu)
