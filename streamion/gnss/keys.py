"""64-bit keys for stations and arcs, the same in every process."""

from functools import lru_cache
from hashlib import blake2b

import numpy as np
from numpy.typing import NDArray

from streamion.base.arrays import Ints
from streamion.gnss.epochs import NetworkEpoch

Keys = NDArray[np.uint64]


def station_keys(epoch: NetworkEpoch) -> Keys:
    """A number for each station that is the same in every process, until its receiver is swapped."""
    return np.array([_key(station.station, station.generation) for station in epoch.stations], np.uint64)


@lru_cache(maxsize=16384)
def _key(name: str, generation: int) -> int:
    return int.from_bytes(blake2b(f"{name} {generation}".encode(), digest_size=8).digest())


def mix(keys: Keys, other: Ints) -> Keys:
    """A key for each ordered pair of values (a multiplicative hash by the golden ratio)."""
    spread = keys * np.uint64(0x9E3779B97F4A7C15)
    return np.asarray((spread ^ (spread >> np.uint64(29))) + other.astype(np.uint64))
