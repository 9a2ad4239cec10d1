"""Whether the code ranges fit each station's place and each satellite's orbit, and which one is wrong.

At the right place and time, all of a station's ranges exceed the distances by one amount: the receiver's
clock. A few ranges that differ blame their satellites, and most of them the station. Where the orbits have
no clocks, the same holds of the ranges' changes over 30 s.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamion.arcs.link_records import LinkRecords
from streamion.arcs.links import BAD_ORBIT, BAD_POSITION, BAD_RANGE, Links, within_millisecond
from streamion.base.arrays import Bools, Floats, Ints, group_median, run_starts
from streamion.gnss.signals import SPEED_OF_LIGHT_M_S
from streamion.gnss.time import MINUTE_MS, SECOND_MS

_MISFIT_M = 5000.0  # a sourcetable's position, good to a kilometre or two, passes
_MISFITS_OF_THE_STATION = 10  # a satellite's must exceed so many times the usual one at its station
_RANGE_ERROR_M = 300.0  # light time, the Earth's rotation, the atmosphere and a clock's drift are ignored
_FASTEST_RANGE_M_S = 800.0
_LEVER_S = 3000.0  # turns a misfit of the range's rate into one of the range; 50 m of code noise then pass
STEP_MS = 30 * SECOND_MS
_LONGEST_GAP_MS = 10 * MINUTE_MS
_LONGEST_DOUBT_MS = 20 * MINUTE_MS  # a receiver lets go of a falsely acquired satellite sooner
_WITNESSES, _AGREEMENT = 4, 300  # so many ranges, so many times closer than the rest, are no chance

_RECORD = np.dtype(
    [  # their names are part of the checkpoint's format
        ("last_ms", "<i8"),
        ("sampled_ms", "<i8"),
        ("sampled_m", "<f8"),
        ("satellite_doubt_ms", "<i4"),  # it grows while the link misfits
        ("station_doubt_ms", "<i4"),
    ]
)


class RangeTest:
    """The test, with each link's recent misfits: a wrong orbit or place fits now and then by chance."""

    def __init__(self, interval_ms: int) -> None:
        self.records = LinkRecords(_RECORD)
        self._interval_ms = interval_ms

    def marked(self, time_ms: int, station: Ints, links: Links, distance_m: Floats, clock_s: Floats) -> Links:
        """Takes in one epoch. The distance to each satellite, and its clock, are NaN where unknown."""
        excess_m = np.where(links.pair >= 0, links.code_m - distance_m, np.nan)
        misfit_m, vouched = _range_misfit_m(excess_m + SPEED_OF_LIGHT_M_S * clock_s, station)
        slot, state = self.records.load(station, links.satellite)
        if (clockless := np.isfinite(excess_m) & np.isnan(clock_s)).any():
            misfit_m[clockless] = _rate_misfit_m(state, time_ms, station, excess_m)[clockless]
        misfit_m -= links.moved * (_FASTEST_RANGE_M_S * self._interval_ms / 2 / SECOND_MS)

        if (misfit_m > _MISFIT_M).any() or (state["satellite_doubt_ms"] | state["station_doubt_ms"]).any():
            links = self._blame(state, time_ms, station, links, misfit_m, vouched)
        state["last_ms"] = time_ms
        self.records.save(slot, state)
        return links

    def _blame(
        self,
        state: NDArray[np.void],
        time_ms: int,
        station: Ints,
        links: Links,
        misfit_m: Floats,
        vouched: Bools,
    ) -> Links:
        gap_ms = time_ms - state["last_ms"]
        for name in ("satellite_doubt_ms", "station_doubt_ms"):
            state[name][np.abs(gap_ms) > _LONGEST_GAP_MS] = 0
        step_ms = np.clip(gap_ms, 0, max(self._interval_ms, STEP_MS))
        judged, usual_m = np.isfinite(misfit_m), np.maximum(_median(misfit_m, station), 0) * ~vouched

        state["station_doubt_ms"] = _largest(state["station_doubt_ms"], station)
        station_step_ms = -_largest(-step_ms, station) * np.isfinite(usual_m)
        misplaced = _doubt(state["station_doubt_ms"], usual_m > _MISFIT_M, station_step_ms)
        astray = misfit_m > _MISFIT_M + _MISFITS_OF_THE_STATION * usual_m
        astray = _doubt(state["satellite_doubt_ms"], astray & ~misplaced, step_ms * judged)
        lasting = state["satellite_doubt_ms"] >= _LONGEST_DOUBT_MS
        links = links.marked(misplaced, BAD_POSITION)
        return links.marked(astray, np.where(lasting, BAD_ORBIT, BAD_RANGE))


