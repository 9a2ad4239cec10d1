"""The weight of each ray in a full update, from its residuals against the phase-updated map."""

from dataclasses import dataclass, replace

import numpy as np

from streamion.base.arrays import Bools, Floats
from streamion.filter.bias_states import BIAS_KEPT_MS, BiasStates, receiver_of
from streamion.filter.gaps import Gap, bridge_gap
from streamion.filter.observations import RayNoise, change_growth
from streamion.filter.phase_update import Innovations
from streamion.filter.receivers import ReceiverRegistry
from streamion.filter.screening import CodeResiduals, jumps, screen, with_phase_residuals
from streamion.filter.state import FilterState
from streamion.gnss.time import MINUTE_MS

_MOST_REJECTIONS = 4
_HEAVY_TAIL_SIGMAS = 8.0
_USUAL_CHANGE_MISFIT = 2.0
_ROUGHEST = 16.0  # a cap: with less weight the map would leave the station, whose misfit would grow
_LEVEL_TOLERANCE, _CHANGE_TOLERANCE = (0.12, 40.0), (0.015, 20.0)  # a share of slant TEC, and minutes of ROTI
_BROKEN_ARC_TECU_MIN, _MOST_ROTI_TECU_MIN = 0.1, 1.0  # so that a broken phase cannot excuse itself
_POOR_CODE_TECU = 10.0  # a levelling sigma this large counts as a misfit by itself
_LEVEL_LASTS_MS = 10 * MINUTE_MS  # a level's error lasts this long, so more frequent levels weigh less
_NEW_ARC_SHARE, _MOST_SHARE = 0.5, 2.0


@dataclass(frozen=True, slots=True)
class RayWeights:
    """Weights are inverse variances. The arrays but `lost` have a row for each ray."""

    lost: Bools
    """The state's biases that are dropped, to be estimated afresh."""
    gap: Gap
    levels: CodeResiduals
    trust: Floats
    crowding: Floats
    level_weight: Floats
    change_weight: Floats
    change_sigma_tecu: Floats
    """Over five minutes."""


def weigh_rays(
    state: FilterState, innovations: Innovations, receivers: ReceiverRegistry, priors: BiasStates
) -> RayWeights:
    elapsed_ms = innovations.basis.time_ms - state.time_ms
    innovations = _with_roti(innovations, elapsed_ms)
    rays, time_ms = innovations.rays, innovations.basis.time_ms
    noise = RayNoise.of(rays, innovations.basis.roughness)
    phase_tecu = rays.phase_tecu - innovations.observation_matrix @ innovations.vtec_tecu
    change_tecu = np.full(len(rays), np.nan)
    change_tecu[innovations.now] = (
        phase_tecu[innovations.now] - state.references.residual_tecu[innovations.then]
    )
    change_sigmas = change_tecu / (noise.change_tecu * change_growth(elapsed_ms))
    change_tecu[innovations.now[innovations.outlier]] = np.nan
    robust_weight = np.zeros(len(rays))
    robust_weight[innovations.now] = innovations.robust_weight

    biases = with_phase_residuals(state.biases, rays, change_tecu, elapsed_ms)
    gap = bridge_gap(state, biases, innovations, noise, receivers.distrusted())
    level_tecu = rays.levelled_tecu - innovations.observation_matrix @ gap.vtec_tecu
    jumped, certain = (
        each & ~gap.held for each in jumps(biases, rays, level_tecu, noise.level_tecu, time_ms)
    )
    receivers.note_jumps(receiver_of(biases.key[certain]), time_ms)
    lost = jumped | _abandoned(biases, receivers, time_ms)
    untried = priors.take(~np.isin(priors.key, biases.key))
    levels = screen(biases.take(~lost), untried, rays, level_tecu, noise.level_tecu, time_ms)

    sigmas = np.array(
        [
            levels.scatter,
            change_sigmas,
            normalised_residual(innovations, noise, levels.scatter, change_sigmas),
        ]
    )
    (level_misfit, change_misfit, _), trust = receivers.update_misfits(rays.receiver, sigmas, elapsed_ms)
    level_tecu2 = noise.level_tecu**2 * np.maximum(level_misfit, 1)
    rougher = np.sqrt(np.clip(change_misfit / _USUAL_CHANGE_MISFIT, 1, _ROUGHEST))
    change_tecu2 = (rougher * noise.change_tecu * change_growth(elapsed_ms)) ** 2
    share = np.where(np.isnan(change_sigmas), _NEW_ARC_SHARE, min(elapsed_ms / _LEVEL_LASTS_MS, _MOST_SHARE))
    counts = trust / noise.crowding
    return RayWeights(
        lost,
        gap,
        levels,
        trust,
        noise.crowding,
        level_weight=np.where(
            levels.outlier, 0, counts * share * _student_weight(levels.scatter) / level_tecu2
        ),
        change_weight=np.where(
            np.isnan(change_tecu),
            0,
            robust_weight * counts * _student_weight(change_sigmas / rougher) / change_tecu2,
        ),
        change_sigma_tecu=rougher * noise.change_tecu,
    )


def _with_roti(innovations: Innovations, elapsed_ms: int) -> Innovations:
    """Where ROTI is not measured, the receiver's RMS rate of unpredicted phase change stands in for it."""
    rays = innovations.rays
    numbers, group = np.unique(rays.receiver, return_inverse=True)
    rate_tecu_min = np.full(len(rays), _BROKEN_ARC_TECU_MIN)
    rate_tecu_min[innovations.now] = np.minimum(
        np.abs(innovations.change_tecu) * MINUTE_MS / elapsed_ms, _MOST_ROTI_TECU_MIN
    )
    stand_in = np.sqrt(np.bincount(group, rate_tecu_min**2, len(numbers)) / np.bincount(group))[group]
    roti_tecu_min = np.where(np.isnan(rays.roti_tecu_min), stand_in, rays.roti_tecu_min)
    return replace(innovations, rays=rays.with_columns(roti_tecu_min=roti_tecu_min))


def normalised_residual(
    innovations: Innovations, noise: RayNoise, level_sigmas: Floats, change_sigmas: Floats
) -> Floats:
    """Each ray's worst residual, over a sigma that allows for a thick or disturbed ionosphere."""
    rays, slant_tecu = innovations.rays, innovations.observation_matrix @ innovations.vtec_tecu

    def widened(sigmas: Floats, sigma_tecu: Floats, share: float, roti_min: float) -> Floats:
        tolerance_tecu = np.hypot(share * slant_tecu, roti_min * rays.roti_tecu_min)
        return np.asarray(np.abs(sigmas) * sigma_tecu / np.hypot(sigma_tecu, tolerance_tecu))

    level = widened(level_sigmas, noise.level_tecu, *_LEVEL_TOLERANCE)
    change = widened(change_sigmas, noise.change_tecu, *_CHANGE_TOLERANCE)
    return np.fmax(np.maximum(level, np.sqrt(rays.offset_variance_tecu2) / _POOR_CODE_TECU), change)


def _abandoned(biases: BiasStates, receivers: ReceiverRegistry, time_ms: int) -> Bools:
    """The biases of receivers that are gone, those long unused, and those whose rays are all rejected."""
    gone = ~np.isin(receiver_of(biases.key), [0, *receivers.names()])
    return np.asarray(
        gone | (time_ms - biases.used_ms > BIAS_KEPT_MS) | (biases.rejections >= _MOST_REJECTIONS)
    )


def _student_weight(sigmas: Floats) -> Floats:
    """The weight that Student's distribution gives a residual."""
    return np.asarray(1 / (1 + (sigmas / _HEAVY_TAIL_SIGMAS) ** 2))
