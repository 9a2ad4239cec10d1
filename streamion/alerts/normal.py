"""What VTEC is normal for a place and hour, and by how much it varies from day to day."""

from dataclasses import dataclass, replace

import numpy as np

from streamion.base.arrays import Bools, Floats, Ints
from streamion.base.stored import Stateful
from streamion.gnss.maps import IonosphereMap
from streamion.gnss.time import HOUR_MS
from streamion.history.maps import History, days_before
from streamion.history.statistics import SlowMedian, area_median, day_levels, nanmedian, pooled

_SIGMAS_PER_MAD = 1.48  # of a normal distribution
_LEVEL_DAYS = 3
_DAYS_FOR_SPREAD = 5
_NIGHT_TECU = 8.0  # day-to-day change is about proportional to VTEC plus this
_LEAST_SCATTER, _MOST_SCATTER = 0.04, 0.2  # as a share of that sum
_OTHER_FILTER_ERROR = 0.25  # likewise. With 2 sigmas of the map, it covers the worst seen: 13 TECU of 33
_NEAR_CELLS, _ZONE_CELLS = (3, 3), (5, 19)  # rows and columns over which the spread is pooled


@dataclass(frozen=True, slots=True)
class Normal:
    """The earlier days' median, and a robust standard deviation about it. NaN where there are none."""

    vtec_tecu: Floats
    spread_tecu: Floats
    days: Ints
    """How many there are for each cell."""
    level_error_tecu: Floats
    """How far the median may be off because an earlier release's filter made those days."""


class Normals(Stateful):
    """The source of each hour's `Normal`.

    A history of under five days tells little of the spread, so today's scatter about the median fills in.
    """

    _scatter: SlowMedian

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
        return replace(normal, spread_tecu=np.maximum(spread_tecu, _LEAST_SCATTER * scale_tecu))

    def at(self, time_ms: int) -> Normal:
        """The normal from the history alone, linear between the full hours on either side."""
        hour, late_ms = divmod(time_ms, HOUR_MS)
        keys = [(at, self._history.version) for at in (hour, hour + 1)]
        self._hours = {key: self._hours.get(key) or self._at_hour(key[0]) for key in keys}
        before, after = self._hours.values()
        share = late_ms / HOUR_MS
        return Normal(
            before.vtec_tecu + share * (after.vtec_tecu - before.vtec_tecu),
            before.spread_tecu + share * (after.spread_tecu - before.spread_tecu),
            np.minimum(before.days, after.days),
            np.maximum(before.level_error_tecu, after.level_error_tecu),
        )

    def _at_hour(self, hour: int) -> Normal:
        """The normal at a full hour. Each day is first scaled to the level of the last three."""
        hours = np.array(days_before(hour))
        maps_tecu = self._history.maps_tecu(hours.tolist())
        days = np.isfinite(maps_tecu).sum(axis=0)
        if not days.any():
            return Normal(maps_tecu[0], maps_tecu[0], days, maps_tecu[0])
        other_days = np.isfinite(maps_tecu[hours <= self._history.other_filter_until]).sum(axis=0)
        other_weight = np.minimum(2 * other_days / np.maximum(days, 1), 1)  # half of the days decide a median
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
        spread_tecu = np.sqrt(shares2 * scale_tecu**2 + (level_share * median_tecu) ** 2)
        return Normal(median_tecu, spread_tecu, days, _OTHER_FILTER_ERROR * other_weight * scale_tecu)
