"""Each region's gradient as an hourly 95th percentile, the form in which RTK operators know I95."""

import numpy as np

from streamion.alerts.gradient import PERCENTILE
from streamion.base.arrays import Floats, Ints
from streamion.base.stored import Stateful

_EDGES_MM_KM = np.geomspace(0.02, 200, 466)  # 2% apart
_MIN_SAMPLES = 100


class HourlyGradient(Stateful):
    """Each region's hourly 95th percentile, from a histogram that does not grow with the network."""

    _hour: int
    _counts: dict[str, Ints]
    _last_mm_km: dict[str, float]

    def __init__(self) -> None:
        self._hour = 0
        self._counts = {}
        self._last_mm_km = {}

    def add(self, hour: int, region: str, samples_mm_km: Floats) -> float:
        """Count the samples. Returns the percentile of the hour before this one, or NaN."""
        if hour != self._hour:
            full = {name: counts for name, counts in self._counts.items() if counts.sum() >= _MIN_SAMPLES}
            self._last_mm_km = {
                name: _percentile(counts) for name, counts in full.items() if hour == self._hour + 1
            }
            self._hour, self._counts = hour, {}
        if len(samples_mm_km):
            counts = np.bincount(
                np.searchsorted(_EDGES_MM_KM[:-1], samples_mm_km), minlength=len(_EDGES_MM_KM)
            )
            self._counts[region] = self._counts.get(region, 0) + counts
        return self._last_mm_km.get(region, np.nan)


def _percentile(counts: Ints) -> float:
    """The upper edge of the bin that holds it."""
    return float(_EDGES_MM_KM[np.searchsorted(np.cumsum(counts), PERCENTILE * counts.sum())])
