"""What a user may know beforehand: the solar flux, code biases and an earlier map."""

import logging
from dataclasses import replace
from datetime import date, timedelta

import numpy as np

from streamion.base.errors import InputError
from streamion.filter import kalman
from streamion.filter.bias_states import BiasStates, receiver_keys, satellite_keys
from streamion.filter.design import Design
from streamion.filter.field import FieldModel
from streamion.filter.kalman import Information
from streamion.filter.observations import observation_matrix
from streamion.filter.state import FilterState
from streamion.gnss.biases import Biases, BiasSource
from streamion.gnss.maps import IONEX_GRID, MapSeries
from streamion.gnss.signals import GLONASS, bias_tecu_per_ns, satellite_id
from streamion.gnss.time import DAY_MS, HOUR_MS, iso_utc, to_utc

log = logging.getLogger(__name__)

_FLUX_RANGE_SFU = (50.0, 500.0)
_FLUX_HOLDS_DAYS = 27  # one turn of the Sun
_MAP_EVERY_MS = 2 * HOUR_MS
_MAP_SIGMA_PER_ROUGHNESS_TECU = 3.0  # neighbouring nodes share their errors


class SolarFlux:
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


class PriorBiases:
    def __init__(self, source: BiasSource | None) -> None:
        self._source = source or Biases.empty()

    def states(self, numbers: dict[str, int], time_ms: int) -> BiasStates:
        """The prior biases of every satellite, and of the stations whose receivers have these `numbers`."""
        biases = self._source.at(time_ms, numbers)
        kinds = list(zip(biases.system.tolist(), biases.pair.tolist(), strict=True))
        with np.errstate(divide="ignore", invalid="ignore"):  # two codes on one frequency measure no TEC
            scales = {kind: bias_tecu_per_ns(*kind) for kind in set(kinds)}
            tecu_per_ns = np.array([scales[kind] for kind in kinds], float)
            usable = np.isfinite(biases.dcb_ns * tecu_per_ns) & (biases.system != GLONASS)
        biases, tecu_per_ns = biases.take(usable), tecu_per_ns[usable]
        owners = zip(biases.owner.tolist(), biases.receiver.tolist(), strict=True)
        number = np.array(
            [numbers[name] if ground else satellite_id(name) for name, ground in owners], np.int64
        )
        key = np.where(
            biases.receiver,
            receiver_keys(number, biases.system * 100, biases.pair),
            satellite_keys(number, biases.pair),
        )
        states = BiasStates.unknown(key, time_ms).with_columns(
            tecu=biases.dcb_ns * tecu_per_ns,
            variance_tecu2=(biases.sigma_ns * tecu_per_ns) ** 2,
        )
        return states.take(np.unique(key, return_index=True)[1])


def state_from_maps(
    field: FieldModel, maps: MapSeries, before_ms: int, f107_sfu: float
) -> FilterState | None:
    """The filter run over the last day of `maps` before `before_ms`, with their nodes as observations."""
    earlier = np.flatnonzero(maps.time_ms <= before_ms)
    if not earlier.size:
        log.warning("The prior map is not used: it has nothing from before %s", iso_utc(before_ms))
        return None
    age_ms = maps.time_ms[earlier[-1]] - maps.time_ms[earlier]
    chosen = earlier[(age_ms <= DAY_MS) & (np.diff(-age_ms // _MAP_EVERY_MS, prepend=-np.inf) > 0)]
    state = FilterState.first(field, int(maps.time_ms[chosen[0]]) - 2 * _MAP_EVERY_MS, f107_sfu)
    for index in chosen.tolist():
        state = _with_map(field, state, maps, index, int(maps.time_ms[index]))
    return state


def _with_map(
    field: FieldModel, state: FilterState, maps: MapSeries, index: int, time_ms: int
) -> FilterState:
    lat_rad, lon_rad = (angle[1::2, :-1:2].ravel() for angle in IONEX_GRID.nodes_rad)
    vtec_tecu = maps.grid.sample(maps.vtec_tecu[index], lat_rad, lon_rad)
    known = np.isfinite(vtec_tecu)
    lat_rad, lon_rad, vtec_tecu = lat_rad[known], lon_rad[known], vtec_tecu[known]
    basis = field.basis(time_ms, state.f107_sfu)
    keep, noise = field.transition(time_ms - state.time_ms, 1.0)
    states = keep * state.states

    vertical = observation_matrix(lat_rad, lon_rad, np.ones(len(lat_rad)))
    sigma_tecu = vertical @ basis.roughness
    if maps.sigma_tecu is not None:
        sigma_tecu = np.fmax(sigma_tecu, maps.grid.sample(maps.sigma_tecu[index], lat_rad, lon_rad))
    root = np.sqrt(np.cos(lat_rad)) / (_MAP_SIGMA_PER_ROUGHNESS_TECU * sigma_tecu)
    residual_tecu = vtec_tecu - vertical @ basis.vtec_tecu(basis.coefficients(states))

    information = kalman.predict(state.information, keep, noise, Information.zeros(2 * len(keep)))
    observed = Design.of(basis, vertical, root).normal(residual_tecu * root)
    kalman.accumulate(information, observed, basis.coefficients_of_states)
    states = states + kalman.solve(kalman.factorise(information.matrix), information.vector)
    f107_sfu, _, resized = field.resized(basis, states)
    return replace(state, time_ms=time_ms, states=resized, information=information.matrix, f107_sfu=f107_sfu)
