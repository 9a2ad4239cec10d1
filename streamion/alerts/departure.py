"""`tec_departure`: VTEC far from what is normal for the place and hour, over a wide area. A storm."""

from dataclasses import dataclass, replace

import numpy as np

from streamion.alerts.normal import Normal
from streamion.alerts.rules import MODERATE, SEVERE, Readings, Rule, grade
from streamion.alerts.thresholds import AlertSettings, Thresholds
from streamion.base.arrays import Bools, Floats, Ints
from streamion.gnss.maps import ONLY_IRI_SHARE, IonosphereMap
from streamion.gnss.time import MINUTE_MS

ENHANCEMENT = Rule(
    "tec_departure",
    "%",
    "VTEC {:+.0f}% from normal",
    start_ms=5 * MINUTE_MS,
    clear_ms=15 * MINUTE_MS,
    reach_km=None,
    margin_deg=2.5,
    update_share=0.25,
)
DEPLETION = replace(ENHANCEMENT, update_share=0.2)
_NEARLY = 0.75
_NEARLY_SIGNIFICANT = 0.85  # much lower, and a quiet day's largest departures would keep an alert alive
_MAP_SIGMAS = 2.0
_SEVERE_SIGNIFICANCE = 4 / 3  # times that of a moderate departure
_DAYS_FOR_SEVERE = 3  # the fewest whose median is not spoilt by one odd day
_LEAST_NORMAL_TECU = 2.0  # keeps percentages finite over the polar night


@dataclass(frozen=True, slots=True)
class Departure:
    """The map's departure from normal, and the readings of the two storm rules."""

    percent: Floats
    """Against the rescaled IRI where there is no history, and NaN where the map is only IRI."""
    enhancement: Readings
    depletion: Readings


def departure(ionosphere: IonosphereMap, settled: Bools, normal: Normal, thresholds: Thresholds) -> Departure:
    has_history = np.isfinite(normal.vtec_tecu)
    normal_tecu = np.where(has_history, normal.vtec_tecu, ionosphere.background_tecu)
    percent = 100 * (ionosphere.vtec_tecu - normal_tecu) / np.maximum(normal_tecu, _LEAST_NORMAL_TECU)
    known, highest = settled & has_history, _significance(ionosphere, normal, thresholds)

    def least_km2(settings: AlertSettings, cell_km2: Floats) -> float:
        share_km2 = settings.departure_min_area_percent / 100 * float(cell_km2[known].sum())
        return min(settings.departure_min_area_km2, share_km2)

    def readings(name: str, sign: int) -> Readings:
        moderate, severe = (thresholds.of_cells(f"{name}_{each}_percent") for each in ("moderate", "severe"))
        level = np.where(known, np.minimum(grade(sign * percent, moderate, severe, _NEARLY), highest), 0)
        level = thresholds.wide_enough(level, "departure", least_km2)
        return Readings.of_cells(known, percent, level, thresholds.of_cells("departure_min_duration_s"))

    layer = np.where(ionosphere.iri_share < ONLY_IRI_SHARE, percent, np.nan)
    return Departure(layer, readings("enhancement", 1), readings("depletion", -1))


def _significance(ionosphere: IonosphereMap, normal: Normal, thresholds: Thresholds) -> Ints:
    """The highest level that each cell's departure can have, given the map's error and the daily spread."""
    excess_tecu = ionosphere.vtec_tecu - normal.vtec_tecu
    # Where IRI lies on the same side of normal, part of the excess may come from IRI.
    iri_tecu = np.fmax(np.sign(excess_tecu) * (ionosphere.background_tecu - normal.vtec_tecu), 0)
    measured_tecu = np.abs(excess_tecu) - np.sqrt(ionosphere.iri_share) * iri_tecu - normal.level_error_tecu
    error_tecu = np.fmax(_MAP_SIGMAS * ionosphere.sigma_tecu, thresholds.of_cells("departure_floor_tecu"))
    error_tecu *= np.sqrt(1 + 1 / np.maximum(normal.days, 1))  # a normal of few days errs as today's map does
    spread_tecu = thresholds.of_cells("departure_sigmas") * normal.spread_tecu
    by_error = grade(measured_tecu / error_tecu, 1, 2, _NEARLY)
    by_spread = grade(np.abs(excess_tecu) / spread_tecu, 1, _SEVERE_SIGNIFICANCE, _NEARLY_SIGNIFICANT)
    return np.minimum(
        np.minimum(by_error, by_spread), np.where(normal.days < _DAYS_FOR_SEVERE, MODERATE, SEVERE)
    )
