"""An IONEX file that reaches past the present, for programs such as RTKLIB that only interpolate."""

import time
from collections.abc import Sequence

import numpy as np

from streamion.base.arrays import Floats
from streamion.forecast.results import Forecast
from streamion.formats.ionex_writer import write_ionex
from streamion.gnss.biases import Biases
from streamion.gnss.maps import IONEX_GRID, MapSeries
from streamion.gnss.time import HOUR_MS, MINUTE_MS, from_unix, iso_utc, to_utc
from streamion.store.layers import Layers
from streamion.store.maps import MARK_MINUTES, next_mark_ms
from streamion.store.writer import SIMULATED_COMMENT
from streamion.web.answers import Answer
from streamion.web.maps import layers_asked_for
from streamion.web.newest import RunData
from streamion.web.query import Query

PAST_MS = 6 * HOUR_MS
AHEAD_MS = 2 * HOUR_MS


def ionex_now(run: RunData, query: Query) -> Answer:
    """The file. "Now" is the clock's time, which hourly files lag, and for a recording its own time."""
    newest, forecast = layers_asked_for(run, query), run.newest.forecast
    clock_ms = from_unix(time.time())
    now_ms = clock_ms if 0 < clock_ms - newest.time_ms < PAST_MS else newest.time_ms
    maps = continued(run.folder.layers(newest.time_ms - PAST_MS, newest.time_ms), newest, forecast, now_ms)
    comments = [SIMULATED_COMMENT] if run.newest.simulated else []
    comments.append(f"The maps after {iso_utc(newest.time_ms)} are a FORECAST.")
    name = f"now.{to_utc(newest.time_ms):%y}i"  # RTKLIB ignores a file whose name ends otherwise
    return Answer.file(name, write_ionex(maps, Biases.empty(), comments=comments))


def continued(stored: Sequence[Layers], newest: Layers, forecast: Forecast | None, now_ms: int) -> MapSeries:
    """A map at every mark from the first stored one to two hours past now. Those of an outage are NaN."""
    by_mark = {each.time_ms: (each.values["vtec_tecu"], each.values["sigma_tecu"]) for each in stored}
    last_mark_ms = next_mark_ms(newest.time_ms + 1 - MARK_MINUTES * MINUTE_MS)
    marks_ms = [min([last_mark_ms, *by_mark])]
    while marks_ms[-1] < now_ms + AHEAD_MS:
        marks_ms.append(next_mark_ms(marks_ms[-1] + 1))
    for mark_ms in marks_ms:
        if mark_ms >= last_mark_ms and mark_ms not in by_mark:
            by_mark[mark_ms] = _carried(newest, forecast, mark_ms)
    missing = np.full((2, *IONEX_GRID.shape), np.nan)
    layers = np.array([by_mark.get(mark_ms, missing) for mark_ms in marks_ms])
    return MapSeries(IONEX_GRID, np.array(marks_ms), layers[:, 0], layers[:, 1])


def _carried(newest: Layers, forecast: Forecast | None, time_ms: int) -> tuple[Floats, Floats]:
    """VTEC and sigma at that time: the forecast, plus what the newest map has learnt since it was issued.

    That difference turns with the Sun. Before the first forecast it is the whole map.
    """
    elapsed_ms = time_ms - newest.time_ms
    sigma_tecu = IONEX_GRID.turned(newest.values["sigma_tecu"], elapsed_ms)
    if forecast is None or time_ms > forecast.maps.time_ms[-1]:
        return IONEX_GRID.turned(newest.values["vtec_tecu"], elapsed_ms), sigma_tecu

    def foreseen(layers: Floats, at_ms: int) -> Floats:
        return forecast.maps.sample(layers, max(at_ms, forecast.issued_ms), *IONEX_GRID.nodes_rad)

    learnt_tecu = newest.values["vtec_tecu"] - foreseen(forecast.vtec_tecu, newest.time_ms)
    vtec_tecu = foreseen(forecast.vtec_tecu, time_ms) + IONEX_GRID.turned(learnt_tecu, elapsed_ms)
    return vtec_tecu, np.fmax(sigma_tecu, foreseen(forecast.sigma_tecu, time_ms))
