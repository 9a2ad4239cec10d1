"""The update at every epoch: the map follows the carrier phase's change since the last step.

Over minutes, the biases and all that the last step found are as good as fixed. What is new is the
process noise, and the phase sees it precisely. Its variance and that of a phase change both grow
with the time since the step, so one Kalman gain serves until the next.
"""

from dataclasses import dataclass

import numpy as np

from streamion.filter import kalman, synthesis
from streamion.filter.belief import Belief
from streamion.filter.design import Design
from streamion.filter.field import SHAPES, Field, Frame
from streamion.filter.kalman import Sparse
from streamion.filter.links import Links, change_growth
from streamion.gnss.arrays import Bools, Floats, Ints, group_median
from streamion.gnss.time import MINUTE_MS

LONGEST_CHANGE_MS = 30 * MINUTE_MS
_UNIT_MS = 5 * MINUTE_MS
_SHORTEST_MS = MINUTE_MS  # below it, the phase's own noise outweighs the model's
_OUTLIER_SIGMAS = 8.0
_SOFT_EDGE = 0.15
_MOST_COMMON_SIGMAS = 30.0


@dataclass(frozen=True, slots=True)
class Followed:
    """An epoch's links against the last step's belief."""

    frame: Frame
    links: Links
    reader: Sparse
    now: Ints
    then: Ints
    """The rows of `links`, and of the belief's, whose arcs run through both."""
    predicted_tecu: Floats
    """The map before the phase is heard."""
    change_tecu: Floats
    """For each of `now`, the phase's change beyond that prediction."""
    credit: Floats
    """For each of `now`, 1 for an ordinary change, falling to 0 for an outlier."""
    vtec_tecu: Floats
    surprise: float
    """The variance of the correction over what the process noise leads one to expect. NaN with no data."""

    @property
    def outlier(self) -> Bools:
        return np.asarray(self.credit == 0)


class Follower:
    def __init__(self, field: Field, belief: Belief, frame: Frame) -> None:
        """`frame` is the belief's own."""
        self._field, self._belief, self.frame = field, belief, frame
        self.reader = belief.links.reader()
        self._weight = belief.anchors.weight / (belief.anchors.sigma_tecu * change_growth(_UNIT_MS)) ** 2
        self._noise = field.transition(_UNIT_MS, belief.activity)[1][-synthesis.TERMS :]
        design = Design.of(frame, self.reader, np.sqrt(self._weight))
        normal = design.crossed(design)[SHAPES:, SHAPES:]
        self._covariance = kalman.invert(kalman.factorise(normal + np.diag(1 / self._noise)))
        self._freedom = float(np.sum(1 - self._covariance.diagonal() / self._noise))

    def follow(self, time_ms: int, links: Links) -> Followed:
        belief = self._belief
        elapsed_ms = max(time_ms - belief.time_ms, 0)
        frame = self.frame if time_ms == belief.time_ms else self._field.frame(time_ms, belief.f107_sfu)
        keep, _ = self._field.transition(elapsed_ms, belief.activity)
        predicted_tecu = frame.vtec_tecu(frame.weights(keep * belief.states))

        reader = links.reader()
        now, then = links.continuing(belief.links if elapsed_ms <= LONGEST_CHANGE_MS else Links.empty())
        change_tecu = (links.phase_tecu - reader @ predicted_tecu)[now] - belief.anchors.residual_tecu[then]
        sigma_tecu = belief.anchors.sigma_tecu[then] * change_growth(max(elapsed_ms, _SHORTEST_MS))
        credit = _credit(change_tecu / sigma_tecu, links.receiver[now])

        pull = np.zeros(len(belief.links))
        pull[then] = credit * change_tecu * self._weight[then]
        correction = self._covariance @ synthesis.analyse(self.frame.amplitude * (pull @ self.reader))
        vtec_tecu = predicted_tecu + frame.amplitude * synthesis.synthesise(correction)

        expected = self._freedom * len(now) / max(len(belief.links), 1) * elapsed_ms / _UNIT_MS
        surprise = float(np.sum(correction**2 / self._noise)) / expected if expected > 0.5 else np.nan
        return Followed(
            frame, links, reader, now, then, predicted_tecu, change_tecu, credit, vtec_tecu, surprise
        )


def _credit(sigmas: Floats, receiver: Ints) -> Floats:
    """An outlier is beyond the noise, and beyond the receiver's other rays: a storm moves them all.

    The edge is soft, as a ray pulls hardest there: a millimetre must not decide whether it counts.
    """
    numbers, group = np.unique(receiver, return_inverse=True)
    common = group_median(np.abs(sigmas), group, len(numbers))[group]
    limit = _OUTLIER_SIGMAS + 4 * np.minimum(common, _MOST_COMMON_SIGMAS)
    return np.asarray(np.interp(np.abs(sigmas) / limit, [1 - _SOFT_EDGE, 1 + _SOFT_EDGE], [1.0, 0.0]))
