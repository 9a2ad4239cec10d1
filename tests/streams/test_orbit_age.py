import re
from datetime import datetime
from types import SimpleNamespace

import numpy as np
import pytest

from streamion.archive.navigation import only_systems
from streamion.arcs.station_side import StationSide
from streamion.formats.files import read_file
from streamion.formats.rinex.navigation import read_navigation
from streamion.gnss.orbits import Orbits
from streamion.gnss.time import HOUR_MS, MINUTE_MS, from_utc
from streamion.simulate.demo import DEMO_START_MS
from streamion.simulate.receivers import PERFECT
from streamion.simulate.simulation import Simulation
from streamion.streams.orbit_age import OrbitWatch


def watch(systems, renewed):
    """Seven hours. Gives each epoch's problem, and whether a link lacked its orbit."""
    simulation = Simulation(
        2, DEMO_START_MS, systems=systems, interval_ms=5 * MINUTE_MS, imperfections=PERFECT
    )
    side = StationSide(Orbits(), simulation.interval_ms)
    orbits = OrbitWatch(side.orbits)
    for name in simulation.sites:
        side.describe(name, simulation.info(name))
    for time_ms in simulation.times_ms(7 * HOUR_MS):
        for ephemeris in simulation.ephemerides(time_ms if renewed else DEMO_START_MS):
            side.orbits.add(ephemeris)
        epochs = side.observe(time_ms, simulation.observe(time_ms))
        orbits.update(epochs, time_ms)
        yield orbits.problem, any(each.kind == "orbits" for epoch in epochs for each in epoch.problems)


def test_ephemerides_that_are_renewed_are_no_problem():
    assert set(watch("GEC", renewed=True)) == {(None, False)}


@pytest.mark.parametrize(("systems", "name"), [("G", "GPS"), ("E", "Galileo"), ("C", "BeiDou")])
def test_their_age_is_named_half_an_hour_before_the_first_ray_is_lost(systems, name):
    problems, lost = zip(*watch(systems, renewed=False), strict=True)
    warned = problems[lost.index(True) - 6]
    assert problems[0] is None and warned.kind == "orbits" and "--online" in warned.advice
    assert re.fullmatch(rf"the {name} ephemerides are \d+ min old: they expire within \d+ min", warned.text)
    assert problems[-1].text.endswith("they give no rays")


@pytest.mark.parametrize("first_poll_min", [0, 4, 9])
def test_downloaded_glonass_orbits_never_run_out(data, first_poll_min):
    """Modelled: a set is sent from 15 minutes before its time, and BKG's files come 5 minutes late."""
    navigation = only_systems(read_file(data / "2024-010/orbits/BRDC00IGS_R_20240100000_01D_MN.rnx.gz"), "R")
    sets = read_navigation(navigation).ephemerides
    start_ms, orbits = from_utc(datetime(2024, 1, 10, 6)), Orbits()
    watch, satellites = OrbitWatch(orbits), np.unique([each.satellite for each in sets])
    tracked = SimpleNamespace(rays=SimpleNamespace(satellite=satellites), problems=())
    for minute in range(first_poll_min, 90):
        time_ms = start_ms + minute * MINUTE_MS
        if minute % 10 == first_poll_min:
            built_ms = start_ms + (minute - 5) // 15 * 15 * MINUTE_MS
            for each in sets:
                if built_ms - 2 * HOUR_MS < each.toe_ms - 15 * MINUTE_MS < built_ms - MINUTE_MS:
                    orbits.add(each)
        watch.update([tracked], time_ms)
        assert watch.problem is None

    newest = Orbits()
    for each in sets:
        newest.add(each)
    last_ms = orbits.newest_ms(int(satellites[0])) + 89 * MINUTE_MS
    errors_m = np.linalg.norm(
        orbits.positions_m(satellites, last_ms) - newest.positions_m(satellites, last_ms), axis=1
    )
    assert (errors_m < 100).sum() > 20
