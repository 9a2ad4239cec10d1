"""RMS and 95th percentiles of position errors, in memory that does not grow with time."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, Self, get_args

import numpy as np

from streamion.base.arrays import Floats, Ints
from streamion.spp.results import Correction

CORRECTIONS: tuple[Correction, ...] = get_args(Correction)
_COMPONENTS = ("east", "north", "up", "3d")
_EDGES_M = np.concatenate([[0], np.geomspace(0.01, 1000, 240)])  # 5% apart
_SHAPE = (len(CORRECTIONS), len(_COMPONENTS))


def region_name(lat_rad: float, lon_rad: float) -> str:
    """One of the six regions of Yang et al. (2021), split at 30 N, 30 S and the prime meridian."""
    band = "north" if lat_rad > np.radians(30) else "south" if lat_rad < np.radians(-30) else "low"
    return f"{band}_{'east' if lon_rad >= 0 else 'west'}"


def samples(error_m: Floats, names: list[Correction]) -> tuple[Floats, Ints]:
    """Errors by station and by `names`, as each station's arguments for `ErrorStatistics.add`."""
    rows = [CORRECTIONS.index(name) for name in names]
    squares_m2 = np.zeros((len(error_m), *_SHAPE))
    squares_m2[:, rows, :3] = error_m**2
    squares_m2[..., 3] = squares_m2.sum(axis=-1)
    bins = np.searchsorted(_EDGES_M[1:-1], np.sqrt(squares_m2[:, rows]))
    first_cells = np.arange(np.prod(_SHAPE)).reshape(_SHAPE)[rows] * (len(_EDGES_M) - 1)
    return squares_m2, first_cells + bins


@dataclass(slots=True)
class ErrorStatistics:
    """Sums of squares and histograms, by correction and component."""

    squares_m2: Floats = field(default_factory=lambda: np.zeros(_SHAPE))
    counts: Ints = field(default_factory=lambda: np.zeros((*_SHAPE, len(_EDGES_M) - 1), np.int64))

    @classmethod
    def pooled(cls, parts: Iterable[Self]) -> Self:
        total = cls()
        for part in parts:
            total.squares_m2 += part.squares_m2
            total.counts += part.counts
        return total

    def add(self, squares_m2: Floats, cells: Ints) -> None:
        self.squares_m2 += squares_m2
        self.counts.flat[cells] += 1

    def summary(self) -> dict[str, Any]:
        """For each correction that gave fixes: their number, `rms_m` and `p95_m`."""
        return {
            name: {
                "fixes": fixes,
                "rms_m": _by_component(np.sqrt(squares_m2 / fixes)),
                "p95_m": _by_component(map(_percentile_95_m, counts)),
            }
            for name, squares_m2, counts in zip(CORRECTIONS, self.squares_m2, self.counts, strict=True)
            if (fixes := int(counts[0].sum()))
        }


def _percentile_95_m(counts: Ints) -> float:
    below = np.cumsum(counts)
    rank = 0.95 * below[-1]
    place = np.searchsorted(below, rank)
    return float(_EDGES_M[place + 1] - np.diff(_EDGES_M)[place] * (below[place] - rank) / counts[place])


def _by_component(values_m: Iterable[float]) -> dict[str, float]:
    return {name: round(float(value_m), 3) for name, value_m in zip(_COMPONENTS, values_m, strict=True)}
