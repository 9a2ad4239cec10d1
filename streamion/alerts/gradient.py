"""`gradient`: how fast the L1 delay changes from one station to the next, from the carrier phase.

Two stations' phases to one satellite differ by the ionosphere between their pierce points, plus a
constant that holds the ambiguities and every bias. That constant is the difference's mean along the
arc, once the smooth map is taken out: over an arc, what the map cannot resolve averages away.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from streamion.alerts.network import NO_SAMPLES, LastSamples, Network, Samples
from streamion.alerts.rules import Readings, Rule, grade
from streamion.alerts.thresholds import Thresholds
from streamion.alerts.triangles import (
    MAX_BASELINE_KM,
    common_rays,
    connected_networks,
    slope_per_km,
    triangles,
)
from streamion.base.arrays import Bools, Floats, Ints
from streamion.base.stored import Stateful
from streamion.gnss.geodesy import lat_lon_rad, unit_vector
from streamion.gnss.keys import mix
from streamion.gnss.regions import Region
from streamion.gnss.signals import delay_m_per_tecu
from streamion.gnss.time import MINUTE_MS

GRADIENT = Rule(
    "gradient",
    "mm/km",
    "Gradient of {:.1f} mm/km at L1",
    start_ms=5 * MINUTE_MS,
    clear_ms=15 * MINUTE_MS,
    reach_km=2 * MAX_BASELINE_KM,
    margin_deg=1,
    update_share=0.3,
)
PERCENTILE = 0.95
_NEARLY = 0.75
_MIN_ELEVATION_RAD = np.radians(30)
_MIN_ARC_MIN = 15.0
_MEAN_MIN = 120.0
_MIN_SAMPLES = 8
_MIN_STATIONS = 4
_MM_PER_TECU = 1000 * delay_m_per_tecu()


@dataclass(frozen=True, slots=True)
class Gradient:
    """One epoch's gradients of the L1 delay, and the stations that measured each."""

    samples: Samples
    """At the pierce points."""
    corners: Ints
    """The stations of each sample's triangle, as three rows."""

    def within(self, chosen: Bools) -> Floats:
        """The samples of the chosen stations."""
        return np.asarray(self.samples.value[chosen[self.corners[0]]])


NO_GRADIENT = Gradient(NO_SAMPLES, np.empty((3, 0), np.intp))


class GradientRule(Stateful):
    """The `gradient` rule, with what it remembers of each pair of arcs."""

    _arcs: LastSamples

    def __init__(self) -> None:
        self._arcs = LastSamples(2)

    def measure(self, network: Network) -> Gradient:
        rays, common = network.rays, common_rays(network, triangles(network))
        if not common.size:
            return NO_GRADIENT
        steps_tecu = self._steps_tecu(network, np.tile(common[0], 2), common[1:].ravel()).reshape(2, -1)
        ready = np.isfinite(steps_tecu).all(axis=0) & (rays.elevation_rad[common[0]] >= _MIN_ELEVATION_RAD)
        common = common[:, ready]
        lat_rad, lon_rad = (
            rays.pierce_lat_rad[common].astype(float),
            rays.pierce_lon_rad[common].astype(float),
        )
        mm_km = _MM_PER_TECU * slope_per_km(unit_vector(lat_rad, lon_rad), steps_tecu[:, ready])
        samples = Samples(np.degrees(lat_rad[0]), np.degrees(lon_rad[0]), mm_km)
        return Gradient(samples, network.ray_station[common])

    def _steps_tecu(self, network: Network, one: Ints, other: Ints) -> Floats:
        """VTEC at each `other` ray less that at `one`. NaN until their common arc is long enough."""
        slant, map_tecu = network.slant, network.map_tecu
        unexplained_tecu = network.rays.phase_tecu - slant * map_tecu
        difference_tecu = unexplained_tecu[other] - unexplained_tecu[one]
        keys = mix(network.arc_key[one], network.arc_key[other])
        age_min, (mean_tecu, span_min) = self._arcs.recall(network.time_ms, keys)
        new = np.isnan(age_min)
        span_min = np.where(new, 0, span_min + age_min)
        gain = age_min / np.minimum(span_min + age_min, _MEAN_MIN)
        mean_tecu = np.where(new, difference_tecu, mean_tecu + gain * (difference_tecu - mean_tecu))
        self._arcs.store(network.time_ms, keys, mean_tecu, span_min)
        steps_tecu = (difference_tecu - mean_tecu) / slant[one] + map_tecu[other] - map_tecu[one]
        return np.where(span_min >= _MIN_ARC_MIN, steps_tecu, np.nan)

    def read(
        self, network: Network, gradient: Gradient, thresholds: Thresholds, converging: bool
    ) -> Readings:
        """The rule's readings. Each station gets the worst index of the areas that it is in."""
        value, confirmed = np.full((2, len(network.names)), np.nan)
        for area in [] if converging else self._areas(network, gradient, thresholds.regions):
            mm_km, corners = gradient.within(area), gradient.corners[:, area[gradient.corners[0]]]
            if np.isfinite(whole := index(mm_km)):
                # The index must hold without the station that contributes most to it.
                suspect = np.argmax(np.bincount(corners[:, mm_km >= whole].ravel()))
                without = index(mm_km[(corners != suspect).all(axis=0)])
                value[area] = np.fmax(value[area], whole)
                confirmed[area] = np.fmax(confirmed[area], np.minimum(whole, without))
        moderate, severe = thresholds.of_stations(
            network.up, "gradient_moderate_mm_km", "gradient_severe_mm_km"
        )
        level = grade(confirmed, moderate, severe, _NEARLY)
        return Readings.of_stations(network, np.isfinite(confirmed), value, level)

    def _areas(self, network: Network, gradient: Gradient, regions: Sequence[Region]) -> list[Bools]:
        """The stations of each region, and of each connected network outside them all."""
        corners, count = gradient.corners, len(network.names)
        if not corners.size:
            return []
        measured = np.bincount(corners[0], minlength=count) > 0
        station_deg = np.degrees(lat_lon_rad(network.up))
        areas = [measured & region.contains(*station_deg) for region in regions]
        outside = measured & ~np.any(areas, axis=0)
        label = connected_networks(corners, count)
        groups = np.flatnonzero(np.bincount(label[outside]) >= _MIN_STATIONS)
        return areas + [outside & (label == group) for group in groups]


def index(values: Floats, at_least: int = _MIN_SAMPLES) -> float:
    """The 95th percentile, as the nearest rank."""
    if len(values) < at_least:
        return np.nan
    rank = round(PERCENTILE * (len(values) - 1))
    return float(np.partition(values, rank)[rank])
