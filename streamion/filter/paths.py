"""Where rays cross the shells, and how to read a function of place there."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import sparse

from streamion.base.arrays import Floats, Ints
from streamion.filter.climate import NODES
from streamion.filter.constants import CONSTANTS
from streamion.gnss.geodesy import thin_shell, unit_vector
from streamion.gnss.maps import IONEX_GRID
from streamion.gnss.slant import Sightlines

SHELLS = tuple(map(thin_shell, CONSTANTS.heights_km))
MIDDLE = 1
"""The shell that holds the local detail. Its pierce points are also those of the one-shell map."""
_FIRST_NODES = np.repeat(len(NODES) * np.arange(len(SHELLS)), 4).reshape(-1, 4)  # of each shell's content

Sparse = Any  # SciPy's sparse arrays have no type stubs


@dataclass(frozen=True, slots=True)
class Paths:
    """For each ray and shell: the slant factor, the four nodes around the pierce point, and their shares."""

    slant: Floats
    nodes: Ints
    shares: Floats
    pierce: Floats
    """On the middle shell, as unit vectors."""

    @classmethod
    def of(cls, rays: Sightlines) -> Self:
        lat_rad, lon_rad, slant = (np.ascontiguousarray(each.T) for each in rays.crossings(SHELLS))
        rows, columns = IONEX_GRID.shape
        y = ((IONEX_GRID.north_deg - np.degrees(lat_rad)) / IONEX_GRID.lat_step_deg).clip(0, rows - 1)
        x = (np.degrees(lon_rad) - IONEX_GRID.west_deg) / IONEX_GRID.lon_step_deg
        row, column = np.minimum(y.astype(int), rows - 2), np.minimum(x.astype(int), columns - 2)
        down, across = y - row, x - column
        shares = [(1 - down) * (1 - across), (1 - down) * across, down * (1 - across), down * across]
        return cls(
            slant,
            (row * columns + column)[..., None] + [0, 1, columns, columns + 1],
            np.stack(shares, axis=-1),
            unit_vector(lat_rad[:, MIDDLE], lon_rad[:, MIDDLE]),
        )

    def __len__(self) -> int:
        return len(self.slant)

    @property
    def obliquity(self) -> Floats:
        """The middle shell's slant factor."""
        return self.slant[:, MIDDLE]

    def take(self, rows: Ints) -> Self:
        return type(self)(self.slant[rows], self.nodes[rows], self.shares[rows], self.pierce[rows])

    def through(self, content_tecu: Floats) -> Floats:
        """Each ray's slant TEC, given a row of vertical content at the nodes for each shell."""
        around = content_tecu.take(self.nodes + _FIRST_NODES)
        return np.asarray(np.vecdot(np.einsum("rsn,rsn->rs", around, self.shares), self.slant))

    def at_pierce(self, values: Floats) -> Floats:
        """Values at the nodes, read at each ray's pierce point on the middle shell."""
        return np.asarray(np.sum(values[self.nodes[:, MIDDLE]] * self.shares[:, MIDDLE], axis=1))

    def crowding(self) -> Floats:
        """About how many of the rays pass through each one's grid cell."""
        counts = np.bincount(self.nodes[:, MIDDLE].ravel(), self.shares[:, MIDDLE].ravel(), len(NODES))
        return self.at_pierce(counts.astype(float))

    def matrix(self, shares: tuple[float, ...], amplitude: Floats) -> Sparse:
        """The matrix from a function at the nodes to slant TEC, if the shells hold those shares of it."""
        shells = np.flatnonzero(shares)
        nodes, factor = self.nodes[:, shells], (self.slant * shares)[:, shells, None]
        values = (self.shares[:, shells] * factor * amplitude[nodes]).astype(np.float32)
        entries = values.ravel(), nodes.ravel(), np.arange(len(self) + 1) * 4 * len(shells)
        return sparse.csr_array(entries, shape=(len(self), len(NODES)))
