"""A gap in the data makes the field uncertain, not the biases."""

from dataclasses import replace

import numpy as np
import pytest

from streamion.filter.receivers import BIAS_JUMPED
from streamion.gnss.epochs import NetworkEpoch
from streamion.gnss.geodesy import lat_lon_rad
from streamion.gnss.time import DAY_MS, HOUR_MS, MINUTE_MS
from streamion.simulate.demo import DEMO_START_MS, DemoEvents
from streamion.simulate.events import Flare, Storm
from streamion.simulate.ionosphere import SyntheticIonosphere
from streamion.simulate.sites import worldwide_sites
from tests.support.networks import Network, dcb_ns, edited, rms, run, with_rays
from tests.support.simulation import Outage, Simulation

pytestmark = pytest.mark.slow
SITE = "SIM001"


def after_gap(network, start_ms, hours=0.7, only=None):
    """Every arc is new, as it is after an outage."""
    return [
        edited(epoch, lambda station: with_rays(station, arc=station.rays.arc + 1000), only)
        for epoch in network.epochs(hours, start_ms=start_ms)
    ]


def storm(warm, change, radius_km):
    place_deg = np.degrees(lat_lon_rad(warm.network.sites[SITE]))
    return Storm(warm.end_ms, *place_deg, duration_ms=30 * HOUR_MS, radius_km=radius_km, change=change)


def jumped(station):
    return with_rays(station, offset_tecu=station.rays.offset_tecu + 28.5)


def worst_bias_move_ns(before, after):
    stations = before.biases.owner[before.biases.receiver]
    return max(abs(dcb_ns(after, station) - dcb_ns(before, station)) for station in stations)


@pytest.mark.parametrize("minutes", [10, 40])
def test_a_flare_in_a_gap_goes_into_the_map(warm, minutes):
    network = Network(events=[Flare(warm.end_ms, peak_tecu=25.0, decay_ms=3 * HOUR_MS)])
    estimates = warm.go_on(after_gap(network, warm.end_ms + minutes * MINUTE_MS))
    assert not any(each.station_problems for each in estimates)
    assert worst_bias_move_ns(warm.estimates[-1], estimates[-1]) < 0.7
    assert [each.catching_up for each in estimates] == [True] * 6 + [False] * 3
    assert rms(network.error_tecu(estimates[6]), network.distance_km() < 500) < 2


@pytest.mark.parametrize(
    ("hours", "change", "radius_km"), [(6, 1.0, 1500), (6, -0.6, 3000), (12, 1.5, 600), (24, 1.0, 3000)]
)
def test_a_storm_that_rises_in_a_gap_goes_into_the_map(warm, hours, change, radius_km):
    network = Network(events=[storm(warm, change, radius_km)])
    estimates = warm.go_on(after_gap(network, warm.end_ms + hours * HOUR_MS))
    near, last = network.distance_km(SITE) < 500, estimates[-1]
    size_tecu = rms(network.error_tecu(last) - warm.network.error_tecu(last), near)
    assert not any(BIAS_JUMPED in each.station_problems.values() for each in estimates)
    assert estimates[0].catching_up and not last.catching_up
    assert rms(network.error_tecu(last), near) < 0.3 * size_tecu


def test_a_storm_that_ends_in_a_gap_leaves_the_map(warm):
    network = Network(events=[replace(storm(warm, 1.0, 3000), duration_ms=3 * HOUR_MS)])
    during = network.epochs(1.5, every_ms=10 * MINUTE_MS, start_ms=warm.end_ms)[1:]
    estimates = warm.go_on(during + after_gap(network, warm.end_ms + 3 * HOUR_MS))
    near = network.distance_km(SITE) < 1000
    assert rms(warm.network.error_tecu(estimates[len(during) - 1]), near) > 10
    assert not any(each.station_problems for each in estimates)
    assert rms(network.error_tecu(estimates[-1]), near) < 2


def test_a_gap_with_empty_epochs_is_a_gap_too(warm):
    network = Network(events=[Flare(warm.end_ms, peak_tecu=25.0, decay_ms=3 * HOUR_MS)])
    silence = [NetworkEpoch.of(warm.end_ms + minutes * MINUTE_MS, []) for minutes in (5, 10, 15)]
    estimates = warm.go_on(silence + after_gap(network, warm.end_ms + 20 * MINUTE_MS, 0.2))
    assert estimates[3].catching_up
    assert rms(network.error_tecu(estimates[-1]), network.distance_km() < 500) < 2.5


