"""Levelled rays against the map: first values for new biases, bias jumps, and outliers."""

from dataclasses import dataclass

import numpy as np

from streamion.gnss.arrays import Bools, Floats, Ints, group_median
from streamion.gnss.time import HOUR_MS
from streamion.model.bias_states import BiasStates, receiver_keys, satellite_keys
from streamion.model.links import Links, find

_OUTLIER_SIGMAS = 5.0
_JUMP_SIGMAS = 2.0
_ENOUGH_RAYS = 3
_LONGEST_DOUBT_H = 2.0


@dataclass(frozen=True, slots=True)
class Levels:
    """A row of `biases` for each link's satellite and receiver, and how the link fits."""

    biases: BiasStates
    satellite: Ints
    receiver: Ints
    scatter: Floats
    """The link's residual about its receiver's median, over its sigma."""

    @property
    def bias_tecu(self) -> Floats:
        return self.biases.tecu[self.satellite] + self.biases.tecu[self.receiver]

    @property
    def outlier(self) -> Bools:
        """Where the whole network misfits, as after a cold start, the bar is higher."""
        usual = 1.5 * float(np.median(np.abs(self.scatter))) if len(self.scatter) else 1.0
        return np.asarray(np.abs(self.scatter) > _OUTLIER_SIGMAS * max(usual, 1.0))


def jumps(
    biases: BiasStates,
    links: Links,
    level_tecu: Floats,
    change_tecu: Floats,
    sigma_tecu: Floats,
    time_ms: int,
) -> tuple[Bools, Bools]:
    """The receiver biases that have jumped, and those with rays enough to be sure of it.

    A bias has jumped if its levels have all moved since it was last used and its phase has not,
    which tells it from a storm. `change_tecu` is NaN where the phase cannot say.
    """
    satellite, receiver = biases.rows(links.receiver, links.satellite, links.pair)
    held = (satellite >= 0) & (receiver >= 0)
    satellite, receiver, change_tecu, size = satellite[held], receiver[held], change_tecu[held], len(biases)
    residual_tecu = level_tecu[held] - biases.tecu[satellite] - biases.tecu[receiver]
    median_tecu = group_median(residual_tecu, receiver, size)
    followed = np.isfinite(change_tecu)
    phase_tecu = np.nan_to_num(group_median(change_tecu[followed], receiver[followed], size))
    moved_tecu = median_tecu - biases.residual_tecu
    jump_tecu = np.minimum(np.abs(moved_tecu - phase_tecu), np.abs(moved_tecu))

    rays = np.maximum(np.bincount(receiver, minlength=size), 1)
    unseen_h = np.minimum((time_ms - biases.used_ms) / HOUR_MS, _LONGEST_DOUBT_H)
    noise_tecu = group_median(sigma_tecu[held], receiver, size) * np.sqrt(
        1 + (_ENOUGH_RAYS / rays) ** 2 + unseen_h
    )
    # Rays may form two groups, as BeiDou's generations do, and then their median flips between them.
    spread_tecu = np.bincount(receiver, np.abs(residual_tecu - median_tecu[receiver]), size) / rays
    return jump_tecu > _JUMP_SIGMAS * (noise_tecu + spread_tecu), rays >= _ENOUGH_RAYS


def screen(
    held: BiasStates, priors: BiasStates, links: Links, level_tecu: Floats, sigma_tecu: Floats, time_ms: int
) -> Levels:
    """Add the biases that `links` need: from `priors`, else from medians, which no outlier moves."""
    needed = (
        satellite_keys(links.satellite, links.pair),
        receiver_keys(links.receiver, links.satellite, links.pair),
    )
    missing = np.setdiff1d(np.concatenate(needed), held.key)
    given = priors.take(np.isin(priors.key, missing))
    biases = BiasStates.concat([held, given, BiasStates.unknown(np.setdiff1d(missing, given.key), time_ms)])
    order = np.argsort(biases.key)
    biases, is_free = biases.take(order), order >= len(held) + len(given)

    satellite, receiver = (find(biases.key, keys) for keys in needed)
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
    return Levels(biases, satellite, receiver, scatter_tecu / sigma_tecu)
