"""Carrier levelled to code: the running mean of code minus phase, weighted by sin²(elevation)."""

import numpy as np
from numpy.typing import NDArray

from streamion.base.arrays import Bools, Floats, Ints, group_median

FIELDS = [  # their names are part of the checkpoint's format
    ("offset_tecu", "<f8"),
    ("weight", "<f8"),
    ("scatter_tecu2", "<f8"),
    ("samples", "<f8"),
    ("astray_s", "<f8"),  # how long the code has diverged from the levelled phase
]

_SAMPLE_S = 30.0  # multipath lasts longer than this, so faster samples add no weight
_USUAL_NOISE_TECU = 2.5  # of one code sample at the zenith
_USUAL_NOISE_SAMPLES = 5.0
_SAMPLES_PER_INDEPENDENT = 4.0
_OUTLIER_SIGMAS = 5.0
_SIGMAS_PER_MEDIAN = 1.48  # of a normal distribution's absolute values
_DIVERGENCE_LIMIT_S = 420.0  # code that the receiver smooths lags a flare for minutes
_LEAST_DIVERGENT_SAMPLES = 4
_COMMON_LIMIT_TECU = 8.0  # 3 ns of GPS L1/L2
_LINKS_FOR_COMMON = 5


def code_diverged(state: NDArray[np.void]) -> Bools:
    """Whether code has long been far from the levelled phase, as after a bias jump or a missed slip."""
    return np.asarray(state["astray_s"] >= _DIVERGENCE_LIMIT_S)


def level(
    state: NDArray[np.void],
    difference_tecu: Floats,
    elevation_rad: Floats,
    step_s: Floats,
    new_arc: Bools,
    interval_s: float,
    group: Ints,
) -> tuple[Floats, Floats]:
    """Take in one sample of code minus phase. Returns the offset and its variance.

    The difference is zero at the start of an arc. `step_s` is more than `interval_s` after a gap.
    The links of a `group` share a receiver's bias.
    """
    for name, _ in FIELDS:
        state[name][new_arc] = 0

    share, sine = np.minimum(step_s / _SAMPLE_S, 1), np.sin(elevation_rad)
    error_tecu = difference_tecu - state["offset_tecu"]
    limit_tecu = _OUTLIER_SIGMAS * np.sqrt(_noise_tecu2(state)) / sine
    settled = state["samples"] >= _USUAL_NOISE_SAMPLES
    outlier = settled & (np.abs(error_tecu) > limit_tecu)
    diverging = outlier | (settled & common_jump(error_tecu, group, settled))
    longest_s = min(max(interval_s, _SAMPLE_S), _DIVERGENCE_LIMIT_S / _LEAST_DIVERGENT_SAMPLES)
    state["astray_s"] = np.where(diverging, state["astray_s"] + np.minimum(step_s, longest_s), 0)

    weight = np.where(outlier, 0, share * sine**2)
    state["weight"] += weight
    gain = weight / state["weight"]
    state["offset_tecu"] += gain * error_tecu
    state["scatter_tecu2"] += weight * (1 - gain) * error_tecu**2
    state["samples"] += np.where(outlier, 0, share)
    return state["offset_tecu"].copy(), _SAMPLES_PER_INDEPENDENT * _noise_tecu2(state) / state["weight"]


def usual_variance_tecu2(state: NDArray[np.void]) -> Floats:
    """The offset's variance with code of the usual noise: for values that were levelled elsewhere."""
    return np.asarray(_SAMPLES_PER_INDEPENDENT * _USUAL_NOISE_TECU**2 / state["weight"])


def level_whole(
    difference_tecu: Floats, elevation_rad: Floats, step_s: Floats | float, arc: Ints
) -> tuple[Floats, Floats]:
    """What `level` arrives at by an arc's end, for all samples of all arcs at once. `arc` counts from zero.

    Outliers are judged against the whole arc, so one among its first samples does no harm.
    """
    state = np.zeros(int(arc.max(initial=-1)) + 1, FIELDS)
    share, sine = np.minimum(np.divide(step_s, _SAMPLE_S), 1), np.sin(elevation_rad)
    misfit_tecu = np.abs(difference_tecu - group_median(difference_tecu, arc, len(state))[arc]) * sine
    noise_tecu = _SIGMAS_PER_MEDIAN * group_median(misfit_tecu, arc, len(state))
    kept = misfit_tecu <= _OUTLIER_SIGMAS * np.maximum(noise_tecu, _USUAL_NOISE_TECU)[arc]

    weight = kept * share * sine**2
    state["weight"], state["samples"] = np.bincount(arc, weight), np.bincount(arc, kept * share)
    state["offset_tecu"] = np.bincount(arc, weight * difference_tecu) / state["weight"]
    offset_tecu = state["offset_tecu"][arc]
    state["scatter_tecu2"] = np.bincount(arc, weight * (difference_tecu - offset_tecu) ** 2)
    variance_tecu2 = _SAMPLES_PER_INDEPENDENT * _noise_tecu2(state) / state["weight"]
    return offset_tecu, variance_tecu2[arc]


def common_jump(error_tecu: Floats, group: Ints, settled: Bools) -> Bools:
    """Whether most of its group's code residuals are large and share a sign, as after a bias jump."""
    links = np.bincount(group, settled)
    sides = (np.bincount(group, settled & (side * error_tecu > _COMMON_LIMIT_TECU)) for side in (1, -1))
    return np.asarray(((links >= _LINKS_FOR_COMMON) & (2 * np.maximum(*sides) > links))[group])


def _noise_tecu2(state: NDArray[np.void]) -> Floats:
    """The arc's own scatter, drawn towards the usual while the arc is short."""
    usual_tecu2 = _USUAL_NOISE_SAMPLES * _USUAL_NOISE_TECU**2
    return np.asarray((usual_tecu2 + state["scatter_tecu2"]) / (_USUAL_NOISE_SAMPLES + state["samples"]))
