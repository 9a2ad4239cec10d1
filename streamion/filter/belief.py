"""What the filter carries from one step to the next."""

from dataclasses import dataclass, fields
from typing import ClassVar, Self

import numpy as np

from streamion.filter.bias_states import BiasStates
from streamion.filter.field import Field
from streamion.filter.links import Links
from streamion.gnss.arrays import Bools, Floats, State, Table


@dataclass(frozen=True, slots=True, eq=False)
class Anchors(Table):
    """For each link of the last step, what later phase is compared with."""

    residual_tecu: Floats
    """Phase minus the map's slant TEC."""
    sigma_tecu: Floats
    """Of a change, before `change_growth`."""
    weight: Floats
    """On `sigma_tecu ** -2`: less in a crowd, and for a receiver in doubt."""
    refused: Bools

    DTYPES: ClassVar[dict[str, str]] = {
        "residual_tecu": "<f8",
        "sigma_tecu": "<f8",
        "weight": "<f8",
        "refused": "?",
    }


@dataclass(frozen=True, slots=True)
class Belief:
    time_ms: int
    states: Floats
    """The field's."""
    biases: BiasStates
    information: Floats
    """Over the joint biases, then the field."""
    links: Links
    anchors: Anchors
    f107_sfu: float
    sigma_tecu: Floats
    iri_share: Floats
    """These two, on the flattened grid, may be a few steps old."""
    activity: float = 1.0
    weather_variance: float = 1.0
    """What the weather's variance would be with no data, over its usual one."""

    @classmethod
    def first(cls, field: Field, time_ms: int, f107_sfu: float) -> Self:
        states = np.zeros(len(field.variance))
        states[0] = f107_sfu
        information = np.diag(1 / field.variance)
        return cls(
            time_ms,
            states,
            BiasStates.empty(),
            information,
            Links.empty(),
            Anchors.empty(),
            f107_sfu,
            np.empty(0),
            np.empty(0),
        )

    def snapshot(self) -> State:
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return {
            name: value.to_records() if isinstance(value, Table) else value for name, value in values.items()
        }

    @classmethod
    def restored(cls, state: State) -> Self:
        tables: dict[str, type[Table]] = {"biases": BiasStates, "links": Links, "anchors": Anchors}
        restored: State = {name: table.from_records(state[name]) for name, table in tables.items()}
        return cls(**state | restored)
