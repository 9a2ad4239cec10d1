"""The full Kalman update: field and biases together, from levelled rays and from phase changes."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from streamion.base.arrays import Bools, Floats, group_median
from streamion.filter import kalman
from streamion.filter.bias_states import BiasStates, receiver_of
from streamion.filter.design import Design
from streamion.filter.field import Basis, FieldModel
from streamion.filter.kalman import Information
from streamion.filter.phase_update import Innovations, PhaseUpdate
from streamion.filter.state import FilterState, PhaseReferences
from streamion.filter.weights import RayWeights
from streamion.gnss.time import HOUR_MS, MINUTE_MS

JOINT_RECEIVER_BIASES = 600
"""The most that the matrix holds. Further ones are eliminated from the normal equations at each update."""

_SATELLITE_WALK_TECU2_PER_H = 0.02**2
_RECEIVER_WALK_TECU2_PER_H = 0.15**2
_ALONE_WALK_TECU2_PER_H = 0.5**2  # outside the matrix, a bias must also keep up as the map improves
_DRIFT_AT_MS = 5 * MINUTE_MS  # past the hour, since the update on the hour is already the slowest
_USUAL_VARIANCE_RATIO = 1.5
_ACTIVITY_LASTS_MS = 30 * MINUTE_MS
_MOST_ACTIVITY = 6.0


def full_update(
    field: FieldModel,
    state: FilterState,
    phase_update: PhaseUpdate,
    innovations: Innovations,
    weights: RayWeights,
) -> tuple[FilterState, Basis, Floats]:
    """The state at the time of `innovations`, its basis, and the Cholesky factor of its information."""
    rays, time_ms = innovations.rays, innovations.basis.time_ms
    activity = _activity(state.activity, innovations.variance_ratio, time_ms - state.time_ms)
    keep, noise = field.transition(time_ms - state.time_ms, activity, weights.gap.added_variance)
    changes = _changes(phase_update, innovations, weights.change_weight[innovations.now])
    information = kalman.predict(_drifted(state, time_ms), keep, noise, changes)
    information, biases = _with_new_biases(information, state.biases, weights)
    kalman.accumulate(
        information, _levels(innovations, weights, biases.joint), innovations.basis.coefficients_of_states
    )

    factor = kalman.factorise(information.matrix)
    bias_correction, correction = np.split(kalman.solve(factor, information.vector), [biases.joint.sum()])
    biases.tecu[biases.joint] += bias_correction
    f107_sfu, basis, states = field.resized(innovations.basis, keep * state.states + correction)

    residual_tecu = rays.phase_tecu - innovations.observation_matrix @ basis.vtec_tecu(
        basis.coefficients(states)
    )
    after = replace(
        state,
        time_ms=time_ms,
        states=states,
        biases=_updated_biases(biases, weights, residual_tecu + rays.offset_tecu, time_ms),
        information=information.matrix,
        rays=rays,
        references=PhaseReferences(
            residual_tecu,
            weights.change_sigma_tecu,
            weights.trust / weights.crowding,
            weights.level_weight == 0,
        ),
        f107_sfu=f107_sfu,
        activity=activity,
        weather_variance=float(keep[-1] ** 2 * state.weather_variance + noise[-1] / field.variance[-1]),
        caught_up_ms=weights.gap.caught_up_ms,
    )
    return after, basis, factor


def _activity(activity: float, variance_ratio: float, elapsed_ms: int) -> float:
    """The activity, moved towards the value that explains the phase changes; with no data, towards 1."""
    wanted = 1.0 if np.isnan(variance_ratio) else activity**2 * variance_ratio / _USUAL_VARIANCE_RATIO
    variance = wanted + np.exp(-elapsed_ms / _ACTIVITY_LASTS_MS) * (activity**2 - wanted)
    return float(np.clip(np.sqrt(variance), 1, _MOST_ACTIVITY))


def _drifted(state: FilterState, time_ms: int) -> Floats:
    """The information after the biases' random walk, which is applied once an hour."""
    hours = (time_ms - _DRIFT_AT_MS) // HOUR_MS - (state.time_ms - _DRIFT_AT_MS) // HOUR_MS
    owner = receiver_of(state.biases.key[state.biases.joint])
    if not hours or not len(owner):
        return state.information
    walk_tecu2 = np.where(owner > 0, _RECEIVER_WALK_TECU2_PER_H, _SATELLITE_WALK_TECU2_PER_H)
    return kalman.drift(state.information, hours * walk_tecu2)


