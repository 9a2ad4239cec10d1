"""The filter on simulated networks: what it estimates, and how it carries on through time."""

import json
from dataclasses import replace

import numpy as np
import pytest

from streamion.base.errors import InputError
from streamion.filter.constants import CONSTANTS
from streamion.filter.filter import FilterSettings, IonosphereFilter
from streamion.gnss.epochs import NetworkEpoch
from streamion.gnss.maps import ONLY_IRI_SHARE
from streamion.gnss.signals import GPS, bias_tecu_per_ns, pair_id
from streamion.gnss.time import DAY_MS, HOUR_MS, MINUTE_MS
from streamion.iri.background import open_background
from tests.support.networks import PAIR, START_MS, Network, dcb_ns, edited, new_filter, rms, run, with_rays

pytestmark = pytest.mark.slow
TECU_PER_NS = bias_tecu_per_ns(GPS, PAIR)


def silence(*times_ms):
    return [NetworkEpoch.of(time_ms, []) for time_ms in times_ms]


def test_the_map_converges_from_a_cold_start(warm):
    near = warm.network.distance_km() < 1000
    error_tecu = warm.network.error_tecu(warm.next_estimates[-1])
    background_error_tecu = warm.network.error_tecu(run(silence(warm.end_ms))[0])
    assert rms(error_tecu, near) < 1.5
    assert rms(error_tecu) < 0.5 * rms(background_error_tecu)


def test_biases_are_found_and_satellites_have_zero_mean(warm):
    biases = warm.next_estimates[-1].biases
    satellites_tecu, receivers_tecu = (
        TECU_PER_NS * biases.dcb_ns[rows] for rows in (~biases.receiver, biases.receiver)
    )
    assert satellites_tecu.mean() == pytest.approx(0, abs=1e-9)
    assert np.std(satellites_tecu - warm.network.satellite_tecu) < 0.7
    assert np.median(np.abs(receivers_tecu - warm.network.receiver_tecu)) < 1.5
    assert np.all((biases.sigma_ns > 0) & (biases.sigma_ns < np.where(biases.receiver, 1.5, 0.2)))
    sigmas = (receivers_tecu - warm.network.receiver_tecu) / (TECU_PER_NS * biases.sigma_ns[biases.receiver])
    assert np.abs(sigmas).max() < 3


def test_a_rays_bias_is_its_satellites_plus_its_receivers(warm):
    epoch, estimate = warm.next_epochs[-1], warm.next_estimates[-1]
    expected_ns = dcb_ns(estimate, f"G{epoch.rays.satellite[0]:02d}") + dcb_ns(
        estimate, epoch.stations[0].station
    )
    assert estimate.bias_tecu[0] == pytest.approx(TECU_PER_NS * expected_ns)
    assert estimate.used.all()
    assert 0.5 < estimate.innovation_rms_tecu < 2.5


def test_each_signal_pair_has_its_own_biases_and_datum(warm):
    civil = pair_id("C1C-C2W")

    def on_civil_code(station):
        rays = station.rays
        return with_rays(
            station, pair=np.full(len(rays), civil, "i4"), offset_tecu=rays.offset_tecu + rays.satellite
        )

    half = list(warm.network.sites)[::2]
    estimate = warm.go_on([edited(epoch, on_civil_code, half) for epoch in warm.next_epochs[:6]])[-1]
    satellites = estimate.biases.take(~estimate.biases.receiver)
    precise_ns, civil_ns = (satellites.dcb_ns[satellites.pair == pair] for pair in (PAIR, civil))
    assert np.std(TECU_PER_NS * (civil_ns - precise_ns) - np.arange(30)) < 1
    assert civil_ns.mean() == pytest.approx(0, abs=1e-9)
    assert rms(estimate.map.vtec_tecu - warm.next_estimates[5].map.vtec_tecu) < 0.3


def test_ten_nanoseconds_on_one_receiver_move_its_bias_and_not_the_map(warm):
    def delayed(station):
        return with_rays(station, offset_tecu=station.rays.offset_tecu + 28.5)

    estimate = run([edited(epoch, delayed, ["SIM003"]) for epoch in warm.epochs[:7]])[-1]
    plain = warm.estimates[6]
    assert rms(estimate.map.vtec_tecu - plain.map.vtec_tecu) < 0.01
    assert dcb_ns(estimate, "SIM003") - dcb_ns(plain, "SIM003") == pytest.approx(-10, abs=0.03)


