"""The full Kalman step: field and biases together, from levelled rays and from phase changes."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from streamion.gnss.arrays import Bools, Floats, Ints, group_median
from streamion.gnss.time import DAY_MS, HOUR_MS, MINUTE_MS
from streamion.model import kalman
from streamion.model.belief import Anchors, Belief
from streamion.model.bias_states import BiasStates, receiver_of
from streamion.model.field import Field, Frame
from streamion.model.follower import Followed, Follower
from streamion.model.kalman import Information, Sparse
from streamion.model.links import Noise, change_growth, level_share
from streamion.model.receivers import Receivers
from streamion.model.screening import Levels, jumped, screen

STEP_MS = 5 * MINUTE_MS
JOINT_RECEIVER_BIASES = 600
"""Further receivers give the map all but the part of their levels that is common to their rays."""

_BIAS_KEPT_MS = 7 * DAY_MS
_SATELLITE_WALK_TECU2_PER_H = 0.02**2
_RECEIVER_WALK_TECU2_PER_H = 0.1**2
_HEAVY_TAIL_SIGMAS = 8.0
_USUAL_SURPRISE = 1.5
_ACTIVITY_LASTS_MS = 30 * MINUTE_MS
_LEAST_ACTIVITY, _MOST_ACTIVITY = 1.0, 6.0
_LEAST_LEVEL_MISFIT, _LEAST_CHANGE_MISFIT = 1.0, 2.0
_ADAPT = 1.0
_LADAPT = 1.0
_CHUNK = 8192  # rays, to bound the memory of a design matrix


def step(
    field: Field, belief: Belief, follower: Follower, seen: Followed, receivers: Receivers, priors: BiasStates
) -> tuple[Belief, Frame, Floats]:
    """The belief at the time of `seen`, its frame, and the Cholesky factor of its information."""
    frame, links = seen.frame, seen.links
    elapsed_ms = frame.time_ms - belief.time_ms
    noise = Noise.of(links, frame.roughness)

    # Judge the rays against the map that has followed the phase.
    phase_tecu = links.phase_tecu - seen.reader @ seen.vtec_tecu
    change_tecu = np.full(len(links), np.nan)
    change_tecu[seen.now] = phase_tecu[seen.now] - belief.anchors.residual_tecu[seen.then]
    change_sigmas = change_tecu / (noise.change_tecu * change_growth(elapsed_ms))
    change_tecu[seen.now[seen.outlier]] = np.nan
    level_tecu = phase_tecu + links.offset_tecu
    lost = jumped(belief.biases, links, level_tecu, change_tecu, noise.level_tecu, frame.time_ms)
    owner = receiver_of(belief.biases.key)
    receivers.note_jumps(
        owner[
            lost
            & (owner > 0)
            & (
                np.bincount(
                    belief.biases.rows(links.receiver, links.satellite, links.pair)[1] + 1,
                    minlength=len(owner) + 1,
                )[1:]
                >= 3
            )
        ],
        frame.time_ms,
    )
    lost |= ~np.isin(owner, [0, *receivers.names()]) | (frame.time_ms - belief.biases.used_ms > _BIAS_KEPT_MS)
    levels = screen(
        belief.biases.take(~lost),
        priors.take(~np.isin(priors.key, belief.biases.key)),
        links,
        level_tecu,
        noise.level_tecu,
        frame.time_ms,
    )
    level_misfit, change_misfit, trusted = receivers.judge(
        links.receiver, levels.scatter, change_sigmas, elapsed_ms
    )
    refused = levels.outlier | ~trusted

    change_misfit = np.maximum(change_misfit / _LEAST_CHANGE_MISFIT, 1) ** _ADAPT
    anchors = Anchors(phase_tecu, noise.change_tecu * np.sqrt(change_misfit), trusted / noise.crowd, refused)
    change_weight = (
        _tempered(change_sigmas / np.sqrt(change_misfit))
        * anchors.weight
        / (anchors.sigma_tecu * change_growth(elapsed_ms)) ** 2
    )
    share = np.where(np.isnan(change_sigmas), level_share(max(elapsed_ms, STEP_MS)), level_share(elapsed_ms))
    level_weight = (
        ~refused
        * _tempered(levels.scatter)
        * share
        / (noise.level_tecu**2 * noise.crowd * np.maximum(level_misfit, _LEAST_LEVEL_MISFIT) ** _LADAPT)
    )

    # The time update, across which the phase changes reach.
    activity = _activity(belief.activity, seen.surprise, elapsed_ms)
    keep, process_noise = field.transition(elapsed_ms, activity)
    changes = _changes(follower, seen, ~seen.outlier * change_weight[seen.now])
    information = kalman.predict(_drifted(belief, frame.time_ms), keep, process_noise, changes)

    # Biases leave and enter.
    if (gone := np.flatnonzero(lost[belief.biases.joint])).size:
        information = kalman.forget(information, gone)
    entering = _entering(levels, noise.crowd)
    biases = levels.biases.with_columns(joint=levels.biases.joint | entering)
    if entering.any():
        information = kalman.admit(information, entering[biases.joint], biases.variance_tecu2[entering])

    # The levels.
    residual_tecu = (
        links.phase_tecu + links.offset_tecu - seen.reader @ seen.predicted_tecu - levels.bias_tecu
    )
    observed = _levels(frame, seen.reader, levels, biases.joint, residual_tecu, level_weight)
    kalman.accumulate(information, observed, frame.weights_of_states)
    factor = kalman.factorise(information.matrix)
    bias_correction, correction = np.split(kalman.solve(factor, information.vector), [biases.joint.sum()])
    biases.tecu[biases.joint] += bias_correction

    f107_sfu, frame, states = field.resized(frame, keep * belief.states + correction)
    phase_tecu = links.phase_tecu - seen.reader @ frame.vtec_tecu(frame.weights(states))
    biases = _after_use(biases, levels, phase_tecu + links.offset_tecu, level_weight, trusted, frame.time_ms)
    weather_variance = activity**2 + keep[-1] ** 2 * (belief.weather_variance - activity**2)
    after = Belief(
        frame.time_ms,
        states,
        biases,
        information.matrix,
        links,
        replace(anchors, residual_tecu=phase_tecu),
        f107_sfu,
        activity,
        float(weather_variance),
    )
    return after, frame, factor


def _tempered(sigmas: Floats) -> Floats:
    """The weight that Student's distribution gives a residual."""
    return 1 / (1 + (sigmas / _HEAVY_TAIL_SIGMAS) ** 2)


