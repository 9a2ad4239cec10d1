"""VTEC on the global grid as a linear function of the filter's field states, and their dynamics.

VTEC is the rescaled IRI plus an amplitude times spherical harmonics. The states are the solar
level, the weights of the climate's shapes, and two sets of harmonics that differ in how long they
last and how they move. Rays observe only the sum of the two sets, so a map has fewer
*coefficients* than the filter has *states*.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from streamion.base.arrays import Floats, Ints
from streamion.filter import synthesis
from streamion.filter.climate import AREA, USUAL_WEIGHT, WEIGHT_SIGMA, Climate
from streamion.filter.kalman import Sparse
from streamion.gnss.harmonics import MAX_DEGREE, terms
from streamion.gnss.maps import sun_turn_rad
from streamion.gnss.time import DAY_MS, HOUR_MS
from streamion.iri.background import HIGH_SFU, LOW_SFU, Background


@dataclass(frozen=True)
class Harmonics:
    """A first-order Gauss-Markov process of harmonics. Each one's sigma falls as (n + 1) ** -slope."""

    degree: int
    sigma_tecu: float
    """The sigma of their sum, where the amplitude is one."""
    slope: float
    lasts_h: float

    def variance(self) -> Floats:
        spectrum = (terms(self.degree)[0] + 1.0) ** (-2 * self.slope)
        return np.asarray(spectrum * self.sigma_tecu**2 / spectrum.sum())


PATTERN = Harmonics(degree=12, sigma_tecu=1.1, slope=0.6, lasts_h=72.0)
"""It turns with the Sun, and so carries what stations saw into the gaps between them."""
WEATHER = Harmonics(degree=MAX_DEGREE, sigma_tecu=0.9, slope=0.8, lasts_h=5.0)
"""It stays with the Earth."""
WITHOUT_IRI = Harmonics(degree=PATTERN.degree, sigma_tecu=4.0, slope=2.0, lasts_h=72.0)

SHAPES = 1 + len(USUAL_WEIGHT)
"""The solar level comes first."""
_SHAPES_LAST_H = 240.0
_FIRST_SIGMA_SFU = 60.0
_WALK_SFU2_PER_H = 0.5
_LEAST_SFU, _MOST_SFU = 60.0, 400.0
_FLOOR_TECU = 3.0
_QUIET_TECU = 6.0  # IRI's global mean where the amplitude is one
_TROPICAL_ROUGHNESS = 0.3
_CONTRAST_POWER = 0.65  # IRI's error grows with IRI, but less than in proportion


@dataclass(frozen=True)
class Basis:
    """The basis functions at one time, on nodes. Nodes are those of `IONEX_GRID`, flattened."""

    time_ms: int
    base_tecu: Floats
    shapes_tecu: Floats
    amplitude: Floats
    roughness: Floats
    """The relative size of the structure that neither the harmonics nor a thin shell can describe."""

    def coefficients(self, states: Floats) -> Floats:
        """`coefficients_of_states @ states`, without the matrix."""
        partner, own, other = _turned(self.time_ms)
        pattern = states[SHAPES : -synthesis.TERMS]
        coefficients = np.concatenate([states[:SHAPES], states[-synthesis.TERMS :]])
        coefficients[SHAPES : SHAPES + len(pattern)] += own * pattern + other * pattern[partner]
        return coefficients

    @cached_property
    def coefficients_of_states(self) -> Sparse:
        partner, own, other = _turned(self.time_ms)
        shape, term, weather = (
            np.arange(SHAPES),
            SHAPES + np.arange(len(own)),
            SHAPES + np.arange(synthesis.TERMS),
        )
        row = np.concatenate([shape, term, term, weather])
        state = np.concatenate([shape, term, SHAPES + partner, len(own) + weather])
        share = np.concatenate([np.ones(SHAPES), own, other, np.ones(synthesis.TERMS)])
        return sparse.csr_array((share, (row, state)))

    def background_tecu(self, coefficients: Floats) -> Floats:
        return self.base_tecu + coefficients[:SHAPES] @ self.shapes_tecu

    def vtec_tecu(self, coefficients: Floats) -> Floats:
        return self.background_tecu(coefficients) + self.amplitude * synthesis.synthesise(
            coefficients[SHAPES:]
        )

    def variance_tecu2(self, covariance: Floats) -> Floats:
        """The variance of `vtec_tecu` at each node, from the covariance of the coefficients."""
        crossed = np.array([synthesis.synthesise(row) for row in covariance[:SHAPES, SHAPES:]])
        with_shapes = covariance[:SHAPES, :SHAPES] @ self.shapes_tecu + 2 * self.amplitude * crossed
        harmonics = self.amplitude**2 * synthesis.variance(covariance[SHAPES:, SHAPES:])
        return np.asarray(np.sum(with_shapes * self.shapes_tecu, axis=0) + harmonics)

    def analyse(self, values: Floats) -> Floats:
        """From values at the nodes to coefficients: the transpose of the linear part of `vtec_tecu`."""
        return np.append(self.shapes_tecu @ values, synthesis.analyse(self.amplitude * values))


