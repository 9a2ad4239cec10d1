"""The full Kalman step: field and biases together, from levelled rays and from phase changes."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from streamion.filter import kalman
from streamion.filter.belief import Anchors, Belief
from streamion.filter.bias_states import BiasStates, receiver_of
from streamion.filter.design import Design
from streamion.filter.field import Field, Frame
from streamion.filter.follower import Followed, Follower
from streamion.filter.kalman import Information
from streamion.filter.weighing import Verdict
from streamion.gnss.arrays import Bools, Floats, group_median
from streamion.gnss.time import HOUR_MS, MINUTE_MS

JOINT_RECEIVER_BIASES = 600
"""Further receivers give the map all but the part of their levels that is common to their rays."""

_SATELLITE_WALK_TECU2_PER_H = 0.02**2
_RECEIVER_WALK_TECU2_PER_H = 0.15**2
_ALONE_WALK_TECU2_PER_H = 0.5**2  # outside the matrix, a bias must also keep up as the map improves
_DRIFT_AT_MS = 5 * MINUTE_MS  # past the hour, whose own step has the sigma and a map to make
_USUAL_SURPRISE = 1.5
_ACTIVITY_LASTS_MS = 30 * MINUTE_MS
_MOST_ACTIVITY = 6.0


def step(
    field: Field, belief: Belief, follower: Follower, seen: Followed, verdict: Verdict
) -> tuple[Belief, Frame, Floats]:
    """The belief at the time of `seen`, its frame, and the Cholesky factor of its information."""
    links, time_ms = seen.links, seen.frame.time_ms
    activity = _activity(belief.activity, seen.surprise, time_ms - belief.time_ms)
    keep, noise = field.transition(time_ms - belief.time_ms, activity)
    changes = _changes(follower, seen, verdict.change_weight[seen.now])
    information = kalman.predict(_drifted(belief, time_ms), keep, noise, changes)
    information, biases = _with_new_biases(information, belief.biases, verdict)
    kalman.accumulate(information, _levels(seen, verdict, biases.joint), seen.frame.weights_of_states)

    factor = kalman.factorise(information.matrix)
    bias_correction, correction = np.split(kalman.solve(factor, information.vector), [biases.joint.sum()])
    biases.tecu[biases.joint] += bias_correction
    f107_sfu, frame, states = field.resized(seen.frame, keep * belief.states + correction)

    residual_tecu = links.phase_tecu - seen.reader @ frame.vtec_tecu(frame.weights(states))
    after = replace(
        belief,
        time_ms=time_ms,
        states=states,
        biases=_after_use(biases, verdict, residual_tecu + links.offset_tecu, time_ms),
        information=information.matrix,
        links=links,
        anchors=Anchors(
            residual_tecu,
            verdict.change_sigma_tecu,
            verdict.trust / verdict.crowd,
            verdict.level_weight == 0,
        ),
        f107_sfu=f107_sfu,
        activity=activity,
        weather_variance=float(activity**2 + keep[-1] ** 2 * (belief.weather_variance - activity**2)),
    )
    return after, frame, factor


def _activity(activity: float, surprise: float, elapsed_ms: int) -> float:
    """Towards the process noise that explains the phase; with no data, towards the usual."""
    wanted = 1.0 if np.isnan(surprise) else activity**2 * surprise / _USUAL_SURPRISE
    variance = wanted + np.exp(-elapsed_ms / _ACTIVITY_LASTS_MS) * (activity**2 - wanted)
    return float(np.clip(np.sqrt(variance), 1, _MOST_ACTIVITY))


def _drifted(belief: Belief, time_ms: int) -> Floats:
    """The information after the biases' random walk, which is applied once an hour."""
    hours = (time_ms - _DRIFT_AT_MS) // HOUR_MS - (belief.time_ms - _DRIFT_AT_MS) // HOUR_MS
    owner = receiver_of(belief.biases.key[belief.biases.joint])
    if not hours or not len(owner):
        return belief.information
    walk_tecu2 = np.where(owner > 0, _RECEIVER_WALK_TECU2_PER_H, _SATELLITE_WALK_TECU2_PER_H)
    return kalman.drift(belief.information, hours * walk_tecu2)


