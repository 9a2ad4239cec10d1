"""The field: each shell's vertical content, as a linear function of the states, and the states' dynamics.

The states are the solar level, each shell's weights of the background's shapes, and the components'
coefficients. The functions do not depend on the states. Only the states' variances follow the solar level.
"""

import numpy as np

from streamion.base.arrays import Floats
from streamion.filter.climate import AREA, NODES, Climate
from streamion.filter.components import DIPOLE_LAT_RAD, F_LAYER, UPPER, components
from streamion.filter.constants import CONSTANTS
from streamion.filter.paths import SHELLS, Paths
from streamion.gnss.maps import sun_turn_rad
from streamion.gnss.time import DAY_MS, HOUR_MS

_WEIGHT_SIGMAS = np.outer(CONSTANTS.weight_sigma_by_shell, CONSTANTS.weight_sigmas)
_BACKGROUND_STATES = 1 + _WEIGHT_SIGMAS.size
_SHAPES_AT_SFU = 130.0  # the shapes hardly change with the solar level, so the middle of its range serves
_LEAST_SFU, _MOST_SFU = 60.0, 400.0
_UPPER_AMPLITUDE = 0.3 + 0.9 * np.cos(DIPOLE_LAT_RAD) ** 4


class Field:
    """The field's functions at one time."""

    def __init__(self, climate: Climate, time_ms: int) -> None:
        self.time_ms = time_ms
        self._components = components(climate.dip_lat_rad(time_ms).tobytes(), climate.is_flat)
        self._turn_rad = float(sun_turn_rad(time_ms % DAY_MS))
        ends = np.cumsum([_BACKGROUND_STATES, *(len(each.order) for each in self._components)]).tolist()
        self._states = list(map(slice, ends, ends[1:]))
        self.size, self.weather_states, self.height_states = ends[-1], self._states[0], self._states[2]

        iri_tecu = climate.iri_tecu(time_ms)
        self._mean_at_zero_tecu, self._mean_per_sfu = (float(each @ AREA) for each in iri_tecu)
        at_zero, per_sfu = (climate.shapes(time_ms, each) for each in iri_tecu)
        self._at_zero_tecu, self._per_sfu = _usual_weights() @ at_zero, _usual_weights() @ per_sfu
        self._shapes = (at_zero + _SHAPES_AT_SFU * per_sfu) / self._iri_mean_tecu(_SHAPES_AT_SFU)
        floor = CONSTANTS.floor_share
        self.contrast = ((np.maximum(self._shapes[0], 0) + floor) / (1 + floor)) ** CONSTANTS.contrast_power
        """The amplitude at each node, over `scale`."""
        self.tropics = climate.tropics(time_ms)
        self.noisiness = self.contrast * (1 + CONSTANTS.tropical_noise * self.tropics)
        """The same for the structure that the field cannot hold."""

    def scale(self, f107_sfu: float) -> float:
        """The amplitude where IRI has its global mean."""
        floor_tecu = CONSTANTS.floor_tecu
        return (self._iri_mean_tecu(f107_sfu) + floor_tecu) / (CONSTANTS.quiet_tecu + floor_tecu)

    def f107_sfu(self, states: Floats) -> float:
        """The solar level at which the usual background has the global mean of this one."""
        extra_tecu = np.sum(self._weights(states) @ (self._shapes @ AREA))
        return float(np.clip(states[0] + extra_tecu / np.sum(self._per_sfu @ AREA), _LEAST_SFU, _MOST_SFU))

    def prior_variance(self, f107_sfu: float) -> Floats:
        weights_tecu = _WEIGHT_SIGMAS.ravel() * self._iri_mean_tecu(f107_sfu)
        parts = (each.variance * self.scale(f107_sfu) ** 2 for each in self._components)
        return np.concatenate([[CONSTANTS.first_sigma_sfu**2], weights_tecu**2, *parts])

    def transition(self, elapsed_ms: int, f107_sfu: float, activity: float) -> tuple[Floats, Floats]:
        """The diagonals of the transition matrix and of the process noise's covariance."""
        weights_last_h = np.full(_WEIGHT_SIGMAS.size, CONSTANTS.weights_last_h)
        lasts_h = np.concatenate([[np.inf], weights_last_h, *(each.lasts_h for each in self._components)])
        transition = np.exp(-elapsed_ms / HOUR_MS / lasts_h)
        noise = self.prior_variance(f107_sfu) * (1 - transition**2)
        noise[0] = CONSTANTS.walk_sfu2_per_h * elapsed_ms / HOUR_MS
        noise[self.weather_states] *= activity**2
        return transition, noise

    def background_tecu(self, states: Floats) -> Floats:
        """The rescaled IRI: a row for each shell and a column for each node."""
        usual_tecu = self._at_zero_tecu + states[0] * self._per_sfu
        return np.asarray(usual_tecu + self._weights(states) @ self._shapes)

    def content_tecu(self, states: Floats) -> Floats:
        """The background plus the components."""
        content_tecu = self.background_tecu(states)
        for component, own in zip(self._components, self._states, strict=True):
            values = component.values @ component.turned(states[own].astype(np.float32), self._turn_rad)
            content_tecu += np.outer(component.shares, self._amplitude(component.shares) * values)
        return content_tecu

    def weather_tecu(self, coefficients: Floats) -> Floats:
        """The content that these coefficients of the weather add."""
        return np.outer(
            F_LAYER, self.contrast * (self._components[0].values @ coefficients.astype(np.float32))
        )

    def slant_at_zero_tecu(self, paths: Paths) -> Floats:
        """What to add to `design @ states` for the rays' slant TEC."""
        return paths.through(self._at_zero_tecu)

    def weather_design(self, paths: Paths) -> Floats:
        """The weather's columns of `design`."""
        return np.asarray(paths.matrix(F_LAYER, self.contrast) @ self._components[0].values)

    def design(self, paths: Paths) -> Floats:
        """The change of each ray's slant TEC with each state."""
        everywhere, shapes = np.ones(len(NODES)), np.ascontiguousarray(self._shapes.T, np.float32)
        blocks = [paths.through(self._per_sfu)[:, None]]
        blocks += [paths.matrix(tuple(shares), everywhere) @ shapes for shares in np.eye(len(SHELLS))]
        for component in self._components:
            block = paths.matrix(component.shares, self._amplitude(component.shares)) @ component.values
            blocks.append(component.turned(block, -self._turn_rad))
        return np.hstack(blocks, dtype=np.float32)

    def _amplitude(self, shares: tuple[float, ...]) -> Floats:
        return np.asarray(_UPPER_AMPLITUDE * (self.contrast @ AREA) if shares == UPPER else self.contrast)

    def _iri_mean_tecu(self, f107_sfu: float) -> float:
        return self._mean_at_zero_tecu + f107_sfu * self._mean_per_sfu

    @staticmethod
    def _weights(states: Floats) -> Floats:
        return states[1:_BACKGROUND_STATES].reshape(_WEIGHT_SIGMAS.shape)


def _usual_weights() -> Floats:
    """A row for each shell. The constant and the plasmasphere lie higher than the shapes that IRI gives."""
    shares = np.outer(CONSTANTS.iri_by_shell, np.ones(len(CONSTANTS.usual_weights)))
    shares[:, 1], shares[:, 2] = CONSTANTS.constant_by_shell, UPPER
    return np.asarray(shares * CONSTANTS.usual_weights)
