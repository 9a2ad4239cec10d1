"""One station under satellites that stand still, with every observable in the test's hands."""

import numpy as np

from streamion.arcs.station_side import StationSide
from streamion.gnss.geodesy import from_geodetic, unit_vector
from streamion.gnss.observations import Observations
from streamion.gnss.orbits import Orbits
from streamion.gnss.signals import SPEED_OF_LIGHT_M_S, frequency_hz, satellite_id, signal_id

START_MS = 1_300_000_200_000
POSITION_M = tuple(from_geodetic(0.0, 0.0).tolist())
SKY = ("G01", "G02", "G03", "G04", "G05", "G06")


class StillSky(Orbits):
    def states(self, satellite, time_ms):
        return np.column_stack([26.6e6 * unit_vector(0.08 * (satellite % 100), 0.0), satellite * np.nan])


def cells(time_ms, satellite="G01", signals="1C 2W", *, tec=20.0, cycles=(0, 0), lock_s=np.inf, **faults):
    """The faults are `code_m` and `phase_m` (added, one value or one a signal) and `half_cycle`."""
    signal = np.array([signal_id(name) for name in signals.split()], np.int16)
    satellites = np.full(len(signal), satellite_id(satellite), np.int16)
    carrier_hz = frequency_hz(satellites, signal, faults.get("channel", np.nan))
    delay_m = 40.3e16 * tec / carrier_hz**2
    slipped = np.where(signal // 32 == signal[0] // 32, *cycles) + 1000
    return Observations(
        np.full(len(signal), time_ms),
        satellites,
        signal,
        2.2e7 + delay_m + faults.get("code_m", 0.0),
        2.2e7 - delay_m + slipped * SPEED_OF_LIGHT_M_S / carrier_hz + faults.get("phase_m", 0.0),
        carrier_hz,
        np.full(len(signal), lock_s, np.float32),
        np.full(len(signal), faults.get("half_cycle", False)),
    )


class Station:
    def __init__(self, interval_s=30):
        self.side = StationSide(StillSky(), interval_s * 1000)
        self.side.locate("TEST", POSITION_M)

    def epoch(self, at_s, *links):
        """Each link is a dict of arguments to `cells`."""
        time_ms = START_MS + round(at_s * 1000)
        table = Observations.concat([cells(time_ms, **link) for link in links])
        return self.side.observe(time_ms, {"TEST": table})[0]

    def observe(self, at_s, **link):
        """The one link's ray."""
        return self.epoch(at_s, link).rays

    def settle(self, seconds=600, step_s=30, **link):
        for at_s in range(-seconds, 1, step_s):
            ray = self.observe(at_s, **link)
        return ray
