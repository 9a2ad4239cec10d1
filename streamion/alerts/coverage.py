"""Which cells of the map are measured well enough to alert on, and to remember."""

from typing import Annotated

import numpy as np

from streamion.alerts.network import MAX_GAP_MS, Network
from streamion.alerts.rules import CELLS
from streamion.base.arrays import Bools, Ints
from streamion.base.stored import Stateful, StoredAs
from streamion.gnss.geodesy import EARTH_RADIUS_KM
from streamion.gnss.maps import IONEX_GRID, ONLY_IRI_SHARE, IonosphereMap
from streamion.gnss.time import MINUTE_MS

SETTLE_MS = 30 * MINUTE_MS  # a new station's biases and the map around it are not yet told apart
SIGHT_KM = 1500  # where a ray at 10 degrees of elevation pierces the shell
_SIGHT_COSINE = np.cos(SIGHT_KM / EARTH_RADIUS_KM)
_CELLS = np.ascontiguousarray(CELLS.T, np.float32)


class Coverage(Stateful):
    """The time for which each cell has been measured. It counts down while the cell is not."""

    _measured_ms: Annotated[Ints, StoredAs("credit_ms")]
    _time_ms: int | None

    def __init__(self) -> None:
        self._measured_ms = np.zeros(IONEX_GRID.shape, np.int32)
        self._time_ms = None

    def settled(self, network: Network, ionosphere: IonosphereMap, used: Bools) -> Bools:
        """The cells measured for long enough. `used` marks the stations that gave the filter a ray."""
        gap_ms = 0 if self._time_ms is None else min(abs(network.time_ms - self._time_ms), 2 * SETTLE_MS)
        self._time_ms = network.time_ms
        measured = (ionosphere.iri_share < ONLY_IRI_SHARE) & _in_sight(network, used)
        step_ms = np.where(measured & (gap_ms <= MAX_GAP_MS), gap_ms, -gap_ms)
        self._measured_ms = np.clip(self._measured_ms + step_ms, 0, 3 * SETTLE_MS).astype(np.int32)
        return np.asarray(measured & (self._measured_ms >= SETTLE_MS))


def _in_sight(network: Network, used: Bools) -> Bools:
    """Cells near a station that the filter uses and trusts. Elsewhere the map is inference, or stale."""
    up = network.up[used & ~network.distrusted & np.isfinite(network.up[:, 0])]
    cubes = np.round(up * 64) @ [1, 256, 256**2]  # one station in about 100 km is enough
    sites = up[np.unique(cubes, return_index=True)[1]].astype(np.float32)
    nearest = (sites @ _CELLS).max(axis=0, initial=-1)
    return np.asarray(nearest.reshape(IONEX_GRID.shape) > _SIGHT_COSINE)
