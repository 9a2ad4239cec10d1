"""The map at each full hour of the last 27 days: our own, and published ones that stand in for the rest."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from streamion.base.arrays import Bools, Floats, State
from streamion.base.stored import Stateful
from streamion.gnss.maps import IONEX_GRID, IonosphereMap, MapSeries
from streamion.gnss.time import HOUR_MS, MINUTE_MS
from streamion.history.statistics import SlowMedian, area_median, nanmedian

HISTORY_DAYS = 27  # one turn of the Sun
MAX_STEP_MS = 3 * HOUR_MS + MINUTE_MS
"""Published maps up to this far apart are interpolated. A longer step is a gap."""

_ON_TIME_MS = 5 * MINUTE_MS  # a later map does not stand for its hour
_MAX_OFFSET_TECU = 8.0  # centres differ by a few TECU
_JOIN_HOURS = 2  # a map turned with the Sun by this much still stands for that time
_OFFSET_DAYS = 3
# A byte a cell: 0.5 to 500 TECU in equal steps of 2.8%.
_MISSING = 255
_LOWEST_TECU, _STEP = 0.5, np.log(1000) / (_MISSING - 1)
_TECU = np.append(_LOWEST_TECU * np.exp(_STEP * np.arange(_MISSING)), np.nan).astype(np.float32)

Codes = NDArray[np.uint8]
_NOTHING: Codes = np.full(IONEX_GRID.shape, _MISSING, np.uint8)


class History(Stateful):
    """Maps by the hour of GPS time. `version` changes whenever the maps of earlier days may have."""

    def __init__(self) -> None:
        self._own: dict[int, Codes] = {}
        self._seeded: dict[int, Codes] = {}
        self._seeded_ends: dict[int, Codes] = {}
        self._offset = SlowMedian()
        self._hour: int | None = None
        self.version = 0
        self.one_centre = False
        """Whether the seeded maps and the recorded ones are one centre's, and so have no offset."""
        self.other_filter_until = 0
        """The last hour whose map came from an earlier release's filter, whose level differs in places."""

    def seed(self, maps: MapSeries) -> None:
        """Add published maps, in any order. Files join across midnight, whatever hours their maps fall on."""
        if not len(maps.time_ms):
            return
        on_grid = maps.grid.sample(maps.vtec_tecu, *IONEX_GRID.nodes_rad)
        by_time = dict(zip(maps.time_ms.tolist(), on_grid, strict=True))
        ends = min(by_time), max(by_time)
        for time_ms, codes in self._seeded_ends.items():
            if 0 < ends[0] - time_ms <= MAX_STEP_MS or 0 < time_ms - ends[1] <= MAX_STEP_MS:
                by_time[time_ms] = _TECU[codes]
        self._seeded_ends |= {time_ms: _encode(by_time[time_ms]) for time_ms in ends}
        _fill(self._seeded, by_time)
        self.version += 1

    def record(self, ionosphere: IonosphereMap, measured: Bools) -> None:
        """Keep the measured cells of the hour's first map. The maps of the next minutes fill its holes."""
        hour, late_ms = divmod(ionosphere.time_ms, HOUR_MS)
        if hour != self._hour:
            self._hour = hour
            self._forget(hour)
        if measured.any():
            vtec_tecu = np.where(measured, ionosphere.vtec_tecu, np.nan)
            if late_ms <= _ON_TIME_MS:
                self._own[hour] = _overlay(self._own.get(hour, _NOTHING), _encode(vtec_tecu))
            if self._seeded and not self.one_centre and self._offset.is_due(_sample_hour(ionosphere.time_ms)):
                self._measure_offset(ionosphere.time_ms, vtec_tecu)

    def record_between(self, before: IonosphereMap, after: IonosphereMap) -> None:
        """Keep the hours from one published map to the next."""
        _fill(self._own, {each.time_ms: each.vtec_tecu for each in (before, after)})

    def maps_tecu(self, hours: Sequence[int], seeded_until: float = np.inf) -> Floats:
        """A map for each hour, NaN where there is none. Seeded cells are moved to our own maps' level."""
        own_tecu = _decode(self._own, hours)
        seeded = {hour: self._seeded[hour] for hour in hours if hour in self._seeded and hour <= seeded_until}
        if not seeded:
            return own_tecu
        seeded_tecu = np.maximum(_decode(seeded, hours) + self._offset_tecu, _TECU[0])
        return np.where(np.isnan(own_tecu), seeded_tecu, own_tecu)

    @property
    def _offset_tecu(self) -> float:
        return round(4 * self._offset.value(0.0)) / 4

    def _measure_offset(self, time_ms: int, vtec_tecu: Floats) -> None:
        """Take a sample of our level less the centre's. One beyond what centres differ by is a storm."""
        offset_tecu = self._offset_where_joined(time_ms // HOUR_MS)
        if np.isnan(offset_tecu):
            offset_tecu = self._offset_from_earlier_days(time_ms, vtec_tecu)
        if np.isfinite(offset_tecu):
            before_tecu = self._offset_tecu
            self._offset.add(
                _sample_hour(time_ms), offset_tecu if abs(offset_tecu) <= _MAX_OFFSET_TECU else 0.0
            )
            self.version += self._offset_tecu != before_tecu

    def _offset_where_joined(self, now: int) -> float:
        """The median over the newest hours at which both have a map, or ours follows theirs. Else NaN.

        The ionosphere is the same in both, storm or not. The present day's seeded maps are not looked at.
        """
        seeded = {at for at in self._seeded if at <= now // 24 * 24}
        offsets_tecu: list[float] = []
        for hour in sorted(self._own, reverse=True):
            age_h = next((age_h for age_h in range(_JOIN_HOURS + 1) if hour - age_h in seeded), None)
            if age_h is not None and len(offsets_tecu) < 24:
                theirs_tecu = IONEX_GRID.turned(_TECU[self._seeded[hour - age_h]], age_h * HOUR_MS)
                offsets_tecu.append(area_median(_TECU[self._own[hour]] - theirs_tecu))
        return float(nanmedian(np.array([*offsets_tecu, np.nan])))

    def _offset_from_earlier_days(self, time_ms: int, vtec_tecu: Floats) -> float:
        """The median of our map less the newest seeded days' at this time of day. NaN without any."""
        hour, late_ms = divmod(time_ms, HOUR_MS)
        hours = [at for at in days_before(hour) if {at, at + 1} <= self._seeded.keys()][:_OFFSET_DAYS]
        if not hours:
            return np.nan
        before, after = (nanmedian(_decode(self._seeded, [at + i for at in hours])) for i in (0, 1))
        return area_median(vtec_tecu - (before + (after - before) * late_ms / HOUR_MS))

    def _forget(self, hour: int) -> None:
        oldest = hour - 24 * HISTORY_DAYS
        self._own = {at: codes for at, codes in self._own.items() if abs(hour - at) <= hour - oldest}
        self._seeded = {at: codes for at, codes in self._seeded.items() if abs(hour - at) <= hour - oldest}
        self._seeded_ends = {ms: codes for ms, codes in self._seeded_ends.items() if ms >= oldest * HOUR_MS}

    def snapshot(self) -> State:
        return {
            "hour": self._hour,
            "other_filter_until": self.other_filter_until,
            "own": _pack(self._own),
            "seeded": _pack(self._seeded),
            "offset": self._offset.snapshot(),
        }

    def restore(self, state: State) -> None:
        """What was seeded before stays, where the snapshot has nothing."""
        self._hour, self._own = state["hour"], _unpack(state["own"])
        self.other_filter_until = state["other_filter_until"]
        for hour, codes in _unpack(state["seeded"]).items():
            self._seeded[hour] = _overlay(codes, self._seeded.get(hour, codes))
        self._offset.restore(state["offset"])
        self.version += 1


def days_before(hour: int, days: int = HISTORY_DAYS) -> range:
    """The same hour of the earlier days, the newest first."""
    return range(hour - 24, hour - 24 * (days + 1), -24)


def _sample_hour(time_ms: int) -> int:
    """The offset is sampled some minutes past the hour: the full hour's epoch has enough to do."""
    return (time_ms - _ON_TIME_MS) // HOUR_MS


def _fill(hourly: dict[int, Codes], by_time: dict[int, Floats]) -> None:
    """Interpolate maps to the full hours that they span, and put them where `hourly` has nothing."""
    times_ms = np.array(sorted(by_time))
    maps = MapSeries(IONEX_GRID, times_ms, np.array([by_time[time_ms] for time_ms in times_ms.tolist()]))
    # Maps on UT hours lie some seconds after the hours of GPS time.
    for hour in range(-((MINUTE_MS - times_ms[0]) // HOUR_MS), (times_ms[-1] + MINUTE_MS) // HOUR_MS + 1):
        apart_ms = times_ms - hour * HOUR_MS
        if abs(apart_ms[nearest := np.argmin(np.abs(apart_ms))]) <= MINUTE_MS:
            vtec_tecu = maps.vtec_tecu[nearest]
        elif np.ptp(apart_ms[(later := np.searchsorted(apart_ms, 0)) - 1 : later + 1]) <= MAX_STEP_MS:
            vtec_tecu = maps.vtec_at(hour * HOUR_MS, *IONEX_GRID.nodes_rad)
            before, after = maps.vtec_tecu[later - 1 : later + 1]
            if np.isnan(before).any():  # a regional map cannot turn with the Sun
                vtec_tecu = before + (after - before) * apart_ms[later - 1] / (
                    apart_ms[later - 1] - apart_ms[later]
                )
        else:
            continue
        hourly[hour] = _overlay(hourly.get(hour, _NOTHING), _encode(vtec_tecu))


def _encode(vtec_tecu: Floats) -> Codes:
    steps = np.log(np.clip(vtec_tecu, _LOWEST_TECU, _TECU[_MISSING - 1]) / _LOWEST_TECU) / _STEP
    return np.where(np.isnan(steps), _MISSING, np.rint(steps)).astype(np.uint8)


def _decode(hourly: dict[int, Codes], hours: Sequence[int]) -> Floats:
    return _TECU.take([hourly.get(hour, _NOTHING) for hour in hours])


def _overlay(upper: Codes, lower: Codes) -> Codes:
    return np.where(upper == _MISSING, lower, upper)


def _pack(hourly: dict[int, Codes]) -> State:
    codes = np.array(list(hourly.values()), np.uint8).reshape(-1, *IONEX_GRID.shape)
    return {"hours": list(hourly), "codes": codes}


def _unpack(state: State) -> dict[int, Codes]:
    return dict(zip(state["hours"], state["codes"], strict=True))
