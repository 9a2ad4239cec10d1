"""The ionosphere filter: an epoch's rays in, the map and the code biases out."""

from dataclasses import dataclass, replace
from datetime import date

import numpy as np
from threadpoolctl import ThreadpoolController

from streamion.base.arrays import Bools, Floats, Ints, State
from streamion.base.errors import InputError
from streamion.filter import checkpoint
from streamion.filter.bias_states import receiver_of
from streamion.filter.estimate import Estimate
from streamion.filter.field import FieldModel
from streamion.filter.full_update import full_update
from streamion.filter.observations import usable_rays
from streamion.filter.phase_update import Innovations, PhaseUpdate
from streamion.filter.priors import PriorBiases, SolarFlux, state_from_maps
from streamion.filter.receivers import ReceiverRegistry
from streamion.filter.shells.bias_corrections import BiasCorrections
from streamion.filter.shells.solution import ShellSolution, first_solution, next_solution
from streamion.filter.state import FilterState
from streamion.filter.uncertainty import inflate_variances, with_uncertainty
from streamion.filter.weights import weigh_rays
from streamion.gnss.biases import Biases, BiasSource
from streamion.gnss.epochs import NetworkEpoch
from streamion.gnss.maps import IONEX_GRID, IonosphereMap, MapSeries
from streamion.gnss.time import DAY_MS, MINUTE_MS, SECOND_MS
from streamion.iri.background import Background

STEP_MS = 5 * MINUTE_MS

_SHELLS_MASK_DEG = 5.0  # low rays reach far, and tell the shells apart
_FIRST_GUESS_SFU = 120.0
_SHORTEST_STEP_MS = 30 * SECOND_MS
_UNCERTAINTY_EVERY_MS = 15 * MINUTE_MS
_FLUX_LAG_MS = DAY_MS
_FLUX_RESPONSE = 0.5  # the ionosphere follows the mean of the daily flux and its long-term average


@dataclass(frozen=True)
class FilterSettings:
    elevation_mask_deg: float = 10.0

    def __post_init__(self) -> None:
        if not 5 <= self.elevation_mask_deg <= 60:
            raise InputError(f"elevation_mask_deg is {self.elevation_mask_deg:g}: give 5 to 60 degrees")


@dataclass(frozen=True, slots=True)
class _Current:
    """A state, and what is derived from it once for the epochs until the next full update."""

    state: FilterState
    phase_update: PhaseUpdate
    published: Biases
    corrections: BiasCorrections
    """Those that are in `published`."""


