"""The published uncertainty of the map and the biases, from the information matrix."""

from dataclasses import replace

import numpy as np

from streamion.base.arrays import Floats
from streamion.filter import kalman, synthesis
from streamion.filter.bias_states import BiasStates, receiver_of
from streamion.filter.climate import AREA
from streamion.filter.field import WEATHER, Basis
from streamion.filter.state import FilterState

# The model's errors last longer than the filter assumes, and rays say nothing of the finest scales.
_INFLATION = 1.8
_LEAST_TECU = 1.15
_UNRESOLVED_PER_ROUGHNESS_TECU = 0.6
_USUAL_SLANT = 1.5
_DISTANT_TERMS = 25  # degrees up to 4, which stations on other continents see too


def with_uncertainty(state: FilterState, basis: Basis, factor: Floats) -> FilterState:
    """`factor` is the Cholesky factor of the state's information."""
    covariance, biases = kalman.invert(factor), int(state.biases.joint.sum())
    mapping = basis.coefficients_of_states
    formal_tecu2 = basis.variance_tecu2(mapping @ (mapping @ covariance[biases:, biases:]).T)
    return replace(
        state,
        biases=state.biases.with_variances(covariance[:biases, :biases]),
        sigma_tecu=np.sqrt(_INFLATION**2 * formal_tecu2 + _unmodelled_tecu(basis) ** 2),
        iri_share=_iri_share(state),
    )


def inflate_variances(biases: BiasStates, basis: Basis) -> BiasStates:
    """The biases with realistic variances. A receiver's also absorbs the model's error above it."""
    shared_tecu = (receiver_of(biases.key) > 0) * _USUAL_SLANT * (_unmodelled_tecu(basis) @ AREA)
    return biases.with_columns(variance_tecu2=_INFLATION**2 * biases.variance_tecu2 + shared_tecu**2)


def _unmodelled_tecu(basis: Basis) -> Floats:
    return np.asarray(np.hypot(_LEAST_TECU, _UNRESOLVED_PER_ROUGHNESS_TECU * basis.roughness))


def _iri_share(state: FilterState) -> Floats:
    """The share of the weather's variance that rays have not removed.

    It is conditional on the other states. Otherwise an isolated station, which cannot separate the
    level from its bias, would seem to measure nothing.
    """
    last = slice(-synthesis.TERMS, None)
    covariance = kalman.invert(kalman.factorise(state.information[last, last]))
    covariance[:_DISTANT_TERMS] = covariance[:, :_DISTANT_TERMS] = 0
    unseen = state.weather_variance * WEATHER.variance()[_DISTANT_TERMS:].sum()
    return np.asarray(np.clip(synthesis.variance(covariance) / unseen, 0, 1))
