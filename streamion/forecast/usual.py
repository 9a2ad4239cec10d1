"""The usual course of the next 24 hours: by the history's last days, or by IRI.

Arrays are indexed by lead, row and column.
"""

from dataclasses import dataclass

import numpy as np

from streamion.base.arrays import Floats
from streamion.forecast.results import LEADS_H
from streamion.gnss.maps import IONEX_GRID
from streamion.gnss.time import DAY_MS, HOUR_MS
from streamion.history.maps import History, days_before
from streamion.history.statistics import area_median, day_levels, nanmedian, pooled
from streamion.iri.background import Background

_DAY_WEIGHTS = np.exp(-np.arange(14) / 6).astype(np.float32)[:, None, None]
NIGHT_TECU = 10.0  # a departure grows and shrinks with VTEC plus this
_STORM_SHARE = 0.15  # of that sum: a day's greater distance from the median is clipped to it
_UNSETTLED_HOURS = 3  # the history of these may still change, and a seeded one may draw on a later map
_HOURS_AHEAD = 2
_IRI_STEP_H = 6  # an hour of IRI takes a second to compute
_LEVEL_RANGE = (-0.5, 3.0)  # 0 and 1 are IRI's two solar levels


@dataclass(frozen=True, slots=True)
class PastDays:
    """The last 14 days at each lead's time of day. NaN, and 0 `days`, where there are none."""

    mean_tecu: Floats
    """Weighted towards the newest, with storms clipped."""
    detail_tecu: Floats
    """The part of that mean that smoothing would take away."""
    yesterday_excess_tecu: Floats
    """Yesterday less that mean at yesterday's level, smoothed. Zero without a yesterday."""
    variance_tecu2: Floats
    days: Floats


class DiurnalFromHistory:
    """The usual VTEC of the next 24 hours, by the history's last days."""

    def __init__(self, history: History) -> None:
        self._history = history
        self._hours: dict[tuple[int, int], Floats] = {}

    def work_ahead(self, time_ms: int) -> None:
        """Compute a few of the hours that `at` will need, so that no one epoch has to do them all."""
        now, version = time_ms // HOUR_MS, self._history.version
        self._hours = {key: each for key, each in self._hours.items() if key[0] >= now and key[1] == version}
        hours = range(now, now + 24 - _UNSETTLED_HOURS + 1)
        for hour in [hour for hour in hours if (hour, version) not in self._hours][:_HOURS_AHEAD]:
            self._hours[hour, version] = self._of(hour, now)

    def at(self, time_ms: int) -> PastDays:
        now, version = time_ms // HOUR_MS, self._history.version
        hours = {
            (hour, version): self._hours[hour, version]
            if (hour, version) in self._hours
            else self._of(hour, now)
            for hour in range(now, now + len(LEADS_H) + 1)
        }
        self._hours = {key: layers for key, layers in hours.items() if key[0] - 24 <= now - _UNSETTLED_HOURS}
        hourly = np.stack(list(hours.values()), axis=1)
        # The last hour's yesterday is still to come. With no day before that, the hour before serves.
        hourly[:, -1] = np.where(hourly[-1, -1] > 0, hourly[:, -1], hourly[:, -2])
        return PastDays(*_to_leads(hourly, time_ms))

    def _of(self, hour: int, now: int) -> Floats:
        maps_tecu = self._history.maps_tecu(days_before(hour, len(_DAY_WEIGHTS)), now - _UNSETTLED_HOURS)
        known = np.isfinite(maps_tecu)
        days, kept = known.sum(axis=0), known[..., :-1].any(axis=(1, 2))
        if not kept.any():
            return np.array([maps_tecu[0]] * 4 + [0 * days], np.float32)
        weights, levels = (known * _DAY_WEIGHTS)[kept], day_levels(maps_tecu[kept])[:, None, None]
        with np.errstate(invalid="ignore"):
            weights /= weights.sum(axis=0)
        shapes_tecu = np.asarray(maps_tecu[kept] / levels, np.float32)
        median_tecu = nanmedian(shapes_tecu)
        limit_tecu = _STORM_SHARE * (median_tecu + NIGHT_TECU)
        clipped_tecu = levels * (median_tecu + np.clip(shapes_tecu - median_tecu, -limit_tecu, limit_tecu))
        mean_tecu = (weights * np.fmax(clipped_tecu, 0)).sum(axis=0)
        variance_tecu2 = (weights * np.fmax((maps_tecu[kept] - mean_tecu) ** 2, 0)).sum(axis=0)
        excess_tecu = pooled(maps_tecu[0] - level(maps_tecu[0], mean_tecu) * mean_tecu, (5, 5))
        detail_tecu = mean_tecu - pooled(mean_tecu, (3, 3))
        layers = [mean_tecu, detail_tecu, np.nan_to_num(excess_tecu), pooled(variance_tecu2, (3, 3)), days]
        return np.array(layers, np.float32)


