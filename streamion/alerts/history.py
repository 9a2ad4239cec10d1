"""The map at each full hour of the last 27 days, and what is normal by it."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from streamion.gnss.arrays import Bools, Floats, Ints, State
from streamion.gnss.maps import IONEX_GRID, IonosphereMap, MapSeries
from streamion.gnss.time import HOUR_MS, MINUTE_MS

HISTORY_DAYS = 27  # one turn of the Sun
_ON_TIME_MS = 5 * MINUTE_MS  # a later map does not stand for its hour
# A byte a cell: 0.5 to 500 TECU in equal steps of 2.8%.
_MISSING = 255
_LOWEST_TECU, _STEP = 0.5, np.log(1000) / (_MISSING - 1)
_TECU = np.append(_LOWEST_TECU * np.exp(_STEP * np.arange(_MISSING)), np.nan)

Codes = NDArray[np.uint8]


@dataclass(frozen=True, slots=True)
class Normal:
    """The earlier days' median and their median distance from it. NaN where there are none."""

    vtec_tecu: Floats
    spread_tecu: Floats
    days: Ints
    """How many there are for each cell."""


class History:
    def __init__(self) -> None:
        self._maps: dict[int, Codes] = {}
        self._normals: dict[int, Normal] = {}
        self._hour: int | None = None

    def seed(self, maps: MapSeries) -> None:
        """Fill in what is still missing. An hour serves later days only, never its own or earlier ones."""
        if not len(maps.time_ms):
            return
        # Maps on UT hours lie some seconds after the hours of GPS time.
        first_ms, last_ms = int(maps.time_ms[0]), int(maps.time_ms[-1])
        for hour in range(-((MINUTE_MS - first_ms) // HOUR_MS), (last_ms + MINUTE_MS) // HOUR_MS + 1):
            time_ms = min(max(hour * HOUR_MS, first_ms), last_ms)
            if np.abs(maps.time_ms - time_ms).min() <= HOUR_MS + MINUTE_MS:
                codes = _encode(maps.vtec_at(time_ms, *IONEX_GRID.nodes_rad))
                self._maps[hour] = _overlay(self._maps.get(hour, codes), codes)
        self._normals = {}

    def record(self, ionosphere: IonosphereMap, measured: Bools) -> None:
        """The hour's first map replaces what was seeded; those of the next minutes fill its holes."""
        hour, late_ms = divmod(ionosphere.time_ms, HOUR_MS)
        new_hour, self._hour = hour != self._hour, hour
        if new_hour:
            self._maps = {at: kept for at, kept in self._maps.items() if abs(hour - at) <= 24 * HISTORY_DAYS}
        if late_ms <= _ON_TIME_MS and measured.any():
            codes = _encode(np.where(measured, ionosphere.vtec_tecu, np.nan))
            kept = self._maps.get(hour, codes)
            self._maps[hour] = _overlay(codes, kept) if new_hour else _overlay(kept, codes)

    def normal(self, time_ms: int) -> Normal:
        """Linear between the full hours on either side."""
        hour, late_ms = divmod(time_ms, HOUR_MS)
        self._normals = {at: self._normals.get(at) or self._normal_at(at) for at in (hour, hour + 1)}
        before, after = self._normals.values()
        share = late_ms / HOUR_MS
        return Normal(
            before.vtec_tecu + share * (after.vtec_tecu - before.vtec_tecu),
            before.spread_tecu + share * (after.spread_tecu - before.spread_tecu),
            np.minimum(before.days, after.days),
        )

    def _normal_at(self, hour: int) -> Normal:
        hours = (hour - 24 * day for day in range(1, HISTORY_DAYS + 1))
        days = [self._maps[at] for at in hours if at in self._maps]
        vtec_tecu = _TECU[days or np.full((1, *IONEX_GRID.shape), _MISSING)]
        median_tecu = _median(vtec_tecu)
        return Normal(
            median_tecu, _median(np.abs(vtec_tecu - median_tecu)), np.isfinite(vtec_tecu).sum(axis=0)
        )

    def snapshot(self) -> State:
        codes = np.array(list(self._maps.values()), np.uint8).reshape(-1, *IONEX_GRID.shape)
        return {"hour": self._hour, "hours": list(self._maps), "codes": codes}

    def restore(self, state: State) -> None:
        """What was seeded before stays, where the snapshot has nothing."""
        self._hour, self._normals = state["hour"], {}
        for hour, codes in zip(state["hours"], state["codes"], strict=True):
            self._maps[hour] = _overlay(codes, self._maps.get(hour, codes))


def _encode(vtec_tecu: Floats) -> Codes:
    steps = np.log(np.clip(vtec_tecu, _LOWEST_TECU, _TECU[_MISSING - 1]) / _LOWEST_TECU) / _STEP
    return np.where(np.isnan(steps), _MISSING, np.rint(steps)).astype(np.uint8)


def _overlay(upper: Codes, lower: Codes) -> Codes:
    return np.where(upper == _MISSING, lower, upper)


def _median(values: Floats) -> Floats:
    """Over the first axis, without the NaNs."""
    ordered, count = np.sort(values, axis=0), np.isfinite(values).sum(axis=0)
    middle = np.stack([np.maximum(count - 1, 0) // 2, count // 2])
    return np.asarray(np.take_along_axis(ordered, middle, axis=0).mean(axis=0))
