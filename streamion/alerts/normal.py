"""What VTEC is normal for a place and hour, and by how much it varies from day to day."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import uniform_filter

from streamion.alerts.history import History, SlowMedian, area_median, days_before, nanmedian
from streamion.base.arrays import Bools, Floats, Ints, State
from streamion.gnss.maps import IONEX_GRID, IonosphereMap
from streamion.gnss.time import HOUR_MS

_SIGMAS_PER_MAD = 1.48  # of a normal distribution
_LEVEL_DAYS = 3
_DAYS_FOR_SPREAD = 5
_NIGHT_TECU = 8.0  # day-to-day change is about proportional to VTEC plus this
_LEAST_SCATTER, _MOST_SCATTER = 0.04, 0.2  # as a share of that sum
_NEAR_CELLS, _ZONE_CELLS = (3, 3), (5, 19)  # rows and columns over which the spread is pooled


@dataclass(frozen=True, slots=True)
class Normal:
    """The earlier days' median, and a robust standard deviation about it. NaN where there are none."""

    vtec_tecu: Floats
    spread_tecu: Floats
    days: Ints
    """How many there are for each cell."""


class Normals:
    """A history of under five days tells little of the spread: today's scatter about the median helps out."""

    def __init__(self, history: History) -> None:
        self._history = history
        self._scatter = SlowMedian()
        self._hours: dict[tuple[int, int], Normal] = {}

    def for_map(self, ionosphere: IonosphereMap, measured: Bools) -> Normal:
        normal, hour = self.at(ionosphere.time_ms), ionosphere.time_ms // HOUR_MS
        scale_tecu = normal.vtec_tecu + _NIGHT_TECU
        if self._scatter.is_due(hour):
            shares = np.where(measured, np.abs(ionosphere.vtec_tecu - normal.vtec_tecu) / scale_tecu, np.nan)
            if np.isfinite(share := area_median(shares)):
                self._scatter.add(hour, min(_SIGMAS_PER_MAD * share, _MOST_SCATTER))
        known = np.clip((normal.days - 1) / (_DAYS_FOR_SPREAD - 1), 0, 1)
        scatter_tecu = self._scatter.value(_MOST_SCATTER) * scale_tecu
        spread_tecu = np.sqrt(known * normal.spread_tecu**2 + (1 - known) * scatter_tecu**2)
        return Normal(normal.vtec_tecu, np.maximum(spread_tecu, _LEAST_SCATTER * scale_tecu), normal.days)

    def at(self, time_ms: int) -> Normal:
        """From the history alone, linear between the full hours on either side."""
        hour, late_ms = divmod(time_ms, HOUR_MS)
        keys = [(at, self._history.version) for at in (hour, hour + 1)]
        self._hours = {key: self._hours.get(key) or self._at_hour(key[0]) for key in keys}
        before, after = self._hours.values()
        share = late_ms / HOUR_MS
        return Normal(
            before.vtec_tecu + share * (after.vtec_tecu - before.vtec_tecu),
            before.spread_tecu + share * (after.spread_tecu - before.spread_tecu),
            np.minimum(before.days, after.days),
        )

    def _at_hour(self, hour: int) -> Normal:
        """Each day is first scaled to the level of the last three, which follows the Sun's slow changes."""
        maps_tecu = self._history.maps_tecu(days_before(hour))
        days = np.isfinite(maps_tecu).sum(axis=0)
        if not days.any():
            return Normal(maps_tecu[0], maps_tecu[0], days)
        maps_tecu = maps_tecu[np.isfinite(maps_tecu[..., :-1]).any(axis=(1, 2))]
        levels = day_levels(maps_tecu)
        maps_tecu = maps_tecu * (np.median(levels[:_LEVEL_DAYS]) / levels).astype(np.float32)[:, None, None]
        median_tecu = nanmedian(maps_tecu)
        scale_tecu = median_tecu + _NIGHT_TECU
        shares2 = (_SIGMAS_PER_MAD * nanmedian(np.abs(maps_tecu - median_tecu)) / scale_tecu) ** 2
        shares2 = np.abs(np.maximum(pooled(shares2, _NEAR_CELLS), pooled(shares2, _ZONE_CELLS)))
        shares2 *= 1 + 3 / np.maximum(days, 1)  # few days lie close to their own median, which errs too
        steps = np.abs(np.diff(np.log(levels)))
        level_share = np.median(steps) if len(steps) else 0.0
        return Normal(median_tecu, np.sqrt(shares2 * scale_tecu**2 + (level_share * median_tecu) ** 2), days)

    def snapshot(self) -> State:
        return self._scatter.snapshot()

    def restore(self, state: State) -> None:
        self._scatter.restore(state)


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
