from itertools import islice

import numpy as np
import pytest

from streamion.archive.inputs import Reading
from streamion.archive.playback import Archive
from streamion.arcs.station_side import StationSide
from streamion.gnss.orbits import Orbits
from streamion.gnss.time import iso_utc, parse_utc
from tests.support.stations import SKY, Station


@pytest.fixture
def station():
    return Station()


def test_a_slip_inside_an_outage_starts_a_new_arc(station):
    before = station.observe(0, lock_s=16)
    assert station.observe(60, lock_s=32).arc != before.arc


def test_an_outage_with_lock_kept_does_not(station):
    before = station.observe(0, lock_s=2000)
    assert station.observe(60, lock_s=2060).arc == before.arc


@pytest.mark.parametrize(("cycles", "kept"), [((0, 0), True), ((1, 0), False)])
def test_arcs_outlast_minutes_of_silence_from_the_whole_station_unless_they_slipped(station, cycles, kept):
    before = station.settle(lock_s=5000)
    assert (station.observe(480, lock_s=5480, cycles=cycles).arc == before.arc) == kept


def test_a_link_that_alone_was_away_for_minutes_starts_anew(station):
    before = station.epoch(0, {}, {"satellite": "G02"}).rays
    for at_s in range(30, 300, 30):
        station.observe(at_s)
    assert (station.epoch(300, {}, {"satellite": "G02"}).rays.arc == before.arc).tolist() == [True, False]


def test_a_fall_of_the_lock_time_is_a_slip_and_is_counted(station):
    before = station.settle(lock_s=5000)
    after = station.epoch(30, {"lock_s": 100})
    assert after.rays.arc != before.arc and after.slips == 1


def test_a_long_gap_starts_a_new_arc_but_is_no_slip(station):
    before = station.settle()
    after = station.epoch(3600, {})
    assert after.rays.arc != before.arc and after.slips == 0


@pytest.mark.parametrize("step_s", [1, 30])
@pytest.mark.parametrize("cycles", [(1, 0), (0, 1), (1, 1), (4, 4), (-3, -3), (1000, 0)])
def test_an_unflagged_slip_is_found_once(cycles, step_s):
    station = Station(step_s)
    before = station.settle(300 * (1 + (step_s > 1)), step_s)
    slipped = station.observe(step_s, cycles=cycles)
    later = station.observe(2 * step_s, cycles=cycles)
    assert before.arc != slipped.arc == later.arc
    assert later.levelled_tecu == pytest.approx(20, abs=0.01)


@pytest.mark.parametrize("cycles", [(5, 4), (9, 7), (77, 60)])
def test_a_slip_too_small_for_the_phase_test_leaves_under_a_third_of_a_tecu(station, cycles):
    station.settle()
    assert station.observe(30, cycles=cycles).levelled_tecu == pytest.approx(20, abs=0.3)


def test_a_flare_cuts_no_arc_and_a_slip_during_it_is_still_found(station):
    def epoch(at_s, slipped=None):
        tec = 20 + 7 * np.clip(at_s, 0, 180) / 60
        links = [{"satellite": name, "tec": tec, "cycles": (2 * (name == slipped), 0)} for name in SKY]
        return station.epoch(at_s, *links).rays

    before = [epoch(at_s) for at_s in range(-900, 1, 30)][-1]
    assert all((epoch(at_s).arc == before.arc).all() for at_s in (30, 60))
    during = [epoch(at_s, "G03") for at_s in range(90, 400, 30)][-1]
    assert (during.arc != before.arc).tolist() == [name == "G03" for name in SKY]


def test_bubbles_cut_an_arc_only_as_they_begin(station):
    station.settle()
    tec = 60 + np.cumsum(np.random.default_rng(1).normal(0, 1.5, 120))
    rays = [station.observe(30 * (1 + i), tec=value) for i, value in enumerate(tec)]
    assert len({int(ray.arc[0]) for ray in rays[8:]}) == 1
    assert np.median([ray.roti_tecu_min for ray in rays[20:]]) == pytest.approx(3.0, rel=0.25)


def test_in_bubbles_the_wide_lane_reveals_a_slip_that_the_phase_hides(station):
    tec = 60 + np.cumsum(np.random.default_rng(1).normal(0, 1.5, 60))
    before = [station.observe(30 * i, tec=value) for i, value in enumerate(tec)][-1]
    assert station.observe(1800, tec=2 * tec[-1] - tec[-2], cycles=(2, 0)).arc != before.arc


def test_a_half_cycle_flag_leaves_no_step(station):
    before = station.settle()
    for at_s in range(30, 151, 30):
        assert not len(station.observe(at_s, cycles=(0.5, 0), half_cycle=True))
    after = station.observe(180, cycles=(0.5, 0))
    assert after.arc != before.arc
    assert after.levelled_tecu == pytest.approx(20, abs=0.01)


@pytest.mark.parametrize("phase_m", [0.0, 299_792.458])
def test_a_millisecond_clock_jump_changes_nothing(station, phase_m):
    before = station.settle()
    after = station.observe(30, code_m=299_792.458, phase_m=phase_m)
    assert after.arc == before.arc
    assert after.levelled_tecu == pytest.approx(20, abs=0.01)


def test_a_slip_does_not_enter_roti(station):
    station.settle()
    rays = [station.observe(at_s, cycles=(7, 0)) for at_s in range(30, 300, 30)]
    assert max(ray.roti_tecu_min for ray in rays) < 0.001


def test_the_rate_is_sampled_over_30_s_whatever_the_interval():
    station = Station(1)
    ray = [station.observe(at_s, tec=20 + at_s / 60 + 0.05 * (at_s % 2)) for at_s in range(331)][-1]
    assert ray.rate_tecu_min == pytest.approx(1.0, abs=0.001)
    assert ray.roti_tecu_min < 0.001


def test_all_links_jumping_together_is_the_receiver_and_no_flare(station):
    def epoch(at_s, cycles):
        return station.epoch(at_s, *({"satellite": name, "cycles": cycles} for name in SKY))

    for at_s in range(-900, 1, 30):
        epoch(at_s, (0, 0))
    assert epoch(30, (20, 0)).slips == len(SKY)


@pytest.mark.slow
def test_the_x17_flare_of_2003_cuts_no_high_arc_at_brussels_and_few_at_kourou(data):
    day, start_ms = data / "2003-301", parse_utc("2003-10-28T10:55")
    with Archive(Reading()) as archive:
        archive.read([day / "obs/brus3010.03o.gz", day / "obs/kour3010.03o.gz", day / "orbits"])
        epochs = list(islice(archive.epochs(StationSide(Orbits())), 1335))
    before, after = next(each for each in epochs if each.time_ms >= start_ms), epochs[-1]
    assert iso_utc(after.time_ms) == "2003-10-28T11:06:47Z"
    for old, new, may_lose in zip(before.split(), after.split(), (0, 1), strict=True):
        high = new.rays.take(new.rays.elevation_rad > np.radians(25))
        assert len(high) >= 5 and len(set(high.arc) - set(old.rays.arc)) <= may_lose
    assert max(each.split()[0].rays.rate_tecu_min[-1] for each in epochs[-12:]) > 5
