"""Our integers as the times and names that pandas and xarray show."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamion.base.arrays import Ints
from streamion.gnss.time import to_utc


def utc_times(time_ms: Ints) -> NDArray[np.datetime64]:
    """GPS times as UTC. Each time is converted apart only if a leap second falls among them."""
    if len(time_ms):
        ends_ms = np.array([time_ms.min(), time_ms.max()])
        zeros = _each_utc(ends_ms) - ends_ms.astype("timedelta64[ms]")
        if zeros[0] == zeros[1]:
            return np.asarray(zeros[0] + time_ms.astype("timedelta64[ms]"))
    return _each_utc(time_ms)


def _each_utc(time_ms: Ints) -> NDArray[np.datetime64]:
    return labelled(time_ms, lambda each: to_utc(each).replace(tzinfo=None), "datetime64[ns]")


def labelled(keys: Ints, label: Callable[[int], Any], dtype: str = "object") -> NDArray[Any]:
    """A column of labels for integer keys. `label` is called once for each distinct key."""
    distinct, place = np.unique(keys, return_inverse=True)
    return np.array([label(key) for key in distinct.tolist()], dtype)[place]
