"""The shell filter: the one-shell filter's rays and results in, the published layers out."""

import logging
from dataclasses import dataclass

import numpy as np

from streamion.filter.climate import Climate
from streamion.filter.estimate import Estimate
from streamion.filter.field import Basis
from streamion.filter.observations import UsableRays
from streamion.filter.shells import update
from streamion.filter.shells.layers import LayerFit, carried_on, site_weights
from streamion.filter.shells.model import ShellModel
from streamion.filter.shells.update import Observed, ShellRays, ShellState
from streamion.filter.state import FilterState
from streamion.filter.weights import RayWeights
from streamion.gnss.arrays import Floats
from streamion.gnss.epochs import NetworkEpoch
from streamion.gnss.geodesy import unit_vector
from streamion.gnss.harmonics import Coefficients, fit_coefficients
from streamion.gnss.maps import IonosphereMap
from streamion.gnss.shells import Shells
from streamion.gnss.slant import Sightlines
from streamion.gnss.time import MINUTE_MS

log = logging.getLogger(__name__)

_LEVELS_EVERY_MS = 30 * MINUTE_MS
_LEVELS_AT_MS = 10 * MINUTE_MS  # when the one-shell filter's update is at its quickest
_REFIT_RATIO = 2.0  # a site's weight must change this much for the fit to be set up again


@dataclass(frozen=True, slots=True)
class FullUpdate:
    """One full update of the one-shell filter, and the rays that the shells may use at its epoch."""

    epoch: NetworkEpoch
    rays: UsableRays
    before: FilterState
    after: FilterState
    bases: tuple[Basis, Basis]
    """Before and after."""
    weights: RayWeights
    estimate: Estimate


@dataclass(frozen=True, slots=True)
class ShellSolution:
    """The shells at the last full update."""

    state: ShellState
    fit: LayerFit
    layers: Shells
    one_shell: Coefficients
    """The one-shell map of that time."""

    def at(self, one_shell: IonosphereMap) -> Shells:
        """The layers at the epoch of a later one-shell map, which has had its phase update."""
        if one_shell.time_ms == self.one_shell.time_ms:
            return self.layers
        return carried_on(self.layers, self.one_shell, _fitted(one_shell))


def first_solution(climate: Climate, basis: Basis, one_shell: IonosphereMap) -> ShellSolution:
    """From the one-shell map alone: at a cold start, or from a checkpoint that has no shells."""
    model = ShellModel(climate, basis)
    return _solution(
        update.from_map(model, one_shell), model, LayerFit(site_weights(np.empty((0, 3)))), one_shell
    )


def next_solution(last: ShellSolution, climate: Climate, full: FullUpdate) -> ShellSolution:
    before, model = (ShellModel(climate, basis) for basis in full.bases)
    observed, added_variance = _observed(full), full.weights.gap.added_variance
    f107_sfu = full.before.f107_sfu, full.after.f107_sfu
    transition = model.transition(
        observed.time_ms - last.state.time_ms, full.after.activity, added_variance, f107_sfu
    )
    periods = [(each - _LEVELS_AT_MS) // _LEVELS_EVERY_MS for each in (last.state.time_ms, observed.time_ms)]
    try:
        state = update.with_changes(last.state, before, model, transition, observed)
        if periods[0] < periods[1] or added_variance or full.estimate.catching_up or not len(last.state.rays):
            state = update.with_levels(state, model, observed)
    except np.linalg.LinAlgError:
        log.warning("The shells' covariance was lost to rounding: they start again from the one-shell map")
        state = update.from_map(model, full.estimate.map)
    return _solution(state, model, _refitted(last.fit, observed), full.estimate.map)


def _observed(full: FullUpdate) -> Observed:
    usable, lines = full.rays, Sightlines.of_epoch(full.epoch, full.rays.ray)
    geometry = (
        lines.lat_rad,
        lines.lon_rad,
        lines.elevation_rad.astype(float),
        lines.azimuth_rad.astype(float),
    )
    rays = ShellRays(usable.key, usable.pair, usable.arc, full.epoch.rays.phase_tecu[usable.ray], *geometry)
    trust: Floats = np.zeros(usable.receiver.max(initial=0) + 1)
    trust[full.after.rays.receiver] = full.weights.trust
    trust = trust[usable.receiver] * ~full.estimate.rejected[usable.ray] * np.isfinite(sum(geometry))
    return Observed(
        full.epoch.time_ms, usable, rays, full.bases[1].roughness, trust, full.estimate.bias_tecu[usable.ray]
    )


def _refitted(fit: LayerFit, observed: Observed) -> LayerFit:
    """The fit for the stations in use. Through an outage the last one serves."""
    trusted = np.flatnonzero(observed.trust)
    stations = observed.rays.take(trusted[np.unique(observed.usable.receiver[trusted], return_index=True)[1]])
    if not len(stations):
        return fit
    weights = site_weights(unit_vector(stations.lat_rad, stations.lon_rad))
    return LayerFit(weights) if np.abs(np.log(weights / fit.weights)).max() > np.log(_REFIT_RATIO) else fit


def _solution(state: ShellState, model: ShellModel, fit: LayerFit, one_shell: IonosphereMap) -> ShellSolution:
    layers = fit.layers(model.content_tecu(state.states.mean), one_shell.time_ms)
    return ShellSolution(state, fit, layers, _fitted(one_shell))


def _fitted(one_shell: IonosphereMap) -> Coefficients:
    return fit_coefficients(one_shell.grid, one_shell.vtec_tecu, one_shell.time_ms)