class IonosphereFilter:
    """A phase update at every epoch, and every `STEP_MS` a full update, which uses the code too."""

    def __init__(
        self,
        settings: FilterSettings,
        background: Background,
        *,
        interval_ms: int,
        f107: float | dict[date, float] | None = None,
        prior_biases: BiasSource | None = None,
        prior_maps: MapSeries | None = None,
        shells: bool = True,
    ) -> None:
        """Without `shells` it is faster. The map is the same, and the receiver biases are not corrected."""
        self._mask_rad = np.radians(settings.elevation_mask_deg)
        raised = settings.elevation_mask_deg > FilterSettings.elevation_mask_deg
        self._shells_mask_rad = self._mask_rad if raised else np.radians(_SHELLS_MASK_DEG)
        self._wants_shells = shells
        self._shells: ShellSolution | None = None
        self._background = background.name
        self._shortest_step_ms = max(interval_ms, _SHORTEST_STEP_MS)
        self._field = FieldModel(background)
        self._flux = SolarFlux(f107)
        self._prior_biases = PriorBiases(prior_biases)
        self._prior_maps = prior_maps
        self._threads = ThreadpoolController()
        self._receivers = ReceiverRegistry()
        self._lagged_sfu: float | None = None
        self._current: _Current | None = None

    def update(self, epoch: NetworkEpoch, assimilate: Bools) -> Estimate:
        """`assimilate` is false for the stations that must have no influence."""
        with self._threads.limit(limits=1, user_api="blas"):
            receiver = self._receivers.numbers(epoch, assimilate)
            current = self._current or self._start(epoch.time_ms)
            innovations = current.phase_update.apply(
                epoch.time_ms, usable_rays(epoch, receiver, self._mask_rad)
            )
            after, added_variance = innovations, 0.0
            if self._current is None or _full_update_is_due(current.state, innovations):
                current, added_variance = self._full_update(current, innovations)
                self._current, after = current, current.phase_update.apply(epoch.time_ms, innovations.rays)
            estimate = self._estimate(current, epoch, receiver, innovations, after)
            return (
                self._with_shells(estimate, epoch, receiver, added_variance)
                if self._wants_shells
                else estimate
            )

    def set_f107(self, daily: dict[date, float]) -> None:
        """From now on, as if the constructor had been given it."""
        self._flux = SolarFlux(daily)

    def set_prior_biases(self, biases: BiasSource) -> None:
        """First values for the biases that enter the state from now on. Those in it are not touched."""
        self._prior_biases = PriorBiases(biases)

    def snapshot(self) -> State:
        return {
            "receivers": checkpoint.stored_receivers(self._receivers),
            "lagged_sfu": self._lagged_sfu,
            "belief": self._current and checkpoint.stored_state(self._current.state),
            "published": self._current and checkpoint.stored_table(self._current.published),
            "corrections": self._current and checkpoint.stored_corrections(self._current.corrections),
            "shells": self._shells and checkpoint.stored_shells(self._shells),
        }

    def restore(self, stored: State) -> None:
        """If the checkpoint has no shells, they start from its one-shell map at the next epoch."""
        self._receivers = checkpoint.restored_receivers(stored["receivers"])
        self._lagged_sfu, self._current = stored["lagged_sfu"], None
        with self._threads.limit(limits=1, user_api="blas"):
            shells = stored.get("shells") if self._wants_shells else None
            self._shells = checkpoint.restored_shells(shells) if shells else None
            if stored["belief"] is not None:
                self._current = self._resume(
                    checkpoint.restored_state(stored["belief"]),
                    checkpoint.restored_table(Biases, stored["published"]),
                    checkpoint.restored_corrections(stored.get("corrections")),
                )

    def _start(self, time_ms: int) -> _Current:
        self._lagged_sfu = self._flux.sfu(time_ms)
        f107_sfu = float(self._lagged_sfu or _FIRST_GUESS_SFU)
        learnt = self._prior_maps and state_from_maps(self._field, self._prior_maps, time_ms, f107_sfu)
        state = learnt or FilterState.first(self._field, time_ms, f107_sfu)
        return self._resume(
            replace(state, time_ms=min(state.time_ms, time_ms - self._shortest_step_ms)),
            Biases.empty(),
            BiasCorrections.empty(),
        )

    def _resume(self, state: FilterState, published: Biases, corrections: BiasCorrections) -> _Current:
        basis = self._field.basis(state.time_ms, state.f107_sfu)
        return _Current(state, PhaseUpdate(self._field, state, basis), published, corrections)

    def _full_update(self, current: _Current, innovations: Innovations) -> tuple[_Current, float]:
        """Also returns the variance that a gap has added to the weather."""
        before, time_ms = current.state, innovations.basis.time_ms
        self._receivers.forget_silent(time_ms)
        priors = self._prior_biases.states(self._receivers.original(), time_ms)
        weights = weigh_rays(before, innovations, self._receivers, priors)
        state, basis, factor = full_update(self._field, before, current.phase_update, innovations, weights)
        state = self._with_flux(state, time_ms - before.time_ms)
        if weights.lost.any() or _uncertainty_is_due(before, state):
            state = with_uncertainty(state, basis, factor)
        corrections = self._shells.corrections if self._shells else BiasCorrections.empty()
        biases = inflate_variances(state.biases, basis)
        biases = biases.with_columns(tecu=biases.tecu + corrections.tecu(receiver_of(biases.key)))
        published = biases.published(self._receivers.names())
        after = _Current(state, PhaseUpdate(self._field, state, basis), published, corrections)
        return after, weights.gap.added_variance

    def _with_shells(
        self, estimate: Estimate, epoch: NetworkEpoch, receiver: Ints, added_variance: float
    ) -> Estimate:
        if self._shells is None:
            rays = usable_rays(epoch, receiver, self._shells_mask_rad)
            self._shells = first_solution(self._field, epoch, rays, estimate)
        elif added_variance or self._shells.is_due(estimate):
            rays = usable_rays(epoch, receiver, self._shells_mask_rad)
            self._shells = next_solution(self._shells, self._field, epoch, rays, estimate, added_variance)
        return replace(estimate, shells=self._shells.at(estimate.map))

    def _with_flux(self, state: FilterState, elapsed_ms: int) -> FilterState:
        """The state with its solar level moved by the smoothed change of the given F10.7."""
        given_sfu, lagged_sfu = self._flux.sfu(state.time_ms), self._lagged_sfu
        if given_sfu is None or lagged_sfu is None or given_sfu == lagged_sfu:
            self._lagged_sfu = given_sfu
            return state
        moved_sfu = float((lagged_sfu - given_sfu) * np.expm1(-elapsed_ms / _FLUX_LAG_MS))
        self._lagged_sfu = lagged_sfu + moved_sfu
        states = state.states.copy()
        states[0] += _FLUX_RESPONSE * moved_sfu
        return replace(state, states=states)

    def _estimate(
        self, current: _Current, epoch: NetworkEpoch, receiver: Ints, before: Innovations, after: Innovations
    ) -> Estimate:
        """`before` and `after` differ if this epoch had a full update."""
        state, rays = current.state, before.rays
        rows = state.biases.rows(receiver[epoch.ray_station], epoch.rays.satellite, epoch.rays.pair)
        bias_tecu, formal_sigma_tecu = state.biases.of_rays(*rows)
        correction_tecu = current.corrections.tecu(receiver)[epoch.ray_station]
        used, rejected = np.zeros((2, len(epoch.rays)), bool)
        rejected[rays.ray[after.now[state.references.rejected[after.then]]]] = True
        rejected[rays.ray[before.now[before.outlier]]] = True
        used[rays.ray[after.now]] = True
        used &= ~rejected
        innovation_tecu = rays.levelled_tecu - bias_tecu[rays.ray] - before.predicted_slant_tecu
        innovation_tecu = innovation_tecu[used[rays.ray]]
        return Estimate(
            map=IonosphereMap(
                epoch.time_ms,
                IONEX_GRID,
                _as_grid(after.vtec_tecu),
                _as_grid(state.sigma_tecu),
                _as_grid(after.basis.background_tecu(state.states)),
                _as_grid(state.iri_share),
            ),
            biases=current.published,
            used=used,
            rejected=rejected,
            bias_tecu=bias_tecu + correction_tecu,
            bias_sigma_tecu=inflate_variances(state.biases, current.phase_update.basis).of_rays(*rows)[1],
            formal_bias_sigma_tecu=formal_sigma_tecu,
            innovation_rms_tecu=float(np.sqrt(np.mean(innovation_tecu**2))) if used.any() else np.nan,
            f107_sfu=state.f107_sfu,
            activity=state.activity,
            background=self._background,
            station_problems=self._receivers.problems(epoch.time_ms),
            catching_up=epoch.time_ms < state.caught_up_ms,
            bias_correction_tecu=correction_tecu,
        )


def _full_update_is_due(state: FilterState, innovations: Innovations) -> bool:
    """At each multiple of `STEP_MS`, and sooner if most arcs are new, as after a start or an outage."""
    time_ms = innovations.basis.time_ms
    if time_ms // STEP_MS > state.time_ms // STEP_MS:
        return True
    return len(innovations.rays) > 2 * len(innovations.now) and time_ms - state.time_ms >= _SHORTEST_STEP_MS


def _uncertainty_is_due(before: FilterState, after: FilterState) -> bool:
    """Every 15 minutes, and whenever the network has changed."""
    rays = len(before.rays), len(after.rays)
    return (
        after.time_ms // _UNCERTAINTY_EVERY_MS > before.time_ms // _UNCERTAINTY_EVERY_MS
        or not len(before.sigma_tecu)
        or len(after.biases) != len(before.biases)
        or min(rays) < 0.8 * max(rays)
    )


def _as_grid(values: Floats) -> Floats:
    return np.maximum(values, 0).reshape(IONEX_GRID.shape)
