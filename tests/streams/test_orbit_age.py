import re

import pytest

from streamion.arcs.station_side import StationSide
from streamion.gnss.orbits import Orbits
from streamion.gnss.time import HOUR_MS, MINUTE_MS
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
