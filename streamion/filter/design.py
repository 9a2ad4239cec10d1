"""How rays see the weights of a frame, without a dense row for each ray.

A ray reads four nodes of the grid, so the rays' products are summed between nodes first. What follows
costs the same for any number of rays, and so pays only when they are many.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from streamion.filter import synthesis
from streamion.filter.field import Frame
from streamion.filter.kalman import Information, Sparse
from streamion.gnss.arrays import Floats

FEW_RAYS = 1500


@dataclass(frozen=True)
class Design:
    """It stands for the matrix that takes the frame's weights to `reader @ frame.vtec_tecu`."""

    frame: Frame
    reader: Sparse

    @classmethod
    def of(cls, frame: Frame, reader: Sparse, factor: Floats) -> Self:
        """Each row times its `factor`."""
        return cls(frame, sparse.csr_array(sparse.diags_array(factor) @ reader))

    @cached_property
    def whole(self) -> Floats:
        reader = self.reader
        entries = reader.data * self.frame.amplitude[reader.indices], reader.indices, reader.indptr
        harmonics = sparse.csr_array(entries, shape=reader.shape) @ synthesis.at_nodes()
        return np.hstack([reader @ self.frame.shapes_tecu.T, harmonics])

    def combined(self, rows: Sparse) -> Floats:
        """`rows @ design`."""
        return Design(self.frame, sparse.csr_array(rows @ self.reader)).whole

    def normal(self, residual: Floats) -> Information:
        matrix = self.crossed(self)
        return Information((matrix + matrix.T) / 2, self.frame.analyse(residual @ self.reader))

    def crossed(self, other: Self) -> Floats:
        """`design.T @ other`."""
        if self.reader.shape[0] <= FEW_RAYS:
            return self.whole.T @ other.whole
        own, theirs = self.frame, other.frame
        between = sparse.csr_array(self.reader.T) @ other.reader
        top = np.array([theirs.analyse(row) for row in own.shapes_tecu @ between])
        left = np.array([synthesis.analyse(own.amplitude * row) for row in theirs.shapes_tecu @ between.T])
        harmonics = synthesis.analyse_pairs(between, own.amplitude, theirs.amplitude)
        return np.vstack([top, np.hstack([left.T, harmonics])])
