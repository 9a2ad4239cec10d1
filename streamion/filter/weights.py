"""The weight of each ray in a full update, from its residuals against the phase-updated sky."""

from dataclasses import dataclass, replace

import numpy as np

from streamion.base.arrays import Bools, Floats, Ints, find
from streamion.filter import detail
from streamion.filter.bias_states import BiasStates, receiver_of
from streamion.filter.constants import CONSTANTS
from streamion.filter.field import Field
from streamion.filter.gaps import Gap, bridge_gap
from streamion.filter.observations import RayNoise, UsableRays, change_growth
from streamion.filter.phase_update import Innovations
from streamion.filter.receivers import ReceiverRegistry
from streamion.filter.screening import (
    STEP_LASTS_MS,
    CodeResiduals,
    Levels,
    jumps,
    screen,
    with_phase_residuals,
)
from streamion.filter.state import FilterState
from streamion.gnss.time import MINUTE_MS

_MOST_REJECTIONS = 3
_LEVEL_TOLERANCE, _CHANGE_TOLERANCE = (0.12, 40.0), (0.015, 20.0)  # a share of slant TEC, and minutes of ROTI
_BROKEN_ARC_TECU_MIN, _MOST_ROTI_TECU_MIN = 0.1, 1.0  # so that a broken phase cannot excuse itself
_POOR_CODE_TECU = 10.0  # a mature arc's levelling sigma this large counts as a misfit by itself


@dataclass(frozen=True, slots=True)
class RayWeights:
    """The outcome of the screening. Weights are inverse variances."""

    lost: Bools
    """The state's biases that are dropped, to be estimated afresh."""
    gap: Gap
    noise: RayNoise
    nearest_bump: Ints
    trust: Floats
    change_share: Floats
    """For each ray, from 1 for an ordinary change of phase to 0 for an outlier or a new arc."""
    level_rows: Ints
    """The rays that have a level. The fields below have a row for each of these."""
    residuals: CodeResiduals
    level_weight: Floats
    stepped_tecu: Floats


def weigh_rays(
    state: FilterState,
    field: Field,
    innovations: Innovations,
    receivers: ReceiverRegistry,
    priors: BiasStates,
) -> RayWeights:
    innovations = _with_roti(innovations)
    rays, paths, time_ms, elapsed_ms = (
        innovations.rays,
        innovations.paths,
        field.time_ms,
        innovations.elapsed_ms,
    )
    nearest_bump = detail.nearest(paths.pierce)
    noise = RayNoise.of(rays, paths, field, field.scale(state.f107_sfu), state.roughness_tecu[nearest_bump])
    slant_tecu = innovations.sky.along(paths)
    now, (change_tecu, robust_weight) = innovations.now, np.full((2, len(rays)), np.nan)
    change_tecu[now] = (rays.phase_tecu - slant_tecu)[now] - state.references.residual_tecu[innovations.then]
    robust_weight[now] = innovations.robust_weight
    change_sigmas = change_tecu / (noise.rough_change_tecu * change_growth(elapsed_ms))
    change_tecu[now[innovations.outlier]] = np.nan

    biases = with_phase_residuals(state.biases, rays, change_tecu, elapsed_ms)
    rows = _with_a_level(rays, biases)
    smooth_tecu = _earlier_residual_tecu(state, rays, elapsed_ms) + np.nan_to_num(change_tecu)
    levels = Levels(rows, (rays.levelled_tecu - slant_tecu)[rows], noise.level_tecu[rows], smooth_tecu[rows])
    gap = bridge_gap(state, biases, field, innovations, levels, receivers)
    levels, levelled = levels.with_columns(tecu=levels.tecu - gap.change_tecu), rays.take(rows)
    jumped, certain = (each & ~gap.held for each in jumps(biases, levelled, levels, time_ms))
    if (jumped & ~certain).any():  # a jump breaks most arcs, so its other witnesses are young
        every = np.flatnonzero(np.isfinite(rays.offset_tecu))
        columns = rays.levelled_tecu - slant_tecu, noise.level_tecu, smooth_tecu
        witnesses = Levels(every, *(column[every] for column in columns))
        certain |= jumped & jumps(biases, rays.take(every), witnesses, time_ms)[1]
    _name(biases.take(certain), receivers, time_ms)
    lost = jumped | _abandoned(biases, receivers, time_ms)
    untried = priors.take(~np.isin(priors.key, biases.key))
    residuals = screen(biases.take(~lost), untried, levelled, levels, time_ms)
    bias_tecu = residuals.biases.of_rays(residuals.satellite, residuals.receiver)[0]

    scatter = np.full(len(rays), np.nan)
    scatter[rows] = residuals.scatter
    sigmas = np.array([scatter, normalised_residual(rays, slant_tecu, noise, scatter, change_sigmas)])
    (level_misfit, _), trust = receivers.update_misfits(rays.receiver, sigmas, elapsed_ms)
    lasts_ms = (
        CONSTANTS.catching_up_level_ms if gap.catching_up_ms else CONSTANTS.level_lasts_ms
    ) / state.activity**2
    share = np.where(np.isnan(change_sigmas), 1, min(elapsed_ms / lasts_ms, 1))
    level_tecu2 = np.maximum(noise.level_tecu**2 * level_misfit, noise.least_level_tecu**2)
    level_weight = share * trust / (level_tecu2 * noise.crowding)
    return RayWeights(
        lost,
        gap,
        noise,
        nearest_bump,
        trust,
        change_share=np.nan_to_num(robust_weight * _student_weight(change_sigmas)),
        level_rows=rows,
        residuals=residuals,
        level_weight=np.where(residuals.outlier, 0, level_weight[rows] * _student_weight(residuals.scatter)),
        stepped_tecu=levels.tecu - bias_tecu - levels.smooth_tecu,
    )


