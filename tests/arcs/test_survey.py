import math

import pytest

from streamion.arcs.station_side import SURVEYING, StationSide
from streamion.formats.files import read_file
from streamion.formats.rinex.navigation import read_navigation
from streamion.formats.rinex.observations import read_observations
from streamion.formats.sinex import read_positions
from streamion.gnss.orbits import Orbits
from streamion.gnss.time import parse_utc
from tests.support.excerpts import excerpt

pytestmark = pytest.mark.slow

START_MS = parse_utc("2020-01-01T09:59:42")


@pytest.fixture(scope="module")
def day(data):
    orbits, cells = Orbits(), {}
    for ephemeris in read_navigation(read_file(data / "2020-001/orbits/brdc0010.20n.gz")).ephemerides:
        orbits.add(ephemeris)
    for name in ("BOR1", "ALIC"):
        text = "".join(excerpt(next(data.glob(f"2020-001/obs/{name}*")), 10, 11))
        cells[name] = read_observations(text.encode("latin-1"), systems="G").observations
    return orbits, cells, read_positions(read_file(data / "stations/igs20P2131_wocov.snx.gz"))


def observe(side, day, places, first=0):
    """One receiver, which at each epoch is at that one of two real stations."""
    epochs = []
    for index, place in enumerate(places, first):
        cells, time_ms = day[1][place], START_MS + 30_000 * index
        epochs += side.observe(time_ms, {"ROOF": cells.take(cells.time_ms == time_ms)})
    return epochs


def test_a_receiver_is_surveyed_in_two_epochs_and_again_when_it_has_moved_during_a_stop(day):
    side, restarted = StationSide(day[0]), StationSide(day[0])
    *waiting, before = observe(side, day, ["BOR1"] * 3)
    assert all(SURVEYING in each.problems and not len(each.rays) for each in waiting)
    assert math.dist(before.position_m, day[2]["BOR1"]) < 10 and len(before.rays) > 6
    restarted.restore(side.snapshot())
    same, *refused, after = observe(restarted, day, ["BOR1", "ALIC", "ALIC", "ALIC"], 3)
    assert same.position_m == before.position_m and not any(len(each.rays) for each in refused)
    assert math.dist(after.position_m, day[2]["ALIC"]) < 10 and len(after.rays) > 6
    assert after.generation > before.generation


def test_a_receiver_that_keeps_moving_gets_no_position(day):
    assert not any(each.position_m for each in observe(StationSide(day[0]), day, ["BOR1", "ALIC"] * 3))


@pytest.mark.parametrize(("source", "overruled"), [("sourcetable", True), ("user", False)])
def test_only_a_sourcetables_wrong_position_is_overruled(day, source, overruled):
    side = StationSide(day[0])
    side.locate("ROOF", day[2]["BRUX"], source)
    assert bool(len(observe(side, day, ["BOR1"] * 3)[-1].rays)) == overruled
