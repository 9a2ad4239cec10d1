"""Medians and means of maps on the IONEX grid, in which NaN means unknown."""

import numpy as np
from scipy.ndimage import uniform_filter

from streamion.base.arrays import Floats
from streamion.base.stored import Stateful
from streamion.gnss.maps import IONEX_GRID

_KEPT_SAMPLES = 72
_SAMPLE_AGE_HOURS = 3


class SlowMedian(Stateful):
    """The median of one sample an hour over three days. A storm that is just beginning does not move it."""

    _samples: list[tuple[int, float]]

    def __init__(self) -> None:
        self._samples = []

    def is_due(self, hour: int) -> bool:
        return not self._samples or self._samples[-1][0] != hour

    def add(self, hour: int, value: float) -> None:
        self._samples = [*self._samples[1 - _KEPT_SAMPLES :], (hour, value)]

    def value(self, default: float) -> float:
        """The median without the last hours' samples. Until there are older ones, the first sample."""
        if not self._samples:
            return default
        old = [value for hour, value in self._samples if hour <= self._samples[-1][0] - _SAMPLE_AGE_HOURS]
        return float(np.median(old or self._samples[0][1]))


def nanmedian(values: Floats) -> Floats:
    """The median over the first axis. Many times faster than NumPy's, and silent where all are NaN."""
    ordered, count = np.sort(values, axis=0), np.isfinite(values).sum(axis=0)
    middle = np.stack([np.maximum(count - 1, 0) // 2, count // 2])
    return np.asarray(np.take_along_axis(ordered, middle, axis=0).mean(axis=0))


def area_median(layer: Floats) -> float:
    """The value that half of a layer's known area lies under. NaN if none is known."""
    known = np.isfinite(layer) & (IONEX_GRID.area_weights > 0)
    if not known.any():
        return np.nan
    return float(
        np.quantile(layer[known], 0.5, weights=IONEX_GRID.area_weights[known], method="inverted_cdf")
    )


def day_levels(maps_tecu: Floats) -> Floats:
    """Each day's mean over its known cells, as a share of all days' mean over those cells."""
    known, filled_tecu = np.isfinite(maps_tecu), np.nan_to_num(maps_tecu)
    mean_tecu = filled_tecu.sum(axis=0) / np.maximum(known.sum(axis=0), 1)
    weights = IONEX_GRID.area_weights
    return np.asarray(np.tensordot(filled_tecu, weights) / np.tensordot(known, weights * mean_tecu))


def pooled(layer: Floats, cells: tuple[int, int]) -> Floats:
    """The mean of the known values in a box of so many rows and columns around each cell."""
    known = np.isfinite(layer[:, :-1])
    total, count = (
        uniform_filter(part.astype(float), cells, mode=("nearest", "wrap"))
        for part in (np.where(known, layer[:, :-1], 0), known)
    )
    mean = np.where(known, total / np.maximum(count, 1e-9), np.nan)
    return np.column_stack([mean, mean[:, 0]])
