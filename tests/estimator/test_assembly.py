import pytest

from streamion.estimator.assembly import MAX_WAITING_EPOCHS, Assembler
from streamion.gnss.epochs import StationEpoch
from tests.support.solutions import make_solution

T0 = 1_300_000_200


class Network:
    """Plays arrivals, `(clock in s, station, epoch in s)`, and notes when each epoch closes and with whom."""

    def __init__(self, stations, live=False):
        self.live = live
        self.assembler = Assembler(30_000, 5.0)
        self.assembler.expected = stations
        self.closed = {}

    def play(self, arrivals, until_s, from_s=0):
        waiting = sorted(arrivals)
        for tick in range(2 * from_s, 2 * until_s + 1):
            while waiting and waiting[0][0] <= tick / 2:
                _, station, epoch_s = waiting.pop(0)
                latency_s = tick / 2 - epoch_s if self.live else None
                self.assembler.offer(
                    StationEpoch(station, (T0 + epoch_s) * 1000, None, latency_s=latency_s), tick / 2
                )
            while epoch := self.assembler.close_next(tick / 2):
                self.closed[epoch.time_ms // 1000 - T0] = (
                    tick / 2,
                    "".join(each.station for each in epoch.stations),
                )
        return self.closed


def steady(stations, epochs_s=range(0, 151, 30), delay_s=1.0, clock_error_s=0):
    return [
        (epoch_s + delay_s, station, epoch_s + clock_error_s) for station in stations for epoch_s in epochs_s
    ]


def test_an_epoch_closes_when_the_last_station_reports():
    closed = Network(3).play(steady("AB") + steady("C", delay_s=3), 160)
    assert closed == {epoch_s: (epoch_s + 3, "ABC") for epoch_s in range(0, 151, 30)}


def test_a_station_that_dies_costs_one_wait_and_rejoins():
    closed = Network(3).play(steady("AB") + steady("C", [0, 120, 150]), 160)
    assert [closed[epoch_s] for epoch_s in (30, 60, 90, 150)] == [
        (36, "AB"),
        (61, "AB"),
        (91, "AB"),
        (151, "ABC"),
    ]


def test_a_slow_station_is_counted_and_not_waited_for():
    network = Network(3)
    closed = network.play(steady("AB") + steady("C", delay_s=12), 170)
    assert [closed[epoch_s] for epoch_s in (30, 60, 150)] == [(31, "AB"), (61, "AB"), (151, "AB")]
    assert network.assembler.dropped["late"] == 6
    assert [(each.kind, each.station) for each in network.assembler.problems(recorded=False)] == [
        ("late", "C")
    ]


@pytest.mark.parametrize("error_s", [30, 3600, -3600, 86_400 * 400])
def test_a_wrong_clock_neither_stalls_nor_drags_the_rest(error_s):
    closed = Network(3).play(steady("AB") + steady("C", delay_s=0, clock_error_s=error_s), 160)
    assert sorted(closed) == list(range(0, 151, 30))
    assert all(at_s == epoch_s + 1 and "AB" in who for epoch_s, (at_s, who) in closed.items())


@pytest.mark.parametrize("error_s", [3600, -3600])
def test_of_two_stations_the_one_whose_clock_jumps_does_not_lead(error_s):
    arrivals = steady("A") + steady("B", [0, 30]) + steady("B", [60, 90, 120, 150], clock_error_s=error_s)
    closed = Network(2).play(arrivals, 160)
    assert sorted(closed) == list(range(0, 151, 30)) and all("A" in who for _, who in closed.values())


def test_when_most_stations_die_the_wait_is_still_bounded():
    closed = Network(5).play(steady("AB") + steady("CDE", [0, 30]), 160)
    assert all(
        closed[epoch_s][0] <= epoch_s + 6 and closed[epoch_s][1] == "AB" for epoch_s in (60, 90, 120, 150)
    )


def test_in_a_total_outage_empty_epochs_follow_the_clock_and_none_is_lost_after():
    closed = Network(2).play(steady("AB", [0, 30, 300, 330]), 335)
    assert [closed[epoch_s] for epoch_s in (60, 270, 300, 330)] == [
        (66, ""),
        (276, ""),
        (301, "AB"),
        (331, "AB"),
    ]


