from dataclasses import replace

from streamion.estimator.roster import Roster
from streamion.gnss.epochs import NetworkEpoch
from tests.support.solutions import make_solution


def left_out(roster, *problems):
    """Each station has rays from G01 to G08, and one list of problems."""
    epoch = make_solution(stations=len(problems)).epoch
    stations = [replace(each, problems=own) for each, own in zip(epoch.stations, problems, strict=True)]
    return roster.satellites_left_out(NetworkEpoch.of(epoch.time_ms, stations))


def test_a_satellite_that_some_station_follows_is_not_left_out_but_the_summary_keeps_it():
    roster = Roster(())
    assert left_out(roster, ("G01, G20: only one frequency", "no position: give one"), ()) == {
        "G20": "only one frequency"
    }
    assert left_out(roster, (), ()) == {} and roster.left_out() == {"only one frequency": ["G01", "G20"]}


def test_bad_health_outweighs_other_reasons_and_is_logged_once_though_the_satellite_sets(caplog):
    caplog.set_level("INFO", "streamion")
    roster, problems = Roster(()), [("G20: flagged unhealthy",), ("G20: only one frequency",)]
    for seen in (True, False, True):
        assert left_out(roster, *problems if seen else [()]) == ({"G20": "flagged unhealthy"} if seen else {})
    assert len(caplog.messages) == 1
