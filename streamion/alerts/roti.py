"""`roti`: irregularities, seen in the scatter of the TEC rate, and told apart from receiver noise."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.spatial import KDTree

from streamion.alerts.network import LastSamples, Network, Samples
from streamion.alerts.rules import NEARLY_MODERATE, QUIET, Readings, Rule, grade
from streamion.alerts.thresholds import Thresholds
from streamion.base.arrays import Bools, Floats, Ints, quantiles
from streamion.base.stored import Stateful
from streamion.gnss.geodesy import chord, distance_km, wrap_rad
from streamion.gnss.maps import IONEX_GRID
from streamion.gnss.time import MINUTE_MS

ROTI = Rule(
    "roti",
    "TECU/min",
    "Irregularities: ROTI of {:.2f} TECU/min",
    start_ms=6 * MINUTE_MS,  # longer than one bad sample stays in ROTI's window
    clear_ms=20 * MINUTE_MS,
    reach_km=1500,
    margin_deg=5,
    update_share=0.5,
)
_NEARLY = 0.6
_MIN_ELEVATION_RAD = np.radians(30)
_SKY_KM = 670.0  # rays above that elevation pierce the shell within this distance
_MIN_LINKS = 3
_TREND_MIN = 5.0
_MEMORY_MIN = 20.0
_MAX_COMMON_SHARE = 0.7  # links that vary on their own give one over their number; a receiver's jitter, 1
_MIN_CORRELATION = -0.25  # from one rate to the next; white phase noise gives -0.5
_SAME_SKY_KM = 150.0
_SECOND_KM = 1500.0
_POLAR_SINE = np.sin(np.radians(50))


@dataclass(frozen=True, slots=True)
class Roti:
    """One epoch's ROTI, by link and by station, and the rule's readings."""

    links: Samples
    """Without those of receivers that are themselves the cause."""
    by_station: dict[str, float]
    readings: Readings


class RotiRule(Stateful):
    """The `roti` rule, with what it remembers to tell receiver noise from the ionosphere."""

    _links: LastSamples
    _stations: LastSamples

    def __init__(self) -> None:
        self._links, self._stations = LastSamples(3), LastSamples(4)

    def read(self, network: Network, thresholds: Thresholds, flare: bool) -> Roti:
        """Measure an epoch's ROTI. A `flare` raises it on the whole day side, and has its own alert."""
        rays = network.rays
        high = rays.elevation_rad >= _MIN_ELEVATION_RAD
        usable = high & np.isfinite(rays.roti_tecu_min)
        roti = rays.roti_tecu_min.astype(float)
        value = _by_station(roti[usable], network.ray_station[usable], len(network.names))
        moderate, severe = thresholds.of_stations(
            network.up, "roti_moderate_tecu_min", "roti_severe_tecu_min"
        )
        level = grade(value, moderate, severe, _NEARLY)
        flaring = network.sunlit & flare
        level[flaring] = QUIET
        noisy = self._noisy(network, high & ~flaring[network.ray_station])
        broken = (level > QUIET) & (noisy | _contradicted(network, value, level > QUIET))
        level[broken] = QUIET
        unconfirmed = _unconfirmed(network, level > QUIET)
        level[unconfirmed] = np.minimum(level[unconfirmed], NEARLY_MODERATE)
        shown = usable & ~broken[network.ray_station]
        return Roti(
            Samples(
                np.degrees(rays.pierce_lat_rad[shown]), np.degrees(rays.pierce_lon_rad[shown]), roti[shown]
            ),
            {name: x for name, x in zip(network.names, value.tolist(), strict=True) if x == x},
            Readings.of_stations(network, np.isfinite(value), value, level),
        )

    def _noisy(self, network: Network, high: Bools) -> Bools:
        """Stations whose rates are common to all links, or anticorrelated in time, as receiver noise is."""
        now_ms, count = network.time_ms, len(network.names)
        rows = np.flatnonzero(high & np.isfinite(network.rays.rate_tecu_min))
        rate, keys = network.rays.rate_tecu_min[rows].astype(float), network.arc_key[rows]
        age_min, (trend, before, span_min) = self._links.recall(now_ms, keys)
        new, detrended = np.isnan(age_min), rate - trend
        span_min = np.where(new, 0, span_min + age_min)
        trend = np.where(
            new, rate, trend + detrended * age_min / (np.minimum(span_min, _TREND_MIN) + age_min)
        )
        self._links.store(now_ms, keys, trend, detrended, span_min)

        paired = np.isfinite(before)
        station, detrended, before = network.ray_station[rows[paired]], detrended[paired], before[paired]
        links, total, power, lagged, old_power = (
            np.bincount(station, weights, count)
            for weights in (None, detrended, detrended**2, detrended * before, before**2)
        )
        common = np.where(links >= _MIN_LINKS, total**2 / np.maximum(links, 1), 0)
        fresh = np.array([power, common, lagged, (power + old_power) / 2])
        age_min, sums = self._stations.recall(now_ms, network.station_key)
        sums = fresh + np.where(np.isnan(age_min), 0, sums * np.exp(-age_min / _MEMORY_MIN))
        self._stations.store(now_ms, network.station_key, *sums)
        power, common, lagged, paired_power = sums
        return np.asarray((common > _MAX_COMMON_SHARE * power) | (lagged < _MIN_CORRELATION * paired_power))


