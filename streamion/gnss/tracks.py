"""`Orbits.states` for many epochs at once, interpolated to a few hundred metres."""

import numpy as np

from streamion.base.arrays import Floats, Ints
from streamion.gnss.orbits import Orbits
from streamion.gnss.signals import SATELLITE_SLOTS
from streamion.gnss.time import MINUTE_MS

_STEPS_MS = (10 * MINUTE_MS, 2 * MINUTE_MS)
_NODES = 4
_ROWS_AT_ONCE = 20_000  # each needs about 1 kB meanwhile
_THIRD_DIFFERENCE = np.array([-1, 3, -3, 1])
_SMOOTH_M = 100e3  # of that difference at 10 minutes. More shows a change to a set of another orbit


def track_states(
    orbits: Orbits, satellite: Ints, time_ms: Ints, steps_ms: tuple[int, ...] = _STEPS_MS
) -> Floats:
    """Each row's state, from cubics between a few computed times, which lie closer where an orbit breaks."""
    if len(time_ms) > _ROWS_AT_ONCE:
        parts = (slice(start, start + _ROWS_AT_ONCE) for start in range(0, len(time_ms), _ROWS_AT_ONCE))
        return np.concatenate(
            [track_states(orbits, satellite[rows], time_ms[rows], steps_ms) for rows in parts]
        )
    if not steps_ms or not len(time_ms):
        times_ms, place = np.unique(time_ms, return_inverse=True)
        return _computed(orbits, times_ms)[place, satellite]
    step_ms = steps_ms[0]
    cell, within_ms = np.divmod(time_ms, (_NODES - 1) * step_ms)
    cells, cell = np.unique(cell, return_inverse=True)
    nodes, node = np.unique(cells[:, None] * (_NODES - 1) + np.arange(_NODES), return_inverse=True)
    at_nodes = _computed(orbits, nodes * step_ms)[node.reshape(-1, _NODES)[cell], satellite[:, None]]
    states: Floats = np.einsum("rn,rnk->rk", _lagrange_weights(within_ms / step_ms), at_nodes)
    smooth = np.linalg.norm(_THIRD_DIFFERENCE @ at_nodes[..., :3], axis=1) < _SMOOTH_M
    edge = ~smooth & ~np.isnan(at_nodes[..., 0]).all(axis=1)
    states[edge] = track_states(orbits, satellite[edge], time_ms[edge], steps_ms[1:])
    return states


def _computed(orbits: Orbits, times_ms: Ints) -> Floats:
    every = np.arange(SATELLITE_SLOTS)
    states = [orbits.states(every, time_ms) for time_ms in times_ms.tolist()]
    return np.reshape(states, (-1, SATELLITE_SLOTS, 4))


def _lagrange_weights(place: Floats) -> Floats:
    """The weights of cubic interpolation between nodes at 0, 1, 2 and 3."""
    a, b, c, d = (place - node for node in range(_NODES))
    return np.stack([-b * c * d / 6, a * c * d / 2, -a * b * d / 2, a * b * c / 6], axis=1)
