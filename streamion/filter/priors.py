"""What a user may know beforehand: the solar flux, code biases and an earlier map."""

import logging
from dataclasses import dataclass, replace
from datetime import date, timedelta

import numpy as np

from streamion.base.arrays import Floats
from streamion.base.errors import InputError
from streamion.filter import kalman
from streamion.filter.bias_states import BiasStates, receiver_keys, satellite_keys
from streamion.filter.climate import Climate
from streamion.filter.field import Field
from streamion.filter.paths import Paths
from streamion.filter.state import FilterState
from streamion.gnss.biases import BiasSource
from streamion.gnss.geodesy import fibonacci_lattice
from streamion.gnss.maps import IONEX_GRID, MapSeries
from streamion.gnss.shells import Shells
from streamion.gnss.signals import GLONASS, bias_tecu_per_ns, satellite_id
from streamion.gnss.slant import Sightlines
from streamion.gnss.time import DAY_MS, HOUR_MS, iso_utc, to_utc

log = logging.getLogger(__name__)

_FLUX_RANGE_SFU = (50.0, 500.0)
_FLUX_HOLDS_DAYS = 27  # one turn of the Sun
_MAP_EVERY_MS = 2 * HOUR_MS
_MAP_SIGMA_PER_AMPLITUDE_TECU = 1.5
_MAP_RAYS = 1000


class SolarFlux:
    """The F10.7 that was given: one value, one for each day, or none."""

    def __init__(self, f107: float | dict[date, float] | None) -> None:
        self._given = f107
        low, high = _FLUX_RANGE_SFU
        if isinstance(f107, float | int) and not low <= f107 <= high:
            raise InputError(f"an F10.7 of {f107:g} is not credible: give {low:g} to {high:g} sfu, or none")

    def sfu(self, time_ms: int) -> float | None:
        """That day's value, else the latest before it. A radio burst's is capped."""
        if not isinstance(self._given, dict):
            return self._given
        today = to_utc(time_ms).date()
        for age in range(_FLUX_HOLDS_DAYS + 1):
            if np.isfinite(value := self._given.get(today - timedelta(age), np.nan)):
                return float(np.clip(value, *_FLUX_RANGE_SFU))
        return None


def prior_biases(source: BiasSource, numbers: dict[str, int], time_ms: int) -> BiasStates:
    """The published biases of every satellite, and of the stations whose receivers have these `numbers`."""
    biases = source.at(time_ms, numbers)
    kinds = list(zip(biases.system.tolist(), biases.pair.tolist(), strict=True))
    with np.errstate(divide="ignore", invalid="ignore"):  # two codes on one frequency measure no TEC
        scales = {kind: bias_tecu_per_ns(*kind) for kind in set(kinds)}
        tecu_per_ns = np.array([scales[kind] for kind in kinds], float)
        usable = np.isfinite(biases.dcb_ns * tecu_per_ns) & (biases.system != GLONASS)
    biases, tecu_per_ns = biases.take(usable), tecu_per_ns[usable]
    owners = zip(biases.owner.tolist(), biases.receiver.tolist(), strict=True)
    number = np.array([numbers[name] if ground else satellite_id(name) for name, ground in owners], np.int64)
    key = np.where(
        biases.receiver,
        receiver_keys(number, biases.system * 100, biases.pair),
        satellite_keys(number, biases.pair),
    )
    tecu, variance_tecu2 = biases.dcb_ns * tecu_per_ns, (biases.sigma_ns * tecu_per_ns) ** 2
    states = BiasStates.unknown(key, time_ms).with_columns(
        tecu=tecu, variance_tecu2=variance_tecu2, prior_tecu=tecu, prior_variance_tecu2=variance_tecu2
    )
    return states.take(np.unique(key, return_index=True)[1])


@dataclass(frozen=True, slots=True)
class Seed:
    """What another filter last published and held, to go on from. Its grids are `IONEX_GRID`."""

    model: Shells
    sigma_tecu: Floats
    iri_share: Floats
    f107_sfu: float
    biases: BiasStates
    """None is joint yet."""

    def state(self, climate: Climate) -> FilterState:
        field, rays = Field(climate, self.model.time_ms), _global_rays(self.model.time_ms)
        sigma_tecu = IONEX_GRID.sample(self.sigma_tecu, *rays.pierce_rad())
        first = FilterState.first(field, field.time_ms, self.f107_sfu)
        state = _observed(first, field, rays, self.model.slant_tec(rays), sigma_tecu)
        return replace(state, biases=self.biases, iri_share=self.iri_share)


def state_from_maps(climate: Climate, maps: MapSeries, before_ms: int, f107_sfu: float) -> FilterState | None:
    """The filter run over the last day of `maps` before `before_ms`, with their slant TEC as observations."""
    earlier = np.flatnonzero(maps.time_ms <= before_ms)
    if not earlier.size:
        log.warning("The prior map is not used: it has nothing from before %s", iso_utc(before_ms))
        return None
    age_ms = maps.time_ms[earlier[-1]] - maps.time_ms[earlier]
    chosen = earlier[(age_ms <= DAY_MS) & (np.diff(-age_ms // _MAP_EVERY_MS, prepend=-np.inf) > 0)]
    state = None
    for time_ms in maps.time_ms[chosen].tolist():
        field, rays = Field(climate, time_ms), _global_rays(time_ms)
        state = state or FilterState.first(field, time_ms, f107_sfu)
        amplitude = field.scale(state.f107_sfu) * Paths.of(rays).at_pierce(field.noisiness)
        sigma_tecu = _MAP_SIGMA_PER_AMPLITUDE_TECU * amplitude
        if maps.sigma_tecu is not None:
            sigma_tecu = np.fmax(sigma_tecu, maps.sample(maps.sigma_tecu, time_ms, *rays.pierce_rad()))
        state = _observed(state, field, rays, maps.slant_tec(rays), sigma_tecu)
    return state


def _global_rays(time_ms: int) -> Sightlines:
    """From sites all over the globe, in directions spread as a receiver sees its satellites."""
    turn = np.arange(_MAP_RAYS) * np.sqrt([[2], [3]]) % 1
    elevation_rad, azimuth_rad = np.radians(15 + 75 * turn[0] ** 1.5), 2 * np.pi * turn[1]
    return Sightlines(time_ms, *fibonacci_lattice(_MAP_RAYS), elevation_rad, azimuth_rad)


def _observed(
    state: FilterState, field: Field, rays: Sightlines, stec_tecu: Floats, sigma_tecu: Floats
) -> FilterState:
    """A state of the field alone, after observing slant TEC that may be NaN. The sigma is vertical."""
    known = np.flatnonzero(np.isfinite(stec_tecu))
    paths = Paths.of(rays).take(known)
    states = kalman.predict(
        state.states, *field.transition(field.time_ms - state.time_ms, state.f107_sfu, 1.0)
    )
    residual_tecu = stec_tecu[known] - paths.through(field.content_tecu(states.mean))
    states = kalman.observe(
        states, field.design(paths), residual_tecu, (sigma_tecu[known] * paths.obliquity) ** 2
    )
    return replace(state, time_ms=field.time_ms, states=states, f107_sfu=field.f107_sfu(states.mean))
