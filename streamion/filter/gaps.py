"""The first full updates after a gap in the data, in which the ionosphere may have changed by any amount.

While arcs continue, the phase shows every change of TEC, and a code residual that is left points to
a bias. Across a gap only the code shows it. So the weather's process noise is raised until it explains
the code residuals, and the rays are screened against a map that has been fitted to them.
"""

from dataclasses import dataclass

import numpy as np

from streamion.base.arrays import Bools, Floats, Ints, group_median
from streamion.filter import kalman, synthesis
from streamion.filter.bias_states import BIAS_KEPT_MS, BiasStates, receiver_of
from streamion.filter.design import Design
from streamion.filter.field import SHAPES, WEATHER
from streamion.filter.observations import RayNoise, UsableRays
from streamion.filter.phase_update import Innovations
from streamion.filter.screening import jumps
from streamion.filter.state import FilterState
from streamion.gnss.geodesy import unit_vector
from streamion.gnss.time import HOUR_MS, MINUTE_MS

_SHORTEST_GAP_MS = 7 * MINUTE_MS  # one full update was missed
_ORDINARY_SIGMAS = 2.0
_MOST_VARIANCE = 20.0**2
_LEAST_SHARE = 0.04  # of the largest excess, so that one station among hundreds can still show a storm
_MANY_RECEIVERS = _ENOUGH_RAYS = 3
_OFFSET_SIGMAS, _LEAST_LEVEL_TECU = 5.0, 1.5
# Until the map is as good as before: after a short gap; after a long one or a change; with new biases.
_CATCH_UP_MS = (10 * MINUTE_MS, 30 * MINUTE_MS, HOUR_MS)


@dataclass(frozen=True, slots=True)
class Gap:
    """What a full update needs to know of a gap. Without one, it changes nothing."""

    vtec_tecu: Floats
    """The map to screen the levels against."""
    added_variance: float
    """The weather's further process noise, as a multiple of its prior variance."""
    held: Bools
    """The biases that must not be restarted, since the field may explain their residuals."""
    caught_up_ms: int


def bridge_gap(
    state: FilterState, biases: BiasStates, innovations: Innovations, noise: RayNoise, distrusted: list[int]
) -> Gap:
    """`biases` are the state's, with this update's phase residuals. `distrusted` are receivers' numbers."""
    rays, time_ms = innovations.rays, innovations.basis.time_ms
    satellite, bias = biases.rows(rays.receiver, rays.satellite, rays.pair)
    bias_tecu, bias_sigma_tecu = biases.of_rays(satellite, bias)
    level_tecu = rays.levelled_tecu - innovations.observation_matrix @ innovations.vtec_tecu
    numbers, receiver = np.unique(rays.receiver, return_inverse=True)
    unseen_ms = _unseen_ms(biases, numbers, time_ms)
    continuing = np.bincount(receiver[innovations.now], minlength=len(numbers)) / np.bincount(receiver)
    returning = (unseen_ms > _SHORTEST_GAP_MS) & (continuing < 0.5)
    most_return = 2 * returning.sum() > len(numbers)

    jumped = jumps(biases, rays, level_tecu, noise.level_tecu, time_ms)[0]
    suspect = np.isin(numbers, receiver_of(biases.key[jumped]))
    uncertain = returning | (time_ms < state.caught_up_ms)
    if suspect.sum() >= max(_MANY_RECEIVERS, len(numbers) / 4):
        uncertain |= suspect
    uncertain &= ~np.isin(numbers, distrusted)
    residual_tecu = np.where(np.isin(rays.receiver, distrusted), np.nan, level_tecu - bias_tecu)
    faulty = suspect & ~returning
    for place in np.flatnonzero(suspect & returning).tolist():
        own = np.flatnonzero((receiver == place) & np.isfinite(residual_tecu))
        faulty[place] = _has_offset(rays.take(own), residual_tecu[own], bias[own])
    if (faulty & uncertain).sum() == 1:
        residual_tecu[(faulty & uncertain)[receiver]] = np.nan
        uncertain &= ~faulty

    vtec_tecu, variance = innovations.vtec_tecu, 0.0
    if uncertain.any():
        scale = WEATHER.sigma_tecu * (innovations.observation_matrix @ innovations.basis.amplitude)
        middle, spread = _median_and_spread(residual_tecu / scale, receiver)
        level_sigma_tecu = np.sqrt(bias_sigma_tecu**2 + rays.offset_variance_tecu2)
        ordinary = 1 + spread**2 + _median_and_spread(level_sigma_tecu / scale, receiver)[0] ** 2
        excess = np.fmax(middle**2 - _ORDINARY_SIGMAS**2 * ordinary, 0) * uncertain
        excess *= np.bincount(receiver, np.isfinite(residual_tecu)) >= _ENOUGH_RAYS
        if np.count_nonzero(excess) == 1 and not most_return:
            excess[:] = 0  # one receiver alone is likelier to be broken than to see a storm
        variance = float(min(max(excess.mean(), _LEAST_SHARE * excess.max()), _MOST_VARIANCE))
        if variance:
            variance_tecu2 = noise.level_tecu**2 + bias_sigma_tecu**2 + (spread[receiver] * scale) ** 2
            vtec_tecu = vtec_tecu + _fitted_change(innovations, residual_tecu, variance_tecu2, variance)

    caught_up_ms = state.caught_up_ms
    if len(state.sigma_tecu) and most_return:
        caught_up_ms = max(caught_up_ms, time_ms + _catch_up_ms(float(np.median(unseen_ms)), variance))
    return Gap(vtec_tecu, variance, np.isin(receiver_of(biases.key), numbers[uncertain]), caught_up_ms)


