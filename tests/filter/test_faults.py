"""Outliers and broken stations are kept out of the map; a storm is not."""

from dataclasses import replace

import numpy as np
import pytest

from streamion.filter.receivers import BIAS_JUMPED, MISFITS, NONSENSE
from streamion.gnss.geodesy import lat_lon_rad, pierce_point
from streamion.gnss.time import HOUR_MS, MINUTE_MS
from streamion.iri.background import open_background
from streamion.simulate.events import Flare, Storm
from tests.support.networks import START_MS, Network, dcb_ns, edited, new_filter, rms, run, with_rays
from tests.support.simulation import BiasJump, NonsenseCode, Simulation

pytestmark = pytest.mark.slow
BROKEN = "SIM001"


def worst_move_tecu(warm, estimates, beyond_km=3000):
    far = warm.network.distance_km(BROKEN) > beyond_km
    return max(
        rms(a.map.vtec_tecu - b.map.vtec_tecu, far)
        for a, b in zip(estimates, warm.next_estimates, strict=False)
    )


def nonsense_code(station):
    chance = np.random.default_rng(station.time_ms)
    return with_rays(station, offset_tecu=chance.normal(0, 300, len(station.rays)))


def nonsense_phase(station):
    chance = np.random.default_rng(station.time_ms)
    return with_rays(station, phase_tecu=chance.normal(0, 300, len(station.rays)))


def wrong_position(station):
    """It believes that it stands 3000 km away, so each ray has another's direction too."""
    lat_rad, lon_rad = lat_lon_rad(station.position_m)
    elevation_rad, azimuth_rad = station.rays.elevation_rad[::-1], station.rays.azimuth_rad[::-1]
    pierce_rad = pierce_point(lat_rad - 0.2, lon_rad, elevation_rad, azimuth_rad)
    return with_rays(
        station, elevation_rad=elevation_rad, pierce_lat_rad=pierce_rad[0], pierce_lon_rad=pierce_rad[1]
    )


@pytest.mark.parametrize("column", ["phase_tecu", "offset_tecu"])
def test_one_wild_ray_is_rejected(warm, column):
    def spiked(station):
        return with_rays(
            station, **{column: getattr(station.rays, column) + 60 * (np.arange(len(station.rays)) == 0)}
        )

    estimates = warm.go_on([edited(warm.next_epochs[0], spiked, [BROKEN]), warm.next_epochs[1]])
    assert np.flatnonzero(estimates[0].rejected).tolist() == [0]
    assert not estimates[0].used[0]
    assert worst_move_tecu(warm, estimates, beyond_km=0) < 0.05
    assert not estimates[-1].station_problems


def test_a_bias_jump_is_named_and_estimated_again(warm):
    def jumped(station):
        return with_rays(station, offset_tecu=station.rays.offset_tecu + 28.5)

    estimates = warm.go_on([edited(epoch, jumped, [BROKEN]) for epoch in warm.next_epochs[:5]])
    assert estimates[0].station_problems == {BROKEN: BIAS_JUMPED}
    assert not estimates[-1].station_problems
    assert dcb_ns(estimates[-1], BROKEN) - dcb_ns(warm.next_estimates[4], BROKEN) == pytest.approx(
        -10, abs=0.3
    )
    assert worst_move_tecu(warm, estimates, beyond_km=0) < 0.2


@pytest.mark.parametrize(
    ("rays", "problems"), [(1, {}), (2, {BROKEN: BIAS_JUMPED}), (3, {BROKEN: BIAS_JUMPED})]
)
def test_a_bias_jump_is_named_if_two_rays_are_left_to_show_it(warm, rays, problems):
    def jumped(station):
        highest = station.rays.take(np.sort(np.argsort(-station.rays.elevation_rad)[:rays]))
        return with_rays(replace(station, rays=highest), offset_tecu=highest.offset_tecu + 28.5)

    (estimate,) = warm.go_on([edited(warm.next_epochs[0], jumped, [BROKEN])])
    assert estimate.station_problems == problems


def test_a_bias_that_is_still_converging_has_not_jumped():
    estimates = run(Network(peak_tecu=120.0).epochs(1), new_filter(open_background("none")))
    assert not any(BIAS_JUMPED in each.station_problems.values() for each in estimates)


def test_a_change_that_came_through_the_phase_restarts_no_bias(warm):
    """Every ray of one receiver rises alike, which no shell explains. Its code minus phase stays."""

    def risen(station):
        rise_tecu = 40 * min((station.time_ms - warm.end_ms) / HOUR_MS, 1)
        return with_rays(station, phase_tecu=station.rays.phase_tecu + rise_tecu)

    estimates = warm.go_on([edited(epoch, risen, [BROKEN]) for epoch in warm.next_epochs])
    assert not any(BIAS_JUMPED in each.station_problems.values() for each in estimates)


