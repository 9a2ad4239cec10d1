"""Slant TEC along any rays, from the models that a run has stored."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from streamion.base.arrays import Ints, runs
from streamion.gnss.slant import Sightlines
from streamion.gnss.time import SECOND_MS, from_unix
from streamion.research.labels import labelled
from streamion.scores.dstec import MARK_MS
from streamion.store.folder import RunFolder


def slant_tec_along(
    run: RunFolder, time: ArrayLike, angles_deg: Sequence[ArrayLike], *, final: bool
) -> pd.DataFrame:
    """A row for each ray. `angles_deg` are latitude, longitude, elevation and azimuth."""
    run.edition(final=final)
    time_ms, *degrees = (each.ravel() for each in np.broadcast_arrays(_gps_ms(time), *angles_deg))
    rays = Sightlines.from_degrees(time_ms, *degrees)
    stec_tecu, sigma_tecu = np.full((2, len(time_ms)), np.nan)
    order = np.argsort(time_ms)
    for mark, span in runs(time_ms[order] // MARK_MS):
        if model := run.model_at(mark * MARK_MS, final=final):
            rows = order[span]
            stec_tecu[rows] = model.slant_tec(rays.take(rows))
            sigma_tecu[rows] = model.slant_sigma(rays.take(rows))
    # A column of a table keeps its index, so that the result can be joined to that table.
    indices = (each.index for each in (time, *angles_deg) if isinstance(each, pd.Series))
    index = next((each for each in indices if len(each) == len(time_ms)), None)
    return pd.DataFrame({"stec_tecu": stec_tecu, "sigma_tecu": sigma_tecu}, index)


def _gps_ms(time: ArrayLike) -> Ints:
    given = np.asarray(time)
    if given.size and given.dtype.kind in "iufb":
        raise ValueError("time must be datetimes or ISO 8601 text, not numbers")
    moments = pd.to_datetime(given.ravel(), utc=True, format="ISO8601")
    if moments.hasnans:
        raise ValueError("time has missing values")
    unix_ms = moments.as_unit("ms").asi8
    return labelled(unix_ms, lambda each: from_unix(each / SECOND_MS), "int64").reshape(given.shape)
