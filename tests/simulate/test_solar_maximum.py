"""At solar maximum, under a truth with depth, the shells must beat the one-shell map."""

from datetime import datetime

import numpy as np
import pytest

from streamion.gnss.slant import Sightlines
from streamion.gnss.time import HOUR_MS, MINUTE_MS, gps_ms
from streamion.simulate.ionosphere import SyntheticIonosphere
from tests.support.products import rms
from tests.support.published import at_marks
from tests.support.simulation import Simulation

pytestmark = pytest.mark.slow

START_MS = gps_ms(datetime(2025, 3, 20, 10))
INTERVAL_MS = 5 * MINUTE_MS // 2
STATIONS = 110
HELD_OUT = {f"SIM{number:03d}" for number in range(91, STATIONS + 1)}


def test_with_depth_the_shells_beat_one_shell():
    """In the last of four hours, against the true slant TEC of the held-out stations' rays."""
    simulation = Simulation(
        STATIONS, START_MS, quiet=SyntheticIonosphere(120), depth=True, systems="G", interval_ms=INTERVAL_MS
    )
    found = []
    for epoch, _, used, model in at_marks(simulation.network_epochs(4 * HOUR_MS), INTERVAL_MS, HELD_OUT):
        if epoch.time_ms >= START_MS + 3 * HOUR_MS:
            chosen = ~used[epoch.ray_station] & (epoch.rays.elevation_rad > np.radians(15))
            rays = Sightlines.of_epoch(epoch, chosen)
            true_tecu = simulation.truth.slant_tec(rays)
            errors_tecu = [each.slant_tec(rays) - true_tecu for each in (model, model.one_shell)]
            found.append([*errors_tecu, model.slant_sigma(rays)])
    shells_tecu, one_shell_tecu, sigma_tecu = np.concatenate(found, axis=1)
    within = [np.mean(np.abs(shells_tecu) < count * sigma_tecu) for count in (1, 2)]
    print(f"simulated: shells {rms(shells_tecu):.1f} TECU, one shell {rms(one_shell_tecu):.1f}")
    print("within one sigma {:.0%}, within two {:.0%}".format(*within))
    assert rms(shells_tecu) < 0.85 * rms(one_shell_tecu) and within[1] > 0.85