def test_a_satellite_whose_bias_jumps_is_refused_and_then_taken_back(warm):
    def jumped(station):
        return with_rays(station, offset_tecu=station.rays.offset_tecu + 57 * (station.rays.satellite == 7))

    estimates = warm.go_on([edited(epoch, jumped) for epoch in warm.next_epochs[:5]])
    np.testing.assert_array_equal(estimates[0].rejected, warm.next_epochs[0].rays.satellite == 7)
    assert estimates[-1].used.all()
    assert dcb_ns(estimates[-1], "G07") - dcb_ns(warm.next_estimates[4], "G07") == pytest.approx(
        -19.3, abs=0.5
    )
    assert worst_move_tecu(warm, estimates, beyond_km=0) < 0.2


@pytest.mark.parametrize(
    ("fault", "problem"),
    [(nonsense_code, NONSENSE), (nonsense_phase, NONSENSE), (wrong_position, MISFITS)],
    ids=["code", "phase", "position"],
)
def test_a_broken_station_is_named_spares_the_distant_map_and_recovers(warm, fault, problem):
    broken = [edited(epoch, fault, [BROKEN]) for epoch in warm.next_epochs]
    mended = warm.network.epochs(4, every_ms=30 * MINUTE_MS, start_ms=broken[-1].time_ms)[1:]
    estimates = warm.go_on(broken + mended)
    assert estimates[11].station_problems == {BROKEN: problem}
    assert not estimates[11].rejected[broken[11].ray_station > 0].any()
    assert worst_move_tecu(warm, estimates) < 0.5
    assert not estimates[-1].station_problems
    assert estimates[-1].used.all()


def test_nonsense_from_the_first_epoch_poisons_no_satellite(warm):
    estimate = run([edited(epoch, nonsense_code, [BROKEN]) for epoch in warm.epochs[:13]])[-1]
    without = run([edited(epoch, lambda _: None, [BROKEN]) for epoch in warm.epochs[:13]])[-1]
    assert list(estimate.station_problems) == [BROKEN]
    assert rms(estimate.map.vtec_tecu - without.map.vtec_tecu, warm.network.distance_km(BROKEN) > 3000) < 0.5


def test_faults_are_named_after_passing_through_the_arcs():
    fault_ms = START_MS + 40 * MINUTE_MS
    faults = [BiasJump("SIM001", fault_ms), NonsenseCode("SIM002", fault_ms)]
    simulation = Simulation(12, START_MS, systems="G", interval_ms=MINUTE_MS, faults=faults)
    estimates = run(simulation.network_epochs(110 * MINUTE_MS))
    assert {station for each in estimates for station in each.station_problems} == {"SIM001", "SIM002"}


@pytest.mark.parametrize("change", [1.0, -0.5])
def test_a_storm_is_followed_and_raises_the_activity(warm, change):
    lat_deg, lon_deg = np.degrees(lat_lon_rad(warm.network.sites[BROKEN]))
    storm = Storm(warm.end_ms, lat_deg, lon_deg, duration_ms=3 * HOUR_MS, radius_km=1500, change=change)
    network, near = Network(events=[storm]), warm.network.distance_km(BROKEN) < 700
    estimates = warm.go_on(network.epochs(0.5, start_ms=warm.end_ms)[1:])
    size_tecu = rms(network.error_tecu(warm.next_estimates[2]), near)
    assert rms(network.error_tecu(estimates[-1]), near) < 0.2 * size_tecu
    assert max(each.activity for each in estimates) > 1.1 * warm.next_estimates[2].activity
    assert not any(each.station_problems for each in estimates)
    assert np.mean([each.rejected.mean() for each in estimates]) < 0.01


def test_a_flare_blames_no_station(warm):
    network = Network(events=[Flare(warm.end_ms, peak_tecu=18.0)])
    estimates = warm.go_on(network.epochs(0.25, every_ms=MINUTE_MS, start_ms=warm.end_ms)[1:])
    near = warm.network.distance_km() < 700
    size_tecu = rms(network.error_tecu(warm.next_estimates[0]), near)
    assert not any(each.station_problems for each in estimates)
    assert rms(network.error_tecu(estimates[9]), near) < 0.4 * size_tecu


def test_a_station_with_no_position_and_no_rays_is_passed_over(warm):
    def lost(station):
        return replace(station, position_m=None, rays=station.rays.take(slice(0)))

    (estimate,) = warm.go_on([edited(warm.next_epochs[0], lost, [BROKEN])])
    assert estimate.used.all()
