"""Scores each forecast when its time comes, beside "the same as yesterday"."""

import numpy as np

from streamion.base.arrays import Floats, Ints
from streamion.base.stored import Stateful
from streamion.forecast.results import LeadScore
from streamion.gnss.maps import IONEX_GRID, MapSeries
from streamion.gnss.time import MINUTE_MS, WEEK_MS

SCORED_LEADS_H = (1, 2, 6, 12, 24)
_CELLS = (..., slice(1, None, 2), slice(0, -1, 2))  # a quarter of them: a day's forecasts then take 1 MB
_WEIGHTS = IONEX_GRID.area_weights[_CELLS]


class Scorer(Stateful):
    """The forecasts that wait for their time, and the running scores of those whose time came."""

    _due_ms: Ints
    _lead: Ints
    _layers: Floats
    _sums: Floats
    _counts: Ints
    _time_ms: int

    def __init__(self) -> None:
        self._due_ms = np.empty(0, np.int64)
        self._lead = np.empty(0, np.int64)
        self._layers = np.empty((0, 2, *_WEIGHTS.shape), np.float16)
        # By lead, and by whether there was a yesterday: area, error², yesterday's error², area within sigma.
        self._sums = np.zeros((len(SCORED_LEADS_H), 2, 4))
        self._counts = np.zeros(len(SCORED_LEADS_H), np.int64)
        self._time_ms = 0

    def add(self, forecast: MapSeries) -> None:
        assert forecast.sigma_tecu is not None
        rows = list(SCORED_LEADS_H)
        layers = np.stack([forecast.vtec_tecu[rows][_CELLS], forecast.sigma_tecu[rows][_CELLS]], axis=1)
        self._due_ms = np.append(self._due_ms, forecast.time_ms[rows])
        self._lead = np.append(self._lead, range(len(rows)))
        self._layers = np.concatenate([self._layers, layers.astype(np.float16)])

    def score(self, time_ms: int, measured_tecu: Floats, yesterday_tecu: Floats) -> tuple[LeadScore, ...]:
        """Score what is due against a map, NaN where not measured. Returns the running scores."""
        self._sums = self._sums * np.exp(-abs(time_ms - self._time_ms) / WEEK_MS)
        self._time_ms, self._counts = time_ms, self._counts.copy()
        measured_tecu, yesterday_tecu = measured_tecu[_CELLS], yesterday_tecu[_CELLS]
        known = np.isfinite(measured_tecu + yesterday_tecu)
        compared = bool(known.any())
        known = known if compared else np.isfinite(measured_tecu)
        due = (np.abs(self._due_ms - time_ms) <= MINUTE_MS) & known.any()
        for lead, (vtec_tecu, sigma_tecu) in zip(self._lead[due], self._layers[due], strict=True):
            error_tecu, yesterday_error_tecu = (
                vtec_tecu - measured_tecu,
                np.nan_to_num(yesterday_tecu - measured_tecu),
            )
            parts = np.array(
                [known, error_tecu**2, yesterday_error_tecu**2, np.abs(error_tecu) <= sigma_tecu]
            )
            self._sums[lead, int(compared)] += parts[:, known] @ _WEIGHTS[known]
            self._counts[lead] += 1
        later = self._due_ms > time_ms + MINUTE_MS
        self._due_ms, self._lead, self._layers = self._due_ms[later], self._lead[later], self._layers[later]
        return tuple(self._of_lead(lead) for lead in np.flatnonzero(self._sums[..., 0].any(axis=1)).tolist())

    def _of_lead(self, lead: int) -> LeadScore:
        compared = bool(self._sums[lead, 1, 0])
        area, *sums = self._sums[lead, int(compared)].tolist()
        error2, yesterday2, within = (each / area for each in sums)
        yesterday_tecu = yesterday2**0.5 if compared else None
        return LeadScore(SCORED_LEADS_H[lead], error2**0.5, yesterday_tecu, within, int(self._counts[lead]))
