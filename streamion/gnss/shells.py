"""Several thin shells, whose slant TEC adds up along a ray."""

from dataclasses import dataclass
from functools import cache
from typing import Self, TypeAlias

import numpy as np

from streamion.base.arrays import Floats
from streamion.gnss.geodesy import Shell, pierce_point, slant_factor
from streamion.gnss.harmonics import Coefficients
from streamion.gnss.maps import Grid
from streamion.gnss.slant import Sightlines

Layout: TypeAlias = tuple[tuple[Shell, int], ...]
"""The shell and the degree of each layer."""

_ELEVATIONS_RAD = np.radians(15 + 75 * np.linspace(0, 1, 200) ** 3)  # above a usual mask, most of them low
_RIDGE = 1e-4  # holds each layer near its own content where two could stand in for each other


@dataclass(frozen=True, slots=True)
class Shells:
    """The model of slant TEC that subscribers get. `layers` run upwards, and are all of one epoch."""

    layers: tuple[Coefficients, ...]

    @property
    def time_ms(self) -> int:
        return self.layers[0].time_ms

    def slant_tec(self, rays: Sightlines) -> Floats:
        """One layer may be negative where another makes up for it. Only the sum is held at zero."""
        crossings = zip(self.layers, *rays.crossings([layer.shell for layer in self.layers]), strict=True)
        parts = (layer.series_at(rays.time_ms, lat, lon) * slant for layer, lat, lon, slant in crossings)
        return np.asarray(np.maximum(sum(parts), 0))

    def upper_tecu(self, grid: Grid) -> Floats:
        """The top layer's vertical content at a grid's nodes: a part of the model, not a measurement."""
        return np.asarray(np.maximum(self.layers[-1].on_grid(grid), 0))

    def projected(self, layout: Layout) -> Self:
        """The layers of another layout that best give this slant TEC, to receivers all over the globe."""
        gains = _gains(tuple((layer.shell, layer.degree) for layer in self.layers), layout)
        own = np.zeros((len(self.layers), 2, len(gains), len(gains)))
        for padded, layer in zip(own, self.layers, strict=True):
            padded[:, : layer.degree + 1, : layer.degree + 1] = layer.c_tecu, layer.s_tecu
        by_degree = gains @ own.transpose(2, 0, 1, 3).reshape(len(gains), len(own), -1)
        fitted = zip(
            by_degree.reshape(len(gains), len(layout), 2, -1).transpose(1, 2, 0, 3), layout, strict=True
        )
        layers = []
        for both, (shell, degree) in fitted:
            c_tecu, s_tecu = both[:, : degree + 1, : degree + 1]
            layers.append(Coefficients(self.time_ms, c_tecu, s_tecu, shell))
        return type(self)(tuple(layers))


@cache
def _gains(source: Layout, target: Layout) -> Floats:
    """The least-squares factors from source layers to target layers, indexed [degree, target, source].

    With rays from everywhere and in all azimuths, the degrees do not mix. Two layers' terms of degree n
    correlate as the Legendre polynomial of the angle between a ray's two pierce points.
    """
    shells, highest = [shell for shell, _ in target + source], max(degree for _, degree in target + source)
    reach_rad = np.array([pierce_point(0.0, 0.0, _ELEVATIONS_RAD, 0.0, shell)[0] for shell in shells])
    slant = np.array([slant_factor(_ELEVATIONS_RAD, shell) for shell in shells])
    legendre = np.polynomial.legendre.legvander(np.cos(reach_rad[:, None] - reach_rad), highest)
    products = np.einsum("ie,je,ijen->nij", slant, slant, legendre) / len(_ELEVATIONS_RAD)
    same = np.array([[ours == theirs for theirs, _ in source] for ours, _ in target])
    gains = np.zeros((highest + 1, len(target), len(source)))
    for n, among in enumerate(products):
        held = np.flatnonzero([n <= degree for _, degree in target])
        normal = among[np.ix_(held, held)] + _RIDGE * np.eye(len(held))
        gains[n, held] = np.linalg.solve(normal, among[held, len(target) :] + _RIDGE * same[held])
    return gains
