"""Local detail: Gaussian bumps on the middle shell, where the phase shows that the sky is rough.

Every point of a global lattice has a *roughness*: the sigma that its bump is given, per amplitude. It is
learnt from the innovations by maximum likelihood. Only the roughest places' bumps are in the state.
"""

from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Self

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from streamion.base.arrays import Floats, Ints
from streamion.filter.climate import NODES
from streamion.filter.constants import CONSTANTS
from streamion.filter.kalman import Fit
from streamion.filter.paths import Paths, Sparse
from streamion.gnss.geodesy import EARTH_RADIUS_KM, fibonacci_lattice, unit_vector
from streamion.gnss.maps import IONEX_GRID
from streamion.gnss.time import HOUR_MS

_NEAREST = 3  # the bumps of each lattice that a ray is said to pass
_POOLED_WIDTHS = 1.5  # a bump's roughness is learnt together with that of its neighbours
_MOST_GAIN = 0.8
_STAYING_FACTOR = 2.0  # on a held bump's variance, so that it does not come and go
_CHUNK = 512
_LEAST_HEIGHT = 1e-7


@dataclass(frozen=True, slots=True)
class Lattice:
    """The points of all spacings, the widest first. A bump is known by its row here."""

    centres: Floats
    width_rad: Floats
    lasts_ms: Floats
    least_rays: Ints
    trees: list[KDTree]


@cache
def lattice() -> Lattice:
    kinds = CONSTANTS.bumps
    counts = [round(4 * np.pi * (EARTH_RADIUS_KM / each.spacing_km) ** 2) for each in kinds]
    centres = [unit_vector(*fibonacci_lattice(count)) for count in counts]
    return Lattice(
        np.vstack(centres).astype(np.float32),
        np.repeat([each.spacing_km / EARTH_RADIUS_KM for each in kinds], counts).astype(np.float32),
        np.repeat([each.lasts_h * HOUR_MS for each in kinds], counts),
        np.repeat([each.least_rays for each in kinds], counts),
        list(map(KDTree, centres)),
    )


@dataclass(frozen=True, slots=True)
class Detail:
    """Some bumps, in order, and the vertical content at the top of each."""

    bumps: Ints
    tecu: Floats

    @classmethod
    def none(cls) -> Self:
        return cls(np.empty(0, int), np.empty(0))

    def at(self, points: Floats) -> Floats:
        """The vertical content at unit vectors."""
        tecu, starts = self.tecu.astype(np.float32), range(0, max(len(points), 1), _CHUNK)
        return np.concatenate([heights(self.bumps, points[each : each + _CHUNK]) @ tecu for each in starts])

    def on_grid(self) -> Floats:
        """The vertical content on `IONEX_GRID`, of the bumps that are wide enough for it."""
        wide = self.bumps < lattice().trees[0].n
        if not wide.any():
            return np.zeros(IONEX_GRID.shape)
        at_nodes = _heights_at_nodes(self.bumps[wide].astype(np.int64).tobytes())
        return np.reshape(at_nodes @ self.tecu[wide].astype(np.float32), IONEX_GRID.shape)


@lru_cache(maxsize=1)
def _heights_at_nodes(bumps_bytes: bytes) -> Sparse:
    dense = heights(np.frombuffer(bumps_bytes, np.int64), NODES)
    near = np.flatnonzero(dense > _LEAST_HEIGHT)
    return sparse.csr_array((dense.take(near), np.divmod(near, dense.shape[1])), dense.shape)


def heights(bumps: Ints, points: Floats, widths: float = 1.0) -> Floats:
    """Each bump's height, from 0 to 1, at unit vectors: a row for each point and a column for each bump."""
    exponent = points.astype(np.float32) @ lattice().centres[bumps].T
    exponent -= 1
    exponent /= (widths * lattice().width_rad[bumps]) ** 2
    return np.asarray(np.exp(exponent.clip(-20, 1, out=exponent), out=exponent))  # never subnormal


def design(bumps: Ints, paths: Paths) -> Floats:
    """The change of each ray's slant TEC with each bump."""
    return heights(bumps, paths.pierce) * paths.obliquity[:, None].astype(np.float32)


