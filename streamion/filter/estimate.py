"""The filter's result for one epoch."""

from dataclasses import dataclass

from streamion.base.arrays import Bools, Floats
from streamion.base.problems import Problem
from streamion.gnss.biases import Biases
from streamion.gnss.maps import IonosphereMap
from streamion.gnss.shells import Shells


@dataclass(frozen=True, slots=True)
class Estimate:
    """The map and biases, and what became of each ray. Per-ray arrays follow `NetworkEpoch.rays`."""

    map: IonosphereMap
    biases: Biases
    """With the datum imposed: satellites have zero mean for each system and signal pair."""
    used: Bools
    rejected: Bools
    """Usable rays that were rejected as outliers."""
    bias_tecu: Floats
    """Satellite plus receiver bias of each ray; NaN where the filter holds none."""
    bias_sigma_tecu: Floats
    formal_bias_sigma_tecu: Floats
    """Without the error that neighbouring stations share: for weighing rays against each other."""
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
    """The better model of slant TEC. `map.sigma_tecu` serves it too."""
    catching_up: bool = False
    """The data has come back after a gap, and the map or the biases have not yet recovered."""
    bias_correction_tecu: Floats | float = 0.0
    """The shells' part of each ray's receiver bias. It is in `biases` and `bias_tecu` already."""

    @property
    def one_shell_bias_tecu(self) -> Floats:
        """The biases that `map` is fitted to."""
        return self.bias_tecu - self.bias_correction_tecu
