"""Our integers as the times and names that pandas and xarray show."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamion.gnss.arrays import Ints
from streamion.gnss.time import to_utc


def utc_times(time_ms: Ints) -> NDArray[np.datetime64]:
    return labelled(time_ms, lambda each: to_utc(each).replace(tzinfo=None), "datetime64[ns]")


def labelled(keys: Ints, label: Callable[[int], Any], dtype: str = "object") -> NDArray[Any]:
    """`label` is called once for each distinct key."""
    distinct, place = np.unique(keys, return_inverse=True)
    return np.array([label(key) for key in distinct.tolist()], dtype)[place]
