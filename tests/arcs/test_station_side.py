import logging

import numpy as np
import pytest

from streamion.arcs.station_side import MISPLACED, NO_POSITION, VIRTUAL, StationSide
from streamion.gnss.observations import Observations, StationInfo
from streamion.gnss.orbits import Orbits
from streamion.gnss.signals import pair_name
from streamion.simulate.simulation import Simulation
from tests.support.stations import POSITION_M, START_MS, Station, StillSky, cells


@pytest.mark.parametrize(
    ("satellite", "signals", "pair"),
    [
        ("G01", "1C 1W 2L 2W 5Q", "C1W-C2W"),
        ("G01", "1C 2X 2W", "C1C-C2W"),
        ("G01", "1C 2L 5Q", "C1C-C2L"),
        ("G01", "1C 5Q", "C1C-C5Q"),
        ("E01", "1X 7X 5X 8X", "C1X-C5X"),
        ("E01", "1C 7Q", "C1C-C7Q"),
        ("C01", "2I 7I 6I 1P 5P", "C2I-C6I"),
        ("C01", "2I 7I", "C2I-C7I"),
        ("J01", "1C 2X 5X", "C1C-C2X"),
    ],
)
def test_each_link_takes_its_best_pair_once(satellite, signals, pair):
    rays = Station().observe(0, satellite=satellite, signals=signals, tec=33)
    assert [pair_name(each) for each in rays.pair] == [pair]
    assert rays.levelled_tecu == pytest.approx(33)


def test_c1w_without_a_phase_is_still_the_code():
    ray = Station().observe(
        0, signals="1C 1W 2W", phase_m=np.array([0, np.nan, 0]), code_m=np.array([9, 0, 0])
    )
    assert pair_name(ray.pair[0]) == "C1W-C2W" and ray.levelled_tecu == pytest.approx(20)


def test_an_arc_waits_for_its_signal_and_never_switches_pair():
    station = Station()
    before = station.settle(signals="1C 2W 2L")
    assert not len(station.observe(30, signals="1C 2L"))
    assert station.observe(60, signals="1C 2W 2L").arc == before.arc
    fallback = [station.observe(at_s, signals="1C 2L") for at_s in range(90, 300, 30)][-1]
    assert pair_name(fallback.pair[0]) == "C1C-C2L" and fallback.arc != before.arc


def test_glonass_needs_its_channel_and_says_so():
    station = Station()
    without = station.epoch(0, {"satellite": "R01", "signals": "1C 2P"})
    assert not len(without.rays) and "R01: GLONASS channel unknown" in str(without.problems[0])
    assert station.observe(30, satellite="R01", signals="1C 2P", channel=-4).levelled_tecu == pytest.approx(
        20
    )


def test_the_best_source_of_position_wins():
    side, seen = StationSide(StillSky()), []

    def look():
        time_ms = START_MS + 30_000 * len(seen)
        seen.append(side.observe(time_ms, {"A": cells(time_ms)})[0])

    def near(metres):
        return (POSITION_M[0], metres, 0.0)

    look()
    side.locate("A", near(1), "sourcetable")
    side.describe("A", StationInfo(0, (0.0, 0.0, 0.0)))
    look()
    side.describe("A", StationInfo(0, near(2)))
    look()
    side.locate("A", near(4))
    side.locate("A", near(3), "sinex")
    look()
    assert seen[0].problems == (NO_POSITION,) and not len(seen[0].rays)
    assert [(each.position_source, each.position_m[1]) for each in seen[1:]] == [
        ("sourcetable", 1), ("stream", 2), ("user", 4),
    ]  # fmt: skip


def test_a_receiver_swap_restarts_arcs_and_is_logged(caplog):
    station = Station()
    station.side.describe("TEST", StationInfo(START_MS, receiver="OLD"))
    before = station.epoch(0, {})
    with caplog.at_level(logging.WARNING):
        station.side.describe("TEST", StationInfo(START_MS + 1, receiver="NEW"))
    after = station.epoch(30, {})
    assert after.generation > before.generation and after.rays.arc != before.rays.arc
    assert "receiver changed from 'OLD' to 'NEW'" in caplog.text


def test_another_letter_case_is_no_other_receiver():
    station = Station()
    for name in ("SEPT POLARX5", "Sept PolaRx5"):
        station.side.describe("TEST", StationInfo(START_MS, receiver=name))
    assert station.epoch(0, {}).generation == 0


def test_a_virtual_station_gives_no_rays():
    station = Station()
    station.side.describe("TEST", StationInfo(0, virtual=True))
    epoch = station.epoch(0, {})
    assert not len(epoch.rays) and epoch.problems == (VIRTUAL,)


def test_a_station_with_nothing_still_reports():
    [epoch] = Station().side.observe(START_MS, {"TEST": Observations.empty()})
    assert epoch.position_m == POSITION_M and not len(epoch.rays)


def side_for(simulation, shift_m=0.0):
    side = StationSide(Orbits())
    for ephemeris in simulation.ephemerides(simulation.start_ms):
        side.orbits.add(ephemeris)
    for name, (x_m, y_m, z_m) in simulation.sites.items():
        side.locate(name, (x_m + shift_m, y_m + shift_m, z_m))
    return side


@pytest.mark.parametrize(("shift_m", "late_s", "refused"), [(1e3, 0, False), (5e4, 0, True), (0, 120, True)])
def test_ranges_reveal_a_wrong_position_or_time(shift_m, late_s, refused):
    simulation = Simulation(5, START_MS)
    epochs = side_for(simulation, shift_m).observe(START_MS + late_s * 1000, simulation.observe(START_MS))
    assert {(MISPLACED in each.problems, not len(each.rays)) for each in epochs} == {(refused, refused)}


def test_stations_give_the_same_rays_alone_together_or_restored():
    simulation = Simulation(4, START_MS)
    together, alone = side_for(simulation), side_for(simulation)
    for step, time_ms in enumerate(simulation.times_ms(20 * 60_000)):
        if step == 25:
            saved, alone = alone.snapshot(), side_for(simulation)
            alone.restore(saved)
        observed = simulation.observe(time_ms)
        for epoch in together.observe(time_ms, observed):
            [single] = alone.observe(time_ms, {epoch.station: observed[epoch.station]})
            assert len(epoch.rays) and single.rays.to_records().tobytes() == epoch.rays.to_records().tobytes()
