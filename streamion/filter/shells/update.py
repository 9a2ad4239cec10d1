"""The shells' Kalman update.

It has no bias states and screens no receiver: the one-shell filter has done both.
"""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from streamion.base.arrays import Bools, Floats, Ints, Table
from streamion.filter.observations import RayNoise, UsableRays, change_growth
from streamion.filter.phase_update import LONGEST_CHANGE_MS
from streamion.filter.shells import covariance
from streamion.filter.shells.covariance import Gaussian
from streamion.filter.shells.layers import global_rays
from streamion.filter.shells.model import ShellModel
from streamion.gnss.maps import IonosphereMap
from streamion.gnss.slant import Sightlines
from streamion.gnss.time import HOUR_MS

MOST_CHANGES, MOST_LEVELS = 1400, 600
"""The rays of one update. A larger network's take turns."""

_CELL_RAD = np.radians(10.0)
_CHANGE_SHARE = 0.95  # of the one-shell filter's sigma, at the zenith
_RECEIVER_BIAS_TECU = 3.0  # the error that a receiver's levels share
_MISFIT_LASTS_MS = HOUR_MS
_LEAST_MISFIT, _MOST_MISFIT, _MOST_SQUARE = 0.3, 30.0, 50.0
_MAP_EVERY_NTH_RAY, _MAP_SIGMAS = 7, 1.0


@dataclass(frozen=True, slots=True, eq=False)
class ShellRays(Table):
    """Usable rays in order of `key`, as in `UsableRays`, with their stations' places and their directions."""

    key: Ints
    pair: Ints
    arc: Ints
    phase_tecu: Floats
    lat_rad: Floats
    lon_rad: Floats
    elevation_rad: Floats
    azimuth_rad: Floats

    DTYPES: ClassVar[dict[str, str]] = {
        "key": "<i8",
        "pair": "<i8",
        "arc": "<i8",
        "phase_tecu": "<f8",
        "lat_rad": "<f8",
        "lon_rad": "<f8",
        "elevation_rad": "<f8",
        "azimuth_rad": "<f8",
    }

    def sightlines(self, time_ms: int) -> Sightlines:
        return Sightlines(time_ms, self.lat_rad, self.lon_rad, self.elevation_rad, self.azimuth_rad)


@dataclass(frozen=True, slots=True)
class ShellState:
    time_ms: int
    states: Gaussian
    rays: ShellRays
    misfit: Floats
    """By receiver number, the running mean of (phase residual / sigma)²."""


@dataclass(frozen=True, slots=True)
class Observed:
    """An epoch's rays, twice over, and what the one-shell filter says of each."""

    time_ms: int
    usable: UsableRays
    rays: ShellRays
    roughness: Floats
    """At each node."""
    sound: Bools
    bias_tecu: Floats

    def noise(self, rows: Ints) -> tuple[RayNoise, Floats]:
        """The sigmas of those rays, and the factor on their variances."""
        noise = RayNoise.of(self.usable.take(rows), self.roughness)
        return noise, (1 + noise.crowding) / 2

    def levelled_rows(self) -> Ints:
        """The sound rays whose biases the one-shell filter holds."""
        return np.flatnonzero(np.isfinite(self.bias_tecu) & self.sound)

    def level_tecu(self, rows: Ints) -> Floats:
        """Their levelled phase, less those biases."""
        return self.rays.phase_tecu[rows] + self.usable.offset_tecu[rows] - self.bias_tecu[rows]

    def spread_out(self, rows: Ints, most: int) -> Ints:
        """At most `most` of `rows`: one at random from each cell of the globe, then a second, and so on."""
        if len(rows) <= most:
            return rows
        rows = np.random.default_rng(self.time_ms).permutation(rows)
        band = np.round(self.usable.lat_rad[rows] / _CELL_RAD)
        cell = 100 * band + np.round(self.usable.lon_rad[rows] * np.cos(band * _CELL_RAD) / _CELL_RAD)
        order = np.argsort(cell, kind="stable")
        turn = np.empty(len(rows), int)
        turn[order] = np.arange(len(rows)) - np.searchsorted(cell[order], cell[order])
        return np.sort(rows[np.argsort(turn, kind="stable")[:most]])


