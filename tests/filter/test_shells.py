"""The shell filter, on simulated networks whose truth has depth."""

from dataclasses import replace

import numpy as np
import pytest
from filterpy.kalman import predict, update

from streamion.estimator.calibration import Calibrator
from streamion.filter.shells import covariance
from streamion.filter.shells import update as shell_update
from streamion.filter.shells.covariance import Gaussian
from streamion.filter.shells.layers import LAYERS, LayerFit, global_rays, site_weights
from streamion.filter.shells.model import SHELLS, shell_matrices
from streamion.gnss.epochs import NetworkEpoch
from streamion.gnss.geodesy import thin_shell
from streamion.gnss.maps import IONEX_GRID
from streamion.gnss.slant import Sightlines
from streamion.gnss.time import DAY_MS, MINUTE_MS
from streamion.research.last_biases import ray_biases
from streamion.simulate.events import Flare
from streamion.store.state import read_state, write_state
from tests.support.networks import START_MS, Network, edited, new_filter, run, with_rays

pytestmark = pytest.mark.slow
HELD_OUT = ["SIM001", "SIM002", "SIM003", "SIM004"]


class Deep(Network):
    """The thin shell's content, lowered to 330 km, under a plasmasphere at 5000 km."""

    def true_slant_tecu(self, rays):
        low = rays.through(lambda lat, lon: self.truth.vtec_tecu(rays.time_ms, lat, lon), thin_shell(330.0))
        return low + rays.through(lambda lat, lon: 12 * np.cos(lat) ** 4, thin_shell(5000.0))


class Trial:
    def __init__(self):
        self.network, ionosphere = Deep(60), new_filter(shells=True)
        self.epochs = self.network.epochs(4, every_ms=10 * MINUTE_MS)
        self.estimates = run(self.epochs, ionosphere, HELD_OUT)
        self.state, self.end_ms = ionosphere.snapshot(), self.epochs[-1].time_ms

    def go_on(self, epochs, state=None):
        ionosphere = new_filter(shells=True)
        ionosphere.restore(state or self.state)
        return run(epochs, ionosphere, HELD_OUT)


@pytest.fixture(scope="module")
def trial():
    return Trial()


def slant_rms_tecu(network, model):
    """Along the rays of the whole network, each station's mean taken off, as a receiver's clock does."""
    epoch = network.epoch(model.time_ms)
    rays = Sightlines.of_epoch(epoch)
    error_tecu = model.slant_tec(rays) - network.true_slant_tecu(rays)
    means_tecu = np.bincount(epoch.ray_station, error_tecu) / np.bincount(epoch.ray_station)
    return np.sqrt(np.mean((error_tecu - means_tecu[epoch.ray_station]) ** 2))


def mean_error_tecu(network, model):
    rays = Sightlines.of_epoch(network.epoch(model.time_ms))
    return np.mean(model.slant_tec(rays) - network.true_slant_tecu(rays))


def test_the_covariance_form_equals_filterpy():
    """filterpy carries the earlier states as extra ones. The innovations are small, so none loses weight."""
    chance, size, count = np.random.default_rng(0), 7, 5
    root, keep, noise = (
        chance.normal(size=(size, 20)),
        chance.uniform(0.2, 1, size),
        chance.uniform(0.1, 2, size),
    )
    mean, variance = chance.normal(size=size), chance.uniform(0.5, 2, count)
    old, new = chance.normal(size=(2, count, size)).astype("f4")
    x, p = predict(
        mean, root @ root.T, np.vstack([np.diag(keep), np.eye(size)]), np.diag([*noise, *0 * noise])
    )
    change = np.hstack([new, -old]) @ x + 0.1 * chance.normal(size=count)
    x, p = update(x, p, change, np.diag(variance), np.hstack([new, -old]))
    prior = Gaussian(mean.astype("f4"), np.tril(root @ root.T).astype("f4"))
    ours = covariance.predict(prior, keep, noise, old, new, change, variance)[0]
    np.testing.assert_allclose(ours.mean, x[:size], atol=1e-3)
    np.testing.assert_allclose(np.tril(ours.covariance), np.tril(p[:size, :size]), atol=0.02)