class FieldModel:
    """The prior, the process model and the basis of the field's states."""

    def __init__(self, background: Background) -> None:
        self.climate = Climate(background)
        pattern = PATTERN.variance() + self.climate.is_flat * WITHOUT_IRI.variance()
        self.variance = np.concatenate([[_FIRST_SIGMA_SFU**2], WEIGHT_SIGMA**2, pattern, WEATHER.variance()])
        """The prior variance of each state."""
        lasts_h = np.inf, _SHAPES_LAST_H, PATTERN.lasts_h, WEATHER.lasts_h
        self._lasts_ms = HOUR_MS * np.repeat(lasts_h, [1, SHAPES - 1, len(pattern), synthesis.TERMS])

    def transition(
        self, elapsed_ms: int, activity: float, added_variance: float = 0.0
    ) -> tuple[Floats, Floats]:
        """The diagonals of the transition matrix and of the process noise's covariance."""
        noise = -self.variance * np.expm1(-2 * elapsed_ms / self._lasts_ms)
        noise[0] = min(_WALK_SFU2_PER_H * elapsed_ms / HOUR_MS, _FIRST_SIGMA_SFU**2)
        noise[-synthesis.TERMS :] *= activity**2
        noise[-synthesis.TERMS :] += added_variance * self.variance[-synthesis.TERMS :]
        return np.exp(-elapsed_ms / self._lasts_ms), noise

    def basis(self, time_ms: int, f107_sfu: float) -> Basis:
        """`f107_sfu` scales the shapes and the harmonics. The map's own level is the first state."""
        low_tecu, high_tecu = self.climate.iri_tecu(time_ms)
        iri_per_sfu = (high_tecu - low_tecu) / (HIGH_SFU - LOW_SFU)
        iri_tecu = low_tecu + iri_per_sfu * (f107_sfu - LOW_SFU)
        shapes_tecu = self.climate.shapes_tecu(time_ms, iri_tecu)
        per_sfu = USUAL_WEIGHT @ self.climate.shapes_tecu(time_ms, iri_per_sfu)
        mean_tecu = iri_tecu @ AREA + _FLOOR_TECU
        contrast = (np.maximum(iri_tecu, 0) + _FLOOR_TECU) / mean_tecu
        amplitude = contrast**_CONTRAST_POWER * mean_tecu / (_QUIET_TECU + _FLOOR_TECU)
        return Basis(
            time_ms,
            base_tecu=USUAL_WEIGHT @ shapes_tecu - f107_sfu * per_sfu,
            shapes_tecu=np.vstack([per_sfu, shapes_tecu]),
            amplitude=amplitude,
            roughness=amplitude * (1 + _TROPICAL_ROUGHNESS * self.climate.tropics(time_ms)),
        )

    def resized(self, basis: Basis, states: Floats) -> tuple[float, Basis, Floats]:
        """The solar level of `states`, its basis, and the states that give nearly the same map in it."""
        means_tecu = basis.shapes_tecu @ AREA
        f107_sfu = float(np.clip(states[:SHAPES] @ means_tecu / means_tecu[0], _LEAST_SFU, _MOST_SFU))
        resized = self.basis(basis.time_ms, f107_sfu)
        states = states.copy()
        states[1:SHAPES] *= means_tecu[1] / (resized.shapes_tecu[1] @ AREA)
        states[SHAPES:] *= (basis.amplitude @ AREA) / (resized.amplitude @ AREA)
        return f107_sfu, resized, states


def _turned(time_ms: int) -> tuple[Ints, Floats, Floats]:
    """For each term of the pattern: its partner (sine for cosine), and their shares in the Earth's basis."""
    order = terms(PATTERN.degree)[1]
    angle_rad = order * sun_turn_rad(time_ms % DAY_MS)
    return np.arange(len(order)) - 2 * order, np.cos(angle_rad), np.sin(angle_rad)