def ranges_fit(links: Links, distance_m: Floats, clock_s: Floats) -> bool:
    """Whether enough of one station's ranges at one epoch are known, and most of them fit."""
    excess_m = links.code_m - distance_m + SPEED_OF_LIGHT_M_S * clock_s
    excess_m = excess_m[(links.pair >= 0) & np.isfinite(excess_m)]
    return len(excess_m) >= _WITNESSES and bool(np.median(np.abs(excess_m - np.median(excess_m))) < _MISFIT_M)


def _doubt(doubt_ms: Ints, misfits: Bools, step_ms: Ints) -> Bools:
    """Counts the doubt up or down in place, and returns where there is any."""
    doubt_ms[:] = np.clip(doubt_ms + np.where(misfits, step_ms, -4 * step_ms), 0, _LONGEST_DOUBT_MS)
    return misfits | (doubt_ms > 0)


def _rate_misfit_m(state: NDArray[np.void], time_ms: int, station: Ints, excess_m: Floats) -> Floats:
    """How far each range's change since the last sample is from its station's usual one.

    NaN between samples.
    """
    sampled_ms = _largest(state["sampled_ms"], station)
    elapsed_ms = time_ms - sampled_ms
    due = (elapsed_ms >= STEP_MS) | (elapsed_ms < 0)
    paired = (state["sampled_ms"] == sampled_ms) & (elapsed_ms >= STEP_MS) & (elapsed_ms <= _LONGEST_GAP_MS)
    change_m = np.where(paired, excess_m - state["sampled_m"], np.nan)
    state["sampled_ms"][due], state["sampled_m"][due] = time_ms, excess_m[due]
    misfit_m = _size_m(change_m - _median(change_m, station))
    return np.asarray(misfit_m * _LEVER_S * SECOND_MS / np.maximum(elapsed_ms, STEP_MS))


def _range_misfit_m(excess_m: Floats, station: Ints) -> tuple[Floats, Bools]:
    """How far each value is from its receiver's clock, which is their median.

    Where most values miss that but a few agree, those give the clock, and vouch for their station.
    """
    vouched, misfit_m = np.zeros(len(station), bool), _largest(excess_m, station) - excess_m
    if not (misfit_m > _MISFIT_M).any():  # as is usual, and then any of them will do for the clock
        return misfit_m, vouched
    misfit_m = excess_m - _median(excess_m, station)
    usual_m = _median(np.abs(misfit_m), station)
    for each in np.unique(station[usual_m > _RANGE_ERROR_M]).tolist():
        rows = np.flatnonzero(station == each)
        ordered_m = np.sort(misfit_m[rows])
        widths_m = ordered_m[_WITNESSES - 1 :] - ordered_m[: 1 - _WITNESSES]
        if (widths_m < usual_m[rows[0]] / _AGREEMENT).any():
            misfit_m[rows] -= ordered_m[np.nanargmin(widths_m)]
            vouched[rows] = True
    return _size_m(misfit_m), vouched


def _size_m(misfit_m: Floats) -> Floats:
    """A misfit's size. Whole milliseconds do not count: they are the receiver's, and do TEC no harm."""
    beyond_m = np.abs(within_millisecond(misfit_m))
    return np.where(beyond_m < _RANGE_ERROR_M, beyond_m, np.abs(misfit_m))


def _median(values: Floats, station: Ints) -> Floats:
    """For each value, that of its station's which are not NaN."""
    known = np.isfinite(values)
    return group_median(values[known], station[known], int(station.max(initial=0)) + 1)[station]


def _largest(values: NDArray[Any], station: Ints) -> NDArray[Any]:
    """For each value, the largest of its station's, which are its neighbours."""
    starts, run = run_starts(station)
    return np.fmax.reduceat(values, starts)[run]
