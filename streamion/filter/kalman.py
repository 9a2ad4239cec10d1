"""The Kalman filter's algebra, in information form, on a state of biases followed by a field.

Everything is relative to the predicted state: observations come as residuals, and the solution is
the correction to that state.
"""

from dataclasses import dataclass
from typing import Any, Protocol, Self

import numpy as np
from scipy.linalg import blas, cho_solve, cholesky, lapack, solve_triangular

from streamion.base.arrays import Bools, Floats, Ints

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
        """The normal equations of observations that have been divided by their sigma, a row each."""
        return cls(design.T @ design, residual @ design)  # NumPy does this product with dsyrk

    def through(self, mapping: Sparse) -> Self:
        """The normal equations for x, where the present unknowns are `mapping @ x`."""
        transposed = mapping.T.tocsr()
        return type(self)(transposed @ (transposed @ self.matrix).T, transposed @ self.vector)


class Dense(Protocol):
    """The dense columns of a design matrix, which need not be formed."""

    def normal(self, residual: Floats) -> Information: ...

    def combined(self, rows: Sparse) -> Floats:
        """The product of `rows` and the dense columns."""


def predict(matrix: Floats, keep: Floats, noise: Floats, changes: Information) -> Information:
    """The time update, together with observations that involve both the old field and the new.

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


def observe(biases: Sparse, design: Dense, residual: Floats, local: Sparse | None = None) -> Information:
    """The normal equations of observations that have been divided by their sigma.

    `biases` and `design` are their sparse and dense columns. `local` has further biases, at most
    one to a row, which are eliminated: nothing is known of them before or kept after.
    """
    count, dense = biases.shape[1], design.normal(residual)
    matrix = np.empty((count + len(dense.vector),) * 2)
    matrix[:count, :count] = (biases.T @ biases).toarray()
    matrix[:count, count:] = design.combined(biases.T)
    matrix[count:, :count] = matrix[:count, count:].T
    matrix[count:, count:] = dense.matrix
    vector = np.concatenate([biases.T @ residual, dense.vector])
    if local is not None and local.nnz:
        means = local.T.tocsr().multiply(np.maximum(local.power(2).sum(axis=0), 1e-300)[:, None] ** -0.5)
        shared = means @ biases
        touched = np.unique(shared.indices)
        columns = np.hstack([shared[:, touched].toarray(), design.combined(means)])
        taken = Information.of(columns, means @ residual)
        where = np.concatenate([touched, np.arange(count, len(vector))])
        matrix[np.ix_(where, where)] -= taken.matrix
        vector[where] -= taken.vector
    return Information(matrix, vector)


def accumulate(prior: Information, observed: Information, mapping: Sparse) -> None:
    """Add `observed` in place. Its last unknowns are `mapping @` the prior's; the rest are the same."""
    same = len(prior.vector) - mapping.shape[1]
    last = Information(observed.matrix[same:, same:], observed.vector[same:]).through(mapping)
    cross = mapping.T @ observed.matrix[same:, :same]
    prior.matrix[:same, :same] += observed.matrix[:same, :same]
    prior.matrix[same:, :same] += cross
    prior.matrix[:same, same:] += cross.T
    prior.matrix[same:, same:] += last.matrix
    prior.vector[:same] += observed.vector[:same]
    prior.vector[same:] += last.vector


def admit(prior: Information, is_new: Bools, variance: Floats) -> Information:
    """With further independent states, where `is_new` marks them among the leading ones."""
    size = len(prior.vector) + len(variance)
    new = np.flatnonzero(is_new)
    old = np.delete(np.arange(size), new)
    result = Information.zeros(size)
    result.matrix[np.ix_(old, old)] = prior.matrix
    result.matrix[new, new] = 1 / variance
    result.vector[old] = prior.vector
    return result


def drift(matrix: Floats, noise: Floats) -> Floats:
    """The information left after the leading states have each walked by the variance `noise`."""
    count = len(noise)
    reduced = solve_triangular(
        factorise(matrix[:count, :count] + np.diag(1 / noise)), matrix[:count], lower=True
    )
    return np.asarray(matrix - reduced.T @ reduced)


def forget(prior: Information, gone: Ints) -> Information:
    """The information on the other states once those in `gone` are unknown."""
    kept = np.delete(np.arange(len(prior.vector)), gone)
    coupling = np.column_stack([prior.matrix[np.ix_(gone, kept)], prior.vector[gone]])
    reduced = solve_triangular(factorise(prior.matrix[np.ix_(gone, gone)]), coupling, lower=True)
    taken = Information.of(np.ascontiguousarray(reduced[:, :-1]), reduced[:, -1])
    return Information(prior.matrix[np.ix_(kept, kept)] - taken.matrix, prior.vector[kept] - taken.vector)


def factorise(matrix: Floats) -> Floats:
    """The lower Cholesky factor."""
    return np.asarray(cholesky(matrix.T, lower=True, check_finite=False))


def solve(factor: Floats, vector: Floats) -> Floats:
    return np.asarray(cho_solve((factor, True), vector, check_finite=False))


def invert(factor: Floats) -> Floats:
    """The covariance, from the Cholesky factor of the information matrix."""
    lower = lapack.dpotri(factor, lower=1)[0]
    covariance = lower + lower.T
    np.fill_diagonal(covariance, lower.diagonal())
    return np.asarray(covariance)
