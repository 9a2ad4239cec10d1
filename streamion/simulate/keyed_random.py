"""Random numbers that are functions of their keys.

Nothing is drawn in sequence, so an observation is the same whichever epochs, stations or systems
are simulated with it, and in whatever order.
"""

from typing import TypeAlias
from zlib import crc32

import numpy as np
from numpy.typing import NDArray

from streamion.base.arrays import Floats, Ints

Keys: TypeAlias = NDArray[np.uint64]


def keys(first: Ints | int | str, *more: Ints | int | str) -> Keys:
    """One key for each element of the broadcast arguments (the SplitMix64 finaliser, chained)."""
    key = _bits(first)
    for part in more:
        key = key * np.uint64(0x9E3779B97F4A7C15) + _bits(part)
        key = (key ^ (key >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
        key = (key ^ (key >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
        key ^= key >> np.uint64(31)
    return key


def _bits(part: Ints | int | str) -> Keys:
    return np.atleast_1d(crc32(part.encode()) if isinstance(part, str) else part).astype(np.uint64)


def uniform(key: Keys, low: float = 0.0, high: float = 1.0) -> Floats:
    return low + (high - low) * 2.0**-53 * (key >> np.uint64(11)).astype(np.int64)


def normal(key: Keys) -> Floats:
    """Box and Muller's method on the key's two halves."""
    radius = np.sqrt(-2 * np.log(((key >> np.uint64(32)).astype(np.int64) + 0.5) * 2.0**-32))
    return np.asarray(
        radius * np.cos(key.astype(np.uint32).astype(np.float32) * np.float32(2 * np.pi / 2**32))
    )


def wander(key: Keys, time_ms: int, step_ms: int) -> Floats:
    """Continuous noise of unit variance, through independent values `step_ms` apart."""
    step, into_ms = np.divmod(time_ms + _offset_ms(key, step_ms), step_ms)
    angle_rad = (into_ms * (np.pi / 2 / step_ms)).astype(np.float32)
    before, after = normal(keys(key, step)), normal(keys(key, step + 1))
    return np.asarray(np.cos(angle_rad) * before + np.sin(angle_rad) * after)


def last_occurrence_ms(key: Keys, time_ms: int, every_ms: int) -> Ints:
    """The latest time of something that happens once in each span of `every_ms`, at a random moment."""
    span = time_ms // every_ms
    this_ms, previous_ms = (n * every_ms + _offset_ms(keys(key, n), every_ms) for n in (span, span - 1))
    return np.where(this_ms <= time_ms, this_ms, previous_ms)


def _offset_ms(key: Keys, span_ms: int) -> Ints:
    return (uniform(key) * span_ms).astype(np.int64)