def _changes(follower: Follower, seen: Followed, weight: Floats) -> Information:
    """Over the field's states at the last step, and then those now."""
    root = np.sqrt(weight)
    old = Design.of(follower.frame, follower.reader[seen.then], -root)
    new = Design.of(seen.frame, seen.reader[seen.now], root)
    before, after, tie = (
        old.normal(root * seen.change_tecu),
        new.normal(root * seen.change_tecu),
        old.crossed(new),
    )
    both = Information(
        np.block([[before.matrix, tie], [tie.T, after.matrix]]), np.append(before.vector, after.vector)
    )
    mappings = [old.frame.weights_of_states, new.frame.weights_of_states]
    return both.through(sparse.block_diag(mappings, format="csr"))


def _with_new_biases(
    information: Information, before: BiasStates, verdict: Verdict
) -> tuple[Information, BiasStates]:
    if (gone := np.flatnonzero(verdict.lost[before.joint])).size:
        information = kalman.forget(information, gone)
    entering = _entering(verdict)
    biases = verdict.levels.biases
    biases = biases.with_columns(tecu=biases.tecu.copy(), joint=biases.joint | entering)
    if entering.any():
        information = kalman.admit(information, entering[biases.joint], biases.variance_tecu2[entering])
    return information, biases


def _entering(verdict: Verdict) -> Bools:
    """Into the matrix go every satellite's bias and, while there is room, the loneliest receivers'."""
    biases = verdict.levels.biases
    in_orbit = receiver_of(biases.key) == 0
    crowd = group_median(verdict.crowd, verdict.levels.receiver, len(biases))
    waiting = np.flatnonzero(np.isfinite(crowd) & ~biases.joint)
    room = max(JOINT_RECEIVER_BIASES - int(np.sum(biases.joint & ~in_orbit)), 0)
    entering = in_orbit & ~biases.joint
    entering[waiting[np.argsort(crowd[waiting], kind="stable")[:room]]] = True
    return np.asarray(entering)


def _levels(seen: Followed, verdict: Verdict, joint: Bools) -> Information:
    """Over the joint biases, and then the frame's weights."""
    links, levels, root = seen.links, verdict.levels, np.sqrt(verdict.level_weight)
    residual_tecu = (
        links.phase_tecu + links.offset_tecu - seen.reader @ seen.predicted_tecu - levels.bias_tecu
    )
    columns = np.column_stack([levels.satellite, levels.receiver]).ravel()
    entries = np.repeat(root, 2), columns, 2 * np.arange(len(root) + 1)
    biases = sparse.csr_array(entries, shape=(len(root), len(joint)))
    design = Design.of(seen.frame, seen.reader, root)
    return kalman.observe(biases[:, joint], design, root * residual_tecu, local=biases[:, ~joint])


def _after_use(biases: BiasStates, verdict: Verdict, level_tecu: Floats, time_ms: int) -> BiasStates:
    """Let the biases outside the matrix follow the new map, and note how each bias fared."""
    satellite, receiver, size = verdict.levels.satellite, verdict.levels.receiver, len(biases)
    weight, residual_tecu = verdict.level_weight, level_tecu - biases.tecu[satellite] - biases.tecu[receiver]

    def touched(links: Bools) -> Bools:
        return np.bincount(np.append(satellite[links], receiver[links]), minlength=size) > 0

    used = touched(weight > 0)
    alone = used & ~biases.joint
    walked_tecu2 = biases.variance_tecu2 + _ALONE_WALK_TECU2_PER_H * (time_ms - biases.used_ms) / HOUR_MS
    variance_tecu2 = 1 / (1 / walked_tecu2 + np.bincount(receiver, weight, size))
    correction_tecu = alone * variance_tecu2 * np.bincount(receiver, weight * residual_tecu, size)
    return biases.with_columns(
        tecu=biases.tecu + correction_tecu,
        variance_tecu2=np.where(alone, variance_tecu2, biases.variance_tecu2),
        used_ms=np.where(used, time_ms, biases.used_ms),
        refusals=np.where(used, 0, biases.refusals + touched(verdict.trust == 1)),
    )
