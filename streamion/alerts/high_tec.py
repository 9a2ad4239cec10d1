"""`high_tec`: VTEC above a fixed level."""

import numpy as np

from streamion.alerts.rules import Readings, Rule, grade
from streamion.alerts.thresholds import Thresholds
from streamion.base.arrays import Bools
from streamion.gnss.maps import IonosphereMap
from streamion.gnss.time import MINUTE_MS

HIGH_TEC = Rule(
    "high_tec",
    "TECU",
    "VTEC of {:.0f} TECU",
    start_ms=5 * MINUTE_MS,
    clear_ms=15 * MINUTE_MS,
    reach_km=1000,
    margin_deg=2.5,
    update_share=0.1,
)
_NEARLY = 0.92
_MAX_SIGMA_SHARE = 0.15  # of the value; with more, the cell cannot tell moderate from quiet


def high_tec(ionosphere: IonosphereMap, settled: Bools, thresholds: Thresholds) -> Readings:
    vtec_tecu, moderate_tecu = ionosphere.vtec_tecu, thresholds.of_cells("high_tec_moderate_tecu")
    known = settled & ~(ionosphere.sigma_tecu > _MAX_SIGMA_SHARE * np.maximum(vtec_tecu, moderate_tecu))
    level = known * grade(vtec_tecu, moderate_tecu, thresholds.of_cells("high_tec_severe_tecu"), _NEARLY)
    level = thresholds.wide_enough(level, "high_tec", lambda settings, _: settings.high_tec_min_area_km2)
    return Readings.of_cells(known, vtec_tecu, level, thresholds.of_cells("high_tec_min_duration_s"))
