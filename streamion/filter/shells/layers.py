"""The published layers: the harmonics that best give the shells' slant TEC, and fit in one SSR message.

The layers are fitted together, along rays from receivers all over the globe, so that one can make up for
another's lack of detail. Rays near the network's stations weigh most, since the shells are best there.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from streamion.base.arrays import Floats
from streamion.filter import kalman, synthesis
from streamion.filter.climate import AREA
from streamion.filter.kalman import Sparse
from streamion.filter.plasmasphere import DIPOLE_POLE
from streamion.filter.shells.model import F_LAYER, shell_matrices
from streamion.gnss.geodesy import chord, slant_factor, thin_shell, unit_vector
from streamion.gnss.harmonics import Coefficients, basis, sun_fixed_lon_rad, terms
from streamion.gnss.shells import Shells
from streamion.gnss.slant import Sightlines

LAYERS = ((thin_shell(230.0), 15), (thin_shell(550.0), 11), (thin_shell(2550.0), 9))
"""The shell and degree of each. SSR holds 503 coefficients, and no height above 2550 km."""

_SITES, _RAYS_EACH = 1500, 6
_LOWEST_DEG = 12.0
_GOLDEN_RAD = np.pi * (3 - np.sqrt(5))
_FAR_KM, _NEAR_VARIANCE = 3000.0, 0.02  # the variance at a station, over that far from any
_TROPICS = np.sin(np.radians(26.0))
_RIDGE = 0.05  # holds each layer near its own shell's content
_SIZES = [(degree + 1) ** 2 for _, degree in LAYERS]


def global_rays(time_ms: int) -> Sightlines:
    """From the sites of a Fibonacci lattice, in directions spread as a receiver sees its satellites."""
    ray = np.arange(_SITES * _RAYS_EACH)
    site = ray // _RAYS_EACH
    height = (ray % _RAYS_EACH + site * np.sqrt(0.5) % 1) / _RAYS_EACH
    return Sightlines(
        time_ms,
        np.arcsin((2 * site + 1) / _SITES - 1),
        site * _GOLDEN_RAD,
        np.radians(_LOWEST_DEG + (90 - _LOWEST_DEG) * height**1.5),
        ray * _GOLDEN_RAD + site,
    )


def site_weights(stations: Floats) -> Floats:
    """One over the shells' expected variance at each site of `global_rays`. `stations` are unit vectors."""
    sites = _geometry().sites
    distance = np.minimum(KDTree(stations).query(sites)[0] / chord(_FAR_KM), 1)
    roughness = 1 + np.exp(-((sites @ DIPOLE_POLE / _TROPICS) ** 2))
    return np.asarray(1 / ((_NEAR_VARIANCE + distance**2) * roughness**2))


class LayerFit:
    def __init__(self, weights: Floats) -> None:
        """`weights` are `site_weights`."""
        self.weights = weights
        self._root = np.sqrt(np.repeat(weights, _RAYS_EACH) / (_SITES * _RAYS_EACH)).astype(np.float32)
        design = _geometry().of_layers * self._root[:, None]
        self._factor = kalman.factorise(design.T @ design + _RIDGE * np.eye(sum(_SIZES)))

    def layers(self, content_tecu: Floats, time_ms: int, slant_tecu: Floats | None = None) -> Shells:
        """`content_tecu` has a row for each shell, and a column for each node.

        `slant_tecu` is what the layers should give along `global_rays`: by default, what the shells give.
        """
        geometry = _geometry()
        if slant_tecu is None:
            slant_tecu = geometry.of_shells @ content_tecu.ravel()
        own = [synthesis.analyse(AREA * tecu)[:size] for tecu, size in zip(content_tecu, _SIZES, strict=True)]
        first = np.concatenate(own, dtype=np.float32)
        misfit_tecu = slant_tecu.astype(np.float32) - geometry.of_layers @ first
        fitted = first + kalman.solve(self._factor, (self._root**2 * misfit_tecu) @ geometry.of_layers)
        layers = []
        for (shell, degree), vector in zip(LAYERS, np.split(fitted, np.cumsum(_SIZES)), strict=False):
            n, m = terms(degree)
            both = np.zeros((degree + 1, degree + 1), complex)
            np.add.at(both, (n, np.abs(m)), np.where(m < 0, -1j, 1) * vector)
            both *= np.exp(-1j * np.arange(degree + 1) * sun_fixed_lon_rad(0.0, time_ms))
            layers.append(Coefficients(time_ms, both.real + 0.0, 0.0 - both.imag, shell))
        return Shells(tuple(layers))


def carried_on(shells: Shells, then: Coefficients, now: Coefficients) -> Shells:
    """The shells at the time of `now`, with the one-shell map's change since `then` added to the F layer."""
    left = np.array([now.c_tecu - then.c_tecu, now.s_tecu - then.s_tecu])
    whole, layers = left.copy(), []
    for layer, share in reversed(list(zip(shells.layers, F_LAYER, strict=True))):
        size = layer.degree + 1
        change = left.copy() if layer is shells.layers[0] else share * whole[:, :size, :size]
        left[:, :size, :size] -= change
        layers.append(
            Coefficients(now.time_ms, layer.c_tecu + change[0], layer.s_tecu + change[1], layer.shell)
        )
    return Shells(tuple(reversed(layers)))


@dataclass(frozen=True, slots=True)
class _Geometry:
    """The slant TEC of `global_rays`, from the shells' contents and from the layers' coefficients."""

    sites: Floats
    of_shells: Sparse
    of_layers: Floats


@cache
def _geometry() -> _Geometry:
    rays = global_rays(0)
    blocks = [
        (basis(*rays.pierce_rad(shell), degree) * slant_factor(rays.elevation_rad, shell)).T.astype(
            np.float32
        )
        for shell, degree in LAYERS
    ]
    sites = unit_vector(rays.lat_rad, rays.lon_rad)[::_RAYS_EACH]
    return _Geometry(sites, sparse.hstack(shell_matrices(rays), format="csr"), np.hstack(blocks))
