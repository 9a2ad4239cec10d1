"""`tec_departure`: VTEC against what is normal for the place and hour."""

from dataclasses import dataclass, replace

import numpy as np

from streamion.alerts.history import Normal
from streamion.alerts.rules import MODERATE, SEVERE, Readings, Rule, grade
from streamion.alerts.thresholds import AlertSettings
from streamion.gnss.arrays import Bools, Floats
from streamion.gnss.maps import ONLY_IRI_SHARE, IonosphereMap
from streamion.gnss.time import MINUTE_MS

ENHANCEMENT = Rule(
    "tec_departure",
    "%",
    "VTEC {:+.0f}% from normal",
    start_ms=5 * MINUTE_MS,
    clear_ms=15 * MINUTE_MS,
    reach_km=1000,
    margin_deg=2.5,
    update_share=0.25,
)
DEPLETION = replace(ENHANCEMENT, update_share=0.2)
_NEARLY = 0.75
_SIGMAS = 2.0
_DAYS_FOR_SEVERE = 3  # the fewest whose median is not spoilt by one odd day
_LEAST_NORMAL_TECU = 2.0  # keeps percentages finite over the polar night


@dataclass(frozen=True, slots=True)
class Departure:
    percent: Floats
    """Against the rescaled IRI where there is no history, and NaN where the map is only IRI."""
    enhancement: Readings
    depletion: Readings


def departure(
    ionosphere: IonosphereMap, settled: Bools, normal: Normal, settings: AlertSettings
) -> Departure:
    has_history = np.isfinite(normal.vtec_tecu)
    normal_tecu = np.where(has_history, normal.vtec_tecu, ionosphere.background_tecu)
    excess_tecu = ionosphere.vtec_tecu - normal_tecu
    percent = 100 * excess_tecu / np.maximum(normal_tecu, _LEAST_NORMAL_TECU)
    doubt_tecu = np.maximum(_SIGMAS * ionosphere.sigma_tecu, settings.departure_floor_tecu)
    doubt_tecu *= np.sqrt(1 + 1 / np.maximum(normal.days, 1))  # a normal of few days errs as today's map does
    # Where IRI lies on the same side of normal, part of the excess may be its pull on the map.
    iri_tecu = np.maximum(np.sign(excess_tecu) * (ionosphere.background_tecu - normal_tecu), 0)
    measured_tecu = np.abs(excess_tecu) - np.sqrt(ionosphere.iri_share) * iri_tecu
    clearance = measured_tecu / np.fmax(doubt_tecu, _SIGMAS * normal.spread_tecu)
    ceiling = np.minimum(
        grade(clearance, 1, 2, _NEARLY), np.where(normal.days < _DAYS_FOR_SEVERE, MODERATE, SEVERE)
    )
    up = grade(percent, settings.enhancement_moderate_percent, settings.enhancement_severe_percent, _NEARLY)
    down = grade(-percent, settings.depletion_moderate_percent, settings.depletion_severe_percent, _NEARLY)
    known = settled & has_history
    return Departure(
        np.where(ionosphere.iri_share < ONLY_IRI_SHARE, percent, np.nan),
        Readings.of_cells(known, percent, np.minimum(up, ceiling)),
        Readings.of_cells(known, percent, np.minimum(down, ceiling)),
    )
