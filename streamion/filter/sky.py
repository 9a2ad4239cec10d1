"""The ionosphere at one time, as the filter holds it."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from streamion.base.arrays import Floats
from streamion.filter.constants import CONSTANTS
from streamion.filter.detail import Detail
from streamion.filter.field import Field
from streamion.filter.paths import MIDDLE, SHELLS, Paths
from streamion.filter.state import FilterState
from streamion.gnss.geodesy import CODE_SHELL
from streamion.gnss.harmonics import fit_series
from streamion.gnss.maps import IONEX_GRID, IonosphereMap
from streamion.gnss.shells import Shells
from streamion.gnss.slant import Sightlines


@dataclass(frozen=True, slots=True)
class Sky:
    """Each shell's vertical content at the nodes, the background as a one-shell map, and the detail."""

    time_ms: int
    content_tecu: Floats
    background_tecu: Floats
    detail: Detail

    @classmethod
    def of(cls, field: Field, states: Floats, detail: Detail) -> Self:
        background = _shells(field.time_ms, field.background_tecu(states), Detail.none())
        background_tecu = _one_shell_tecu(background)
        return cls(field.time_ms, field.content_tecu(states), background_tecu, detail)

    @classmethod
    def of_state(cls, field: Field, state: FilterState) -> Self:
        return cls.of(field, state.states.mean, state.detail)

    def slant_tec(self, rays: Sightlines) -> Floats:
        return self.along(Paths.of(rays))

    def along(self, paths: Paths) -> Floats:
        """The slant TEC along each path."""
        return along(paths, self.content_tecu, self.detail)

    def shells(self) -> Shells:
        """The harmonics that subscribers get."""
        return _shells(self.time_ms, self.content_tecu, self.detail)

    def towards(self, other: Self, time_ms: int) -> Self:
        """The sky at a time between its own and the other's, which has the same bumps."""
        share = (time_ms - self.time_ms) / (other.time_ms - self.time_ms)

        def between(own: Floats, others: Floats) -> Floats:
            return np.asarray(own + share * (others - own))

        return type(self)(
            time_ms,
            between(self.content_tecu, other.content_tecu),
            between(self.background_tecu, other.background_tecu),
            Detail(self.detail.bumps, between(self.detail.tecu, other.detail.tecu)),
        )


def along(paths: Paths, content_tecu: Floats, detail: Detail) -> Floats:
    """The slant TEC of the shells' content and of the detail."""
    return paths.through(content_tecu) + paths.obliquity * detail.at(paths.pierce)


def one_shell_map(
    shells: Shells, sigma_tecu: Floats, background_tecu: Floats, iri_share: Floats
) -> IonosphereMap:
    """The map whose slant TEC, by CODE's slant factor, is nearest to that of the shells."""
    return IonosphereMap(
        shells.time_ms, IONEX_GRID, _one_shell_tecu(shells), sigma_tecu, background_tecu, iri_share
    )


def _one_shell_tecu(shells: Shells) -> Floats:
    [layer] = shells.projected(((CODE_SHELL, max(CONSTANTS.published_degrees)),)).layers
    return np.asarray(np.maximum(layer.on_grid(IONEX_GRID), 0))


def _shells(time_ms: int, content_tecu: Floats, detail: Detail) -> Shells:
    """Rays read the content bilinearly, which smooths it. The harmonics are fitted to what they read."""
    nodes = content_tecu.reshape(len(SHELLS), *IONEX_GRID.shape).copy()
    nodes[:, 1:-1] += np.diff(nodes, 2, axis=1) / 12
    nodes[..., :-1] += np.diff(nodes, 2, axis=2, prepend=nodes[..., -2:-1]) / 12
    nodes[MIDDLE] += detail.on_grid()
    layers = zip(nodes, SHELLS, CONSTANTS.published_degrees, strict=True)
    return Shells(
        tuple(fit_series(IONEX_GRID, tecu, time_ms, degree, shell) for tecu, shell, degree in layers)
    )
