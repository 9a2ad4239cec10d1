"""Several thin shells, whose slant TEC adds up along a ray."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from streamion.base.arrays import Floats, State
from streamion.gnss.geodesy import thin_shell
from streamion.gnss.harmonics import Coefficients, fit_coefficients
from streamion.gnss.maps import Grid
from streamion.gnss.slant import Sightlines


@dataclass(frozen=True, slots=True)
class Shells:
    """The model of slant TEC that subscribers get. `layers` run upwards, and are all of one epoch."""

    layers: tuple[Coefficients, ...]

    @property
    def time_ms(self) -> int:
        return self.layers[0].time_ms

    def slant_tec(self, rays: Sightlines) -> Floats:
        """One layer may be negative where another makes up for it. Only the sum is held at zero."""
        parts = (rays.through(partial(layer.series_at, rays.time_ms), layer.shell) for layer in self.layers)
        return np.asarray(np.maximum(sum(parts), 0))

    def snapshot(self) -> list[State]:
        return [
            {"time_ms": each.time_ms, "height_km": each.shell.height_km, "c": each.c_tecu, "s": each.s_tecu}
            for each in self.layers
        ]

    @classmethod
    def restored(cls, state: list[State]) -> Self:
        layers = (Coefficients(s["time_ms"], s["c"], s["s"], thin_shell(s["height_km"])) for s in state)
        return cls(tuple(layers))

    def upper_tecu(self, grid: Grid) -> Floats:
        """The top layer's vertical content at a grid's nodes: a part of the model, not a measurement."""
        return self.layers[-1].vtec_at(self.time_ms, *grid.nodes_rad)


def fit_shell(grid: Grid, vtec_tecu: Floats, time_ms: int, height_km: float, degree: int) -> Coefficients:
    """A layer of `Shells`, from its vertical content on a global grid."""
    return replace(fit_coefficients(grid, vtec_tecu, time_ms, degree), shell=thin_shell(height_km))
