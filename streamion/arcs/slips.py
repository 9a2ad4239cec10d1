"""Cycle slips, from lock time, Melbourne-Wubbena and the geometry-free phase.

The phase test follows each link's own rate and roughness, and allows for what all of a station's
links do together, so bubbles and flares pass it. After a Melbourne-Wubbena jump the threshold
is not widened for roughness. That jump alone cuts no arc: if the geometry-free phase is smooth, TEC is right.
"""

import numpy as np
from numpy.typing import NDArray

from streamion.arcs.links import Links, within_millisecond
from streamion.base.arrays import Bools, Floats, Ints, group_median

FIELDS = [  # their names are part of the checkpoint's format
    ("lock_s", "<f4"),
    ("phase_tecu", "<f8"),
    ("rate_tecu_s", "<f8"),
    ("roughness_tecu2", "<f8"),
    ("phase_samples", "<f8"),
    ("wide_lane_m", "<f8"),
    ("wide_lane_variance", "<f8"),
    ("wide_lane_samples", "<f8"),
]

_FLOOR_TECU = 0.35  # one cycle on both GPS carriers, the smallest harmful slip, is 0.51 TECU
_ONE_CYCLE_TECU = (
    1.8  # of GPS L1: after a gap that could hide this much, a smooth phase does not rule out a slip
)
_PHASE_SIGMAS = {0.2: 5.0, 1.0: 8.0}  # by roughness in TECU: a disturbed ionosphere has heavy tails
_WIDE_LANE_SIGMAS = 3.5
_WIDE_LANE_FLOOR_CYCLES = 0.6
_PLAIN_SLIP_CYCLES, _PLAIN_SLIP_TECU = (
    4.0,
    5.0,
)  # both at once, however wide a run of slips has made the tests
_FIRST_ROUGHNESS_TECU2 = 1.0
_FIRST_WIDE_LANE_VARIANCE = 0.25
_FIRST_WIDE_LANE_SAMPLES = 3  # the weight of that guess
_RATE_MEMORY_S = 20.0
_ROUGHNESS_MEMORY_S = 180.0
_WIDE_LANE_SAMPLES = 20
_LINKS_FOR_COMMON_MOTION = 4
_COMMON_SPREAD = 0.6
_LARGEST_COMMON_TECU = 4.0  # twice the sharpest turn of the X17 flare of 2003; more is the receiver's


def lost_lock(state: NDArray[np.void], links: Links, gap_s: Floats) -> Bools:
    """Whether the lock time fell, or may be shorter than the time since the link was last seen."""
    return np.asarray((links.lock_s < state["lock_s"]) | (links.lock_s < gap_s))


def jumped(
    state: NDArray[np.void], links: Links, gap_s: Floats, slant: Floats, station: Ints, continuing: Bools
) -> Bools:
    """Which `continuing` links have slipped, judged by their past.

    It also learns their rate and roughness.
    """
    scale = np.maximum(gap_s / 30, np.sqrt(gap_s / 30))
    residual_tecu = links.phase_tecu - state["phase_tecu"] - state["rate_tecu_s"] * gap_s
    floor_tecu = _FLOOR_TECU * np.maximum(scale, 1)
    rough_tecu = np.sqrt(state["roughness_tecu2"])
    sigmas = np.interp(rough_tecu, list(_PHASE_SIGMAS), list(_PHASE_SIGMAS.values()))
    limit_tecu = np.maximum(floor_tecu, sigmas * rough_tecu * scale)
    common_tecu = slant * _common_motion(residual_tecu / slant, station, continuing)
    beyond_common_tecu = np.abs(residual_tecu - common_tecu) - _COMMON_SPREAD * np.abs(common_tecu)
    unexplained_tecu = np.minimum(np.abs(residual_tecu), beyond_common_tecu)
    step_cycles, suspect = _wide_lane_step(state, links, continuing)
    suspect &= state["phase_samples"] > 0
    smooth = (unexplained_tecu <= _FLOOR_TECU) & (floor_tecu < _ONE_CYCLE_TECU)
    plain = (step_cycles > _PLAIN_SLIP_CYCLES) & (unexplained_tecu > _PLAIN_SLIP_TECU * np.maximum(scale, 1))
    jump = continuing & ((unexplained_tecu > limit_tecu) | (suspect & ~smooth) | plain)

    # A jump counts only up to the limit: one slip barely widens the test, a run of them soon does.
    seen_tecu2 = (np.where(jump, np.minimum(np.abs(residual_tecu), limit_tecu), residual_tecu) / scale) ** 2
    samples = state["phase_samples"]
    gain = np.maximum(1 / np.maximum(samples, 1), 1 - np.exp(-gap_s / _ROUGHNESS_MEMORY_S))
    roughness = state["roughness_tecu2"]
    roughness += np.where(continuing & (samples > 0), np.minimum(gain, 0.7) * (seen_tecu2 - roughness), 0)
    rate_gain = np.maximum(1 / (samples + 1), 1 - np.exp(-gap_s / _RATE_MEMORY_S))
    first_step = continuing & (samples == 0)
    state["rate_tecu_s"] += np.where(first_step | (continuing & ~jump), rate_gain * residual_tecu / gap_s, 0)
    samples += continuing
    return np.asarray(jump)


def remember(state: NDArray[np.void], links: Links, new_arc: Bools, new_pass: Bools) -> None:
    """Stores this epoch. A new arc keeps the link's rate and roughness, unless it starts a `new_pass`."""
    state["lock_s"], state["phase_tecu"] = links.lock_s, links.phase_tecu
    state["wide_lane_m"][new_arc] = links.wide_lane_m[new_arc]
    state["wide_lane_samples"][new_arc] = 1
    state["wide_lane_variance"][new_pass] = _FIRST_WIDE_LANE_VARIANCE
    state["roughness_tecu2"][new_pass] = _FIRST_ROUGHNESS_TECU2
    state["rate_tecu_s"][new_pass] = state["phase_samples"][new_pass] = 0


def _common_motion(vertical_tecu: Floats, station: Ints, continuing: Bools) -> Floats:
    stations = int(station.max(initial=0)) + 1
    median_tecu = group_median(vertical_tecu[continuing], station[continuing], stations)
    enough = np.bincount(station[continuing], minlength=stations) >= _LINKS_FOR_COMMON_MOTION
    return np.where(enough & (np.abs(median_tecu) <= _LARGEST_COMMON_TECU), median_tecu, 0.0)[station]


def _wide_lane_step(state: NDArray[np.void], links: Links, continuing: Bools) -> tuple[Floats, Bools]:
    """How many cycles Melbourne-Wubbena is from its mean, and whether that is more than its noise."""
    step = within_millisecond(links.wide_lane_m - state["wide_lane_m"]) / links.wide_lane_cycle_m
    samples, variance = state["wide_lane_samples"], state["wide_lane_variance"]
    spread = np.sqrt(variance * (1 + 1 / np.maximum(samples, 1)))
    limit = np.maximum(_WIDE_LANE_FLOOR_CYCLES, _WIDE_LANE_SIGMAS * spread)
    samples[:] = np.minimum(samples + 1, _WIDE_LANE_SAMPLES)
    clipped = np.where(continuing, np.minimum(np.maximum(step, -limit), limit), 0)
    state["wide_lane_m"] += clipped * links.wide_lane_cycle_m / samples
    memory = np.minimum(state["phase_samples"] + _FIRST_WIDE_LANE_SAMPLES, _WIDE_LANE_SAMPLES)
    variance += np.where(continuing, (clipped**2 - variance) / memory, 0)
    return np.abs(step), np.abs(step) > limit
