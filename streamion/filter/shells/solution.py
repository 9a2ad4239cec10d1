"""The shell filter: when it is updated, what it takes from the one-shell filter, and what it publishes."""

import logging
from dataclasses import dataclass

import numpy as np

from streamion.base.arrays import Floats
from streamion.filter.estimate import Estimate
from streamion.filter.field import Basis, FieldModel
from streamion.filter.observations import UsableRays
from streamion.filter.receivers import MISFITS, NONSENSE
from streamion.filter.shells import update
from streamion.filter.shells.bias_corrections import BiasCorrections
from streamion.filter.shells.layers import LayerFit, carried_on, global_rays, site_weights
from streamion.filter.shells.model import ShellModel
from streamion.filter.shells.update import Observed, ShellRays, ShellState
from streamion.gnss.epochs import NetworkEpoch
from streamion.gnss.geodesy import unit_vector
from streamion.gnss.harmonics import Coefficients, fit_coefficients
from streamion.gnss.maps import IonosphereMap
from streamion.gnss.shells import Shells
from streamion.gnss.slant import Sightlines
from streamion.gnss.time import MINUTE_MS, SECOND_MS

log = logging.getLogger(__name__)

_QUIET_STEP_MS, _DISTURBED_STEP_MS = 10 * MINUTE_MS, 5 * MINUTE_MS
_DISTURBED_ACTIVITY = 1.5
_EARLY_MS = 30 * SECOND_MS  # so that no epoch has both this update and the one-shell filter's full one
_LEVELS_EVERY_MS = 30 * MINUTE_MS
_REFIT_RATIO = 2.0  # a site's weight must change this much for the fit to be set up again


@dataclass(frozen=True, slots=True)
class ShellSolution:
    """The shells at their last update."""

    state: ShellState
    fit: LayerFit
    layers: Shells
    one_shell: Coefficients
    """The one-shell map of that time."""
    f107_sfu: float
    corrections: BiasCorrections

    def at(self, one_shell: IonosphereMap) -> Shells:
        """The layers at the epoch of a later one-shell map."""
        if one_shell.time_ms == self.one_shell.time_ms:
            return self.layers
        return carried_on(self.layers, self.one_shell, _fitted(one_shell))

    def is_due(self, estimate: Estimate) -> bool:
        disturbed = estimate.catching_up or estimate.activity > _DISTURBED_ACTIVITY
        return _has_passed(_DISTURBED_STEP_MS if disturbed else _QUIET_STEP_MS, self.state.time_ms, estimate)


def first_solution(
    field: FieldModel, epoch: NetworkEpoch, rays: UsableRays, estimate: Estimate
) -> ShellSolution:
    """From the one-shell map alone: at a cold start, or from a checkpoint that has no shells.

    The first state is a smoothed copy of the map, so the layers are fitted to the map itself.
    """
    basis = field.basis(estimate.map.time_ms, estimate.f107_sfu)
    model = ShellModel(field.climate, basis)
    state = update.from_map(model, estimate.map)
    fit = LayerFit(site_weights(_stations_in_use(_observed(epoch, rays, basis, estimate))))
    slant_tecu = estimate.map.slant_tec(global_rays(state.time_ms))
    layers = fit.layers(model.content_tecu(state.states.mean), state.time_ms, slant_tecu)
    return _solution(state, fit, layers, estimate, BiasCorrections.empty())


def next_solution(
    last: ShellSolution,
    field: FieldModel,
    epoch: NetworkEpoch,
    rays: UsableRays,
    estimate: Estimate,
    added_variance: float,
) -> ShellSolution:
    """`estimate` is the one-shell filter's for `epoch`, and `added_variance` that of a `Gap` just ended."""
    state, basis = last.state, field.basis(epoch.time_ms, estimate.f107_sfu)
    before = ShellModel(field.climate, field.basis(state.time_ms, last.f107_sfu))
    model, observed = ShellModel(field.climate, basis), _observed(epoch, rays, basis, estimate)
    elapsed_ms = epoch.time_ms - state.time_ms
    transition = model.transition(
        elapsed_ms, estimate.activity, added_variance, (last.f107_sfu, estimate.f107_sfu)
    )
    level_is_lost = added_variance or estimate.catching_up or not len(state.rays)
    try:
        state = update.with_changes(state, before, model, transition, observed)
        if level_is_lost or _has_passed(_LEVELS_EVERY_MS, last.state.time_ms, estimate):
            state = update.with_levels(state, model, observed)
    except np.linalg.LinAlgError:
        log.warning("The shells' covariance was lost to rounding: they start again from the one-shell map")
        state = update.from_map(model, estimate.map)
    content_tecu, corrections = model.content_tecu(state.states.mean), last.corrections
    if not estimate.catching_up:
        corrections = corrections.updated(observed, content_tecu, elapsed_ms)
    fit = _refitted(last.fit, observed)
    return _solution(state, fit, fit.layers(content_tecu, state.time_ms), estimate, corrections)


def _has_passed(step_ms: int, last_ms: int, estimate: Estimate) -> bool:
    return (estimate.map.time_ms + _EARLY_MS) // step_ms > (last_ms + _EARLY_MS) // step_ms


def _observed(epoch: NetworkEpoch, usable: UsableRays, basis: Basis, estimate: Estimate) -> Observed:
    """A ray is sound if the one-shell filter uses and trusts its station, and has not rejected it."""
    lines = Sightlines.of_epoch(epoch, usable.ray)
    geometry = (
        lines.lat_rad,
        lines.lon_rad,
        lines.elevation_rad.astype(float),
        lines.azimuth_rad.astype(float),
    )
    rays = ShellRays(usable.key, usable.pair, usable.arc, epoch.rays.phase_tecu[usable.ray], *geometry)
    in_use = np.bincount(epoch.ray_station, estimate.used, len(epoch.stations)) > 0
    in_use &= np.array(
        [estimate.station_problems.get(each.station) not in (MISFITS, NONSENSE) for each in epoch.stations],
        bool,
    )
    sound = (in_use[epoch.ray_station] & ~estimate.rejected)[usable.ray] & np.isfinite(sum(geometry))
    return Observed(
        epoch.time_ms, usable, rays, basis.roughness, sound, estimate.one_shell_bias_tecu[usable.ray]
    )


def _stations_in_use(observed: Observed) -> Floats:
    """As unit vectors."""
    sound = np.flatnonzero(observed.sound)
    stations = observed.rays.take(sound[np.unique(observed.usable.receiver[sound], return_index=True)[1]])
    return unit_vector(stations.lat_rad, stations.lon_rad)


def _refitted(fit: LayerFit, observed: Observed) -> LayerFit:
    """The fit for the stations in use. Through an outage the last one serves."""
    stations = _stations_in_use(observed)
    if not len(stations):
        return fit
    weights = site_weights(stations)
    return LayerFit(weights) if np.abs(np.log(weights / fit.weights)).max() > np.log(_REFIT_RATIO) else fit


def _solution(
    state: ShellState, fit: LayerFit, layers: Shells, estimate: Estimate, corrections: BiasCorrections
) -> ShellSolution:
    return ShellSolution(state, fit, layers, _fitted(estimate.map), estimate.f107_sfu, corrections)


def _fitted(one_shell: IonosphereMap) -> Coefficients:
    return fit_coefficients(one_shell.grid, one_shell.vtec_tecu, one_shell.time_ms)