class DiurnalFromIri:
    """IRI at four hours of the present day, interpolated turning with the Sun."""

    def __init__(self, background: Background) -> None:
        self._background = background
        self._days: dict[int, Floats] = {}

    def prepare(self, time_ms: int) -> Floats:
        """Both solar levels at each hour of that day. Any thread may call it, ahead of need."""
        day = time_ms // DAY_MS
        if (hourly := self._days.get(day)) is None:
            steps = [
                self._background.levels_tecu(day * DAY_MS + h * HOUR_MS) for h in range(0, 24, _IRI_STEP_H)
            ]
            hours = []
            for hour in range(24):
                step, past_h = divmod(hour, _IRI_STEP_H)
                before, after = (
                    turned(steps[step], past_h),
                    turned(steps[(step + 1) % len(steps)], past_h - _IRI_STEP_H),
                )
                hours.append(before + (after - before) * past_h / _IRI_STEP_H)
            hourly = np.stack(hours, axis=1).astype(np.float32)
            self._days = {at: kept for at, kept in self._days.items() if at == day - 1} | {day: hourly}
        return hourly

    def at(self, time_ms: int, vtec_tecu: Floats) -> Floats:
        """IRI at the solar level that gives the map's mean. Without IRI, the map turning with the Sun."""
        hours = (time_ms // HOUR_MS + np.arange(len(LEADS_H) + 1)) % 24
        low, high = _to_leads(self.prepare(time_ms)[:, hours], time_ms)
        if not high.any():
            whole_tecu = np.nan_to_num(vtec_tecu, nan=area_median(vtec_tecu))  # beyond a regional map
            return np.array([turned(whole_tecu, lead_h) for lead_h in LEADS_H.tolist()])
        solar = float(np.clip(level(vtec_tecu - low[0], high[0] - low[0]), *_LEVEL_RANGE))
        return np.asarray(np.maximum(low + solar * (high - low), 0.2 * low))


def level(layer: Floats, other: Floats) -> float:
    """The ratio of two layers' means, over the area where both are known. 1 if there is none."""
    weights = IONEX_GRID.area_weights * np.isfinite(layer + other)
    below = np.nansum(weights * other)
    return float(np.nansum(weights * layer) / below) if below > 0 else 1.0


def turned(layers: Floats, hours: float) -> Floats:
    """The layers so many hours later if they only follow the Sun, to the nearest column."""
    columns = IONEX_GRID.shape[1] - 1
    shifted = (np.arange(columns + 1) + round(hours * columns / 24)) % columns
    return np.asarray(layers.take(shifted, axis=-1))


def _to_leads(hourly: Floats, time_ms: int) -> Floats:
    """The layers at the leads, from those at the full hours around them, on the second axis."""
    share = time_ms % HOUR_MS / HOUR_MS
    return np.asarray((1 - share) * hourly[:, :-1] + share * hourly[:, 1:])
