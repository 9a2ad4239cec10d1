import numpy as np
import pytest

from tests.support.stations import SKY, Station


def test_the_variance_covers_the_error_under_correlated_noise():
    random, errors = np.random.default_rng(0), []
    station = Station()
    names = [f"G{number:02d}" for number in range(1, 13)]
    for hour in range(6):
        multipath_m = np.zeros(len(names))
        for step in range(60):
            multipath_m = 0.7 * multipath_m + random.normal(0, 0.15, len(names))
            noise_m = multipath_m + random.normal(0, 0.15, len(names))
            links = [
                {"satellite": name, "code_m": np.array([0, each]), "tec": 20 + (59 - step) / 100}
                for name, each in zip(names, noise_m, strict=True)
            ]
            rays = station.epoch(3600 * hour + 30 * step, *links).rays
        errors += list((rays.levelled_tecu - 20) / np.sqrt(rays.offset_variance_tecu2))
    assert 0.6 < np.std(errors) < 1.4


def test_an_arc_is_young_for_five_minutes():
    station = Station()
    assert [bool(station.observe(at_s).young[0]) for at_s in range(0, 331, 30)] == [True] * 10 + [False] * 2


def test_one_wild_code_is_ignored():
    station = Station()
    before = station.settle()
    after = station.observe(30, code_m=np.array([0, 50.0]))
    assert after.arc == before.arc and after.levelled_tecu == pytest.approx(20, abs=0.01)


def test_an_impossible_code_gives_no_ray_and_the_arc_goes_on():
    station = Station()
    before = station.settle()
    assert len(station.observe(30, code_m=np.array([0, 500.0]))) == 0
    after = station.observe(60)
    assert after.arc == before.arc and after.levelled_tecu == pytest.approx(20, abs=0.01)


@pytest.mark.parametrize(("interval_s", "epochs"), [(30, 14), (60, 7), (120, 4)])
def test_code_that_stays_away_starts_a_new_arc_at_its_new_level(interval_s, epochs):
    station = Station(interval_s)
    before = station.settle(20 * interval_s, interval_s)
    *_, waiting, after = (
        station.observe(interval_s * step, code_m=np.array([0, 3.0])) for step in range(1, epochs + 2)
    )
    assert waiting.arc == before.arc
    assert after.arc != before.arc and after.levelled_tecu == pytest.approx(20 + 3 * 9.52, abs=0.1)


@pytest.mark.parametrize(("moved", "cut"), [(len(SKY), len(SKY)), (2, 0)], ids=["all links", "two links"])
def test_a_jump_too_small_for_one_link_ends_the_arcs_if_they_share_it(moved, cut):
    station, arcs = Station(), []
    for at_s in range(0, 3600, 30):
        jump_m, noise_m = 1.4 * (at_s >= 3000), 0.3 * (-1) ** (at_s // 30)
        codes_m = [np.array([0, noise_m + jump_m * (place < moved)]) for place in range(len(SKY))]
        links = (
            {"satellite": name, "code_m": code_m, "tec": 20 + at_s / 3000}
            for name, code_m in zip(SKY, codes_m, strict=True)
        )
        arcs.append(station.epoch(at_s, *links).rays.arc)
    assert (arcs[-1] != arcs[0]).sum() == cut


def test_a_faster_rate_claims_no_more_precision():
    slow, fast = Station(30).settle(600, 30), Station(1).settle(600, 1)
    assert fast.offset_variance_tecu2 == pytest.approx(slow.offset_variance_tecu2, rel=0.15)


def test_state_does_not_grow_along_an_arc():
    station = Station()
    sizes = []
    for at_s in range(0, 3000, 30):
        station.epoch(at_s, *({"satellite": name} for name in SKY))
        sizes.append(sum(column.nbytes for column in station.side.snapshot()["arcs"]["records"].values()))
    assert len(set(sizes)) == 1