def test_sigma_and_iri_share_are_low_at_stations_and_high_far_from_them(warm):
    latest, distance_km = warm.next_estimates[-1].map, warm.network.distance_km()
    near, far = distance_km < 500, distance_km > 3500
    assert latest.iri_share[near].max() < 0.4
    assert latest.iri_share[far].min() > ONLY_IRI_SHARE
    relative = latest.sigma_tecu / (latest.vtec_tecu + 5)
    assert rms(relative, far) > 1.3 * rms(relative, near)


def test_one_station_gives_a_map_of_its_own_sky_and_calls_the_rest_iri():
    network = Network({"BRUX": (4027881.0, 306998.0, 4919499.0)})
    estimate = run(network.epochs(8, every_ms=20 * MINUTE_MS))[-1]
    distance_km = network.distance_km()
    assert rms(network.error_tecu(estimate), distance_km < 500) < 2
    assert estimate.map.iri_share[distance_km < 500].max() < 0.4
    assert estimate.map.iri_share[distance_km > 4000].min() > 0.9


def test_the_filter_works_without_a_background(warm):
    estimate = run(warm.epochs[::2], new_filter(open_background("none")))[-1]
    assert estimate.background == "none"
    assert rms(warm.network.error_tecu(estimate), warm.network.distance_km() < 1000) < 2.5


def test_monitor_stations_have_no_influence(warm):
    estimate = run(warm.epochs[:3], monitor=["SIM001"])[-1]
    without = run([edited(epoch, lambda _: None, ["SIM001"]) for epoch in warm.epochs[:3]])[-1]
    np.testing.assert_array_equal(estimate.map.vtec_tecu, without.map.vtec_tecu)
    left_out = warm.epochs[2].ray_station == 0
    assert np.isnan(estimate.bias_tecu[left_out]).all()
    assert not (estimate.used | estimate.rejected)[left_out].any()


def as_glonass(station):
    """Each link has a bias of its own."""
    rays, chance = station.rays, np.random.default_rng(int(station.station[3:]))
    offset_tecu = rays.offset_tecu + chance.normal(0, 50, 31)[rays.satellite]
    return with_rays(station, satellite=rays.satellite + 100, offset_tecu=offset_tecu)


def without_code(station):
    return with_rays(station, offset_tecu=np.full(len(station.rays), np.nan))


@pytest.mark.parametrize("change", [as_glonass, without_code])
def test_rays_without_a_level_give_their_phase_changes(warm, change):
    estimate = run([edited(epoch, change) for epoch in warm.epochs[:13]])[-1]
    (background,) = run(silence(estimate.map.time_ms))
    error_tecu, near = warm.network.error_tecu(estimate), warm.network.distance_km() < 1000
    assert estimate.used.all() and not len(estimate.biases) and not estimate.station_problems
    assert rms(error_tecu, near) < 0.3 * rms(warm.network.error_tecu(background), near)
    assert rms(error_tecu / estimate.map.sigma_tecu) < 1.5


def test_the_first_epochs_code_sets_the_level():
    """The first guess is twice too high, and every arc is young."""
    network = Network(60, peak_tecu=30.0)
    young = edited(network.epoch(START_MS), lambda each: with_rays(each, young=np.ones(len(each.rays), bool)))
    (first,), (guess,) = run([young]), run(silence(START_MS))
    assert rms(network.error_tecu(first)) < 0.3 * rms(network.error_tecu(guess))


def test_a_state_of_years_ago_is_no_worse_than_a_cold_start(warm):
    epochs = Network(peak_tecu=120.0).epochs(0.2, start_ms=warm.end_ms + 1461 * DAY_MS)
    for old, cold in zip(warm.go_on(epochs), run(epochs), strict=True):
        np.testing.assert_array_equal(old.map.vtec_tecu, cold.map.vtec_tecu)


def test_intervals_of_one_and_thirty_seconds_agree(warm):
    epochs = warm.network.epochs(1 / 30, every_ms=1000, start_ms=warm.end_ms + 9 * MINUTE_MS)[1:]
    fast, slow = warm.go_on(epochs)[-1], warm.go_on(epochs[29::30])[-1]
    assert fast.map.time_ms == slow.map.time_ms
    assert rms(fast.map.vtec_tecu - slow.map.vtec_tecu) < 0.05