@pytest.mark.parametrize("peak_tecu", [0.0, 25.0], ids=["quiet", "flare"])
def test_one_bias_that_jumps_in_a_gap_is_still_caught(warm, peak_tecu):
    network = Network(events=[Flare(warm.end_ms, peak_tecu=peak_tecu, decay_ms=3 * HOUR_MS)])
    epochs = after_gap(network, warm.end_ms + 20 * MINUTE_MS, 1)
    estimates = warm.go_on([edited(epoch, jumped, [SITE]) for epoch in epochs])
    assert {each for estimate in estimates for each in estimate.station_problems.items()} == {
        (SITE, BIAS_JUMPED)
    }
    assert dcb_ns(estimates[-1], SITE) - dcb_ns(warm.estimates[-1], SITE) == pytest.approx(-10, abs=1)


def test_most_receivers_biases_may_jump_in_one_gap():
    network = Network(3)
    before = network.epochs(4, every_ms=10 * MINUTE_MS)
    after = after_gap(network, before[-1].time_ms + HOUR_MS, 1.5)
    estimates = run(before + [edited(epoch, jumped, ["SIM002", "SIM003"]) for epoch in after])
    assert set(estimates[len(before)].station_problems) == {"SIM002", "SIM003"}
    last, near = estimates[-1], network.distance_km() < 500
    assert np.abs(network.error_tecu(last) / last.map.sigma_tecu)[near].max() < 2


@pytest.mark.parametrize("rays", [1, 3, 30])
def test_a_station_that_returns_with_nonsense_does_not_loosen_the_map(warm, rays):
    def nonsense(station):
        station = replace(station, rays=station.rays.take(slice(rays)))
        return with_rays(station, offset_tecu=np.random.default_rng(0).normal(0, 300, len(station.rays)))

    away = [edited(epoch, lambda _: None, [SITE]) for epoch in warm.next_epochs[:2]]
    back = after_gap(warm.network, warm.next_epochs[2].time_ms, 0, only=[SITE])[0]
    estimate = warm.go_on([*away, edited(back, nonsense, [SITE])])[-1]
    assert not estimate.catching_up
    assert rms(estimate.map.vtec_tecu - warm.next_estimates[2].map.vtec_tecu) < 0.3


@pytest.mark.parametrize(("gap_ms", "updates"), [(10 * MINUTE_MS, 2), (3 * DAY_MS, 6), (200 * DAY_MS, 12)])
def test_the_longer_the_gap_the_longer_the_map_is_catching_up(warm, gap_ms, updates):
    """Going live on an old replay's folder is such a gap, at another solar level too."""
    network = Network(peak_tecu=45.0 if gap_ms < DAY_MS else 70.0)
    estimates = warm.go_on(after_gap(network, warm.end_ms + gap_ms, (updates + 1) / 12))
    assert [each.catching_up for each in estimates] == [True] * updates + [False] * 2
    assert not estimates[-1].station_problems
    assert rms(network.error_tecu(estimates[-1]), network.distance_km() < 500) < 3


def test_a_storm_that_rises_in_a_short_gap_is_not_taken_for_its_receivers_biases():
    """Over a station, a storm's peak adds much the same to every ray."""
    sites, quiet = worldwide_sites(80), SyntheticIonosphere(80.0)
    weather = DemoEvents(DEMO_START_MS, sites, quiet)
    gap = [Outage(name, DEMO_START_MS + 85 * MINUTE_MS, DEMO_START_MS + 105 * MINUTE_MS) for name in sites]
    simulation = Simulation(
        sites, DEMO_START_MS, quiet=quiet, events=[weather], systems="GE", interval_ms=150_000, faults=gap
    )
    estimates = run([epoch for epoch in simulation.network_epochs(140 * MINUTE_MS) if epoch.stations])
    before, after = estimates[33].biases, estimates[-1].biases  # the last epoch before the gap
    assert not any(BIAS_JUMPED in each.station_problems.values() for each in estimates)
    assert np.abs(after.dcb_ns[after.receiver] - before.dcb_ns[before.receiver]).max() < 3
