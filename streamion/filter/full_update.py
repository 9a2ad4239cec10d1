"""The full Kalman update: field, local detail and biases together, from phase changes and from levels."""

from dataclasses import replace

import numpy as np

from streamion.base.arrays import Floats, Ints, find
from streamion.filter import detail, kalman
from streamion.filter.bias_update import admitted, bias_noise, checked_against_priors, with_levels
from streamion.filter.constants import CONSTANTS
from streamion.filter.field import Field
from streamion.filter.observations import change_growth, in_turn, shuffled, spread_out
from streamion.filter.paths import Paths
from streamion.filter.phase_update import Innovations, PhaseUpdate
from streamion.filter.receivers import ReceiverRegistry
from streamion.filter.sky import along
from streamion.filter.state import FilterState, PhaseReferences
from streamion.filter.weights import RayWeights

_RESCALE_RATIO = 1.1
_MOST_SQUARE = 20.0  # of a residual over its sigma, when a receiver's noise is learnt
_LEARNT_PER_HELD = 1.5  # roughness is learnt for this many bumps at a time, for each that can be held


def full_update(
    last: FilterState,
    phase_update: PhaseUpdate,
    field: Field,
    innovations: Innovations,
    weights: RayWeights,
    receivers: ReceiverRegistry,
) -> FilterState:
    """The state at the time of `field` and `innovations`."""
    activity = _activity(last.activity, phase_update.variance_ratio(innovations), innovations.elapsed_ms)
    state = replace(_rescaled(last, field), activity=activity)
    state = _with_changes(state, phase_update, field, innovations, weights, receivers)
    state = checked_against_priors(_with_levels(state, field, innovations, weights), receivers)
    slant_tecu = along(innovations.paths, field.content_tecu(state.states.mean), state.detail)
    biases = with_levels(state, weights, (innovations.rays.levelled_tecu - slant_tecu)[weights.level_rows])
    state = replace(state, biases=biases, f107_sfu=field.f107_sfu(state.states.mean))
    return replace(
        state,
        rays=innovations.rays,
        references=_references(state, field, innovations, weights, receivers, slant_tecu),
        catching_up_ms=weights.gap.catching_up_ms,
    )


def _rescaled(state: FilterState, field: Field) -> FilterState:
    """Once the solar level has moved, the field's covariance is scaled to it."""
    if abs(np.log(field.scale(state.f107_sfu) / field.scale(state.scaled_for_sfu))) < np.log(_RESCALE_RATIO):
        return state
    factor = np.ones(len(state.states.mean))
    factor[: field.size] = np.sqrt(
        field.prior_variance(state.f107_sfu) / field.prior_variance(state.scaled_for_sfu)
    )
    return replace(state, states=state.states.rescaled(factor), scaled_for_sfu=state.f107_sfu)


def _activity(activity: float, ratio: float, elapsed_ms: int) -> float:
    """The activity, moved towards the value that explains the phase changes; with no data, towards 1."""
    wanted = 1.0 if np.isnan(ratio) else activity**2 * ratio / CONSTANTS.usual_variance_ratio
    variance = wanted + np.exp(-elapsed_ms / CONSTANTS.activity_lasts_ms) * (activity**2 - wanted)
    return float(np.clip(np.sqrt(variance), 1, CONSTANTS.most_activity))


