"""The filter's result for one epoch."""

from dataclasses import dataclass

from streamion.base.arrays import Bools, Floats
from streamion.base.problems import Problem
from streamion.filter.sky import Sky
from streamion.gnss.biases import Biases
from streamion.gnss.maps import IonosphereMap
from streamion.gnss.shells import Shells


@dataclass(frozen=True, slots=True)
class Estimate:
    """The map and biases, and what became of each ray. Per-ray arrays follow `NetworkEpoch.rays`."""

    map: IonosphereMap
    """The shells, projected onto one."""
    biases: Biases
    """With the datum imposed: satellites have zero mean for each system and signal pair."""
    used: Bools
    rejected: Bools
    """Usable rays that were rejected as outliers."""
    bias_tecu: Floats
    """Satellite plus receiver bias of each ray; NaN where the filter holds none."""
    bias_sigma_tecu: Floats
    innovation_rms_tecu: float
    """NaN with no rays."""
    f107_sfu: float
    """The solar level that the rescaled background stands for."""
    activity: float
    """The factor on the process noise's sigma, learnt from the innovations."""
    background: str
    station_problems: dict[str, Problem]
    """Why the filter distrusts a station."""
    shells: Shells | None = None
    """The model of slant TEC. Like `sky` and the local sigma, None for a map read from a file."""
    catching_up: bool = False
    """The data has come back after a gap, and the map or the biases have not yet recovered."""
    sky: Sky | None = None
    """What the shells were fitted to, with the detail that is too fine for them."""
    local_sigma_tecu: Floats | None = None
    """On the map's grid: the sigma of the difference between a receiver's rays."""
