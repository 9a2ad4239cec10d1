from dataclasses import replace
from datetime import datetime

import numpy as np
import pytest

from streamion.arcs.ranges import broadcast_ranges
from streamion.gnss.signals import SPEED_OF_LIGHT_M_S
from streamion.gnss.time import gps_ms
from tests.support import rtklib
from tests.support.orbits import KEPLER, NOON_MS, navigation_file, orbits_of


@pytest.mark.parametrize("code_m", [2.0e7, 2.7e7])
def test_positions_at_transmission_and_clocks_agree_with_rtklib(data, program, tmp_path, code_m):
    program("rnx2rtkp")
    path, time_ms = data / "2020-001/orbits/brdc0010.20n.gz", gps_ms(datetime(2020, 1, 1, 7, 40))
    ephemerides, satellite = navigation_file(path).ephemerides, np.arange(1, 33)
    orbits = orbits_of(*(replace(each, tgd_s=0.0) for each in ephemerides))  # RTKLIB applies it later
    ranges = broadcast_ranges(orbits, time_ms, satellite, np.full(32, code_m))
    (theirs,) = rtklib.broadcast_states(path, satellite.tolist(), [time_ms], code_m, tmp_path)
    ours = np.column_stack([ranges.x_m, ranges.y_m, ranges.z_m, ranges.range_m - code_m])
    known = np.isfinite(ranges.range_m)
    assert known.sum() == 30
    np.testing.assert_allclose(ours[known], (theirs[:, 1:] * [1, 1, 1, SPEED_OF_LIGHT_M_S])[known], 0, 0.005)


def test_the_group_delay_is_taken_off_the_range():
    with_delay, without = (
        broadcast_ranges(orbits_of(replace(KEPLER, tgd_s=tgd_s)), NOON_MS, np.array([5]), np.array([2e7]))
        for tgd_s in (1e-8, 0.0)
    )
    assert with_delay.range_m - without.range_m == pytest.approx(-2.998, abs=1e-3)


def test_rows_keep_their_order_and_are_nan_without_a_healthy_gps_set():
    orbits = orbits_of(KEPLER, replace(KEPLER, satellite=6, healthy=False), replace(KEPLER, satellite=205))
    ranges = broadcast_ranges(orbits, NOON_MS, np.array([7, 5, 6, 205, 5]), np.full(5, 2e7))
    assert ranges.satellite.tolist() == [7, 5, 6, 205, 5]
    assert np.isfinite(ranges.x_m).tolist() == np.isfinite(ranges.range_m).tolist() == [0, 1, 0, 0, 1]