def _changes(phase_update: PhaseUpdate, innovations: Innovations, weight: Floats) -> Information:
    """The phase changes' normal equations, for the field's old states followed by its new ones."""
    root = np.sqrt(weight)
    old = Design.of(phase_update.basis, phase_update.observation_matrix[innovations.then], -root)
    new = Design.of(innovations.basis, innovations.observation_matrix[innovations.now], root)
    before, after, tie = (
        old.normal(root * innovations.change_tecu),
        new.normal(root * innovations.change_tecu),
        old.crossed(new),
    )
    both = Information(
        np.block([[before.matrix, tie], [tie.T, after.matrix]]), np.append(before.vector, after.vector)
    )
    mappings = [old.basis.coefficients_of_states, new.basis.coefficients_of_states]
    return both.through(sparse.block_diag(mappings, format="csr"))


def _with_new_biases(
    information: Information, before: BiasStates, weights: RayWeights
) -> tuple[Information, BiasStates]:
    if (gone := np.flatnonzero(weights.lost[before.joint])).size:
        information = kalman.forget(information, gone)
    entering = _entering(weights)
    biases = weights.levels.biases
    biases = biases.with_columns(tecu=biases.tecu.copy(), joint=biases.joint | entering)
    if entering.any():
        information = kalman.admit(information, entering[biases.joint], biases.variance_tecu2[entering])
    return information, biases


def _entering(weights: RayWeights) -> Bools:
    """The biases that join the matrix: satellites' and, while there is room, the most isolated receivers'."""
    biases = weights.levels.biases
    in_orbit = receiver_of(biases.key) == 0
    crowding = group_median(weights.crowding, weights.levels.receiver, len(biases))
    waiting = np.flatnonzero(np.isfinite(crowding) & ~biases.joint)
    room = max(JOINT_RECEIVER_BIASES - int(np.sum(biases.joint & ~in_orbit)), 0)
    entering = in_orbit & ~biases.joint
    entering[waiting[np.argsort(crowding[waiting], kind="stable")[:room]]] = True
    return np.asarray(entering)


def _levels(innovations: Innovations, weights: RayWeights, joint: Bools) -> Information:
    """The levels' normal equations, for the joint biases followed by the basis's coefficients."""
    rays, levels, root = innovations.rays, weights.levels, np.sqrt(weights.level_weight)
    residual_tecu = rays.levelled_tecu - innovations.predicted_slant_tecu - levels.bias_tecu
    columns = np.column_stack([levels.satellite, levels.receiver]).ravel()
    entries = np.repeat(root, 2), columns, 2 * np.arange(len(root) + 1)
    biases = sparse.csr_array(entries, shape=(len(root), len(joint)))
    design = Design.of(innovations.basis, innovations.observation_matrix, root)
    return kalman.observe(biases[:, joint], design, root * residual_tecu, local=biases[:, ~joint])


def _updated_biases(biases: BiasStates, weights: RayWeights, level_tecu: Floats, time_ms: int) -> BiasStates:
    """The biases after the scalar update of those outside the matrix, with their use recorded."""
    satellite, receiver, size = weights.levels.satellite, weights.levels.receiver, len(biases)
    weight, residual_tecu = weights.level_weight, level_tecu - biases.tecu[satellite] - biases.tecu[receiver]

    def touched(rays: Bools) -> Bools:
        return np.bincount(np.append(satellite[rays], receiver[rays]), minlength=size) > 0

    used = touched(weight > 0)
    alone = used & ~biases.joint
    walked_tecu2 = biases.variance_tecu2 + _ALONE_WALK_TECU2_PER_H * (time_ms - biases.used_ms) / HOUR_MS
    variance_tecu2 = 1 / (1 / walked_tecu2 + np.bincount(receiver, weight, size))
    correction_tecu = alone * variance_tecu2 * np.bincount(receiver, weight * residual_tecu, size)
    return biases.with_columns(
        tecu=biases.tecu + correction_tecu,
        variance_tecu2=np.where(alone, variance_tecu2, biases.variance_tecu2),
        used_ms=np.where(used, time_ms, biases.used_ms),
        rejections=np.where(used, 0, biases.rejections + touched(weights.trust == 1)),
    )
