"""The first full updates after a gap in the data, in which the ionosphere may have changed by any amount.

While arcs continue, the phase shows every change of TEC, and a code residual that is left points to
a bias. Across a gap only the code shows it. So the weather's process noise is raised until it explains
the code residuals, and the rays are screened against a field that has been fitted to them.
"""

from dataclasses import dataclass

import numpy as np

from streamion.base.arrays import Bools, Floats, Ints, group_median
from streamion.filter import kalman
from streamion.filter.bias_states import BiasStates, receiver_of
from streamion.filter.constants import CONSTANTS
from streamion.filter.field import Field
from streamion.filter.observations import spread_out
from streamion.filter.paths import Paths
from streamion.filter.phase_update import Innovations
from streamion.filter.receivers import ReceiverRegistry
from streamion.filter.screening import Levels, jumps
from streamion.filter.state import FilterState
from streamion.gnss.time import HOUR_MS, MINUTE_MS

_ORDINARY_SIGMAS = 2.0
_MEDIAN_VARIANCE = 3.5  # of a median, in squared median absolute deviations over the count
_MOST_VARIANCE = 20.0**2
_LEAST_SHARE = 0.25  # of the largest excess, so that one station among hundreds can still show a storm
_MANY_RECEIVERS = _ENOUGH_RAYS = 3
_DOUBTFUL_SIGMAS, _OFFSET_SIGMAS, _LEAST_LEVEL_TECU = 2.5, 4.5, 1.5
_LIKELIER_TEC, _LIKELIER_BIAS = (
    2.0,
    4.0,
)  # the ratios of misfits at which residuals look like one or the other
_UNEVEN_SHARE = 0.09  # of a change of slant TEC is neither its level nor its gradient
# Until the map is as good as before: after a short gap; after a long one or a change; with new biases.
_CATCH_UP_MS = (10 * MINUTE_MS, 30 * MINUTE_MS, HOUR_MS)


@dataclass(frozen=True, slots=True)
class Gap:
    """What a full update needs to know of a gap. Without one, it changes nothing."""

    change_tecu: Floats
    """For each level, the change of slant TEC that the gap seems to have hidden."""
    added_variance: float
    """The weather's further process noise, as a multiple of its prior variance."""
    held: Bools
    """The biases that must not be restarted, since the field may explain their residuals."""
    doubt_tecu: Floats
    """For each bias, the size of a step that the gap may have hidden."""
    catching_up_ms: int


def bridge_gap(
    state: FilterState,
    biases: BiasStates,
    field: Field,
    innovations: Innovations,
    levels: Levels,
    receivers: ReceiverRegistry,
) -> Gap:
    """`biases` are the state's, with this update's phase residuals."""
    numbers, of_ray = np.unique(innovations.rays.receiver, return_inverse=True)
    continuing = np.bincount(of_ray[innovations.now], minlength=len(numbers)) / np.bincount(of_ray)
    has_code = np.bincount(of_ray, np.isfinite(innovations.rays.offset_tecu)) > 0
    waiting = has_code & (np.bincount(of_ray[levels.row], minlength=len(numbers)) == 0)
    gaps_ms = receivers.gaps_ms(numbers, continuing < 0.5, waiting)
    returning = gaps_ms > 0
    most_return = 2 * returning.sum() > len(numbers)
    catching_up_ms = max(state.catching_up_ms - innovations.elapsed_ms, 0)

    rays, paths, receiver = (
        innovations.rays.take(levels.row),
        innovations.paths.take(levels.row),
        of_ray[levels.row],
    )
    satellite, bias = biases.rows(rays.receiver, rays.satellite, rays.pair)
    bias_tecu, bias_sigma_tecu = biases.of_rays(satellite, bias)
    residual_tecu, doubt_tecu = levels.tecu - bias_tecu, np.zeros(len(biases))
    suspect = np.isin(numbers, receiver_of(biases.key[jumps(biases, rays, levels, field.time_ms)[0]]))
    uncertain = returning | (catching_up_ms > 0)
    if suspect.sum() >= max(_MANY_RECEIVERS, len(numbers) / 4):
        uncertain |= suspect
    else:
        uncertain &= returning | ~suspect
    like_tec = np.zeros(len(numbers), bool)  # a flare can break all arcs without any silence
    for place in np.flatnonzero(suspect).tolist():
        own = np.flatnonzero((receiver == place) & np.isfinite(residual_tecu))
        as_bias, as_tec = _misfits_tecu2(residual_tecu[own], paths.obliquity[own])
        like_tec[place] = len(own) > _ENOUGH_RAYS and _LIKELIER_TEC * as_tec < as_bias
    uncertain |= like_tec
    distrusted = np.isin(numbers, receivers.distrusted())
    uncertain &= ~distrusted
    sky_changed = False
    for place in np.flatnonzero(suspect & uncertain).tolist():
        own = np.flatnonzero((receiver == place) & np.isfinite(residual_tecu))
        rows, step_tecu, sigmas = _steps(paths.take(own), residual_tecu[own], bias[own])
        doubt_tecu[rows] = np.where(sigmas >= _DOUBTFUL_SIGMAS, step_tecu, 0)
        uncertain[place] = sigmas.max() < _OFFSET_SIGMAS
        sky_changed |= sigmas.max() < _DOUBTFUL_SIGMAS
    if sky_changed:  # then a storm's peak is likelier than a step that is not certain
        doubt_tecu[np.isin(receiver_of(biases.key), numbers[uncertain])] = 0
    residual_tecu[(distrusted | suspect & ~uncertain)[receiver]] = np.nan

    change_tecu: Floats = np.zeros(len(levels))
    variance = 0.0
    if uncertain.any():
        amplitude = field.scale(state.f107_sfu) * paths.at_pierce(field.contrast)
        usual_tecu = CONSTANTS.weather.sigma_tecu * amplitude * paths.obliquity
        middle, spread = _median_and_spread(residual_tecu / usual_tecu, receiver, len(numbers))
        known_to_tecu = np.sqrt(bias_sigma_tecu**2 + rays.offset_variance_tecu2)
        known_to = _median_and_spread(known_to_tecu / usual_tecu, receiver, len(numbers))[0]
        count = np.bincount(receiver, np.isfinite(residual_tecu), len(numbers))
        ordinary = 1 + known_to**2 + _MEDIAN_VARIANCE * spread**2 / np.maximum(count, 1)
        excess = np.fmax(middle**2 - _ORDINARY_SIGMAS**2 * ordinary, 0) * uncertain * (count >= _ENOUGH_RAYS)
        if np.count_nonzero(excess) == 1 and not (most_return or like_tec[excess.argmax()]):
            excess[:] = 0  # one receiver alone is likelier to be broken than to see a storm
        variance = float(min(max(excess.mean(), _LEAST_SHARE * excess.max()), _MOST_VARIANCE))
    if variance:
        variance_tecu2 = levels.sigma_tecu**2 + bias_sigma_tecu**2 + (spread[receiver] * usual_tecu) ** 2
        rows = spread_out(np.isfinite(residual_tecu), rays, paths, CONSTANTS.most_changes, field.time_ms)
        noise = variance * field.prior_variance(state.f107_sfu)[field.weather_states]
        gain = kalman.noise_gain(field.weather_design(paths.take(rows)), variance_tecu2[rows], noise)[0]
        change_tecu = paths.through(field.weather_tecu(gain @ residual_tecu[rows]))

    if most_return:
        needed_ms = _catch_up_ms(float(np.median(gaps_ms)), variance)
        # Levels return after the phases. If they show no change, a short gap's time does not start again.
        if needed_ms > _CATCH_UP_MS[0] or np.median(continuing) < 0.5:
            catching_up_ms = max(catching_up_ms, needed_ms)
    held = np.isin(receiver_of(biases.key), numbers[uncertain])
    return Gap(change_tecu, variance, held, doubt_tecu, catching_up_ms)