def test_the_layers_give_the_shells_slant_tec_and_fit_one_ssr_message():
    lat_rad, lon_rad = (angle.ravel() for angle in IONEX_GRID.nodes_rad)
    content_tecu = np.outer([20, 8, 5], 1 + np.cos(lat_rad) ** 2 * (1 + 0.5 * np.sin(2 * lon_rad + 1)))
    rays = global_rays(START_MS)
    expected_tecu = sum(each @ tecu for each, tecu in zip(shell_matrices(rays), content_tecu, strict=True))
    layers = LayerFit(site_weights(np.empty((0, 3)))).layers(content_tecu, START_MS)
    assert np.sqrt(np.mean((layers.slant_tec(rays) - expected_tecu) ** 2)) < 0.005 * expected_tecu.mean()
    assert len(LAYERS) == len(SHELLS) <= 4
    assert sum((degree + 1) ** 2 for _, degree in LAYERS) <= 503


def test_the_shells_beat_the_one_shell_map_where_the_truth_has_depth(trial):
    last = trial.estimates[-1]
    assert slant_rms_tecu(trial.network, last.shells) < 0.6 * slant_rms_tecu(trial.network, last.map)
    assert abs(mean_error_tecu(trial.network, last.shells)) < 3


def test_the_shells_change_neither_the_map_nor_the_satellites_biases(trial):
    without, ours = run(trial.epochs[:4], monitor=HELD_OUT)[-1], trial.estimates[3]
    assert without.shells is None
    np.testing.assert_array_equal(without.map.vtec_tecu, ours.map.vtec_tecu)
    np.testing.assert_array_equal(without.bias_tecu + ours.bias_correction_tecu, ours.bias_tecu)
    np.testing.assert_allclose(without.bias_tecu, ours.one_shell_bias_tecu, atol=1e-9)
    np.testing.assert_array_equal(without.biases.dcb_ns == ours.biases.dcb_ns, ~ours.biases.receiver)


def test_the_shells_mend_the_receivers_biases_where_the_truth_has_depth(trial):
    epoch, last = trial.epochs[-1], trial.estimates[-1]
    true_tecu = epoch.rays.levelled_tecu - trial.network.true_slant_tecu(Sightlines.of_epoch(epoch))
    ours, one_shell = (
        np.nanmean((each - true_tecu) ** 2) for each in (last.bias_tecu, last.one_shell_bias_tecu)
    )
    assert np.sqrt(ours / one_shell) < 0.9


