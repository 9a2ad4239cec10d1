"""Observations that cannot be right, found before they are levelled. Every path screens with this."""

import numpy as np

from streamion.arcs.links import BAD_CODE, Links
from streamion.arcs.phase_test import PhaseTest
from streamion.arcs.range_test import RangeTest
from streamion.arcs.sky import Sky
from streamion.base.arrays import Bools, Floats, Ints, State, find, group_median
from streamion.gnss.signals import SYSTEMS, system_of

IMPOSSIBLE = "impossible TEC, from a wrong code or code bias"

_CODE_SPREAD_TECU = 600.0  # 63 m on GPS L1 and L2; slant TEC across the sky differs by less
_LONE_CODE_TECU = 1500.0  # slant TEC and both code biases together
_RECEIVER_BIAS_TECU = 1e5  # phones reach microseconds between their bands, but not a millisecond
_LINKS_FOR_MEDIAN = 3
_MAX_VTEC_TECU = 450.0  # the highest measured, in the storms of October 2003, is about 350
_MOST_NEGATIVE_TECU, _NEGATIVE_SIGMAS = 10.0, 3.0


class Screening:
    """The tests of code, ranges and phase. None looks ahead. Stations are small integers."""

    def __init__(self, interval_ms: int) -> None:
        self._ranges, self._phases = RangeTest(interval_ms), PhaseTest()

    def marked(self, time_ms: int, station: Ints, links: Links, sky: Sky) -> Links:
        """One epoch's links, in order of station and satellite, with a negative `pair` where they fail."""
        links = without_bad_codes(links, station)
        links = self._ranges.marked(time_ms, station, links, sky.distance_m, sky.clock_s)
        return self._phases.marked(time_ms, station, links, sky.elevation_rad)

    def forget(self, station: int) -> None:
        self._ranges.records.clear(station)
        self._phases.records.clear(station)

    def snapshot(self) -> State:
        return {"ranges": self._ranges.records.snapshot(), "phases": self._phases.records.snapshot()}

    def restore(self, state: State) -> None:
        self._ranges.records.restore(state["ranges"])
        self._phases.records.restore(state["phases"])


def without_bad_codes(links: Links, group: Ints) -> Links:
    """Marks the links whose code TEC is far from that of the same signals in their `group`.

    A group is one station at one epoch. What all its links share may be the receiver's bias.
    """
    doubtful = group[np.abs(links.code_tecu) > _CODE_SPREAD_TECU / 2]
    if not len(doubtful):
        return links
    rows = np.flatnonzero((links.pair >= 0) & find(np.unique(doubtful), group)[1])
    code_tecu = links.code_tecu[rows]
    kinds, kind = np.unique(
        links.pair[rows] * len(SYSTEMS) + system_of(links.satellite[rows]), return_inverse=True
    )
    _, peers, counts = np.unique(group[rows] * len(kinds) + kind, return_inverse=True, return_counts=True)
    median_tecu = group_median(code_tecu, peers, len(counts))[peers]
    judged = (counts[peers] >= _LINKS_FOR_MEDIAN) & (np.abs(median_tecu) < _RECEIVER_BIAS_TECU)
    bad = np.where(
        judged, np.abs(code_tecu - median_tecu) > _CODE_SPREAD_TECU, np.abs(code_tecu) > _LONE_CODE_TECU
    )
    marked = np.zeros(len(links), bool)
    marked[rows] = bad
    return links.marked(marked, BAD_CODE)


def is_impossible(stec_tecu: Floats, sigma_tecu: Floats, vtec_tecu: Floats) -> Bools:
    """Calibrated TEC that is negative beyond doubt, or higher than any ever measured."""
    lowest_tecu = -_MOST_NEGATIVE_TECU - _NEGATIVE_SIGMAS * sigma_tecu
    return np.asarray((stec_tecu < lowest_tecu) | (vtec_tecu > _MAX_VTEC_TECU))
