"""GLONASS channels as the observations show them, whatever a header or another day's navigation file says.

Phase in metres and code change alike only with the right wavelength. Each channel further off makes the phase
run faster than the code by 1 part in 2848, which is 5 m in the 15 km that a range moves in 30 s.
"""

from collections import Counter

import numpy as np

from streamion.base.arrays import Floats, Ints, group_median
from streamion.gnss.observations import Observations
from streamion.gnss.signals import GLONASS, frequency_hz, satellite_name, signal_id, system_of
from streamion.gnss.time import HOUR_MS

_PARTS = 2848  # channel 0's frequency over the step between channels, on both bands
_CHANNELS = range(-7, 14)
_STEPS_TO_JUDGE = 10
_LARGEST_ERROR = 0.15  # of a channel
_ERROR_PER_MEDIAN_DEVIATION = 1.86  # of the median of one sample of a normal distribution
_PASS_GAP_MS = HOUR_MS


def with_measured_channels(cells: Observations, notes: Counter[str]) -> Observations:
    """The cells, with frequency and phase corrected in each pass that clearly has another channel."""
    fdma = (system_of(cells.satellite) == GLONASS) & (cells.signal < signal_id("3A"))
    rows = np.flatnonzero(fdma & np.isfinite(cells.frequency_hz))
    rows = rows[np.argsort(cells.satellite[rows], kind="stable")]
    own = cells.take(rows)
    new_pass = (np.diff(own.satellite, prepend=-1) != 0) | (np.diff(own.time_ms, prepend=0) > _PASS_GAP_MS)
    order, errors = np.argsort(own.signal, kind="stable"), np.empty(len(own))
    with np.errstate(divide="ignore", invalid="ignore"):  # the few steps across signals are outliers
        errors[order] = np.diff((own.phase_m - own.code_m)[order], prepend=0) / np.diff(
            own.code_m[order], prepend=0
        )
    shift = _whole_medians(_PARTS * errors, np.cumsum(new_pass) - 1)
    if not shift.any():
        return cells

    channel = np.round(_PARTS * (own.frequency_hz / frequency_hz(own.satellite, own.signal, 0) - 1)) + shift
    wrong = (shift != 0) & np.isin(channel, _CHANNELS)
    carrier_hz = cells.frequency_hz.copy()
    carrier_hz[rows[wrong]] = frequency_hz(own.satellite, own.signal, channel)[wrong]
    if names := " ".join(map(satellite_name, np.unique(own.satellite[wrong]).tolist())):
        notes[f"the GLONASS channels given for {names} do not fit their phases, and were corrected"] = int(
            wrong.sum()
        )
    return cells.with_columns(
        frequency_hz=carrier_hz, phase_m=cells.phase_m * (cells.frequency_hz / carrier_hz)
    )


def _whole_medians(values: Floats, group: Ints) -> Floats:
    """For each value, its group's median if that is beyond doubt a whole number, else zero."""
    known, groups = np.isfinite(values), int(group.max(initial=0)) + 1
    values, member = values[known], group[known]
    median, counts = group_median(values, member, groups), np.bincount(member, minlength=groups)
    deviation = group_median(np.abs(values - median[member]), member, groups)
    error = _ERROR_PER_MEDIAN_DEVIATION * deviation / np.sqrt(np.maximum(counts, 1))
    sure = (counts >= _STEPS_TO_JUDGE) & (error < _LARGEST_ERROR)
    return np.where(sure & (np.abs(median - np.round(median)) < 2 * _LARGEST_ERROR), np.round(median), 0)[
        group
    ]
