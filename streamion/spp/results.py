"""What positioning reports each epoch."""

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeAlias

from streamion.base.arrays import Floats, Ints

Correction: TypeAlias = Literal["none", "klobuchar", "map"]


class Fix(NamedTuple):
    """One single-frequency position minus the known one, and the range residuals of the solution."""

    east_m: float
    north_m: float
    up_m: float
    satellite: Ints
    residual_m: Floats

    @property
    def residual_rms_m(self) -> float:
        return math.sqrt(self.residual_m.dot(self.residual_m) / len(self.residual_m))


@dataclass(frozen=True, slots=True)
class StationFixes:
    """A station's positions at one epoch, for each correction that gave one."""

    station: str
    time_ms: int
    assimilated: bool
    rough_position: bool
    """The known position is too rough to judge by, so these errors enter no statistic."""
    fixes: dict[Correction, Fix]
