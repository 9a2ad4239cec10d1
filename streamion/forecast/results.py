"""What the forecast hands to the outputs."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from streamion.base.arrays import State
from streamion.base.stored import Stored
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
    """`maps` has VTEC and its sigma on the IONEX grid: at `issued_ms`, and for each of the next 24 hours."""

    issued_ms: int
    maps: MapSeries
    history_days: int
    """The fewest earlier days behind any of its hours, where the history is longest."""
    scores: tuple[LeadScore, ...] = ()

    @property
    def basis(self) -> Literal["history", "iri"]:
        return "history" if self.history_days else "iri"

    @property
    def basis_text(self) -> str:
        if not self.history_days:
            return "Made from the present map and the rescaled IRI, as there is no whole day of history yet."
        days = "one day" if self.history_days == 1 else f"{self.history_days} days"
        return f"Made from the present map, {days} of history, and IRI where that has none."


_SCORE = Stored(LeadScore, "lead_h rms_tecu yesterday_rms_tecu within_sigma forecasts")


def pack_forecast(forecast: Forecast) -> State:
    return {
        "issued_ms": forecast.issued_ms,
        "vtec_tecu": forecast.maps.vtec_tecu,
        "sigma_tecu": forecast.maps.sigma_tecu,
        "history_days": forecast.history_days,
        "scores": [_SCORE.pack(score) for score in forecast.scores],
    }


def unpack_forecast(state: State) -> Forecast:
    issued_ms = state["issued_ms"]
    maps = MapSeries(IONEX_GRID, issued_ms + HOUR_MS * LEADS_H, state["vtec_tecu"], state["sigma_tecu"])
    return Forecast(issued_ms, maps, state["history_days"], tuple(map(_SCORE.unpack, state["scores"])))
