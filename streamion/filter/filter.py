"""The ionosphere filter: an epoch's rays in, the map and the code biases out."""

from dataclasses import dataclass, replace
from datetime import date

import numpy as np
from threadpoolctl import ThreadpoolController

from streamion.filter.belief import Belief
from streamion.filter.estimate import Estimate
from streamion.filter.field import Field
from streamion.filter.follower import Followed, Follower
from streamion.filter.links import usable_links
from streamion.filter.priors import PriorBiases, SolarFlux, belief_from_maps
from streamion.filter.receivers import Receivers
from streamion.filter.step import step
from streamion.filter.uncertainty import honest, with_uncertainty
from streamion.filter.weighing import weigh
from streamion.gnss.arrays import Bools, Floats, Ints, State
from streamion.gnss.biases import Biases
from streamion.gnss.epochs import NetworkEpoch
from streamion.gnss.errors import InputError
from streamion.gnss.maps import IONEX_GRID, IonosphereMap, MapSeries
from streamion.gnss.time import DAY_MS, MINUTE_MS, SECOND_MS
from streamion.iri.background import Background

STEP_MS = 5 * MINUTE_MS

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
class _Held:
    """A belief, and what follows from it alone."""

    belief: Belief
    follower: Follower
    published: Biases


class IonosphereFilter:
    """The map follows the phase at every epoch; every `STEP_MS` a full step takes in the levels too."""

    def __init__(
        self,
        settings: FilterSettings,
        background: Background,
        *,
        interval_ms: int,
        f107: float | dict[date, float] | None = None,
        prior_biases: Biases | None = None,
        prior_maps: MapSeries | None = None,
    ) -> None:
        self._mask_rad = np.radians(settings.elevation_mask_deg)
        self._background = background.name
        self._shortest_step_ms = max(interval_ms, _SHORTEST_STEP_MS)
        self._field = Field(background)
        self._flux = SolarFlux(f107)
        self._prior_biases = PriorBiases(prior_biases)
        self._prior_maps = prior_maps
        self._threads = ThreadpoolController()
        self._receivers = Receivers()
        self._lagged_sfu: float | None = None
        self._held: _Held | None = None

    def update(self, epoch: NetworkEpoch, assimilate: Bools) -> Estimate:
        """`assimilate` is false for the stations that must have no influence."""
        with self._threads.limit(limits=1, user_api="blas"):
            receiver = self._receivers.numbers(epoch, assimilate)
            held = self._held or self._start(epoch.time_ms)
            seen = held.follower.follow(epoch.time_ms, usable_links(epoch, receiver, self._mask_rad))
            after = seen
            if self._held is None or _step_is_due(held.belief, seen):
                self._held = held = self._step(held, seen)
                after = held.follower.follow(epoch.time_ms, seen.links)
            return self._estimate(held, epoch, receiver, seen, after)

    def snapshot(self) -> State:
        return {
            "receivers": self._receivers.snapshot(),
            "lagged_sfu": self._lagged_sfu,
            "belief": self._held and self._held.belief.snapshot(),
            "published": self._held and self._held.published.to_records(),
        }

    def restore(self, state: State) -> None:
        self._receivers.restore(state["receivers"])
        self._lagged_sfu, self._held = state["lagged_sfu"], None
        if state["belief"] is not None:
            with self._threads.limit(limits=1, user_api="blas"):
                self._held = self._resume(
                    Belief.restored(state["belief"]), Biases.from_records(state["published"])
                )

    def _start(self, time_ms: int) -> _Held:
        self._lagged_sfu = self._flux.sfu(time_ms)
        f107_sfu = float(self._lagged_sfu or _FIRST_GUESS_SFU)
        learnt = self._prior_maps and belief_from_maps(self._field, self._prior_maps, time_ms, f107_sfu)
        belief = learnt or Belief.first(self._field, time_ms, f107_sfu)
        return self._resume(
            replace(belief, time_ms=min(belief.time_ms, time_ms - self._shortest_step_ms)), Biases.empty()
        )

    def _resume(self, belief: Belief, published: Biases) -> _Held:
        frame = self._field.frame(belief.time_ms, belief.f107_sfu)
        return _Held(belief, Follower(self._field, belief, frame), published)

    def _step(self, held: _Held, seen: Followed) -> _Held:
        before, time_ms = held.belief, seen.frame.time_ms
        self._receivers.forget_silent(time_ms)
        priors = self._prior_biases.states(self._receivers.original(), time_ms)
        verdict = weigh(before, seen, self._receivers, priors)
        belief, frame, factor = step(self._field, before, held.follower, seen, verdict)
        belief = self._with_flux(belief, time_ms - before.time_ms)
        if verdict.lost.any() or _uncertainty_is_due(before, belief):
            belief = with_uncertainty(belief, frame, factor)
        published = honest(belief.biases, frame).published(self._receivers.names())
        return _Held(belief, Follower(self._field, belief, frame), published)

    def _with_flux(self, belief: Belief, elapsed_ms: int) -> Belief:
        """Move the solar level as the given flux moves, smoothly. The level itself is the data's."""
        given_sfu, lagged_sfu = self._flux.sfu(belief.time_ms), self._lagged_sfu
        if given_sfu is None or lagged_sfu is None or given_sfu == lagged_sfu:
            self._lagged_sfu = given_sfu
            return belief
        moved_sfu = float((lagged_sfu - given_sfu) * np.expm1(-elapsed_ms / _FLUX_LAG_MS))
        self._lagged_sfu = lagged_sfu + moved_sfu
        states = belief.states.copy()
        states[0] += _FLUX_RESPONSE * moved_sfu
        return replace(belief, states=states)

    def _estimate(
        self, held: _Held, epoch: NetworkEpoch, receiver: Ints, seen: Followed, after: Followed
    ) -> Estimate:
        """`seen` and `after` differ if this epoch took a step."""
        belief, links = held.belief, seen.links
        rows = belief.biases.rows(receiver[epoch.ray_station], epoch.rays.satellite, epoch.rays.pair)
        bias_tecu, formal_sigma_tecu = belief.biases.of_rays(*rows)
        used, rejected = np.zeros((2, len(epoch.rays)), bool)
        rejected[links.ray[after.now[belief.anchors.refused[after.then]]]] = True
        rejected[links.ray[seen.now[seen.outlier]]] = True
        used[links.ray[after.now]] = True
        used &= ~rejected
        innovation_tecu = (
            links.phase_tecu + links.offset_tecu - bias_tecu[links.ray] - seen.reader @ seen.predicted_tecu
        )
        innovation_tecu = innovation_tecu[used[links.ray]]
        return Estimate(
            map=IonosphereMap(
                epoch.time_ms,
                IONEX_GRID,
                _as_grid(after.vtec_tecu),
                _as_grid(belief.sigma_tecu),
                _as_grid(after.frame.background_tecu(belief.states)),
                _as_grid(belief.iri_share),
            ),
            biases=held.published,
            used=used,
            rejected=rejected,
            bias_tecu=bias_tecu,
            bias_sigma_tecu=honest(belief.biases, held.follower.frame).of_rays(*rows)[1],
            formal_bias_sigma_tecu=formal_sigma_tecu,
            innovation_rms_tecu=float(np.sqrt(np.mean(innovation_tecu**2))) if used.any() else np.nan,
            f107_sfu=belief.f107_sfu,
            activity=belief.activity,
            background=self._background,
            station_problems=self._receivers.problems(epoch.time_ms),
        )


def _step_is_due(belief: Belief, seen: Followed) -> bool:
    """On the clock, and sooner if most rays are new: after a start or an outage."""
    time_ms = seen.frame.time_ms
    if time_ms // STEP_MS > belief.time_ms // STEP_MS:
        return True
    return len(seen.links) > 2 * len(seen.now) and time_ms - belief.time_ms >= _SHORTEST_STEP_MS


def _uncertainty_is_due(before: Belief, after: Belief) -> bool:
    """On the clock, and whenever the network has changed."""
    links = len(before.links), len(after.links)
    return (
        after.time_ms // _UNCERTAINTY_EVERY_MS > before.time_ms // _UNCERTAINTY_EVERY_MS
        or not len(before.sigma_tecu)
        or len(after.biases) != len(before.biases)
        or min(links) < 0.8 * max(links)
    )


def _as_grid(values: Floats) -> Floats:
    return np.maximum(values, 0).reshape(IONEX_GRID.shape)