def test_between_steps_the_map_follows_the_phase(warm):
    epoch = warm.network.epoch(warm.end_ms + 2 * MINUTE_MS)

    def risen(station):
        return with_rays(
            station, phase_tecu=station.rays.phase_tecu + 0.7 / np.sin(station.rays.elevation_rad) ** 0.6
        )

    (plain,), (raised,) = warm.go_on([epoch]), warm.go_on([edited(epoch, risen)])
    rise_tecu = (raised.map.vtec_tecu - plain.map.vtec_tecu)[warm.network.distance_km() < 500]
    assert 0.4 < rise_tecu.mean() < 0.8


def test_stations_and_satellites_come_and_go_without_a_jump(warm):
    def without_g07(station):
        return replace(station, rays=station.rays.take(station.rays.satellite != 7))

    fewer = [edited(edited(epoch, without_g07), lambda _: None, ["SIM002"]) for epoch in warm.epochs]
    ionosphere = new_filter()
    run(fewer, ionosphere)
    restored = new_filter()
    restored.restore(ionosphere.snapshot())
    epoch = warm.next_epochs[0]
    (joined,) = run([epoch], ionosphere)
    (left,) = run([edited(edited(epoch, without_g07), lambda _: None, ["SIM002", "SIM005"])], restored)
    assert {"G07", "SIM002"} <= set(joined.biases.owner) - set(left.biases.owner)
    assert rms(joined.map.vtec_tecu - left.map.vtec_tecu) < 0.5


def test_a_swapped_receiver_gets_new_biases_at_once(warm):
    def swapped(station):
        return replace(with_rays(station, offset_tecu=station.rays.offset_tecu + 4), generation=1)

    estimate = warm.go_on([edited(epoch, swapped, ["SIM004"]) for epoch in warm.next_epochs[:3]])[-1]
    moved_ns = dcb_ns(estimate, "SIM004") - dcb_ns(warm.next_estimates[2], "SIM004")
    assert TECU_PER_NS * moved_ns == pytest.approx(4, abs=0.8)
    assert not estimate.station_problems


def test_a_drifting_bias_is_followed(warm):
    def drifted(station):
        return with_rays(
            station, offset_tecu=station.rays.offset_tecu + 3 * (station.time_ms - warm.end_ms) / DAY_MS
        )

    epochs = warm.network.epochs(48, every_ms=2 * HOUR_MS, start_ms=warm.end_ms)[1:]
    plain, moved = (
        warm.go_on(epochs)[-1],
        warm.go_on([edited(epoch, drifted, ["SIM004"]) for epoch in epochs])[-1],
    )
    assert 2.5 < TECU_PER_NS * (dcb_ns(moved, "SIM004") - dcb_ns(plain, "SIM004")) < 6


def test_in_an_outage_the_map_relaxes_to_the_background_and_says_so(warm):
    maps = [each.map for each in warm.go_on(silence(*(warm.end_ms + days * DAY_MS for days in (1, 2, 30))))]
    before, near = warm.estimates[-1].map, warm.network.distance_km() < 1000
    sigmas_tecu = [rms(each.sigma_tecu, near) for each in [before, *maps]]
    assert sigmas_tecu == sorted(sigmas_tecu)
    assert sigmas_tecu[1] > 1.5 * sigmas_tecu[0]
    assert maps[0].iri_share.min() > 0.95
    assert rms(maps[-1].vtec_tecu - maps[-1].background_tecu) < 0.01


def test_one_long_gap_equals_many_short_ones(warm):
    end_ms = warm.end_ms + 6 * HOUR_MS
    at_once = warm.go_on(silence(end_ms))[-1].map
    slowly = warm.go_on(silence(*range(warm.end_ms + HOUR_MS, end_ms + 1, HOUR_MS)))[-1].map
    assert rms(at_once.vtec_tecu - slowly.vtec_tecu) < 0.05
    assert rms(at_once.sigma_tecu - slowly.sigma_tecu) < 0.1