def from_map(model: ShellModel, one_shell: IonosphereMap) -> ShellState:
    """A first state: the prior, having observed the slant TEC of a one-shell map all over the globe."""
    rays = global_rays(one_shell.time_ms)
    rays = rays.take(np.arange(0, len(rays.lat_rad), _MAP_EVERY_NTH_RAY))
    design, background_tecu = model.design(rays)
    states = covariance.observe(
        Gaussian.about_zero(model.prior_variance()),
        design,
        one_shell.slant_tec(rays) - background_tecu,
        (_MAP_SIGMAS * one_shell.slant_sigma(rays)) ** 2,
    )
    return ShellState(one_shell.time_ms, states, ShellRays.empty(), np.empty(0))


def with_changes(
    state: ShellState,
    before: ShellModel,
    model: ShellModel,
    transition: tuple[Floats, Floats],
    observed: Observed,
) -> ShellState:
    """The state at the time of `observed`, after the phase changes since its own. `before` is its model."""
    elapsed_ms = observed.time_ms - state.time_ms
    now, then = observed.usable.continuing(
        state.rays if elapsed_ms <= LONGEST_CHANGE_MS else ShellRays.empty()
    )
    chosen = observed.spread_out(now[observed.sound[now]], MOST_CHANGES)
    earlier, rays = state.rays.take(then[np.searchsorted(now, chosen)]), observed.rays.take(chosen)
    old, old_tecu = before.design(earlier.sightlines(state.time_ms))
    new, new_tecu = model.design(rays.sightlines(observed.time_ms))
    change_tecu = rays.phase_tecu - earlier.phase_tecu - (new_tecu - old_tecu)

    receiver = observed.usable.receiver[chosen]
    misfit = np.append(state.misfit, np.ones(max(receiver.max(initial=0) + 1 - len(state.misfit), 0)))
    noise, factor = observed.noise(chosen)
    sigma_tecu = (
        _CHANGE_SHARE * noise.change_tecu * np.sqrt(observed.usable.slant[chosen]) * change_growth(elapsed_ms)
    )
    states, residual_tecu = covariance.predict(
        state.states, *transition, old, new, change_tecu, sigma_tecu**2 * factor * misfit[receiver]
    )

    count = np.bincount(receiver, minlength=len(misfit))
    squares = np.bincount(receiver, np.minimum((residual_tecu / sigma_tecu) ** 2, _MOST_SQUARE), len(misfit))
    latest = np.clip(squares / np.maximum(count, 1), _LEAST_MISFIT, _MOST_MISFIT)
    misfit -= (count > 0) * np.expm1(-elapsed_ms / _MISFIT_LASTS_MS) * (latest - misfit)
    return ShellState(observed.time_ms, states, observed.rays, misfit)


def with_levels(state: ShellState, model: ShellModel, observed: Observed) -> ShellState:
    """After the levelled rays, less the one-shell filter's biases. They fix the absolute level."""
    chosen = observed.spread_out(observed.levelled_rows(), MOST_LEVELS)
    rays, receiver = observed.rays.take(chosen), observed.usable.receiver[chosen]
    design, background_tecu = model.design(rays.sightlines(observed.time_ms))
    level_tecu = observed.level_tecu(chosen) - background_tecu
    noise, factor = observed.noise(chosen)
    shared_tecu2 = _RECEIVER_BIAS_TECU**2 * (receiver[:, None] == receiver)
    states = covariance.observe(state.states, design, level_tecu, noise.level_tecu**2 * factor, shared_tecu2)
    return replace(state, states=states)
