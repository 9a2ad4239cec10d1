"""`gradient`: how fast the L1 delay changes from one station to the next, from the carrier phase.

Two stations' phases to one satellite differ by the ionosphere between their pierce points, plus a
constant that holds the ambiguities and every bias. That constant is the difference's mean along the
arc, once the smooth map is taken out: over an arc, what the map cannot resolve averages away.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from streamion.gnss.arrays import Bools, Floats, Ints, State
from streamion.gnss.geodesy import distance_km, lat_lon_rad
from streamion.gnss.signals import SATELLITE_SLOTS, delay_m_per_tecu
from streamion.gnss.time import MINUTE_MS
from streamion.monitor.network import Memory, Network, Samples, chord, mix
from streamion.monitor.regions import Region
from streamion.monitor.rules import Readings, Rule, grade
from streamion.monitor.thresholds import AlertSettings

MIN_BASELINE_KM = 20.0  # on a shorter one, phase multipath alone is 0.5 mm/km
MAX_BASELINE_KM = 200.0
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
_NEIGHBOURS = 3
_CANDIDATES = 16
_MIN_ELEVATION_RAD = np.radians(30)
_MIN_ARC_MIN = 15.0
_MEAN_MIN = 120.0
_MIN_SAMPLES = 8
_MM_PER_TECU = 1000 * delay_m_per_tecu()


@dataclass(frozen=True, slots=True)
class Gradient:
    samples: Samples
    """At the pierce points."""
    ends: Ints
    """The two stations of each sample."""

    def within(self, chosen: Bools) -> Bools:
        """The samples that have one of the chosen stations at an end."""
        return np.asarray(chosen[self.ends[0]] | chosen[self.ends[1]])


class GradientRule:
    def __init__(self, settings: AlertSettings, regions: Sequence[Region]) -> None:
        self._settings, self._regions = settings, regions
        self._arcs = Memory(2)

    def measure(self, network: Network) -> Gradient:
        rays, slant, map_tecu = network.rays, network.slant, network.map_tecu
        one, other = _common_links(network, _baselines(network))
        unexplained_tecu = rays.phase_tecu - slant * map_tecu
        difference_tecu = unexplained_tecu[one] - unexplained_tecu[other]
        keys = mix(network.arc_key[one], network.arc_key[other])
        age_min, (mean_tecu, span_min) = self._arcs.recall(network.time_ms, keys)
        span_min = np.where(np.isnan(age_min), 0, span_min + age_min)
        pull = age_min / np.minimum(span_min + age_min, _MEAN_MIN)
        mean_tecu = np.where(
            np.isnan(age_min), difference_tecu, mean_tecu + pull * (difference_tecu - mean_tecu)
        )
        self._arcs.store(network.time_ms, keys, mean_tecu, span_min)

        ready = (span_min >= _MIN_ARC_MIN) & (rays.elevation_rad[one] >= _MIN_ELEVATION_RAD)
        one, other = one[ready], other[ready]
        step_tecu = (difference_tecu - mean_tecu)[ready] / slant[one] + map_tecu[one] - map_tecu[other]
        lat_rad, lon_rad = rays.pierce_lat_rad, rays.pierce_lon_rad
        apart_km = distance_km(lat_rad[one], lon_rad[one], lat_rad[other], lon_rad[other])
        mm_km = np.abs(step_tecu) * _MM_PER_TECU / np.maximum(apart_km, MIN_BASELINE_KM / 2)
        samples = Samples(np.degrees(lat_rad[one]), np.degrees(lon_rad[one]), mm_km)
        return Gradient(samples, network.ray_station[np.array([one, other])])

    def read(self, network: Network, gradient: Gradient) -> Readings:
        """Each station reads the worst index of the areas that it is in."""
        value, proven = np.full((2, len(network.names)), np.nan)
        for area in self._areas(network, gradient):
            rows = gradient.within(area)
            mm_km, ends = gradient.samples.value[rows], gradient.ends[:, rows]
            if np.isfinite(whole := index(mm_km)):
                worst = np.argmax(np.bincount(ends[:, mm_km >= whole].ravel()))
                value[area] = np.fmax(value[area], whole)
                # No one receiver may be the cause.
                proven[area] = np.fmax(
                    proven[area], np.minimum(whole, index(mm_km[(ends != worst).all(axis=0)]))
                )
        settings = self._settings
        level = grade(proven, settings.gradient_moderate_mm_km, settings.gradient_severe_mm_km, _NEARLY)
        return Readings.of_stations(network, np.isfinite(proven), value, level)

    def _areas(self, network: Network, gradient: Gradient) -> list[Bools]:
        """The stations of each configured region, and of each connected network outside them all."""
        if not len(gradient.samples.value):
            return []
        count = len(network.names)
        measured = np.bincount(gradient.ends.ravel(), minlength=count) > 0
        areas = [measured & region.contains(*np.degrees(lat_lon_rad(network.up))) for region in self._regions]
        outside = measured & ~np.any(areas, axis=0)
        graph = coo_array((np.ones(gradient.ends.shape[1], bool), gradient.ends), shape=(count, count))
        label = connected_components(graph, directed=False)[1]
        return areas + [
            outside & (label == group) for group in np.flatnonzero(np.bincount(label[outside]) > 2)
        ]

    def snapshot(self) -> State:
        return self._arcs.snapshot()

    def restore(self, state: State) -> None:
        self._arcs.restore(state)


def index(values: Floats, at_least: int = _MIN_SAMPLES) -> float:
    """The 95th percentile, as the nearest rank."""
    if len(values) < at_least:
        return np.nan
    rank = round(PERCENTILE * (len(values) - 1))
    return float(np.partition(values, rank)[rank])


def _baselines(network: Network) -> Ints:
    """Each trusted station with its nearest neighbours, as two rows of stations."""
    count = len(network.names)
    rows = np.flatnonzero((np.bincount(network.ray_station, minlength=count) > 0) & ~network.distrusted)
    up = network.up[rows]
    apart, neighbour = KDTree(up).query(up, _CANDIDATES, distance_upper_bound=chord(MAX_BASELINE_KM))
    fit = np.isfinite(apart) & (apart >= chord(MIN_BASELINE_KM))
    fit &= np.cumsum(fit, axis=1) <= _NEIGHBOURS
    one, other = rows[np.nonzero(fit)[0]], rows[neighbour[fit]]
    return np.array(
        np.divmod(np.unique(np.minimum(one, other) * count + np.maximum(one, other)), max(count, 1))
    )


def _common_links(network: Network, baselines: Ints) -> tuple[Ints, Ints]:
    """The rays from both ends of a baseline to one satellite."""
    satellites = np.flatnonzero(np.bincount(network.rays.satellite, minlength=SATELLITE_SLOTS))
    ray = np.full((len(network.names), len(satellites)), -1)
    ray[network.ray_station, np.searchsorted(satellites, network.rays.satellite)] = np.arange(
        len(network.rays)
    )
    one, other = ray[baselines[0]], ray[baselines[1]]
    common = (one >= 0) & (other >= 0)
    return one[common], other[common]
