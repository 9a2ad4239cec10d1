"""The filter's state: all that it carries from one full update to the next."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from streamion.base.arrays import Bool, Float64, Floats, Ints, Table
from streamion.filter.bias_states import BiasStates
from streamion.filter.detail import Detail, first_roughness
from streamion.filter.field import Field
from streamion.filter.kalman import Gaussian
from streamion.filter.observations import UsableRays
from streamion.gnss.maps import IONEX_GRID


@dataclass(frozen=True, slots=True, eq=False)
class PhaseReferences(Table):
    """For each ray of the last full update, the values that later changes are measured from."""

    residual_tecu: Float64
    """Phase minus the model's slant TEC."""
    sigma_tecu: Float64
    """Of a phase change over five minutes, local detail included: for finding outliers."""
    weight: Float64
    """Of that change in an update. Zero for a ray that sits out its turn."""
    level_tecu: Float64
    """The level's residual, or zero without one."""
    stepped_tecu: Float64
    """The part of that residual which came lately, and not through the phase."""
    rejected: Bool


@dataclass(frozen=True, slots=True)
class Uncertainty:
    """The published sigmas, on `IONEX_GRID`."""

    bias_tecu: float
    """The error of the level, as a receiver's bias takes it up."""
    sigma_tecu: Floats
    local_sigma_tecu: Floats


@dataclass(frozen=True, slots=True)
class FilterState:
    """The states are the field's, then one for each of `bumps`, then the joint rows of `biases`."""

    time_ms: int
    states: Gaussian
    bumps: Ints
    biases: BiasStates
    roughness_tecu: Floats
    """At each point of the bumps' lattice."""
    rays: UsableRays
    references: PhaseReferences
    iri_share: Floats
    f107_sfu: float
    scaled_for_sfu: float
    """The solar level that the covariance stands for."""
    activity: float = 1.0
    """The factor on the sigma of the weather's process noise."""
    catching_up_ms: int = 0
    """The time that the state still needs to recover from a gap in the network's data."""
    uncertainty: Uncertainty | None = None

    @classmethod
    def first(cls, field: Field, time_ms: int, f107_sfu: float) -> Self:
        states = Gaussian.independent(
            np.append(f107_sfu, np.zeros(field.size - 1)), field.prior_variance(f107_sfu)
        )
        no_rays = UsableRays.empty(), PhaseReferences.empty()
        no_bumps = Detail.none().bumps
        return cls(
            time_ms,
            states,
            no_bumps,
            BiasStates.empty(),
            first_roughness(),
            *no_rays,
            np.ones(IONEX_GRID.shape),
            f107_sfu,
            f107_sfu,
        )

    @property
    def sky_states(self) -> int:
        """The number of states before the biases."""
        return len(self.states.mean) - int(self.biases.joint.sum())

    @property
    def detail(self) -> Detail:
        return Detail(self.bumps, self.states.mean[self.sky_states - len(self.bumps) : self.sky_states])