def _unseen_ms(biases: BiasStates, numbers: Ints, time_ms: int) -> Floats:
    """The time since each of these receivers was last used; a long one if it has no bias."""
    used_ms = np.zeros(max(numbers.max(initial=0), receiver_of(biases.key).max(initial=0)) + 1)
    np.maximum.at(used_ms, receiver_of(biases.key), biases.used_ms)
    return np.asarray(time_ms - used_ms[numbers])


def _has_offset(rays: UsableRays, residual_tecu: Floats, bias: Ints) -> bool:
    """Whether one receiver's residuals need a constant, beside a change of VTEC and of its gradient.

    A change of VTEC grows with the slant factor, and a bias does not.
    """
    constants = bias[:, None] == np.unique(bias)
    places = unit_vector(rays.lat_rad, rays.lon_rad)
    across = np.linalg.svd(places - places.mean(axis=0), full_matrices=False)[0][:, :2]
    design = np.column_stack([constants, rays.slant, rays.slant[:, None] * across])
    if (freedom := len(rays) - design.shape[1]) < 1:
        return False
    inverse = np.linalg.pinv(design)
    solved = inverse @ residual_tecu
    variance_tecu2 = max(np.sum((residual_tecu - design @ solved) ** 2) / freedom, _LEAST_LEVEL_TECU**2)
    sigmas = np.abs(solved) / np.sqrt(variance_tecu2 * np.sum(inverse**2, axis=1))
    return bool(sigmas[: constants.shape[1]].max() > _OFFSET_SIGMAS)


def _median_and_spread(values: Floats, receiver: Ints) -> tuple[Floats, Floats]:
    """Each receiver's median and median absolute deviation, of the values that are not NaN."""
    known, size = np.isfinite(values), int(receiver.max()) + 1
    median = group_median(values[known], receiver[known], size)
    return median, group_median(np.abs(values - median[receiver])[known], receiver[known], size)


def _fitted_change(
    innovations: Innovations, residual_tecu: Floats, variance_tecu2: Floats, added_variance: float
) -> Floats:
    """The change of VTEC at each node, if only the weather has changed and the biases are right."""
    root = np.nan_to_num(np.isfinite(residual_tecu) / np.sqrt(variance_tecu2))
    design = Design.of(innovations.basis, innovations.observation_matrix, root)
    normal = design.normal(root * np.nan_to_num(residual_tecu))
    matrix = normal.matrix[SHAPES:, SHAPES:] + np.diag(1 / (added_variance * WEATHER.variance()))
    weather = kalman.solve(kalman.factorise(matrix), normal.vector[SHAPES:])
    return innovations.basis.amplitude * synthesis.synthesise(weather)


def _catch_up_ms(gap_ms: float, added_variance: float) -> int:
    short_ms, long_ms, cold_ms = _CATCH_UP_MS
    if gap_ms > BIAS_KEPT_MS:
        return cold_ms
    return long_ms if added_variance or gap_ms > HOUR_MS else short_ms
