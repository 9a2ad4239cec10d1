"""The Kalman filter's algebra, in covariance form.

Observations come as innovations: observed minus predicted. A design matrix may cover only the leading
states. Covariances are in single precision, which halves the time.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.linalg import blas, cholesky, lapack

from streamion.base.arrays import Floats, Ints

_ROUNDING = 1e-4  # of each innovation's variance is added to its noise, which bounds the condition number


@dataclass(frozen=True, slots=True)
class Gaussian:
    """The mean and the covariance of the states."""

    mean: Floats
    covariance: Floats

    @classmethod
    def independent(cls, mean: Floats, variance: Floats) -> Self:
        return cls(mean, np.diag(variance.astype(np.float32)))

    def rearranged(self, source: Ints, mean: Floats, variance: Floats) -> Self:
        """Each state is the one at its `source`. Where that is -1 it is new, with this mean and variance."""
        if np.array_equal(source, np.arange(len(self.mean))):
            return self
        new = np.flatnonzero(source < 0)
        covariance = self.covariance.take(source, axis=0).take(source, axis=1)
        covariance[new] = covariance[:, new] = 0
        covariance[new, new] = variance[new]
        return type(self)(np.where(source < 0, mean, self.mean[source]), covariance)

    def rescaled(self, factor: Floats) -> Self:
        """With each state's sigma multiplied by its factor."""
        covariance = self.covariance * factor.astype(np.float32)
        covariance *= factor.astype(np.float32)[:, None]
        return type(self)(self.mean, covariance)

    def without_prior(self, state: int, value: float, variance: float) -> Self:
        """As if that state had never been observed to have this value with this variance."""
        column = self.covariance[state]
        gain = column / np.float32(column[state] - variance)
        return type(self)(
            self.mean + gain * (value - self.mean[state]), self.covariance - np.outer(gain, column)
        )


@dataclass(frozen=True, slots=True)
class Fit:
    """How the innovations of an update compare with their covariance, whose inverse is `root.T @ root`."""

    root: Floats
    whitened: Floats

    def pulls(self, design: Floats | None = None) -> tuple[Floats, Floats]:
        """For each column of a design, the squared slope of the log-likelihood, and its expected value.

        Their ratio is the factor by which that unknown's variance should grow. Without a design, the
        unknowns are the observations' own errors.
        """
        columns = self.root if design is None else _whitened(self.root, design)
        return (self.whitened @ columns) ** 2, np.einsum("ij,ij->j", columns, columns)


def predict(prior: Gaussian, transition: Floats, noise: Floats) -> Gaussian:
    """The time update: the states go to `transition * states`, plus noise of variance `noise`."""
    covariance = prior.rescaled(transition).covariance
    covariance[np.diag_indices(len(noise))] += noise
    return Gaussian(transition * prior.mean, covariance)


def predict_with_changes(
    prior: Gaussian,
    transition: Floats,
    noise: Floats,
    designs: tuple[Floats, Floats],
    innovation: Floats,
    variance: Floats,
) -> tuple[Gaussian, Fit]:
    """The time update, observing `new @ states - old @ earlier states`: `designs` has both."""
    (old, new), size = designs, designs[0].shape[1]
    of_earlier = new * transition[:size].astype(np.float32) - old
    of_noise = new * np.sqrt(noise[:size], dtype=np.float32)
    cross = of_earlier @ prior.covariance[:size]
    among = cross[:, :size] @ of_earlier.T
    among += of_noise @ of_noise.T
    cross *= transition.astype(np.float32)
    cross[:, :size] += new * noise[:size].astype(np.float32)
    return _corrected(predict(prior, transition, noise), cross, among, innovation, variance)


def observe(prior: Gaussian, design: Floats, innovation: Floats, variance: Floats) -> Gaussian:
    """The measurement update."""
    size = design.shape[1]
    cross = design @ prior.covariance[:size]
    return _corrected(prior, cross, cross[:, :size] @ design.T, innovation, variance)[0]


def variances(covariance: Floats, design: Floats) -> Floats:
    """The variance of each row of `design @ states`, from one triangle of their covariance."""
    half = np.vecdot(blas.strmm(1.0, covariance.T, design.T).T, design)
    return np.asarray(np.maximum(2 * half - design**2 @ covariance.diagonal(), 0))


def noise_gain(design: Floats, variance: Floats, prior_variance: Floats) -> tuple[Floats, Floats]:
    """The gain for independent unknowns of zero mean, and the share of their variances that it removes."""
    sigma, weight = np.sqrt(prior_variance, dtype=np.float32), variance.astype(np.float32)[:, None] ** -0.5
    scaled = design * sigma * weight
    information = scaled.T @ scaled
    information[np.diag_indices(len(sigma))] += 1 + _ROUNDING**1.5 * information.diagonal().max(initial=0)
    root = _inverse_root(information)
    covariance = root.T @ root
    return sigma[:, None] * (covariance @ (scaled * weight).T), 1 - covariance.diagonal()


def _corrected(
    prior: Gaussian, cross: Floats, among: Floats, innovation: Floats, variance: Floats
) -> tuple[Gaussian, Fit]:
    """`cross` is the observations' covariance with the states, and `among` theirs without `variance`."""
    if not len(innovation):
        return prior, Fit(among, innovation)
    among[np.diag_indices(len(variance))] += variance + _ROUNDING * among.diagonal()
    root = _inverse_root(among)
    gain, whitened = _whitened(root, cross), root @ innovation.astype(np.float32)
    covariance = gain.T @ gain
    np.subtract(prior.covariance, covariance, out=covariance)
    return Gaussian(prior.mean + whitened @ gain, covariance), Fit(root, whitened)


def _inverse_root(matrix: Floats) -> Floats:
    """The inverse of the lower Cholesky factor. It overwrites the matrix."""
    factor = cholesky(matrix.T, lower=True, overwrite_a=True, check_finite=False)
    return np.asarray(lapack.strtri(factor, lower=1, overwrite_c=1)[0])


def _whitened(root: Floats, columns: Floats) -> Floats:
    """`root @ columns`, in half the time."""
    if not columns.size:
        return columns
    return np.asarray(blas.strmm(1.0, root, columns.T, side=1, lower=1, trans_a=1).T)