def roti_over(layer: Floats, lat_rad: float, lon_rad: float) -> float:
    """A place's ROTI: the median of the layer's cells that a receiver there would look through.

    NaN if no ray has crossed any of them.
    """
    values = layer.take(_sky_cells(lat_rad, lon_rad))
    measured = values[np.isfinite(values)]
    return float(np.median(measured)) if len(measured) else np.nan


@lru_cache(1024)
def _sky_cells(lat_rad: float, lon_rad: float) -> Ints:
    """The cells whose nearest point lies within the place's sky."""
    grid, (node_lat_rad, node_lon_rad) = IONEX_GRID, IONEX_GRID.nodes_rad
    half_lat_rad, half_lon_rad = np.radians([grid.lat_step_deg, grid.lon_step_deg]) / 2
    nearest_lat_rad = node_lat_rad + np.clip(lat_rad - node_lat_rad, -half_lat_rad, half_lat_rad)
    nearest_lon_rad = node_lon_rad + np.clip(wrap_rad(lon_rad - node_lon_rad), -half_lon_rad, half_lon_rad)
    near = distance_km(lat_rad, lon_rad, nearest_lat_rad, nearest_lon_rad) <= _SKY_KM
    return np.flatnonzero(near & (grid.lon_deg < 180))  # the date line is on the grid twice


def _by_station(roti: Floats, station: Ints, count: int) -> Floats:
    """The median over the links. Of two, the lower: one link alone must not decide."""
    value = quantiles(roti, station, count, 0.5, at_least=2)
    of_two = np.bincount(station, minlength=count)[station] == 2
    np.minimum.at(value, station[of_two], roti[of_two])
    return value


def _contradicted(network: Network, value: Floats, raised: Bools) -> Bools:
    """Raised stations that have neighbours under the same sky, none of which sees a third as much."""
    result = np.zeros(len(value), bool)
    if raised.any():
        rows = np.flatnonzero(np.isfinite(value))
        pairs = rows[KDTree(network.up[rows]).query_pairs(chord(_SAME_SKY_KM), output_type="ndarray")]
        nearby = np.full(len(value), np.nan)
        np.fmax.at(nearby, pairs.ravel(), value[pairs[:, ::-1].ravel()])
        result = nearby < value / 3
    return result


def _unconfirmed(network: Network, raised: Bools) -> Bools:
    """Raised stations that need a second one and have none.

    One is enough at night and near the poles, where irregularities belong, if the filter trusts it.
    """
    result = raised & (network.distrusted | (network.sunlit & (np.abs(network.up[:, 2]) < _POLAR_SINE)))
    if result.any():
        result[result] = KDTree(network.up[raised]).query(network.up[result], [2])[0][:, 0] > chord(
            _SECOND_KM
        )
    return np.asarray(result)