def test_a_network_that_becomes_slower_is_followed():
    closed = Network(2).play(steady("AB", [0, 30]) + steady("AB", [60, 90, 120], delay_s=20), 145)
    assert [closed[epoch_s] for epoch_s in (90, 120)] == [(110, "AB"), (140, "AB")]


def test_bursts_of_a_recording_lose_nothing():
    arrivals = [(at_s, name, epoch_s) for at_s, name in enumerate("ABC") for epoch_s in range(0, 3000, 30)]
    closed = Network(3).play(arrivals, 3)
    assert [who for _, who in closed.values()] == ["ABC"] * 100


def test_a_recording_goes_on_when_most_of_its_stations_end():
    arrivals = [
        (0, name, epoch_s) for name in "ABCDE" for epoch_s in range(0, 3000 if name < "C" else 60, 30)
    ]
    assert [who for _, who in Network(5).play(arrivals, 80).values()] == ["ABCDE"] * 2 + ["AB"] * 98


def test_a_clock_that_is_ahead_does_not_lead_while_the_rest_are_silent():
    arrivals = steady("AB", [0, 30, 240, 270]) + steady("C", range(0, 271, 30), clock_error_s=300)
    closed = Network(3, live=True).play(arrivals, 275)
    assert max(closed) == 270 and closed[240] == (241, "AB")


def test_if_every_station_seems_early_it_is_our_clock_that_is_wrong():
    closed = Network(2, live=True).play(steady("AB", clock_error_s=90), 160)
    assert [who for _, who in closed.values()] == ["AB"] * 6


def test_a_duplicate_never_counts_twice():
    network = Network(2)
    assert network.play([(0, "A", 0), (0.5, "A", 0), (1, "B", 0), (2, "A", 0)], 3) == {0: (1, "AB")}
    assert network.assembler.dropped == {"duplicate": 1, "late": 1}


def test_what_waits_is_bounded():
    network = Network(3)
    network.play([(0, "C", 30 * (100 + i)) for i in range(MAX_WAITING_EPOCHS + 7)] + steady("AB", [0]), 2)
    assert network.assembler.dropped["ahead"] == 7


def test_a_station_whose_clock_was_far_ahead_for_long_returns_once_it_is_right():
    wrong = [(0, "C", 30 * (10_000 + i)) for i in range(MAX_WAITING_EPOCHS)]
    closed = Network(3).play(wrong + steady("AB") + steady("C", [60, 90], delay_s=0.5), 100)
    assert [who for _, who in closed.values()] == ["AB", "AB", "ABC", "ABC"]


def test_an_epoch_with_rays_takes_the_place_of_one_that_a_wrong_clock_left_without():
    assembler, right = Assembler(30_000, 5.0), make_solution().epoch.stations[0]
    for epoch in (
        StationEpoch(right.station, right.time_ms, None),
        right,
        StationEpoch(right.station, right.time_ms, None),
    ):
        assembler.offer(epoch, 0)
    assert assembler.close_next(0).stations == (right,)


def test_after_a_long_stop_it_goes_on_at_the_present():
    network = Network(2)
    network.assembler.closed_ms = (T0 - 86_400) * 1000
    assert network.play(steady("AB", [0, 30]), 35) == {0: (1, "AB"), 30: (31, "AB")}


@pytest.mark.parametrize("delay_s", [20, 75])
def test_the_wait_that_is_advised_for_a_late_station_takes_it_from_then_on(delay_s):
    network, epochs_s = Network(3), range(0, 601, 30)
    arrivals = steady("AB", epochs_s) + steady("C", epochs_s, delay_s)
    network.play([each for each in arrivals if each[0] <= 300], 300)
    (problem,) = network.assembler.problems(recorded=False)
    assert problem.advice.startswith(f"setting max_wait_s = {delay_s} would take it")
    network.assembler.max_wait_s = delay_s
    closed = network.play([each for each in arrivals if each[0] > 300], 600, from_s=300)
    assert [closed[epoch_s] for epoch_s in (450, 480)] == [(450 + delay_s, "ABC"), (480 + delay_s, "ABC")]
    assert not network.assembler.problems(recorded=False) and network.assembler.overdue <= 1
