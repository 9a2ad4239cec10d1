"""What a rule hands to the life cycle: its constants, and its readings at one time."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from streamion.alerts.network import Network
from streamion.alerts.results import AlertKind
from streamion.base.arrays import Bools, Floats, Ints
from streamion.gnss.geodesy import unit_vector
from streamion.gnss.maps import IONEX_GRID
from streamion.gnss.time import SECOND_MS

QUIET, NEARLY_MODERATE, MODERATE, NEARLY_SEVERE, SEVERE = range(5)
"""A "nearly" level keeps an alert, or its severity, but cannot bring it about: the hysteresis."""

CELLS = unit_vector(*IONEX_GRID.nodes_rad).reshape(-1, 3)
_ONCE = IONEX_GRID.lon_deg < 180  # the date line is on the grid twice


@dataclass(frozen=True)
class Rule:
    """The wording of one kind of alert, and the times and distances of its life cycle."""

    kind: AlertKind
    unit: str
    wording: str
    """A format for the value, which begins the message."""
    start_ms: int
    """How long a level must last before the alert starts, or turns severe, unless the readings say."""
    clear_ms: int
    """How long it must be gone before the alert clears, or turns moderate."""
    reach_km: float | None
    """Readings this close belong to one event. With None, all do."""
    margin_deg: float
    """The ground that one reading stands for."""
    update_share: float
    """A change of the value by this share is worth an update."""


@dataclass(frozen=True, slots=True)
class Readings:
    """Every point, cell or station, at which a rule can tell, quiet ones too."""

    points: Floats
    value: Floats
    level: Ints
    stations: Sequence[str] | None = None
    start_ms: Floats | None = None
    """For cells: how long a level must last there."""

    @classmethod
    def of_cells(cls, known: Bools, value: Floats, level: Ints, duration_s: Floats | float) -> Self:
        cells = np.flatnonzero(known & _ONCE)
        start_ms = SECOND_MS * np.broadcast_to(duration_s, known.shape).take(cells)
        return cls(CELLS.take(cells, axis=0), value.take(cells), level.take(cells), start_ms=start_ms)

    @classmethod
    def of_stations(cls, network: Network, known: Bools, value: Floats, level: Ints) -> Self:
        rows = np.flatnonzero(known)
        return cls(network.up[rows], value[rows], level[rows], [network.names[row] for row in rows.tolist()])


def grade(value: Floats, moderate: Floats | float, severe: Floats | float, nearly: float) -> Ints:
    """Each value's level. `nearly` is the share of a threshold down to which it holds. NaN is quiet."""
    steps = [nearly * moderate, moderate, np.maximum(nearly * severe, moderate), severe]
    return np.asarray(sum((value >= step).view(np.int8) for step in steps))
