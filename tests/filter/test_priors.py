from datetime import date

import numpy as np
import pytest

from streamion.base.errors import InputError
from streamion.filter.receivers import CONTRADICTED
from streamion.gnss.biases import Biases
from streamion.gnss.epochs import NetworkEpoch
from streamion.gnss.maps import Grid
from streamion.gnss.signals import GPS, bias_tecu_per_ns, pair_id
from streamion.gnss.time import DAY_MS, HOUR_MS, MINUTE_MS
from streamion.simulate.ionosphere import as_maps
from tests.support.networks import PAIR, START_MS, Network, dcb_ns, new_filter, rms, run

pytestmark = pytest.mark.slow
TECU_PER_NS = bias_tecu_per_ns(GPS, PAIR)
NO_DATA = [NetworkEpoch.of(START_MS, [])]


def biases(owners, tecu, receiver, pair=PAIR):
    count = len(owners)
    return Biases(
        np.array(owners),
        np.full(count, receiver),
        np.full(count, GPS),
        np.full(count, pair),
        tecu / TECU_PER_NS,
        np.full(count, np.nan),
    )


def satellite_biases(network):
    return biases([f"G{number:02d}" for number in range(1, 31)], network.satellite_tecu, receiver=False)


def test_the_solar_level_is_learnt_whatever_the_first_guess(warm):
    usual = warm.estimates[-1]
    for guess_sfu in (usual.f107_sfu - 50, usual.f107_sfu + 50):
        estimate = run(warm.epochs, new_filter(f107=max(guess_sfu, 50.0)))[-1]
        assert estimate.f107_sfu == pytest.approx(usual.f107_sfu, abs=5)
        assert rms(warm.network.error_tecu(estimate)) < 1.1 * rms(warm.network.error_tecu(usual))


def test_daily_flux_sets_the_first_guess_and_then_moves_the_background_smoothly():
    flux = {date(2021, 3, 18): 90.0, date(2021, 3, 21): 150.0}
    epochs = [NetworkEpoch.of(START_MS + hours * HOUR_MS, []) for hours in (0, 13, 15, 16, 200, 201)]
    levels_sfu = [each.f107_sfu for each in run(epochs, new_filter(f107=flux))]
    assert levels_sfu[:2] == pytest.approx([90, 90])
    assert 90 < levels_sfu[3] < 95
    assert levels_sfu[-1] == pytest.approx(120, abs=1)


@pytest.mark.parametrize("f107", [0.0, 1500.0, float("nan")])
def test_an_incredible_flux_is_refused(f107):
    with pytest.raises(InputError, match="not credible"):
        new_filter(f107=f107)


def test_satellite_biases_alone_help_a_lone_station():
    network = Network({"BRUX": (4027881.0, 306998.0, 4919499.0)})
    epochs, near = network.epochs(0.5), network.distance_km() < 1000
    no_tec = biases(["G01"], np.ones(1), receiver=False, pair=pair_id("C1C-C1W"))
    helped = run(epochs, new_filter(prior_biases=Biases.concat([satellite_biases(network), no_tec])))[-1]
    alone = run(epochs)[-1]
    true_tecu = network.satellite_tecu[epochs[-1].rays.satellite - 1] + network.receiver_tecu[0]
    assert np.std(helped.bias_tecu - true_tecu) < 0.5 * np.std(alone.bias_tecu - true_tecu)
    assert rms(network.error_tecu(helped), near) < 2


def test_receiver_biases_are_taken_by_station_name():
    network = Network(3)
    receivers = biases([*network.sites, "ELSE"], np.append(network.receiver_tecu, 5), receiver=True)
    prior = Biases.concat([satellite_biases(network), receivers])
    epoch = network.epoch(START_MS)
    (estimate,) = run([epoch], new_filter(prior_biases=prior))
    true_tecu = network.satellite_tecu[epoch.rays.satellite - 1] + network.receiver_tecu[epoch.ray_station]
    assert np.abs(estimate.bias_tecu - true_tecu).max() < 1
    assert "ELSE" not in estimate.biases.owner


def test_a_prior_that_is_wrong_for_one_satellite_is_given_up(warm):
    prior = satellite_biases(warm.network)
    prior.dcb_ns[6] += 20
    estimate = run(warm.epochs[:10], new_filter(prior_biases=prior))[-1]
    assert dcb_ns(estimate, "G07") == pytest.approx(warm.network.satellite_tecu[6] / TECU_PER_NS, abs=0.5)


@pytest.mark.parametrize("wrong_ns", [-10, 10])
def test_a_published_receiver_bias_that_the_data_contradict_is_given_up_and_named(wrong_ns):
    network = Network({"BRUX": (4027881.0, 306998.0, 4919499.0)})
    receiver = biases(["BRUX"], network.receiver_tecu + wrong_ns * TECU_PER_NS, receiver=True)
    ionosphere = new_filter(prior_biases=Biases.concat([satellite_biases(network), receiver]))
    estimates = run(network.epochs(6, every_ms=20 * MINUTE_MS), ionosphere)
    assert any(each.station_problems == {"BRUX": CONTRADICTED} for each in estimates)
    assert dcb_ns(estimates[-1], "BRUX") == pytest.approx(network.receiver_tecu[0] / TECU_PER_NS, abs=1)


def test_yesterdays_map_gives_a_good_map_before_any_ray(warm):
    yesterday = as_maps(warm.network.truth, START_MS - DAY_MS, START_MS)
    (helped,), (alone,) = run(NO_DATA, new_filter(prior_maps=yesterday)), run(NO_DATA)
    assert rms(warm.network.error_tecu(helped)) < 0.25 * rms(warm.network.error_tecu(alone))


def test_a_regional_map_serves_as_a_prior_where_it_reaches(warm):
    europe = as_maps(
        warm.network.truth, START_MS - 4 * HOUR_MS, START_MS - HOUR_MS, grid=Grid(65, 35, 1, -10, 30, 1)
    )
    (helped,), (alone,) = run(NO_DATA, new_filter(prior_maps=europe)), run(NO_DATA)
    near = warm.network.distance_km("SIM001") < 1000
    assert rms(warm.network.error_tecu(helped), near) < 0.4 * rms(warm.network.error_tecu(alone), near)


def test_a_map_of_the_future_is_not_used(warm, caplog):
    future = as_maps(warm.network.truth, START_MS + HOUR_MS, START_MS + 3 * HOUR_MS)
    (given,), (alone,) = run(NO_DATA, new_filter(prior_maps=future)), run(NO_DATA)
    np.testing.assert_array_equal(given.map.vtec_tecu, alone.map.vtec_tecu)
    assert "prior map is not used" in caplog.text