def _with_changes(
    state: FilterState,
    phase_update: PhaseUpdate,
    field: Field,
    innovations: Innovations,
    weights: RayWeights,
    receivers: ReceiverRegistry,
) -> FilterState:
    """The state carried to the new time, with the phase changes since its own."""
    earlier, has_turn = find(phase_update.rows, innovations.then)
    chosen = has_turn & ((weights.change_share * weights.trust)[innovations.now] > 0)
    earlier, rows, elapsed_ms = earlier[chosen], innovations.now[chosen], innovations.elapsed_ms
    paths, scale = innovations.paths.take(rows), field.scale(state.f107_sfu)
    seen, roti_tecu_min = detail.passed(paths), innovations.rays.roti_tecu_min[rows]
    state = replace(
        state, roughness_tecu=detail.raised_by_roti(state.roughness_tecu, paths, roti_tecu_min, scale)
    )
    state = _rearranged(state, field, detail.roughest(state.roughness_tecu, state.bumps, seen), weights)

    transition, noise = field.transition(elapsed_ms, state.f107_sfu, state.activity)
    for loosened in (field.weather_states, field.height_states):
        noise[loosened] += weights.gap.added_variance * field.prior_variance(state.f107_sfu)[loosened]
    bumps = detail.transition(state.bumps, (scale * state.roughness_tecu[state.bumps]) ** 2, elapsed_ms)
    walk_tecu2 = bias_noise(state.biases, elapsed_ms)
    transition = np.concatenate([transition, bumps[0], np.ones(state.biases.joint.sum())])
    noise = np.concatenate([noise, bumps[1], walk_tecu2[state.biases.joint]])

    old = np.hstack(
        [phase_update.design[earlier], detail.design(state.bumps, phase_update.paths.take(earlier))]
    )
    usual_tecu2 = (
        _change_variance(state, innovations, weights, receivers)[rows] * change_growth(elapsed_ms) ** 2
    )
    variance_tecu2 = usual_tecu2 / (weights.change_share * weights.trust)[rows]
    designs, change_tecu = (old, _design(state, field, paths)), innovations.change_tecu[chosen]
    states, fit = kalman.predict_with_changes(
        state.states, transition, noise, designs, change_tecu, variance_tecu2
    )

    pull, expected_pull = fit.pulls()
    squares = np.minimum(pull * variance_tecu2**2 / usual_tecu2, _MOST_SQUARE)
    receivers.learn_noise(
        innovations.rays.receiver[rows], squares, expected_pull * variance_tecu2, elapsed_ms
    )
    most = round(_LEARNT_PER_HELD * CONSTANTS.most_bumps)
    turn = in_turn(
        np.where(np.isin(seen, state.bumps), seen, -1), shuffled(seen, field.time_ms // 1000), most
    )
    return replace(
        state,
        time_ms=field.time_ms,
        states=states,
        biases=state.biases.with_columns(prior_variance_tecu2=state.biases.prior_variance_tecu2 + walk_tecu2),
        roughness_tecu=detail.learnt(state.roughness_tecu, seen[turn], paths, fit, scale, elapsed_ms),
    )


def _rearranged(state: FilterState, field: Field, bumps: Ints, weights: RayWeights) -> FilterState:
    """The state with these bumps, and with the biases that the screening has left and added."""
    biases, bias_source = admitted(state.biases, weights)
    was_held = find(state.bumps, bumps)
    source = [
        np.arange(field.size),
        np.where(was_held[1], field.size + was_held[0], -1),
        np.where(bias_source < 0, -1, state.sky_states + bias_source),
    ]
    bumps_tecu, joint = field.scale(state.f107_sfu) * state.roughness_tecu[bumps], biases.take(biases.joint)
    states = state.states.rearranged(
        np.concatenate(source),
        np.append(np.zeros(field.size + len(bumps)), joint.tecu),
        np.concatenate([np.zeros(field.size), bumps_tecu**2, joint.variance_tecu2]),
    )
    return replace(state, states=states, bumps=bumps, biases=biases)


def _with_levels(
    state: FilterState, field: Field, innovations: Innovations, weights: RayWeights
) -> FilterState:
    """The state after the levels of the receivers whose biases are joint.

    Those take turns, ray by ray. More are taken at a start, and where a gap has hidden a change.
    """
    residuals, joint = weights.residuals, state.biases.joint
    usable = np.flatnonzero((weights.level_weight > 0) & joint[residuals.receiver])
    rank = shuffled(innovations.rays.key[weights.level_rows[usable]], field.time_ms // 1000)
    is_usual = weights.change_share.any() and not weights.gap.added_variance
    most = CONSTANTS.most_levels if is_usual else CONSTANTS.most_changes
    chosen = usable[in_turn(residuals.receiver[usable], rank, most)]
    rows = weights.level_rows[chosen]
    paths, column = innovations.paths.take(rows), np.cumsum(joint) - 1
    of_biases = np.zeros((len(rows), joint.sum()), np.float32)
    for bias in (residuals.satellite, residuals.receiver):
        of_biases[np.arange(len(rows)), column[bias[chosen]]] = 1
    design = np.hstack([_design(state, field, paths), of_biases])
    residual_tecu = (
        innovations.rays.levelled_tecu[rows] - field.slant_at_zero_tecu(paths) - design @ state.states.mean
    )
    return replace(
        state, states=kalman.observe(state.states, design, residual_tecu, 1 / weights.level_weight[chosen])
    )


def _design(state: FilterState, field: Field, paths: Paths) -> Floats:
    return np.hstack([field.design(paths), detail.design(state.bumps, paths)])


def _change_variance(
    state: FilterState, innovations: Innovations, weights: RayWeights, receivers: ReceiverRegistry
) -> Floats:
    """Of each ray's phase change over five minutes. Where a rough place has no bump, its detail is noise."""
    noise, bump = weights.noise, weights.nearest_bump
    unheld = (state.roughness_tecu[bump] > CONSTANTS.estimated_from_tecu) & ~np.isin(bump, state.bumps)
    variance_tecu2 = noise.change_tecu**2 * receivers.noise(innovations.rays.receiver)
    return np.asarray(
        (variance_tecu2 + unheld * (noise.rough_change_tecu**2 - noise.change_tecu**2)) * noise.crowding
    )


def _references(
    state: FilterState,
    field: Field,
    innovations: Innovations,
    weights: RayWeights,
    receivers: ReceiverRegistry,
    slant_tecu: Floats,
) -> PhaseReferences:
    rays, rows, residuals = innovations.rays, weights.level_rows, weights.residuals
    rejected, (weight, level_tecu, stepped_tecu) = weights.trust == 0, np.zeros((3, len(rays)))
    rejected[rows] |= residuals.outlier
    turn = spread_out(weights.trust > 0, rays, innovations.paths, CONSTANTS.most_changes, field.time_ms)
    weight[turn] = (weights.trust / _change_variance(state, innovations, weights, receivers))[turn]
    bias_tecu = state.biases.of_rays(residuals.satellite, residuals.receiver)[0]
    level_tecu[rows], stepped_tecu[rows] = (
        (rays.levelled_tecu - slant_tecu)[rows] - bias_tecu,
        weights.stepped_tecu,
    )
    sigma_tecu = weights.noise.rough_change_tecu
    return PhaseReferences(
        rays.phase_tecu - slant_tecu, sigma_tecu, weight, level_tecu, stepped_tecu, rejected
    )
