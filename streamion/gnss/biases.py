"""Differential code biases."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Annotated, Protocol

import numpy as np
from numpy.typing import NDArray

from streamion.base.arrays import Bool, Float64, Int16, Int32, Table

LEAST_SIGMA_NS = {False: 0.1, True: 0.5}
"""For a known bias, by whether it is a receiver's. A centre's formal sigma leaves out its model's errors."""


@dataclass(frozen=True, slots=True, eq=False)
class Biases(Table):
    """A row for each satellite or receiver and signal pair: first code minus second code, as published.

    `owner` is a satellite's name (`G05`) where `receiver` is false, else a station's.
    `signals.bias_tecu_per_ns` turns a DCB into what it adds to code TEC.
    """

    owner: Annotated[NDArray[np.str_], "<U64"]
    receiver: Bool
    system: Int16
    pair: Int32
    dcb_ns: Float64
    sigma_ns: Float64

    def at(self, time_ms: int, stations: Collection[str]) -> "Biases":
        """The satellites' rows and those stations', as known biases. A plain table holds at any time."""
        chosen = self.take(~self.receiver | np.isin(self.owner, list(stations)))
        least_ns = np.where(chosen.receiver, LEAST_SIGMA_NS[True], LEAST_SIGMA_NS[False])
        return chosen.with_columns(sigma_ns=np.fmax(chosen.sigma_ns, least_ns))


class BiasSource(Protocol):
    """Biases that are known beforehand, and may change with time."""

    def at(self, time_ms: int, stations: Collection[str]) -> Biases:
        """Those of every satellite and of these stations."""
