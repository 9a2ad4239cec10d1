"""What the forecast hands to the outputs."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from streamion.base.arrays import Floats
from streamion.gnss.maps import IONEX_GRID, MapSeries
from streamion.gnss.time import HOUR_MS

LEADS_H = np.arange(25)


@dataclass(frozen=True, slots=True)
class LeadScore:
    """The last week's forecasts for one lead, against the measured cells of the maps that came."""

    lead_h: int
    rms_tecu: float
    yesterday_rms_tecu: float | None
    """Of "the same as yesterday", on the same cells. None until there is a yesterday."""
    within_sigma: float
    forecasts: int
    """How many have been scored since the run began."""


@dataclass(frozen=True, slots=True, eq=False)
class Forecast:
    """VTEC and its sigma on the IONEX grid: at `issued_ms`, and for each of the next 24 hours."""

    issued_ms: int
    vtec_tecu: Floats
    sigma_tecu: Floats
    history_days: int
    """The fewest earlier days behind any of its hours, where the history is longest."""
    scores: tuple[LeadScore, ...] = ()

    @property
    def maps(self) -> MapSeries:
        return MapSeries(IONEX_GRID, self.issued_ms + HOUR_MS * LEADS_H, self.vtec_tecu, self.sigma_tecu)

    @property
    def basis(self) -> Literal["history", "iri"]:
        return "history" if self.history_days else "iri"

    @property
    def basis_text(self) -> str:
        if not self.history_days:
            return "Made from the present map and the rescaled IRI, as there is no whole day of history yet."
        days = "one day" if self.history_days == 1 else f"{self.history_days} days"
        return f"Made from the present map, {days} of history, and IRI where that has none."
