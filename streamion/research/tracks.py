"""Satellite positions for many epochs at once, good to a thousandth of a degree as seen from the ground."""

import numpy as np

from streamion.base.arrays import Floats, Ints
from streamion.gnss.orbits import Orbits
from streamion.gnss.signals import SATELLITE_SLOTS
from streamion.gnss.time import MINUTE_MS

_STEPS_MS = (10 * MINUTE_MS, 2 * MINUTE_MS)
_NODES = 4


def track_positions_m(
    orbits: Orbits, satellite: Ints, time_ms: Ints, steps_ms: tuple[int, ...] = _STEPS_MS
) -> Floats:
    """Cubics between a few computed times. Where an orbit begins or ends, finer ones, and last none."""
    if not steps_ms or not len(time_ms):
        times_ms, place = np.unique(time_ms, return_inverse=True)
        return _computed_m(orbits, times_ms)[place, satellite]
    step_ms = steps_ms[0]
    cell, within_ms = np.divmod(time_ms, (_NODES - 1) * step_ms)
    cells, cell = np.unique(cell, return_inverse=True)
    nodes, node = np.unique(cells[:, None] * (_NODES - 1) + np.arange(_NODES), return_inverse=True)
    at_nodes_m = _computed_m(orbits, nodes * step_ms)[node.reshape(-1, _NODES)[cell], satellite[:, None]]
    position_m: Floats = np.einsum("rn,rnk->rk", _lagrange_weights(within_ms / step_ms), at_nodes_m)
    edge = np.isnan(position_m[:, 0]) & ~np.isnan(at_nodes_m[..., 0]).all(axis=1)
    position_m[edge] = track_positions_m(orbits, satellite[edge], time_ms[edge], steps_ms[1:])
    return position_m


def _computed_m(orbits: Orbits, times_ms: Ints) -> Floats:
    every = np.arange(SATELLITE_SLOTS)
    positions_m = [orbits.positions_m(every, time_ms) for time_ms in times_ms.tolist()]
    return np.reshape(positions_m, (-1, SATELLITE_SLOTS, 3))


def _lagrange_weights(place: Floats) -> Floats:
    """For nodes at 0, 1, 2 and 3."""
    a, b, c, d = (place - node for node in range(_NODES))
    return np.stack([-b * c * d / 6, a * c * d / 2, -a * b * d / 2, a * b * c / 6], axis=1)