def _with_a_level(rays: UsableRays, biases: BiasStates) -> Ints:
    """A young arc's level is too poor to test a bias by. It counts only at a new receiver with no better."""
    has_level = np.isfinite(rays.offset_tecu)
    started = np.append(receiver_of(biases.key), rays.receiver[has_level & ~rays.young])
    return np.flatnonzero(has_level & ~(rays.young & np.isin(rays.receiver, started)))


def _earlier_residual_tecu(state: FilterState, rays: UsableRays, elapsed_ms: int) -> Floats:
    """Each link's level residual at the last full update, less the part that is still a recent step."""
    references = state.references
    then, found = find(state.rays.key, rays.key)
    if elapsed_ms > CONSTANTS.longest_change_ms or not found.any():
        return np.zeros(len(rays))
    earlier_tecu = references.level_tecu - references.stepped_tecu * np.exp(-elapsed_ms / STEP_LASTS_MS)
    return np.where(found, earlier_tecu[then], 0)


def _with_roti(innovations: Innovations) -> Innovations:
    """Where ROTI is not measured, the receiver's RMS rate of unpredicted phase change stands in for it."""
    rays = innovations.rays
    numbers, group = np.unique(rays.receiver, return_inverse=True)
    rate_tecu_min = np.full(len(rays), _BROKEN_ARC_TECU_MIN)
    rate_tecu_min[innovations.now] = np.minimum(
        np.abs(innovations.change_tecu) * MINUTE_MS / innovations.elapsed_ms, _MOST_ROTI_TECU_MIN
    )
    stand_in = np.sqrt(np.bincount(group, rate_tecu_min**2, len(numbers)) / np.bincount(group))[group]
    roti_tecu_min = np.where(np.isnan(rays.roti_tecu_min), stand_in, rays.roti_tecu_min)
    return replace(innovations, rays=rays.with_columns(roti_tecu_min=roti_tecu_min))


def normalised_residual(
    rays: UsableRays, slant_tecu: Floats, noise: RayNoise, level_sigmas: Floats, change_sigmas: Floats
) -> Floats:
    """Each ray's worst residual, over a sigma that allows for a thick or disturbed ionosphere."""

    def widened(sigmas: Floats, sigma_tecu: Floats, share: float, roti_min: float) -> Floats:
        tolerance_tecu = np.hypot(share * slant_tecu, roti_min * rays.roti_tecu_min)
        return np.asarray(np.abs(sigmas) * sigma_tecu / np.hypot(sigma_tecu, tolerance_tecu))

    level = widened(level_sigmas, noise.level_tecu, *_LEVEL_TOLERANCE)
    poor_code = np.where(rays.young, 0, np.sqrt(rays.offset_variance_tecu2) / _POOR_CODE_TECU)
    return np.fmax(
        np.maximum(level, poor_code), widened(change_sigmas, noise.rough_change_tecu, *_CHANGE_TOLERANCE)
    )


def _name(jumped: BiasStates, receivers: ReceiverRegistry, time_ms: int) -> None:
    for receiver in receivers.numbered(receiver_of(jumped.key)):
        receiver.jumped_ms = time_ms


def _abandoned(biases: BiasStates, receivers: ReceiverRegistry, time_ms: int) -> Bools:
    """The biases of receivers that are gone, those long unused, and those whose rays are all rejected."""
    gone = ~np.isin(receiver_of(biases.key), [0, *receivers.names()])
    unused = np.abs(time_ms - biases.used_ms) > CONSTANTS.bias_kept_ms
    return np.asarray(gone | unused | (biases.rejections >= _MOST_REJECTIONS))


def _student_weight(sigmas: Floats) -> Floats:
    """The weight that Student's distribution gives a residual."""
    return np.asarray(1 / (1 + (sigmas / CONSTANTS.heavy_tail) ** 2))
