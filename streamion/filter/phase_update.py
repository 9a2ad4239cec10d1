"""The update at every epoch, from each arc's change of carrier phase since the last full update.

It holds the last state fixed, and estimates only the process noise of the weather and of the local detail
since then. The variance of that noise and of a phase change both grow in proportion to time, so one Kalman
gain serves until the next full update. The result is published, but never fed back into the state.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from streamion.base.arrays import Bools, Floats, Ints, group_median
from streamion.filter import detail, kalman
from streamion.filter.climate import Climate
from streamion.filter.constants import CONSTANTS
from streamion.filter.detail import Detail
from streamion.filter.field import Field
from streamion.filter.observations import UsableRays, change_growth
from streamion.filter.paths import Paths
from streamion.filter.sky import Sky
from streamion.filter.state import FilterState
from streamion.gnss.time import MINUTE_MS

_UNIT_MS = 5 * MINUTE_MS
_SOFT_EDGE = 0.15
_MOST_COMMON_SIGMAS = 30.0


@dataclass(frozen=True, slots=True)
class Innovations:
    """An epoch's rays, compared with the prediction from the last full update."""

    rays: UsableRays
    paths: Paths
    elapsed_ms: int
    now: Ints
    then: Ints
    """The arcs that have continued: their rows in `rays` (`now`), and in the state's rays (`then`)."""
    predicted_tecu: Floats
    """Each ray's slant TEC, before the phase update."""
    change_tecu: Floats
    """For each of `now`, the observed minus the predicted change of phase."""
    robust_weight: Floats
    """For each of `now`, 1 for an ordinary change, falling to 0 for an outlier."""
    sky: Sky
    """After the phase update."""

    @property
    def outlier(self) -> Bools:
        return np.asarray(self.robust_weight == 0)


class _Gain(NamedTuple):
    """The Kalman gain for five minutes' process noise: the weather's, followed by the bumps'."""

    design: Floats
    matrix: Floats
    weather_noise: Floats
    freedom: float
    """The degrees of freedom of the weather that the rays see."""


