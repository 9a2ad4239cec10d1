"""The ionosphere filter: an epoch's rays in; the shells, the map and the code biases out."""

from dataclasses import dataclass, replace
from datetime import date
from functools import cached_property

import numpy as np
from threadpoolctl import ThreadpoolController

from streamion.base.arrays import Bools, Ints, State
from streamion.base.errors import InputError
from streamion.base.stored import Stateful
from streamion.filter.bias_states import BiasStates
from streamion.filter.climate import Climate
from streamion.filter.constants import CONSTANTS
from streamion.filter.divergence import Divergences
from streamion.filter.estimate import Estimate
from streamion.filter.field import Field
from streamion.filter.full_update import full_update
from streamion.filter.kalman import Gaussian
from streamion.filter.observations import UsableRays, usable_rays
from streamion.filter.phase_update import Innovations, PhaseUpdate
from streamion.filter.priors import Seed, SolarFlux, prior_biases, state_from_maps
from streamion.filter.receivers import ReceiverRegistry
from streamion.filter.sky import Sky, one_shell_map
from streamion.filter.state import FilterState
from streamion.filter.uncertainty import iri_share, realistic_biases, with_uncertainty
from streamion.filter.weights import weigh_rays
from streamion.gnss.biases import Biases, BiasSource
from streamion.gnss.epochs import NetworkEpoch
from streamion.gnss.maps import MapSeries
from streamion.iri.background import Background

_NETWORK_CHANGED = 0.8  # the ratio of two updates' rays


@dataclass(frozen=True)
class FilterSettings:
    """The `[filter]` table of the config."""

    elevation_mask_deg: float = 10.0

    def __post_init__(self) -> None:
        if not 5 <= self.elevation_mask_deg <= 60:
            raise InputError(f"elevation_mask_deg is {self.elevation_mask_deg:g}: give 5 to 60 degrees")

    @property
    def masks_rad(self) -> tuple[float, float]:
        """The lowest elevations of phase changes and of levels. A mask above the default holds for both."""
        raised = self.elevation_mask_deg > FilterSettings.elevation_mask_deg
        phase_deg = self.elevation_mask_deg if raised else CONSTANTS.lowest_deg
        return np.radians(phase_deg), np.radians(self.elevation_mask_deg)


class _Current:
    """A state, and what is derived from it once for the epochs until the next full update."""

    def __init__(self, climate: Climate, state: FilterState, field: Field, names: dict[int, str]) -> None:
        self.state, self.phase_update, self._names = state, PhaseUpdate(climate, state, field), names

    @cached_property
    def biases(self) -> BiasStates:
        return realistic_biases(self.state)

    @cached_property
    def published(self) -> Biases:
        return self.biases.published(self._names)


