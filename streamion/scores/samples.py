"""The measurements that dSTEC is scored on: GPS phase every 30 s, with the direction of each ray."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from typing import TypeAlias

import numpy as np

from streamion.arcs.links import Links
from streamion.base.arrays import Bools, Float64, Floats, Int16, Int64, Ints, Table
from streamion.gnss.geodesy import Position, look_angles
from streamion.gnss.observations import Observations
from streamion.gnss.orbits import Orbits
from streamion.gnss.signals import GPS, frequency_hz, signal_id, system_of, tecu_per_metre
from streamion.gnss.time import SECOND_MS

SAMPLE_MS = 30 * SECOND_MS
GPS_SLOTS = 100
_L1, _L2 = signal_id("1C"), signal_id("2W")
_TECU_PER_M = float(tecu_per_metre(frequency_hz(1, _L1), frequency_hz(1, _L2)))


@dataclass(frozen=True, slots=True, eq=False)
class PhaseSamples(Table):
    """One station's phases, by satellite and time. `lock_s` is how long each has been unbroken."""

    satellite: Int16
    time_ms: Int64
    phase_tecu: Float64
    lock_s: Float64
    elevation_rad: Float64
    azimuth_rad: Float64


Sampled: TypeAlias = dict[str, tuple[Position, PhaseSamples]]
"""Each station's position and samples."""


def observed_samples(stations: Mapping[str, tuple[Position, Observations]], orbits: Orbits) -> Sampled:
    """The samples that have both L1C and L2W. Their angles are NaN without an orbit."""

    @cache
    def sky_m(time_ms: int) -> Floats:
        return orbits.positions_m(np.arange(GPS_SLOTS), time_ms)

    def samples(position_m: Position, cells: Observations) -> PhaseSamples:
        first, second = _both_carriers(cells)
        epochs_ms, epoch = np.unique(first.time_ms, return_inverse=True)
        skies_m = np.reshape([sky_m(each) for each in epochs_ms.tolist()], (-1, GPS_SLOTS, 3))
        angles_rad = look_angles(np.array(position_m), skies_m[epoch, first.satellite])
        phase_tecu = _TECU_PER_M * (first.phase_m - second.phase_m)
        lock_s = np.minimum(first.lock_s, second.lock_s)
        return PhaseSamples(first.satellite, first.time_ms, phase_tecu, lock_s, *angles_rad)

    return {name: (position_m, samples(position_m, cells)) for name, (position_m, cells) in stations.items()}


def table_samples(links: Links) -> PhaseSamples:
    """The samples of a station's slant TEC tables. Of a repeat, the first counts."""
    links = links.take(_sampled(links.satellite, links.time_ms))
    links = links.take(np.unique(_order(links.satellite, links.time_ms), return_index=True)[1])
    columns = links.phase_tecu, links.lock_s, links.elevation_rad, links.azimuth_rad
    return PhaseSamples(links.satellite, links.time_ms, *(column.astype(float) for column in columns))


def joined_samples(observed: PhaseSamples, tabled: PhaseSamples) -> PhaseSamples:
    """A station's observed samples, and its tables' at other times. No arc runs from one to the other."""
    both = PhaseSamples.concat([observed, tabled])
    rows = np.unique(_order(both.satellite, both.time_ms), return_index=True)[1]
    source_changes = np.diff((rows >= len(observed)).astype(int), prepend=0) != 0
    return both.take(rows).with_columns(lock_s=np.where(source_changes, 0, both.lock_s[rows]))


def _both_carriers(cells: Observations) -> tuple[Observations, Observations]:
    usable = _sampled(cells.satellite, cells.time_ms) & np.isfinite(cells.phase_m)
    first, second = (cells.take(usable & (cells.signal == signal)) for signal in (_L1, _L2))
    keys = [_order(each.satellite, each.time_ms) for each in (first, second)]
    _, in_first, in_second = np.intersect1d(keys[0], keys[1], return_indices=True)
    return first.take(in_first), second.take(in_second)


def _sampled(satellite: Ints, time_ms: Ints) -> Bools:
    return np.asarray((system_of(satellite) == GPS) & (time_ms % SAMPLE_MS == 0))


def _order(satellite: Ints, time_ms: Ints) -> Ints:
    return np.asarray(satellite.astype(np.int64) << 48 | time_ms)