def _activity(activity: float, surprise: float, elapsed_ms: int) -> float:
    """Towards the process noise that would have explained the last correction; with no data, towards the usual."""
    wanted = 1.0 if np.isnan(surprise) else activity**2 * surprise / _USUAL_SURPRISE
    variance = wanted + np.exp(-elapsed_ms / _ACTIVITY_LASTS_MS) * (activity**2 - wanted)
    return float(np.clip(np.sqrt(variance), _LEAST_ACTIVITY, _MOST_ACTIVITY))


def _drifted(belief: Belief, time_ms: int) -> Floats:
    """The information after the biases' random walk, which is applied on each whole hour."""
    hours = time_ms // HOUR_MS - belief.time_ms // HOUR_MS
    owner = receiver_of(belief.biases.key[belief.biases.joint])
    if not hours or not len(owner):
        return belief.information
    walk_tecu2 = np.where(owner > 0, _RECEIVER_WALK_TECU2_PER_H, _SATELLITE_WALK_TECU2_PER_H)
    return kalman.drift(belief.information, hours * walk_tecu2)


def _changes(follower: Follower, seen: Followed, weight: Floats) -> Information:
    """Over the field's states at the last step, and then those now."""
    old, new = follower.frame, seen.frame
    size = old.weights_of_states.shape[0]
    total = Information.zeros(2 * size)
    for start in range(0, len(weight), _CHUNK):
        rows = slice(start, start + _CHUNK)
        root = np.sqrt(weight[rows])
        before = old.design(_scaled(follower.reader[seen.then[rows]], -root))
        after = new.design(_scaled(seen.reader[seen.now[rows]], root))
        part = Information.of(np.hstack([before, after]), root * seen.change_tecu[rows])
        total = Information(total.matrix + part.matrix, total.vector + part.vector)
    return total.through(sparse.block_diag([old.weights_of_states, new.weights_of_states], format="csr"))


def _entering(levels: Levels, crowd: Floats) -> Bools:
    """The biases that join the matrix: every satellite's, and while there is room the loneliest receivers'."""
    biases = levels.biases
    in_orbit = receiver_of(biases.key) == 0
    crowding = np.where(biases.joint, np.nan, group_median(crowd, levels.receiver, len(biases)))
    room = max(JOINT_RECEIVER_BIASES - int(np.sum(biases.joint & ~in_orbit)), 0)
    entering = in_orbit & ~biases.joint
    entering[np.argsort(crowding, kind="stable")[: min(room, int(np.isfinite(crowding).sum()))]] = True
    return np.asarray(entering)


def _levels(
    frame: Frame, reader: Sparse, levels: Levels, joint: Bools, residual_tecu: Floats, weight: Floats
) -> Information:
    """Over the joint biases, and then the frame's weights."""
    root = np.sqrt(weight)
    entries = (
        np.repeat(root, 2),
        np.column_stack([levels.satellite, levels.receiver]).ravel(),
        2 * np.arange(len(root) + 1),
    )
    biases = sparse.csr_array(entries, shape=(len(root), len(joint)))
    design = frame.design(_scaled(reader, root))
    return kalman.observe(biases[:, joint], design, root * residual_tecu, local=biases[:, ~joint])


def _after_use(
    biases: BiasStates, levels: Levels, level_tecu: Floats, weight: Floats, trusted: Bools, time_ms: int
) -> BiasStates:
    """Let the biases outside the matrix follow the new map, and note how each bias fared."""
    size = len(biases)

    def residual_tecu() -> Floats:
        return level_tecu - biases.tecu[levels.satellite] - biases.tecu[levels.receiver]

    def touched(chosen: Bools) -> Bools:
        return np.bincount(np.append(levels.satellite[chosen], levels.receiver[chosen]), minlength=size) > 0

    used = touched(weight > 0)
    alone = used & ~biases.joint
    walked_tecu2 = biases.variance_tecu2 + _RECEIVER_WALK_TECU2_PER_H * (time_ms - biases.used_ms) / HOUR_MS
    variance_tecu2 = 1 / (1 / walked_tecu2 + np.bincount(levels.receiver, weight, size))
    biases.tecu[alone] += (variance_tecu2 * np.bincount(levels.receiver, weight * residual_tecu(), size))[
        alone
    ]
    return biases.with_columns(
        variance_tecu2=np.where(alone, variance_tecu2, biases.variance_tecu2),
        used_ms=np.where(used, time_ms, biases.used_ms),
        residual_tecu=np.where(
            used, np.nan_to_num(group_median(residual_tecu(), levels.receiver, size)), biases.residual_tecu
        ),
        refusals=np.where(used, 0, biases.refusals + touched(trusted)),
    )


def _scaled(reader: Sparse, factor: Floats) -> Sparse:
    return sparse.diags_array(factor) @ reader
