"""The filter's state: all that it carries from one full update to the next."""

from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from streamion.base.arrays import Bools, Floats, Table
from streamion.filter.bias_states import BiasStates
from streamion.filter.field import FieldModel
from streamion.filter.observations import UsableRays


@dataclass(frozen=True, slots=True, eq=False)
class PhaseReferences(Table):
    """For each ray of the last full update, the values that later phase changes are measured from."""

    residual_tecu: Floats
    """Phase minus the map's slant TEC."""
    sigma_tecu: Floats
    """Of a phase change over five minutes."""
    weight: Floats
    """A factor on `sigma_tecu ** -2`: below one where rays are crowded, and for a suspect receiver."""
    rejected: Bools

    DTYPES: ClassVar[dict[str, str]] = {
        "residual_tecu": "<f8",
        "sigma_tecu": "<f8",
        "weight": "<f8",
        "rejected": "?",
    }


@dataclass(frozen=True, slots=True)
class FilterState:
    time_ms: int
    states: Floats
    """The field's states, in the order of `FieldModel.variance`."""
    biases: BiasStates
    information: Floats
    """The inverse covariance of the joint biases, followed by the field's states."""
    rays: UsableRays
    references: PhaseReferences
    f107_sfu: float
    sigma_tecu: Floats
    iri_share: Floats
    """This and `sigma_tecu` are on the flattened grid, and may be up to 15 minutes old."""
    activity: float = 1.0
    """The factor on the sigma of the weather's process noise."""
    weather_variance: float = 1.0
    """The weather's variance if no ray had been observed, as a multiple of its prior variance."""
    caught_up_ms: int = 0
    """When the map will have recovered from the last gap in the network's data."""

    @classmethod
    def first(cls, field: FieldModel, time_ms: int, f107_sfu: float) -> Self:
        states = np.zeros(len(field.variance))
        states[0] = f107_sfu
        information = np.diag(1 / field.variance)
        return cls(
            time_ms,
            states,
            BiasStates.empty(),
            information,
            UsableRays.empty(),
            PhaseReferences.empty(),
            f107_sfu,
            np.empty(0),
            np.empty(0),
        )
