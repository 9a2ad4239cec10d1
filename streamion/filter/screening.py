"""Levelled rays against the map: first values for new biases, bias jumps, and outliers."""

from dataclasses import dataclass

import numpy as np

from streamion.filter.bias_states import BiasStates, receiver_keys, satellite_keys
from streamion.filter.links import Links, find
from streamion.gnss.arrays import Bools, Floats, Ints, group_median
from streamion.gnss.time import HOUR_MS

_OUTLIER_SIGMAS = 5.0
_JUMP_SIGMAS = 1.5
_ENOUGH_RAYS = 4
_PLAIN_JUMP_TECU = 40.0  # summed over the rays: a jump cuts most arcs at once, and few are left to show it
_KNOWN_SIGMAS = 3.0  # a bias that moves by less of its own sigma is only converging
_LONGEST_DOUBT_H = 6.0
_MISS_LASTS_MS = HOUR_MS
_DISTURBED_MIN = 10.0  # of ROTI: a flare can move TEC while it breaks the arcs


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


def with_phase_moves(biases: BiasStates, links: Links, change_tecu: Floats, elapsed_ms: int) -> BiasStates:
    """Add up what each receiver's phase has lately shown and the map has missed. NaN is no change known."""
    receiver = biases.rows(links.receiver, links.satellite, links.pair)[1]
    known = (receiver >= 0) & np.isfinite(change_tecu)
    moved_tecu = np.nan_to_num(group_median(change_tecu[known], receiver[known], len(biases)))
    return biases.with_columns(
        missed_tecu=biases.missed_tecu * np.exp(-elapsed_ms / _MISS_LASTS_MS) + moved_tecu
    )


def jumps(
    biases: BiasStates, links: Links, level_tecu: Floats, sigma_tecu: Floats, time_ms: int
) -> tuple[Bools, Bools]:
    """The receiver biases that have jumped, and of those the ones that are sure enough to report.

    A bias has jumped if three in four of its rays are far off to one side, and the phase has not
    gone there too, as it does in a storm. Levelled arcs take in a jump one by one, over many minutes.
    """
    satellite, receiver = biases.rows(links.receiver, links.satellite, links.pair)
    held = (satellite >= 0) & (receiver >= 0)
    satellite, receiver, size = satellite[held], receiver[held], len(biases)
    residual_tecu = level_tecu[held] - biases.tecu[satellite] - biases.tecu[receiver]

    rays = np.maximum(np.bincount(receiver, minlength=size), 1)
    unseen_h = np.minimum((time_ms - biases.used_ms) / HOUR_MS, _LONGEST_DOUBT_H)
    doubt = np.sqrt(1 + (_ENOUGH_RAYS / rays) ** 2 + unseen_h)
    limit_tecu = _JUMP_SIGMAS * sigma_tecu[held] * doubt[receiver] + np.abs(biases.missed_tecu[receiver])
    limit_tecu += _DISTURBED_MIN * links.roti_tecu_min[held]
    sides = np.bincount(receiver, np.sign(residual_tecu) * (np.abs(residual_tecu) > limit_tecu), size)
    jumped = np.abs(sides) >= 0.75 * rays
    sum_tecu = np.abs(np.bincount(receiver, residual_tecu, size))
    witnessed = (rays >= _ENOUGH_RAYS) | (sum_tecu > _PLAIN_JUMP_TECU)
    was_known = (sum_tecu / rays > _KNOWN_SIGMAS * np.sqrt(biases.variance_tecu2)) & (unseen_h < 1)
    return jumped, jumped & witnessed & was_known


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
