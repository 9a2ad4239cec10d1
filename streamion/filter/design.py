"""The design matrix from a basis's coefficients to slant TEC, and its normal equations.

A ray depends on four nodes of the grid. With many rays, their products are first summed for each pair
of nodes. The rest then costs the same for any number of rays, and no dense row is formed for each.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from streamion.base.arrays import Floats
from streamion.filter import synthesis
from streamion.filter.field import Basis
from streamion.filter.kalman import Information, Sparse

FEW_RAYS = 1500


@dataclass(frozen=True)
class Design:
    """The derivative of `observation_matrix @ basis.vtec_tecu(coefficients)` by the coefficients."""

    basis: Basis
    observation_matrix: Sparse

    @classmethod
    def of(cls, basis: Basis, observation_matrix: Sparse, factor: Floats) -> Self:
        """With each row multiplied by its `factor`, such as one over its sigma."""
        rows = observation_matrix
        entries = rows.data * np.repeat(factor, np.diff(rows.indptr)), rows.indices, rows.indptr
        return cls(basis, sparse.csr_array(entries, shape=rows.shape))

    @cached_property
    def dense(self) -> Floats:
        rows = self.observation_matrix
        entries = rows.data * self.basis.amplitude[rows.indices], rows.indices, rows.indptr
        harmonics = sparse.csr_array(entries, shape=rows.shape) @ synthesis.at_nodes()
        return np.hstack([rows @ self.basis.shapes_tecu.T, harmonics])

    def combined(self, rows: Sparse) -> Floats:
        """`rows @ design`."""
        return Design(self.basis, sparse.csr_array(rows @ self.observation_matrix)).dense

    def normal(self, residual: Floats) -> Information:
        matrix = self.crossed(self)
        return Information((matrix + matrix.T) / 2, self.basis.analyse(residual @ self.observation_matrix))

    def crossed(self, other: Self) -> Floats:
        """`design.T @ other`."""
        if self.observation_matrix.shape[0] <= FEW_RAYS:
            return self.dense.T @ other.dense
        own, theirs = self.basis, other.basis
        between = sparse.csr_array(self.observation_matrix.T) @ other.observation_matrix
        top = np.array([theirs.analyse(row) for row in own.shapes_tecu @ between])
        left = np.array([synthesis.analyse(own.amplitude * row) for row in theirs.shapes_tecu @ between.T])
        harmonics = synthesis.analyse_pairs(between, own.amplitude, theirs.amplitude)
        return np.vstack([top, np.hstack([left.T, harmonics])])
