"""The rays that the filter may use, how they read the map, and their noise."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import sparse

from streamion.gnss.arrays import Floats, Ints, Table
from streamion.gnss.maps import IONEX_GRID
from streamion.model.kalman import Sparse


@dataclass(frozen=True, slots=True, eq=False)
class Links(Table):
    """Usable rays in order of `key`, which stands for the receiver and the satellite."""

    key: Ints
    ray: Ints
    """The row in the epoch's rays."""
    receiver: Ints
    satellite: Ints
    pair: Ints
    arc: Ints
    phase_tecu: Floats
    offset_tecu: Floats
    offset_variance_tecu2: Floats
    slant: Floats
    lat_rad: Floats
    lon_rad: Floats

    DTYPES: ClassVar[dict[str, str]] = {
        "key": "<i8",
        "ray": "<i8",
        "receiver": "<i8",
        "satellite": "<i8",
        "pair": "<i8",
        "arc": "<i8",
        "phase_tecu": "<f8",
        "offset_tecu": "<f8",
        "offset_variance_tecu2": "<f8",
        "slant": "<f8",
        "lat_rad": "<f8",
        "lon_rad": "<f8",
    }

    def continuing(self, earlier: "Links") -> tuple[Ints, Ints]:
        """The rows here, and the rows in `earlier`, of the arcs that run through both."""
        _, now, then = np.intersect1d(self.key, earlier.key, assume_unique=True, return_indices=True)
        same = (self.arc[now] == earlier.arc[then]) & (self.pair[now] == earlier.pair[then])
        return now[same], then[same]

    def reader(self) -> Sparse:
        """The matrix that takes a flattened VTEC map to each ray's slant TEC."""
        rows, columns = IONEX_GRID.shape
        y = np.clip((IONEX_GRID.north_deg - np.degrees(self.lat_rad)) / IONEX_GRID.lat_step_deg, 0, rows - 1)
        x = (np.degrees(self.lon_rad) - IONEX_GRID.west_deg) % 360 / IONEX_GRID.lon_step_deg
        row, column = np.minimum(y.astype(int), rows - 2), np.minimum(x.astype(int), columns - 2)
        down, across = y - row, x - column
        nodes = (row * columns + column)[:, None] + [0, 1, columns, columns + 1]
        shares = [(1 - down) * (1 - across), (1 - down) * across, down * (1 - across), down * across]
        values = np.stack(shares, axis=1) * self.slant[:, None]
        entries = values.ravel(), nodes.ravel(), np.arange(0, 4 * len(self) + 1, 4)
        return sparse.csr_array(entries, shape=(len(self), rows * columns))


def medians(values: Floats, group: Ints) -> Floats:
    """For each value, the median of its group."""
    order = np.lexsort((values, group))
    ordered, groups = values[order], group[order]
    first, end = np.searchsorted(groups, group), np.searchsorted(groups, group, side="right")
    return (ordered[(first + end - 1) // 2] + ordered[(first + end) // 2]) / 2


def find(sorted_keys: Ints, keys: Ints) -> Ints:
    """Where each key stands in `sorted_keys`, or -1."""
    if not len(sorted_keys):
        return np.full(len(keys), -1)
    place = np.minimum(np.searchsorted(sorted_keys, keys), len(sorted_keys) - 1)
    return np.where(sorted_keys[place] == keys, place, -1)


def scaled_rows(matrix: Sparse, factor: Floats) -> Sparse:
    data = matrix.data * np.repeat(factor, np.diff(matrix.indptr))
    return sparse.csr_array((data, matrix.indices, matrix.indptr), shape=matrix.shape)
