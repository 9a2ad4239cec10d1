"""The rate of TEC in 30 s samples, and ROTI: its standard deviation over 5 minutes."""

import numpy as np
from numpy.typing import NDArray

from streamion.base.arrays import Bools, Floats
from streamion.gnss.time import MINUTE_MS

_SAMPLE_MS = 30_000
_WINDOW_SAMPLES = 10
_SAMPLES_FOR_ROTI = 5

FIELDS = [  # their names are part of the checkpoint's format
    ("sampled_ms", "<i8"),
    ("sampled_tecu", "<f8"),
    ("rate_tecu_min", "<f4"),
    ("window_tecu_min", "<f4", _WINDOW_SAMPLES),
]


def sample(
    state: NDArray[np.void], time_ms: int, phase_tecu: Floats, new_arc: Bools
) -> tuple[Floats, Floats]:
    """Takes in one epoch, and returns the rate and ROTI. A slip costs the window one sample."""
    slot = time_ms // _SAMPLE_MS
    passed = slot - state["sampled_ms"] // _SAMPLE_MS
    window, ages = state["window_tecu_min"], (slot - np.arange(_WINDOW_SAMPLES)) % _WINDOW_SAMPLES
    window[passed != 0, slot % _WINDOW_SAMPLES] = np.nan
    if len(rows := np.flatnonzero((passed > 1) | (passed < 0))):
        skipped = passed[rows, None]
        window[rows] = np.where((ages < skipped) | (skipped < 0), np.nan, window[rows])

    elapsed_ms = time_ms - state["sampled_ms"]
    due = (passed > 0) & ~new_arc & (elapsed_ms >= _SAMPLE_MS / 2)
    rate_tecu_min = (phase_tecu[due] - state["sampled_tecu"][due]) * MINUTE_MS / elapsed_ms[due]
    state["rate_tecu_min"][due] = window[due, slot % _WINDOW_SAMPLES] = rate_tecu_min
    state["rate_tecu_min"][new_arc] = np.nan
    moved = new_arc | (passed > 0)
    state["sampled_ms"][moved], state["sampled_tecu"][moved] = time_ms, phase_tecu[moved]
    return state["rate_tecu_min"].copy(), _deviation(window.T.copy())


def _deviation(window: Floats) -> Floats:
    """Of each column's samples."""
    missing = np.isnan(window)
    count = len(window) - missing.sum(axis=0)
    divisor = np.maximum(count, 1)
    mean = np.where(missing, 0, window).sum(axis=0) / divisor
    variance = np.fmax((window - mean) ** 2, 0).sum(axis=0) / divisor
    return np.where(count >= _SAMPLES_FOR_ROTI, np.sqrt(variance), np.nan).astype(np.float32)
