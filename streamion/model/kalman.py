"""The Kalman filter's algebra, in information form, on a state of biases followed by a field.

Everything is relative to the predicted state: observations come as residuals, and the solution is
the correction to that state.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy.linalg import blas, cho_solve, cholesky, lapack, solve_triangular

from streamion.gnss.arrays import Floats, Ints

Sparse = Any  # SciPy's sparse arrays have no type stubs


@dataclass(frozen=True, slots=True)
class Information:
    """Normal equations: `matrix @ correction = vector`. The matrix is the inverse covariance."""

    matrix: Floats
    vector: Floats

    @classmethod
    def zeros(cls, size: int) -> Self:
        return cls(np.zeros((size, size)), np.zeros(size))

    @classmethod
    def of(cls, design: Floats, residual: Floats) -> Self:
        """From observations that have been divided by their sigma, a row each."""
        return cls(design.T @ design, residual @ design)  # NumPy does this product with dsyrk

    def __add__(self, other: Self) -> Self:
        return type(self)(self.matrix + other.matrix, self.vector + other.vector)

    def through(self, mapping: Sparse) -> Self:
        """The same observations, of x where the present unknowns are `mapping @ x`."""
        transposed = mapping.T.tocsr()
        return type(self)(transposed @ (transposed @ self.matrix).T, transposed @ self.vector)


def predict(matrix: Floats, keep: Floats, noise: Floats, changes: Information) -> Information:
    """The time update, with observations that span it.

    The field goes to `keep * field` plus noise of variance `noise`, and the biases stay. `changes`
    is over the old field followed by the new one. Eliminating the old field is one rank-k product.
    """
    size = len(keep)
    biases = len(matrix) - size
    old = matrix[biases:, biases:] + changes.matrix[:size, :size] + np.diag(keep**2 / noise)
    tie = changes.matrix[:size, size:] - np.diag(keep / noise)
    coupling = np.hstack([matrix[biases:, :biases], tie, changes.vector[:size, None]])
    reduced = blas.dtrsm(1.0, factorise(old), coupling.T, side=1, lower=1, trans_a=1, overwrite_b=1)
    result = reduced[:-1] @ reduced[:-1].T
    np.negative(result, out=result)
    result[:biases, :biases] += matrix[:biases, :biases]
    result[biases:, biases:] += changes.matrix[size:, size:] + np.diag(1 / noise)
    vector = -(reduced[:-1] @ reduced[-1])
    vector[biases:] += changes.vector[size:]
    return Information(result, vector)


def observe(prior: Information, field: Information, biases: Sparse, cross: Floats, residual: Floats) -> None:
    """Add, in place, observations of both the field and the biases, divided by their sigma.

    `biases` is their sparse design, `field` their normal equations over the field alone, and
    `cross` the product of the two designs, a row for each bias.
    """
    count = biases.shape[1]
    square = (biases.T @ biases).tocoo()
    prior.matrix[square.row, square.col] += square.data
    prior.matrix[:count, count:] += cross
    prior.matrix[count:, :count] += cross.T
    prior.matrix[count:, count:] += field.matrix
    prior.vector[:count] += biases.T @ residual
    prior.vector[count:] += field.vector


def drift(matrix: Floats, noise: Floats) -> Floats:
    """The information left after the leading states have each walked by the variance `noise`."""
    count = len(noise)
    reduced = solve_triangular(
        factorise(matrix[:count, :count] + np.diag(1 / noise)), matrix[:count], lower=True
    )
    return np.asarray(matrix - reduced.T @ reduced)


def forget(matrix: Floats, gone: Ints) -> Floats:
    """The information on the other states once those in `gone` are unknown."""
    kept = np.delete(np.arange(len(matrix)), gone)
    reduced = solve_triangular(factorise(matrix[np.ix_(gone, gone)]), matrix[np.ix_(gone, kept)], lower=True)
    return np.asarray(matrix[np.ix_(kept, kept)] - reduced.T @ reduced)


def factorise(matrix: Floats) -> Floats:
    """The lower Cholesky factor."""
    return np.asarray(cholesky(matrix.T, lower=True, check_finite=False))


def solve(factor: Floats, vector: Floats) -> Floats:
    return np.asarray(cho_solve((factor, True), vector, check_finite=False))


def covariance_root(factor: Floats) -> Floats:
    """A lower triangle R such that the covariance is R.T @ R. Its last block serves the last states."""
    return np.asarray(lapack.dtrtri(factor, lower=1)[0])