def transition(bumps: Ints, variance_tecu2: Floats, elapsed_ms: int) -> tuple[Floats, Floats]:
    """The diagonals of the bumps' transition matrix and process noise, given their stationary variance."""
    kept = np.exp(-elapsed_ms / lattice().lasts_ms[bumps])
    return kept, variance_tecu2 * (1 - kept**2)


def first_roughness() -> Floats:
    return np.full(len(lattice().centres), CONSTANTS.first_roughness_tecu, np.float32)


def nearest(points: Floats) -> Ints:
    """The wide bump nearest to each unit vector."""
    return np.asarray(lattice().trees[0].query(points)[1])


def passed(paths: Paths) -> Ints:
    """The bumps that enough of the rays pass."""
    near, first = [], 0
    for tree in lattice().trees:
        near.append(first + tree.query(paths.pierce, _NEAREST)[1].ravel())
        first += tree.n
    bumps, rays = np.unique(np.concatenate(near), return_counts=True)
    return np.asarray(bumps[rays >= lattice().least_rays[bumps]])


def raised_by_roti(roughness_tecu: Floats, paths: Paths, roti_tecu_min: Floats, scale: float) -> Floats:
    """The roughness, raised where the rays' ROTI shows more than has been learnt yet."""
    excess_tecu_min = roti_tecu_min / paths.obliquity - CONSTANTS.quiet_roti_tecu_min
    rough = np.flatnonzero(excess_tecu_min > 0)
    least_tecu = CONSTANTS.roughness_per_roti_min * excess_tecu_min[rough, None] / scale
    raised_tecu, near = roughness_tecu.copy(), lattice().trees[0].query(paths.pierce[rough], _NEAREST)[1]
    np.maximum.at(raised_tecu, near, np.minimum(least_tecu, CONSTANTS.roughness_range_tecu[1]))
    return raised_tecu


def roughest(roughness_tecu: Floats, held: Ints, seen: Ints) -> Ints:
    """The bumps to hold in the state next, of those `held` now and those that rays have `seen`."""
    bumps = np.union1d(held, seen)
    variance = roughness_tecu[bumps] ** 2 * np.where(np.isin(bumps, held), _STAYING_FACTOR, 1)
    rough = np.flatnonzero(variance > CONSTANTS.estimated_from_tecu**2)
    worth = (variance * np.where(np.isin(bumps, seen), 1, 1 / _STAYING_FACTOR))[rough]
    return np.asarray(np.sort(bumps[rough[np.argsort(-worth, kind="stable")[: CONSTANTS.most_bumps]]]))


def learnt(
    roughness_tecu: Floats, seen: Ints, paths: Paths, fit: Fit, scale: float, elapsed_ms: int
) -> Floats:
    """The roughness after the `fit` of phase changes along `paths`, which have `seen` those bumps.

    It rises where the residuals pull harder on the bumps than chance would, and falls where they pull less.
    """
    first_tecu, fading = CONSTANTS.first_roughness_tecu, np.exp(-elapsed_ms / CONSTANTS.roughness_lasts_ms)
    result = (first_tecu * (roughness_tecu / first_tecu) ** fading).astype(np.float32)
    pull, expected_pull = fit.pulls(design(seen, paths))
    sigma_tecu = scale * np.maximum(roughness_tecu[seen], CONSTANTS.estimated_from_tecu)
    noise, width_rad = transition(seen, sigma_tecu**2, elapsed_ms)[1], lattice().width_rad[seen]
    pooled = heights(seen, lattice().centres[seen], _POOLED_WIDTHS) * (width_rad[:, None] == width_rad)
    found, expected = (np.array([pull, expected_pull]) * noise).astype(np.float32) @ pooled
    ratio = (found + CONSTANTS.roughness_damping) / (expected + CONSTANTS.roughness_damping)
    gain = min(elapsed_ms / CONSTANTS.roughness_learnt_ms, _MOST_GAIN)
    factor = np.sqrt(1 + gain * (np.minimum(ratio, CONSTANTS.most_roughness_ratio) - 1))
    result[seen] = np.clip(roughness_tecu[seen] * factor, *CONSTANTS.roughness_range_tecu)
    return np.asarray(result)