def test_long_gone_stations_and_satellites_are_dropped(warm):
    after_days, after_years = warm.go_on(silence(warm.end_ms + 3 * DAY_MS, warm.end_ms + 900 * DAY_MS))
    assert len(after_days.biases) == 30
    assert not len(after_years.biases)
    assert np.isfinite(after_years.map.sigma_tecu).all()


def test_months_of_changing_stations_leave_the_state_bounded_and_the_map_good():
    network, ionosphere, errors_tecu, sizes = Network(), new_filter(), [], []
    for day in range(0, 120, 3):
        epochs = network.epochs(1, every_ms=30 * MINUTE_MS, start_ms=START_MS + day * (DAY_MS + HOUR_MS))
        absent = list(network.sites)[day // 3 % 5 :: 5]
        estimate = run([edited(epoch, lambda _: None, absent) for epoch in epochs], ionosphere)[-1]
        covariance = ionosphere.snapshot()["state"]["states"]["covariance"]
        errors_tecu.append(rms(network.error_tecu(estimate)))
        sizes.append(len(covariance) - len(estimate.sky.detail.bumps))
    assert np.linalg.eigvalsh(covariance.astype(float)).min() > 0
    assert max(sizes) <= sizes[0] + 10
    assert np.mean(errors_tecu[-10:]) < 1.1 * np.mean(errors_tecu[:10])


def test_the_map_is_never_negative():
    network = Network(peak_tecu=0.5)
    lowest_tecu = [each.map.vtec_tecu.min() for each in run(network.epochs(0.5))]
    assert min(lowest_tecu) == 0


def test_a_network_past_every_limit_takes_turns_and_gets_all_its_biases(warm):
    network, ionosphere = Network(CONSTANTS.most_receiver_biases + 100), new_filter()
    epochs = network.epochs(2, every_ms=10 * MINUTE_MS)
    estimate = run(epochs, ionosphere)[-1]
    assert len(epochs[-1].rays) > 2 * CONSTANTS.most_changes and estimate.used.all()
    assert ionosphere.snapshot()["state"]["biases"]["joint"].sum() == CONSTANTS.most_receiver_biases + 30
    assert rms(network.error_tecu(estimate)) < 0.8 * rms(warm.network.error_tecu(warm.estimates[12]))
    receivers = estimate.biases.take(estimate.biases.receiver)
    error_ns = receivers.dcb_ns - network.receiver_tecu / TECU_PER_NS
    assert np.median(np.abs(error_ns)) < 0.5 and np.abs(error_ns / receivers.sigma_ns).max() < 3


@pytest.mark.parametrize("stop", [0, 1, 14])
def test_a_restored_filter_goes_on_exactly_as_the_unbroken_one(stop):
    epochs, arrays = Network(8).epochs(0.4, every_ms=MINUTE_MS), []
    unbroken, restored = new_filter(f107=100.0), new_filter(f107=100.0)
    run(epochs[:stop], unbroken)
    text = json.dumps(
        unbroken.snapshot(), default=lambda array: arrays.append(array.copy()) or {"@": len(arrays) - 1}
    )
    restored.restore(json.loads(text, object_hook=lambda each: arrays[each["@"]] if "@" in each else each))
    for ours, theirs in zip(run(epochs[stop:], restored), run(epochs[stop:], unbroken), strict=True):
        for name in ("vtec_tecu", "sigma_tecu", "iri_share"):
            np.testing.assert_array_equal(getattr(ours.map, name), getattr(theirs.map, name))
        np.testing.assert_array_equal(ours.biases.to_records(), theirs.biases.to_records())


def test_an_epoch_repeated_or_from_the_past_changes_nothing(warm):
    estimates = warm.go_on([warm.epochs[-1], warm.epochs[3], warm.next_epochs[0]])
    np.testing.assert_array_equal(estimates[-1].map.vtec_tecu, warm.next_estimates[0].map.vtec_tecu)


def test_rays_below_the_mask_are_not_used(warm):
    epoch = warm.epochs[0]
    ionosphere = IonosphereFilter(FilterSettings(30.0), open_background("none"), interval_ms=30_000)
    (estimate,) = run([epoch], ionosphere)
    np.testing.assert_array_equal(
        estimate.used | estimate.rejected, epoch.rays.elevation_rad >= np.radians(30)
    )
    with pytest.raises(InputError, match="elevation_mask_deg"):
        FilterSettings(0.26)
