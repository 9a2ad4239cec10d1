"""The Kalman filter's algebra in covariance form, which is the faster with fewer rays than states.

It works in single precision, which halves the time. Only a covariance's lower triangle is kept.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import blas, cholesky

from streamion.base.arrays import Floats

_HEAVY_TAIL_SIGMAS = 4.0
_ROUNDING = 1e-4  # of each innovation's variance is added to its noise, which bounds the condition number


@dataclass(frozen=True, slots=True)
class Gaussian:
    mean: Floats
    covariance: Floats

    @classmethod
    def about_zero(cls, variance: Floats) -> "Gaussian":
        return cls(np.zeros(len(variance), np.float32), np.diag(variance.astype(np.float32)).T)


def predict(
    prior: Gaussian, keep: Floats, noise: Floats, old: Floats, new: Floats, change: Floats, variance: Floats
) -> tuple[Gaussian, Floats]:
    """The time update, with observations of `new @ states - old @ earlier states`, and their residuals.

    The states go to `keep * states` plus noise of variance `noise`. `variance` is the observations'.
    """
    keep, noise = keep.astype(np.float32), noise.astype(np.float32)
    covariance = prior.covariance * keep
    covariance *= keep[:, None]
    covariance[np.diag_indices(len(keep))] += noise
    predicted = Gaussian(keep * prior.mean, covariance)
    if not len(change):
        return predicted, change
    of_earlier, of_noise = new * keep - old, new * np.sqrt(noise)
    with_earlier = blas.ssymm(1.0, prior.covariance, of_earlier.T, lower=1)
    spread = of_earlier @ with_earlier
    spread += of_noise @ of_noise.T
    with_states = with_earlier * keep[:, None]
    with_states += (new * noise).T
    return _corrected(predicted, with_states, spread, change - of_earlier @ prior.mean, variance)


def observe(
    prior: Gaussian, design: Floats, observed: Floats, variance: Floats, shared: Floats | float = 0.0
) -> Gaussian:
    """The measurement update. The observations' covariance is `diag(variance) + shared`."""
    if not len(observed):
        return prior
    with_states = blas.ssymm(1.0, prior.covariance, design.T, lower=1)
    spread = design @ with_states
    spread += shared
    return _corrected(prior, with_states, spread, observed - design @ prior.mean, variance)[0]


def _corrected(
    prior: Gaussian, with_states: Floats, spread: Floats, innovation: Floats, variance: Floats
) -> tuple[Gaussian, Floats]:
    """`spread` is the innovations' covariance without `variance`, and `with_states` theirs with the states.

    A large innovation gets a larger variance, as under Student's distribution.
    """
    variance = variance * (1 + innovation**2 / (spread.diagonal() + variance) / _HEAVY_TAIL_SIGMAS**2)
    variance += _ROUNDING * spread.diagonal()
    spread[np.diag_indices(len(variance))] += variance
    factor = cholesky(spread.T, lower=True, overwrite_a=True, check_finite=False)
    gain = blas.strsm(1.0, factor, with_states, side=1, lower=1, trans_a=1, overwrite_b=1)
    whitened = blas.strsv(factor, innovation, lower=1)
    posterior = Gaussian(prior.mean + gain @ whitened, blas.ssyrk(-1.0, gain, 1.0, prior.covariance, lower=1))
    return posterior, variance * blas.strsv(factor, whitened, lower=1, trans=1)
