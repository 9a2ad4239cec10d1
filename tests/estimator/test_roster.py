from dataclasses import replace

import numpy as np
import pytest

from streamion.base.problems import Problem
from streamion.estimator.roster import Roster
from streamion.gnss.epochs import NetworkEpoch
from streamion.gnss.signals import satellite_id
from tests.support.solutions import make_solution

ONE_FREQUENCY = Problem("signals", "only one frequency")
UNHEALTHY = Problem("unhealthy_satellite", "flagged unhealthy")


def about(problem, *satellites):
    return replace(problem, satellites=satellites)


def left_out(roster, *problems):
    """Each station has rays from G01 to G08, and one list of problems."""
    epoch = make_solution(stations=len(problems)).epoch
    stations = [replace(each, problems=own) for each, own in zip(epoch.stations, problems, strict=True)]
    return roster.satellites_left_out(NetworkEpoch.of(epoch.time_ms, stations))


def test_a_satellite_that_some_station_follows_is_not_left_out():
    roster = Roster(())
    assert left_out(roster, (about(ONE_FREQUENCY, "G01", "G20"), Problem("position", "none")), ()) == {
        "G20": ONE_FREQUENCY
    }
    assert left_out(roster, (), ()) == {} and roster.left_out() == {"only one frequency": ["G20"]}


def test_bad_health_outweighs_other_reasons_and_is_logged_once_though_the_satellite_sets(caplog):
    caplog.set_level("INFO", "streamion")
    roster, problems = Roster(()), [(about(UNHEALTHY, "G20"),), (about(ONE_FREQUENCY, "G20"),)]
    for seen in (True, False, True):
        assert left_out(roster, *problems if seen else [()]) == ({"G20": UNHEALTHY} if seen else {})
    assert len(caplog.messages) == 1


def test_a_stations_reason_lists_its_problems_and_its_cause_is_the_gravest():
    solution, roster = make_solution(stations=1), Roster(())
    problems = about(UNHEALTHY, "G20"), about(ONE_FREQUENCY, "G21", "G22")
    epoch = NetworkEpoch.of(solution.time_ms, [replace(solution.epoch.stations[0], problems=problems)])
    estimate = replace(solution.estimate, used=np.ones(len(epoch.rays), bool))
    (status,) = roster.statuses(roster.admit(epoch), estimate)
    assert status.reason == "G20: flagged unhealthy; G21, G22: only one frequency"
    assert status.cause == "unhealthy_satellite"


@pytest.mark.parametrize(
    ("first_satellite", "mask_deg", "young", "reason"),
    [
        (1, 10, False, "at the next full update"),
        (1, 10, True, "at the next full update"),
        (1, 89, False, "only low satellites"),
        (satellite_id("R01"), 10, True, "at the next full update"),
    ],
)
def test_a_station_that_is_not_used_is_told_the_real_reason(first_satellite, mask_deg, young, reason):
    solution, roster = make_solution(stations=1), Roster((), mask_deg)
    solution.epoch.rays.satellite[:] += first_satellite - 1
    solution.epoch.rays.young[:] = young
    (status,) = roster.statuses(roster.admit(solution.epoch), solution.estimate)
    assert status.state == "waiting" and reason in status.reason
