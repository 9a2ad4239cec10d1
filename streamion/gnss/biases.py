"""Differential code biases."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from streamion.base.arrays import Floats, Ints, Table


@dataclass(frozen=True, slots=True, eq=False)
class Biases(Table):
    """A row for each satellite or receiver and signal pair: first code minus second code, as published.

    `owner` is a satellite's name (`G05`) where `receiver` is false, else a station's.
    `signals.bias_tecu_per_ns` turns a DCB into what it adds to code TEC.
    """

    owner: NDArray[np.str_]
    receiver: NDArray[np.bool_]
    system: Ints
    pair: Ints
    dcb_ns: Floats
    sigma_ns: Floats

    DTYPES: ClassVar[dict[str, str]] = {
        "owner": "<U64",
        "receiver": "?",
        "system": "<i2",
        "pair": "<i4",
        "dcb_ns": "<f8",
        "sigma_ns": "<f8",
    }
