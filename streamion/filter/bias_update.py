"""The biases' part in a full update: which are joint, how they walk, and what they are after it."""

import logging
from dataclasses import replace

import numpy as np

from streamion.base.arrays import Bools, Floats, Ints, find, group_median
from streamion.filter.bias_states import BiasStates, receiver_of, satellite_and_pair
from streamion.filter.constants import CONSTANTS
from streamion.filter.observations import in_turn
from streamion.filter.receivers import ReceiverRegistry
from streamion.filter.state import FilterState
from streamion.filter.weights import RayWeights
from streamion.gnss.signals import satellite_name
from streamion.gnss.time import HOUR_MS

log = logging.getLogger(__name__)

_SATELLITE_MODEL_TECU = 2.0  # how far one receiver's idea of a satellite's bias can be from the network's
_LEAST_LEARNT = 0.003  # of a prior's variance must be gone before the data can be said to contradict it


def admitted(before: BiasStates, weights: RayWeights) -> tuple[BiasStates, Ints]:
    """The screened biases, and the place of each joint one among those `before`; -1 if it enters now.

    Every satellite's bias is joint and, while there is room, those of the most isolated receivers of each
    kind of signal. A bias that may have stepped in a gap enters again, with that doubt.
    """
    biases, doubt_tecu = weights.residuals.biases, np.append(weights.gap.doubt_tecu * ~weights.lost, 0)
    row, known = find(before.key, biases.key)
    doubt_tecu = doubt_tecu[np.where(known, row, -1)]
    crowding = group_median(
        weights.noise.crowding[weights.level_rows], weights.residuals.receiver, len(biases)
    )
    waiting = np.flatnonzero(np.isfinite(crowding) & ~biases.joint)
    room = max(CONSTANTS.most_receiver_biases - int(np.sum(biases.joint & ~biases.in_orbit)), 0)
    joint = biases.joint | biases.in_orbit
    joint[waiting[in_turn(biases.kind[waiting], crowding[waiting], room)]] = True
    source = np.where(biases.joint & (doubt_tecu == 0), find(before.key[before.joint], biases.key)[0], -1)
    return biases.with_columns(joint=joint, variance_tecu2=biases.variance_tecu2 + doubt_tecu**2), source[
        joint
    ]


def bias_noise(biases: BiasStates, elapsed_ms: int) -> Floats:
    """The variance of each bias's random walk."""
    walk_tecu = np.where(biases.in_orbit, CONSTANTS.satellite_walk_tecu, CONSTANTS.receiver_walk_tecu)
    return np.asarray(walk_tecu**2 * elapsed_ms / HOUR_MS)


def checked_against_priors(state: FilterState, receivers: ReceiverRegistry) -> FilterState:
    """The state without the information of any published bias that the data contradict, the worst first."""
    biases, states = state.biases, state.states
    rows, prior_tecu = np.flatnonzero(biases.joint), biases.prior_tecu.copy()
    prior_tecu2 = biases.prior_variance_tecu2[rows]
    receiver_tecu = state.uncertainty.bias_tecu if state.uncertainty else np.inf
    model_tecu = np.where(biases.in_orbit[rows], _SATELLITE_MODEL_TECU, receiver_tecu)
    while np.isfinite(prior_tecu[rows]).any():
        learnt = 1 - states.covariance.diagonal()[state.sky_states :] / prior_tecu2
        learnt[~(learnt > _LEAST_LEARNT)] = np.nan
        apart_tecu = (states.mean[state.sky_states :] - prior_tecu[rows]) / learnt  # by the data alone
        sigmas = np.nan_to_num(np.abs(apart_tecu) / np.sqrt(prior_tecu2 / learnt + model_tecu**2))
        if sigmas[worst := int(sigmas.argmax())] < CONSTANTS.contradiction:
            break
        states = states.without_prior(state.sky_states + worst, prior_tecu[rows[worst]], prior_tecu2[worst])
        prior_tecu[rows[worst]], key = np.nan, biases.key[rows[worst], None]
        if biases.in_orbit[rows[worst]]:
            name = satellite_name(int(satellite_and_pair(key)[0][0]))
            log.warning("The data contradict the published code bias of %s, which is estimated instead", name)
        else:
            receivers.numbered(receiver_of(key))[0].contradicted_ms = state.time_ms
    return replace(state, states=states, biases=biases.with_columns(prior_tecu=prior_tecu))


def with_levels(state: FilterState, weights: RayWeights, level_tecu: Floats) -> BiasStates:
    """The joint biases as the state has them, and the others after their scalar update.

    `level_tecu` is each level less the updated slant TEC.
    """
    biases, first = state.biases, state.sky_states
    tecu, size, weight = biases.tecu.copy(), len(biases), weights.level_weight
    tecu[biases.joint] = state.states.mean[first:]
    biases = biases.with_variances(state.states.covariance[first:, first:])
    satellite, receiver = weights.residuals.satellite, weights.residuals.receiver

    def touched(levels: Bools) -> Bools:
        return np.bincount(np.append(satellite[levels], receiver[levels]), minlength=size) > 0

    used = touched(weight > 0)
    alone = used & ~biases.joint
    walked_tecu2 = CONSTANTS.scalar_walk_tecu**2 * np.abs(state.time_ms - biases.used_ms) / HOUR_MS
    variance_tecu2 = 1 / (
        1 / (biases.variance_tecu2 + walked_tecu2 + 1e-12) + np.bincount(receiver, weight, size)
    )
    pull = np.bincount(receiver, weight * (level_tecu - tecu[satellite] - tecu[receiver]), size)
    return biases.with_columns(
        tecu=tecu + alone * variance_tecu2 * pull,
        variance_tecu2=np.where(alone, variance_tecu2, biases.variance_tecu2),
        used_ms=np.where(used, state.time_ms, biases.used_ms),
        rejections=np.where(used, 0, biases.rejections + touched(weights.trust[weights.level_rows] == 1)),
    )
