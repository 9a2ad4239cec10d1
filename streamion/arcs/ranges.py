"""Code ranges made ready for positioning with the broadcast ephemeris."""

import numpy as np

from streamion.base.arrays import Floats, Ints
from streamion.gnss.epochs import Ranges
from streamion.gnss.orbits import Orbits
from streamion.gnss.signals import SPEED_OF_LIGHT_M_S


def broadcast_ranges(orbits: Orbits, time_ms: int, satellite: Ints, code_m: Floats) -> Ranges:
    """A row for each GPS L1 code, of any number of stations. NaN without a healthy, current ephemeris.

    The code itself tells when the signal left, so the receiver's clock error does not matter.
    """
    states = orbits.gps_states(satellite, time_ms).T
    range_m = code_m + SPEED_OF_LIGHT_M_S * states[6]
    x_m, y_m, z_m = states[0:3] - states[3:6] * (range_m / SPEED_OF_LIGHT_M_S)
    return Ranges(satellite.astype(np.int16), range_m, x_m, y_m, z_m)