class PhaseUpdate:
    """What follows from one state for the epochs until the next full update."""

    def __init__(self, climate: Climate, state: FilterState, field: Field) -> None:
        """`field` is that of the state's time."""
        self._climate, self._state, self.field = climate, state, field
        self.sky = Sky.of_state(field, state)
        self._ahead = self.sky
        self.rows = np.flatnonzero(state.references.weight > 0)
        """The state's rays whose turn it is."""

    @cached_property
    def paths(self) -> Paths:
        return self._state.rays.take(self.rows).paths()

    @cached_property
    def design(self) -> Floats:
        """The field's, for those rays."""
        return self.field.design(self.paths)

    def apply(self, time_ms: int, rays: UsableRays, field: Field | None = None) -> Innovations:
        """With the `field` of that time, the prediction is exact. Without, it is interpolated."""
        state, paths = self._state, rays.paths()
        elapsed_ms = abs(time_ms - state.time_ms)
        sky = self._predicted(field) if field else self._interpolated(time_ms)
        predicted_tecu = sky.along(paths)
        now, then = rays.continuing(
            state.rays if elapsed_ms <= CONSTANTS.longest_change_ms else UsableRays.empty()
        )
        change_tecu = (rays.phase_tecu - predicted_tecu)[now] - state.references.residual_tecu[then]
        sigmas = change_tecu / (state.references.sigma_tecu[then] * change_growth(elapsed_ms))
        robust_weight = _robust_weight(sigmas, rays.receiver[now])
        innovations = Innovations(
            rays, paths, elapsed_ms, now, then, predicted_tecu, change_tecu, robust_weight, sky
        )
        if not (elapsed_ms and len(now) and len(self.rows)):
            return innovations
        weather, bumps = np.split(
            self._gain.matrix @ self._changes_tecu(innovations), [len(self._gain.weather_noise)]
        )
        content_tecu, local = sky.content_tecu + self.field.weather_tecu(weather), sky.detail.tecu + bumps
        return replace(
            innovations, sky=replace(sky, content_tecu=content_tecu, detail=Detail(state.bumps, local))
        )

    def variance_ratio(self, innovations: Innovations) -> float:
        """The squared size of the weather's correction over its expected value. NaN with too little data.

        Where the changes misfit even after the correction, the sky is rough, and more is expected.
        """
        if not (innovations.elapsed_ms and len(innovations.now) and len(self.rows)):
            return np.nan
        gain, change_tecu, steps = (
            self._gain,
            self._changes_tecu(innovations),
            innovations.elapsed_ms / _UNIT_MS,
        )
        correction, weight = gain.matrix @ change_tecu, self._state.references.weight[self.rows]
        squares = weight * (change_tecu - gain.design @ correction) ** 2 * (change_tecu != 0)
        expected = gain.freedom * steps * len(innovations.now) / len(self._state.rays)
        found = np.sum(correction[: len(gain.weather_noise)] ** 2 / gain.weather_noise)
        return (
            float(found / expected / max(squares.mean() / steps, 1) ** CONSTANTS.rough_power)
            if expected > 0.5
            else np.nan
        )

    def _changes_tecu(self, innovations: Innovations) -> Floats:
        """The weighted change of each ray whose turn it is; zero if its arc has ended."""
        changes_tecu = np.zeros(len(self._state.rays), np.float32)
        changes_tecu[innovations.then] = innovations.robust_weight * innovations.change_tecu
        return changes_tecu[self.rows]

    def _predicted(self, field: Field) -> Sky:
        state, elapsed_ms = self._state, abs(field.time_ms - self._state.time_ms)
        kept = field.transition(elapsed_ms, state.f107_sfu, state.activity)[0]
        bumps_kept = detail.transition(state.bumps, np.zeros(len(state.bumps)), elapsed_ms)[0]
        bumps = Detail(state.bumps, bumps_kept * state.detail.tecu)
        return Sky.of(field, kept * state.states.mean[: field.size], bumps)

    def _interpolated(self, time_ms: int) -> Sky:
        """Between the state's time and the next mark, which saves making a field for every epoch."""
        if time_ms == self._state.time_ms:
            return self.sky
        sign = 1 if time_ms > self._state.time_ms else -1
        if (mark_ms := time_ms + sign * (-sign * time_ms % CONSTANTS.short_step_ms)) != self._ahead.time_ms:
            self._ahead = self._predicted(Field(self._climate, mark_ms))
        return self.sky.towards(self._ahead, time_ms)

    @cached_property
    def _gain(self) -> _Gain:
        state, field = self._state, self.field
        weather_noise = field.transition(_UNIT_MS, state.f107_sfu, state.activity)[1][field.weather_states]
        bumps_tecu = field.scale(state.f107_sfu) * state.roughness_tecu[state.bumps]
        noise = np.append(weather_noise, detail.transition(state.bumps, bumps_tecu**2, _UNIT_MS)[1])
        design = np.hstack([self.design[:, field.weather_states], detail.design(state.bumps, self.paths)])
        gain, explained = kalman.noise_gain(design, 1 / state.references.weight[self.rows], noise)
        return _Gain(design, gain, weather_noise, float(explained[: len(weather_noise)].sum()))


def _robust_weight(sigmas: Floats, receiver: Ints) -> Floats:
    """From 1 for an ordinary residual to 0 for an outlier, which is large beside the receiver's others.

    A storm moves all of a receiver's rays, and so raises the limit. The weight falls gradually, because
    a ray has most influence just inside the limit, and a millimetre must not decide whether it counts.
    """
    numbers, group = np.unique(receiver, return_inverse=True)
    common = group_median(np.abs(sigmas), group, len(numbers))[group]
    limit = CONSTANTS.change_outlier + 4 * np.minimum(common, _MOST_COMMON_SIGMAS)
    return np.asarray(np.interp(np.abs(sigmas) / limit, [1 - _SOFT_EDGE, 1 + _SOFT_EDGE], [1.0, 0.0]))
