"""The update at every epoch, from each arc's change of carrier phase since the last full update.

It holds the last state fixed, and estimates only the weather's process noise since then. The variance
of that noise and of a phase change both grow in proportion to time, so one Kalman gain serves until
the next full update. The result is published, but never fed back into the state.
"""

from dataclasses import dataclass

import numpy as np

from streamion.base.arrays import Bools, Floats, Ints, group_median
from streamion.filter import kalman, synthesis
from streamion.filter.design import Design
from streamion.filter.field import SHAPES, Basis, FieldModel
from streamion.filter.kalman import Sparse
from streamion.filter.observations import UsableRays, change_growth
from streamion.filter.state import FilterState
from streamion.gnss.time import MINUTE_MS

LONGEST_CHANGE_MS = 30 * MINUTE_MS
_UNIT_MS = 5 * MINUTE_MS
_SHORTEST_MS = MINUTE_MS  # below it, the phase's own noise outweighs the model's
_OUTLIER_SIGMAS = 8.0
_SOFT_EDGE = 0.15
_MOST_COMMON_SIGMAS = 30.0


@dataclass(frozen=True, slots=True)
class Innovations:
    """An epoch's rays, compared with the prediction from the last full update."""

    basis: Basis
    rays: UsableRays
    observation_matrix: Sparse
    now: Ints
    then: Ints
    """The arcs that have continued: their rows in `rays` (`now`), and in the state's rays (`then`)."""
    predicted_tecu: Floats
    """VTEC predicted for this epoch, before the phase update."""
    change_tecu: Floats
    """For each of `now`, the observed minus the predicted change of phase."""
    robust_weight: Floats
    """For each of `now`, 1 for an ordinary change, falling to 0 for an outlier."""
    vtec_tecu: Floats
    """After the phase update."""
    variance_ratio: float
    """The correction's squared size over its expected value. NaN with too little data."""

    @property
    def predicted_slant_tecu(self) -> Floats:
        return np.asarray(self.observation_matrix @ self.predicted_tecu)

    @property
    def outlier(self) -> Bools:
        return np.asarray(self.robust_weight == 0)


class PhaseUpdate:
    def __init__(self, field: FieldModel, state: FilterState, basis: Basis) -> None:
        """`basis` is that of the state's time."""
        self._field, self._belief, self.basis = field, state, basis
        self.observation_matrix = state.rays.observation_matrix()
        self._transposed = self.observation_matrix.T
        self._weight = state.references.weight / (state.references.sigma_tecu * change_growth(_UNIT_MS)) ** 2
        self._noise = field.transition(_UNIT_MS, state.activity)[1][-synthesis.TERMS :]
        design = Design.of(basis, self.observation_matrix, np.sqrt(self._weight))
        normal = design.crossed(design)[SHAPES:, SHAPES:]
        self._covariance = kalman.invert(kalman.factorise(normal + np.diag(1 / self._noise)))
        self._freedom = float(np.sum(1 - self._covariance.diagonal() / self._noise))

    def apply(self, time_ms: int, rays: UsableRays) -> Innovations:
        state = self._belief
        elapsed_ms = max(time_ms - state.time_ms, 0)
        basis = self.basis if time_ms == state.time_ms else self._field.basis(time_ms, state.f107_sfu)
        keep, _ = self._field.transition(elapsed_ms, state.activity)
        predicted_tecu = basis.vtec_tecu(basis.coefficients(keep * state.states))

        observation_matrix = rays.observation_matrix()
        now, then = rays.continuing(state.rays if elapsed_ms <= LONGEST_CHANGE_MS else UsableRays.empty())
        change_tecu = (rays.phase_tecu - observation_matrix @ predicted_tecu)[
            now
        ] - state.references.residual_tecu[then]
        sigma_tecu = state.references.sigma_tecu[then] * change_growth(max(elapsed_ms, _SHORTEST_MS))
        robust_weight = _robust_weight(change_tecu / sigma_tecu, rays.receiver[now])

        weighted = np.zeros(len(state.rays))
        weighted[then] = robust_weight * change_tecu * self._weight[then]
        correction = self._covariance @ synthesis.analyse(
            self.basis.amplitude * (self._transposed @ weighted)
        )
        vtec_tecu = predicted_tecu + basis.amplitude * synthesis.synthesise(correction)

        expected = self._freedom * len(now) / max(len(state.rays), 1) * elapsed_ms / _UNIT_MS
        variance_ratio = float(np.sum(correction**2 / self._noise)) / expected if expected > 0.5 else np.nan
        return Innovations(
            basis,
            rays,
            observation_matrix,
            now,
            then,
            predicted_tecu,
            change_tecu,
            robust_weight,
            vtec_tecu,
            variance_ratio,
        )


def _robust_weight(sigmas: Floats, receiver: Ints) -> Floats:
    """From 1 for an ordinary residual to 0 for an outlier, which is large beside the receiver's others.

    A storm moves all of a receiver's rays, and so raises the limit. The weight falls gradually, because
    a ray has most influence just inside the limit, and a millimetre must not decide whether it counts.
    """
    numbers, group = np.unique(receiver, return_inverse=True)
    common = group_median(np.abs(sigmas), group, len(numbers))[group]
    limit = _OUTLIER_SIGMAS + 4 * np.minimum(common, _MOST_COMMON_SIGMAS)
    return np.asarray(np.interp(np.abs(sigmas) / limit, [1 - _SOFT_EDGE, 1 + _SOFT_EDGE], [1.0, 0.0]))