class IonosphereFilter(Stateful):
    """A phase update at every epoch, and every few minutes a full update, which uses the code too."""

    _receivers: ReceiverRegistry
    _divergences: Divergences
    _names: dict[int, str]
    """The stations of the receivers whose biases the state holds."""
    _lagged_sfu: float | None
    _state: FilterState | None
    _seed: Seed | None

    def __init__(
        self,
        settings: FilterSettings,
        background: Background,
        *,
        interval_ms: int,
        f107: float | dict[date, float] | None = None,
        prior_biases: BiasSource | None = None,
        prior_maps: MapSeries | None = None,
    ) -> None:
        self._masks_rad, self._background = settings.masks_rad, background
        self._shortest_step_ms = max(interval_ms, CONSTANTS.shortest_step_ms)
        self._climate, self._flux = Climate(background), SolarFlux(f107)
        self._prior_biases, self._prior_maps = prior_biases or Biases.empty(), prior_maps
        self._threads = ThreadpoolController()
        self._receivers, self._divergences, self._names = ReceiverRegistry(), Divergences(), {}
        self._lagged_sfu = self._state = self._seed = None
        self._current: _Current | None = None
        self._direction = 1

    def update(self, epoch: NetworkEpoch, assimilate: Bools) -> Estimate:
        """`assimilate` is false for the stations that must have no influence."""
        with self._threads.limit(limits=1, user_api="blas"):
            time_ms, state = epoch.time_ms, self._state
            if state and self._direction * (time_ms - state.time_ms) > CONSTANTS.cold_after_ms:
                state, self._receivers, self._prior_maps = None, ReceiverRegistry(), None
            receiver = self._receivers.numbers(epoch, assimilate)
            self._divergences.update(epoch, receiver)
            rays = usable_rays(epoch, receiver, self._masks_rad)
            if state is None:
                current = self._hold(self._first_state(time_ms))
            else:
                current = self._current or self._hold(state)
            if self._direction * (time_ms - current.state.time_ms) < 0:
                time_ms = current.state.time_ms  # an epoch from the past changes nothing
            if state and not self._is_due(state, time_ms, rays):
                innovations = current.phase_update.apply(time_ms, rays)
                return self._estimate(current, epoch, receiver, innovations, innovations)
            field = Field(self._climate, time_ms)
            innovations = current.phase_update.apply(time_ms, rays, field)
            current = self._hold(self._updated(current, field, innovations), field)
            after = current.phase_update.apply(time_ms, rays)
            return self._estimate(current, epoch, receiver, innovations, after)

    def prepare(self, time_ms: int) -> None:
        """Compute the IRI of that time, and the model's tables. Any thread may call it, ahead of need."""
        field = Field(Climate(self._background), time_ms)
        if self._state is None:
            state = FilterState.first(field, time_ms, CONSTANTS.first_guess_sfu)
            Sky.of_state(field, with_uncertainty(state, field))

    def turn_back(self) -> None:
        """From now on, epochs come in the other order of time. The process model is the same both ways."""
        self._direction = -self._direction

    def set_f107(self, daily: dict[date, float]) -> None:
        """From now on, as if the constructor had been given it."""
        self._flux = SolarFlux(daily)

    def set_prior_biases(self, biases: BiasSource) -> None:
        """First values for the biases that enter the state from now on. Those in it are not touched."""
        self._prior_biases = biases

    def restore(self, state: State) -> None:
        super().restore(state)
        self._current = None

    def _hold(self, state: FilterState, field: Field | None = None) -> _Current:
        self._state = state
        self._current = _Current(
            self._climate, state, field or Field(self._climate, state.time_ms), self._names
        )
        return self._current

    def _first_state(self, time_ms: int) -> FilterState:
        """The prior, or what an earlier release's checkpoint or an earlier map adds to it."""
        seed, self._seed = self._seed, None
        latest_ms = time_ms - self._direction * self._shortest_step_ms
        if seed and time_ms - seed.model.time_ms <= CONSTANTS.cold_after_ms:
            state = seed.state(self._climate)
            return replace(state, time_ms=min(state.time_ms, latest_ms))
        self._lagged_sfu = self._flux.sfu(time_ms)
        f107_sfu = float(self._lagged_sfu or CONSTANTS.first_guess_sfu)
        if learnt := self._prior_maps and state_from_maps(self._climate, self._prior_maps, time_ms, f107_sfu):
            return replace(learnt, time_ms=min(learnt.time_ms, latest_ms))
        return FilterState.first(Field(self._climate, time_ms), latest_ms, f107_sfu)

    def _is_due(self, state: FilterState, time_ms: int, rays: UsableRays) -> bool:
        """Whether a full update is due: at each step, and sooner if the network or the sky changes."""

        def has_passed(step_ms: int) -> bool:
            return self._direction * time_ms // step_ms > self._direction * state.time_ms // step_ms

        if has_passed(CONSTANTS.step_ms):
            return True
        now = rays.continuing(state.rays)[0]
        if not has_passed(CONSTANTS.short_step_ms):
            return len(rays) > 2 * len(now) and abs(time_ms - state.time_ms) >= self._shortest_step_ms
        joined = len(np.unique(rays.receiver)) > len(np.unique(rays.receiver[now]))
        return (
            joined
            or len(rays) > 2 * len(now)
            or state.catching_up_ms > 0
            or state.activity > CONSTANTS.stormy_activity
        )

    def _updated(self, current: _Current, field: Field, innovations: Innovations) -> FilterState:
        last, receivers = current.state, self._receivers
        receivers.forget_silent(field.time_ms)
        priors = prior_biases(self._prior_biases, receivers.original(), field.time_ms)
        weights = weigh_rays(last, field, innovations, receivers, priors)
        state = full_update(last, current.phase_update, field, innovations, weights, receivers)
        self._names, seen = receivers.names(), innovations.paths.take(np.flatnonzero(state.references.weight))
        state = replace(state, iri_share=iri_share(state.iri_share, seen, innovations.elapsed_ms))
        if weights.lost.any() or weights.gap.added_variance or _uncertainty_is_due(last, state):
            state = with_uncertainty(state, field)
        return self._with_flux(state, innovations.elapsed_ms)

    def _with_flux(self, state: FilterState, elapsed_ms: int) -> FilterState:
        """The state with its solar level moved by the smoothed change of the given F10.7."""
        given_sfu, lagged_sfu = self._flux.sfu(state.time_ms), self._lagged_sfu
        if given_sfu is None or lagged_sfu is None or given_sfu == lagged_sfu:
            self._lagged_sfu = given_sfu
            return state
        moved_sfu = float((lagged_sfu - given_sfu) * np.expm1(-elapsed_ms / CONSTANTS.flux_lag_ms))
        self._lagged_sfu = lagged_sfu + moved_sfu
        mean = state.states.mean.copy()
        mean[0] += CONSTANTS.flux_response * moved_sfu
        return replace(state, states=Gaussian(mean, state.states.covariance))

    def _estimate(
        self, current: _Current, epoch: NetworkEpoch, receiver: Ints, before: Innovations, after: Innovations
    ) -> Estimate:
        """`before` and `after` differ if this epoch had a full update."""
        state, rays, sky = current.state, before.rays, replace(after.sky, time_ms=epoch.time_ms)
        rows = state.biases.rows(receiver[epoch.ray_station], epoch.rays.satellite, epoch.rays.pair)
        bias_tecu, bias_sigma_tecu = current.biases.of_rays(*rows)
        used, rejected = np.zeros((2, len(epoch.rays)), bool)
        rejected[rays.ray[after.now[state.references.rejected[after.then]]]] = True
        rejected[rays.ray[before.now[before.outlier]]] = True
        used[rays.ray[after.now]] = True
        used &= ~rejected
        innovation_tecu = rays.levelled_tecu - bias_tecu[rays.ray] - before.predicted_tecu
        innovation_tecu = innovation_tecu[used[rays.ray] & ~rays.young & np.isfinite(innovation_tecu)]
        shells, uncertainty = sky.shells(), state.uncertainty
        assert uncertainty
        sigma_tecu = self._divergences.widened(uncertainty.sigma_tecu, epoch.time_ms)
        return Estimate(
            map=one_shell_map(shells, sigma_tecu, sky.background_tecu, state.iri_share),
            biases=current.published,
            used=used,
            rejected=rejected,
            bias_tecu=bias_tecu,
            bias_sigma_tecu=bias_sigma_tecu,
            innovation_rms_tecu=float(np.sqrt(np.mean(innovation_tecu**2)))
            if len(innovation_tecu)
            else np.nan,
            f107_sfu=state.f107_sfu,
            activity=state.activity,
            background=self._background.name,
            station_problems=self._receivers.problems(epoch.time_ms),
            shells=shells,
            catching_up=after.elapsed_ms < state.catching_up_ms,
            sky=sky,
            local_sigma_tecu=uncertainty.local_sigma_tecu,
        )


def _uncertainty_is_due(before: FilterState, after: FilterState) -> bool:
    """Every half hour, and whenever the network or the sky is changing."""
    rays = len(before.rays), len(after.rays)
    return (
        after.uncertainty is None
        or after.time_ms // CONSTANTS.sigma_every_ms != before.time_ms // CONSTANTS.sigma_every_ms
        or min(rays) < _NETWORK_CHANGED * max(rays)
        or before.catching_up_ms > 0
        or after.activity > CONSTANTS.stormy_activity
    )
