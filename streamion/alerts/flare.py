"""`flare`: TEC that rises at once on most links of most sunlit stations."""

import numpy as np

from streamion.alerts.network import LastSamples, Network
from streamion.alerts.rules import QUIET, SEVERE, Readings, Rule, grade
from streamion.alerts.thresholds import Thresholds
from streamion.base.arrays import Floats, Ints, quantiles
from streamion.base.stored import Stateful
from streamion.gnss.geodesy import chord
from streamion.gnss.time import MINUTE_MS

FLARE = Rule(
    "flare",
    "TECU/min",
    "Solar flare: VTEC rising by {:.1f} TECU/min",
    start_ms=0,  # the rise may last one minute; agreement between stations confirms it
    clear_ms=10 * MINUTE_MS,
    reach_km=None,
    margin_deg=5,
    update_share=0.5,
)
_NEARLY = 0.5
_MIN_STATIONS = 3
_MIN_LINKS = 3
_MIN_ELEVATION_RAD = np.radians(20)
_MIN_SPAN_KM = 5000.0
_TREND_MIN = 2.0
_MAX_INNOVATION_TECU_MIN = 1.0  # a sample's difference from the trend is clipped to this


class FlareRule(Stateful):
    """The `flare` rule, with each link's last sample and trend."""

    _links: LastSamples

    def __init__(self) -> None:
        self._links = LastSamples(3)

    def read(self, network: Network, thresholds: Thresholds) -> Readings:
        rate, rise = self._rates_tecu_min(network)
        usable = np.isfinite(rise) & (network.rays.elevation_rad >= _MIN_ELEVATION_RAD)
        station, count = network.ray_station[usable], len(network.names)
        value = quantiles(rise[usable], station, count, 0.5, _MIN_LINKS)
        known = np.isfinite(value) & network.sunlit & ~network.distrusted
        known &= known.sum() >= _MIN_STATIONS
        moderate, severe = thresholds.of_stations(
            network.up, "flare_moderate_tecu_min", "flare_severe_tecu_min"
        )
        level = grade(value, moderate, severe, _NEARLY)
        if level[known].any():
            # A wave lifts some of a station's links and lowers others; a flare lifts them all.
            level[quantiles(rise[usable], station, count, 0.25) < value / 2] = QUIET
            # The end of a fall is no rise.
            level[quantiles(rate[usable], station, count, 0.5) < value / 4] = QUIET
        level = np.minimum(level, _agreed(network.up[known], level[known]))
        return Readings.of_stations(network, known, value, level)

    def _rates_tecu_min(self, network: Network) -> tuple[Floats, Floats]:
        """Each link's vertical rate since its last sample, and that less its trend (dawn, a gradient)."""
        phase_tecu, slant = network.rays.phase_tecu, network.slant
        age_min, (old_tecu, old_slant, trend) = self._links.recall(network.time_ms, network.arc_key)
        rate = (phase_tecu - old_tecu - network.map_tecu * (slant - old_slant)) / (slant * age_min)
        rise = rate - trend
        correction = -np.expm1(-age_min / _TREND_MIN) * np.clip(
            rise, -_MAX_INNOVATION_TECU_MIN, _MAX_INNOVATION_TECU_MIN
        )
        trend = np.where(np.isnan(trend), rate, trend + correction)
        self._links.store(network.time_ms, network.arc_key, phase_tecu, slant, trend)
        return rate, rise


def _agreed(up: Floats, level: Ints) -> int:
    """The level that half of the sunlit stations reach, and at least three.

    A storm or a large wave can lift a whole continent, though slowly: there only a severe rise counts.
    """
    if not len(level):
        return QUIET
    agreed = int(np.sort(level)[-max(_MIN_STATIONS, (len(level) + 1) // 2)])
    rising = up[level >= agreed]
    radius = np.linalg.norm(rising - rising.mean(axis=0), axis=1).max()
    return agreed if agreed == SEVERE or radius >= chord(_MIN_SPAN_KM / 2) else QUIET