def _steps(paths: Paths, residual_tecu: Floats, bias: Ints) -> tuple[Ints, Floats, Floats]:
    """One receiver's biases, and the constant that each one's residuals need, in TECU and in sigmas.

    A change of VTEC and of its gradient is fitted beside them. Unlike a bias, it grows with the slant.
    A storm's curvature does look like a bias, and is taken to be as large as what its gradient does.
    With too few rays for that, residuals that are far more like a constant leave the bias in doubt.
    """
    rows, slant = np.unique(bias), paths.obliquity
    across = np.linalg.svd(paths.pierce - paths.pierce.mean(axis=0), full_matrices=False)[0][:, :2]
    design = np.column_stack([bias[:, None] == rows, slant, slant[:, None] * across])
    if (freedom := len(paths) - design.shape[1]) < 1:
        as_bias, as_tec = _misfits_tecu2(residual_tecu, slant)
        sigmas = _DOUBTFUL_SIGMAS * (_LIKELIER_BIAS * as_bias < as_tec)
        return rows, np.full(len(rows), residual_tecu.mean()), np.full(len(rows), sigmas)
    inverse = np.linalg.pinv(design)
    solved = inverse @ residual_tecu
    change_tecu = design[:, len(rows) :] @ solved[len(rows) :]
    least_tecu2 = _LEAST_LEVEL_TECU**2 + _UNEVEN_SHARE**2 * np.mean(change_tecu**2)
    variance_tecu2 = max(np.sum((residual_tecu - design @ solved) ** 2) / freedom, least_tecu2)
    curvature_tecu2 = np.mean((design[:, -2:] @ solved[-2:]) ** 2)
    sigmas = np.abs(solved) / np.sqrt(variance_tecu2 * np.sum(inverse**2, axis=1) + curvature_tecu2)
    return rows, solved[: len(rows)], sigmas[: len(rows)]


def _misfits_tecu2(residual_tecu: Floats, slant: Floats) -> tuple[float, float]:
    """The variance that one receiver's residuals keep after a constant, and after a change of VTEC."""
    return float(np.var(residual_tecu)), float(np.var(residual_tecu / slant) * np.mean(slant**2))


def _median_and_spread(values: Floats, receiver: Ints, size: int) -> tuple[Floats, Floats]:
    """Each receiver's median and median absolute deviation, of the values that are not NaN."""
    known = np.isfinite(values)
    median = group_median(values[known], receiver[known], size)
    return median, group_median(np.abs(values - median[receiver])[known], receiver[known], size)


def _catch_up_ms(gap_ms: float, added_variance: float) -> int:
    short_ms, long_ms, cold_ms = _CATCH_UP_MS
    if gap_ms > CONSTANTS.bias_kept_ms:
        return cold_ms
    return long_ms if added_variance or gap_ms > HOUR_MS else short_ms