def test_the_published_biases_are_those_taken_off_the_rays_at_every_epoch(trial):
    epochs = trial.network.epochs(0.18, every_ms=MINUTE_MS // 2, start_ms=trial.end_ms)[1:]
    for epoch, estimate in zip(epochs, trial.go_on(epochs), strict=True):
        station = epoch.stations[10]
        published_tecu = ray_biases(estimate.biases, station.station, station.rays)[0].sum(axis=0)
        np.testing.assert_allclose(published_tecu, estimate.bias_tecu[epoch.ray_station == 10], atol=1e-9)


def test_rays_without_biases_share_their_receivers_corrected_level(trial):
    """As GLONASS rays do, which are tied to the one-shell map."""
    epoch, last = trial.epochs[-1], trial.estimates[-1]
    tied = replace(last, bias_tecu=np.full(len(epoch.rays), np.nan))
    apart_tecu = Calibrator().calibrate(epoch, tied).stec_tecu - Calibrator().calibrate(epoch, last).stec_tecu
    assert abs(np.polyfit(last.bias_correction_tecu, apart_tecu, 1)[0]) < 0.5


def test_a_bias_jump_leaves_the_receivers_correction_alone(trial):
    def jumped(station):
        return with_rays(station, offset_tecu=station.rays.offset_tecu + 60)

    epochs = trial.network.epochs(0.7, every_ms=10 * MINUTE_MS, start_ms=trial.end_ms)[1:]
    plain, broken = (
        trial.go_on(each)[-1] for each in (epochs, [edited(e, jumped, ["SIM011"]) for e in epochs])
    )
    mine = np.array([each.station == "SIM011" for each in epochs[-1].stations])[epochs[-1].ray_station]
    assert np.abs(broken.bias_correction_tecu - plain.bias_correction_tecu).max() < 0.5
    assert np.mean((broken.bias_tecu - plain.bias_tecu)[mine]) == pytest.approx(60, abs=3)


def test_monitor_stations_have_no_influence(trial):
    epoch = trial.network.epoch(trial.end_ms + 10 * MINUTE_MS)
    (plain,), (without,) = trial.go_on([epoch]), trial.go_on([edited(epoch, lambda _: None, HELD_OUT)])
    np.testing.assert_array_equal(plain.shells.layers[0].c_tecu, without.shells.layers[0].c_tecu)


def test_the_shells_follow_a_flare_at_every_epoch(trial):
    network = Deep(60, events=[Flare(trial.end_ms, peak_tecu=15.0)])
    estimates = trial.go_on(network.epochs(0.2, every_ms=2 * MINUTE_MS, start_ms=trial.end_ms)[1:])
    for each in estimates[1:]:
        size_tecu = mean_error_tecu(trial.network, each.shells) - mean_error_tecu(network, each.shells)
        missed_tecu = mean_error_tecu(network, each.shells) - mean_error_tecu(network, each.map)
        assert each.shells.time_ms == each.map.time_ms
        assert abs(missed_tecu) < 0.25 * size_tecu


def test_the_shells_catch_up_with_a_flare_in_a_gap(trial):
    network = Deep(60, events=[Flare(trial.end_ms, peak_tecu=25.0, decay_ms=DAY_MS)])
    epochs = network.epochs(0.25, start_ms=trial.end_ms + 40 * MINUTE_MS)
    last = trial.go_on([edited(each, lambda s: with_rays(s, arc=s.rays.arc + 1000)) for each in epochs])[-1]
    assert abs(mean_error_tecu(network, last.shells)) < 3
    assert slant_rms_tecu(network, last.shells) < slant_rms_tecu(network, last.map)


def test_a_broken_station_and_a_missed_slip_spare_the_shells(trial):
    def nonsense(station):
        return with_rays(station, phase_tecu=np.random.default_rng(0).normal(0, 300, len(station.rays)))

    def slipped(station):
        return with_rays(
            station, phase_tecu=station.rays.phase_tecu + 20 * (np.arange(len(station.rays)) == 0)
        )

    epoch = trial.network.epoch(trial.end_ms + 10 * MINUTE_MS)
    (plain,), (broken,) = (
        trial.go_on([epoch]),
        trial.go_on([edited(edited(epoch, nonsense, ["SIM010"]), slipped, ["SIM011"])]),
    )
    rays = global_rays(epoch.time_ms)
    assert np.std(broken.shells.slant_tec(rays) - plain.shells.slant_tec(rays)) < 0.3


def test_a_large_networks_rays_take_turns(trial, monkeypatch):
    monkeypatch.setattr(shell_update, "MOST_CHANGES", len(trial.epochs[0].rays) // 3)
    fewer = run(trial.epochs, new_filter(shells=True), HELD_OUT)[-1].shells
    ratio = slant_rms_tecu(trial.network, fewer) / slant_rms_tecu(trial.network, trial.estimates[-1].shells)
    assert 1 < ratio < 1.4


def test_without_data_the_shells_stay_finite_and_near_the_map(trial):
    for each in trial.go_on([NetworkEpoch.of(trial.end_ms + days * DAY_MS, []) for days in (1, 400)]):
        rays = global_rays(each.map.time_ms)
        assert each.shells.slant_tec(rays).mean() == pytest.approx(each.map.slant_tec(rays).mean(), rel=0.2)


def test_restored_shells_go_on_exactly_as_the_unbroken_ones(tmp_path):
    epochs = Deep(8).epochs(0.5, every_ms=MINUTE_MS)
    unbroken, restored = new_filter(shells=True), new_filter(shells=True)
    run(epochs[:18], unbroken)
    write_state(tmp_path / "state.zip", unbroken.snapshot())
    restored.restore(read_state(tmp_path / "state.zip"))
    for ours, theirs in zip(run(epochs[18:], restored), run(epochs[18:], unbroken), strict=True):
        assert ours.bias_correction_tecu.any()
        np.testing.assert_array_equal(ours.bias_tecu, theirs.bias_tecu)
        for layer, other in zip(ours.shells.layers, theirs.shells.layers, strict=True):
            np.testing.assert_array_equal([layer.c_tecu, layer.s_tecu], [other.c_tecu, other.s_tecu])


def test_a_checkpoint_without_shells_goes_on_warm(trial):
    """As the first release wrote it."""
    old = {name: value for name, value in trial.state.items() if name not in ("shells", "corrections")}
    old["belief"] = {name: value for name, value in old["belief"].items() if name != "caught_up_ms"}
    epochs = [
        trial.network.epoch(trial.end_ms + minutes * MINUTE_MS) for minutes in (1, 10, 20, 30, 40, 50, 60)
    ]
    estimates, unbroken = trial.go_on(epochs, old), trial.go_on(epochs)
    np.testing.assert_array_equal(estimates[-1].map.vtec_tecu, unbroken[-1].map.vtec_tecu)
    first, last = estimates[0], estimates[-1]
    assert slant_rms_tecu(trial.network, first.shells) < 1.1 * slant_rms_tecu(trial.network, first.map)
    assert slant_rms_tecu(trial.network, last.shells) < 0.8 * slant_rms_tecu(trial.network, last.map)
