"""What the information matrix says about the map and the biases."""

from dataclasses import replace

import numpy as np

from streamion.filter import kalman, synthesis
from streamion.filter.belief import Belief
from streamion.filter.bias_states import BiasStates, receiver_of
from streamion.filter.climate import AREA
from streamion.filter.field import WEATHER, Frame
from streamion.gnss.arrays import Floats

# The model's errors last longer than the filter assumes, and rays say nothing of the finest scales.
_OPTIMISM = 1.8
_LEAST_TECU = 1.15
_UNRESOLVED_PER_ROUGHNESS_TECU = 0.6
_USUAL_SLANT = 1.5
_DISTANT_TERMS = 25  # degrees up to 4, which stations on other continents see too


def with_uncertainty(belief: Belief, frame: Frame, factor: Floats) -> Belief:
    """`factor` is the Cholesky factor of the belief's information."""
    covariance, biases = kalman.invert(factor), int(belief.biases.joint.sum())
    mapping = frame.weights_of_states
    formal_tecu2 = frame.variance_tecu2(mapping @ (mapping @ covariance[biases:, biases:]).T)
    return replace(
        belief,
        biases=belief.biases.with_variances(covariance[:biases, :biases]),
        sigma_tecu=np.sqrt(_OPTIMISM**2 * formal_tecu2 + _unmodelled_tecu(frame) ** 2),
        iri_share=_iri_share(belief),
    )


def honest(biases: BiasStates, frame: Frame) -> BiasStates:
    """With variances fit to publish: a receiver's bias takes up what the model misses of the level."""
    shared_tecu = (receiver_of(biases.key) > 0) * _USUAL_SLANT * (_unmodelled_tecu(frame) @ AREA)
    return biases.with_columns(variance_tecu2=_OPTIMISM**2 * biases.variance_tecu2 + shared_tecu**2)


def _unmodelled_tecu(frame: Frame) -> Floats:
    return np.asarray(np.hypot(_LEAST_TECU, _UNRESOLVED_PER_ROUGHNESS_TECU * frame.roughness))


def _iri_share(belief: Belief) -> Floats:
    """The share of the weather's variance that rays have not removed.

    All else is held fixed: a lone station cannot tell the level from its bias, yet it does measure.
    """
    last = slice(-synthesis.TERMS, None)
    covariance = kalman.invert(kalman.factorise(belief.information[last, last]))
    covariance[:_DISTANT_TERMS] = covariance[:, :_DISTANT_TERMS] = 0
    unseen = belief.weather_variance * WEATHER.variance()[_DISTANT_TERMS:].sum()
    return np.asarray(np.clip(synthesis.variance(covariance) / unseen, 0, 1))
