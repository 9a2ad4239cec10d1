"""The shells, the map that is projected from them, and the smoother, under a truth that has depth."""

from dataclasses import replace

import numpy as np
import pytest

from streamion.filter.coefficients import one_shell_coefficients
from streamion.filter.smoother import smoothed
from streamion.formats.rtcm.ssr import encode_vtec, shells_for_ssr_receivers
from streamion.gnss.epochs import NetworkEpoch
from streamion.gnss.geodesy import CODE_SHELL, thin_shell
from streamion.gnss.harmonics import fit_coefficients
from streamion.gnss.maps import IONEX_GRID
from streamion.gnss.shells import Shells
from streamion.gnss.slant import Sightlines
from streamion.gnss.time import DAY_MS, MINUTE_MS
from streamion.research.debias import ray_biases
from streamion.simulate.events import Flare
from tests.support.networks import Network, edited, new_filter, rms, run, with_rays

pytestmark = pytest.mark.slow
HELD_OUT = ["SIM001", "SIM002", "SIM003", "SIM004"]


class Deep(Network):
    """The thin shell's content, lowered to 330 km, under a plasmasphere at 5000 km."""

    def true_slant_tecu(self, rays):
        low = rays.through(lambda lat, lon: self.truth.vtec_tecu(rays.time_ms, lat, lon), thin_shell(330.0))
        return low + rays.through(lambda lat, lon: 12 * np.cos(lat) ** 4, thin_shell(5000.0))


class Trial:
    def __init__(self):
        self.network, ionosphere = Deep(60), new_filter()
        self.epochs = self.network.epochs(4, every_ms=10 * MINUTE_MS)
        self.estimates = run(self.epochs, ionosphere, HELD_OUT)
        self.state, self.end_ms = ionosphere.snapshot(), self.epochs[-1].time_ms

    def go_on(self, epochs):
        ionosphere = new_filter()
        ionosphere.restore(self.state)
        return run(epochs, ionosphere, HELD_OUT)


@pytest.fixture(scope="module")
def trial():
    return Trial()


def errors_tecu(network, model):
    epoch = network.epoch(model.time_ms)
    rays = Sightlines.of_epoch(epoch)
    return model.slant_tec(rays) - network.true_slant_tecu(rays), epoch.ray_station


def slant_rms_tecu(network, model):
    """Along the rays of the whole network, each station's mean taken off, as a receiver's clock does."""
    error_tecu, station = errors_tecu(network, model)
    means_tecu = np.bincount(station, error_tecu) / np.bincount(station)
    return np.sqrt(np.mean((error_tecu - means_tecu[station]) ** 2))


def mean_error_tecu(network, model):
    return errors_tecu(network, model)[0].mean()


def test_the_shells_beat_the_one_shell_map_where_the_truth_has_depth(trial):
    last = trial.estimates[-1]
    assert slant_rms_tecu(trial.network, last.shells) < 0.6 * slant_rms_tecu(trial.network, last.map)
    assert abs(mean_error_tecu(trial.network, last.shells)) < 3


def test_the_published_shells_give_what_the_state_knows(trial):
    last, rays = trial.estimates[-1], Sightlines.of_epoch(trial.epochs[-1])
    lost_tecu = last.shells.slant_tec(rays) - last.sky.slant_tec(rays)
    assert np.sqrt(np.mean(lost_tecu**2)) < 0.25 * slant_rms_tecu(trial.network, last.shells)


def test_the_projection_is_the_least_squares_fit_along_rays(trial):
    """A step along any one coefficient makes the fit to random rays worse."""
    shells, chance = trial.estimates[-1].shells, np.random.default_rng(0)
    [layer] = shells.projected(((CODE_SHELL, 15),)).layers
    lat, lon, height, turn = chance.random((4, 40_000))
    angles_rad = np.arcsin(2 * lat - 1), 2 * np.pi * lon, np.radians(15 + 75 * height**3), 2 * np.pi * turn
    rays = Sightlines(shells.time_ms, *angles_rad)
    wanted_tecu = shells.slant_tec(rays)

    def misfit(n=0, m=0, step_tecu=0.0):
        c_tecu = layer.c_tecu.copy()
        c_tecu[n, m] += step_tecu
        return np.mean((replace(layer, c_tecu=c_tecu).slant_tec(rays) - wanted_tecu) ** 2)

    assert misfit() < min(misfit(*term, step) for term in [(0, 0), (2, 0), (6, 1)] for step in (-0.05, 0.05))


def test_the_coefficients_give_the_map_best_where_it_is_best_known(trial):
    last = trial.estimates[-1]
    ours, plain = one_shell_coefficients(last), fit_coefficients(IONEX_GRID, last.map.vtec_tecu, trial.end_ms)
    errors = [
        each.series_at(trial.end_ms, *IONEX_GRID.nodes_rad) - last.map.vtec_tecu for each in (ours, plain)
    ]
    best = last.local_sigma_tecu < np.quantile(last.local_sigma_tecu, 0.25)
    assert rms(errors[0], best) < rms(errors[1], best)
    assert ours.fit_rms_tecu == pytest.approx(rms(errors[0])) and ours.fit_rms_tecu < 1.5 * plain.fit_rms_tecu


def test_the_shells_of_an_ssr_frame_still_beat_one_shell(trial):
    last = trial.estimates[-1]
    layers = shells_for_ssr_receivers(last.shells)
    assert len(encode_vtec(*layers, interval_s=30, quality_tecu=1)) <= 1029
    assert slant_rms_tecu(trial.network, Shells(tuple(layers))) < 0.8 * slant_rms_tecu(
        trial.network, last.map
    )


def test_the_published_biases_are_those_taken_off_the_rays_at_every_epoch(trial):
    epochs = trial.network.epochs(0.18, every_ms=MINUTE_MS // 2, start_ms=trial.end_ms)[1:]
    for epoch, estimate in zip(epochs, trial.go_on(epochs), strict=True):
        station = epoch.stations[10]
        published_tecu = ray_biases(estimate.biases, station.station, station.rays)[0].sum(axis=0)
        np.testing.assert_allclose(published_tecu, estimate.bias_tecu[epoch.ray_station == 10], atol=1e-9)


def test_the_shells_follow_a_flare_at_every_epoch(trial):
    network = Deep(60, events=[Flare(trial.end_ms, peak_tecu=15.0)])
    estimates = trial.go_on(network.epochs(0.2, every_ms=2 * MINUTE_MS, start_ms=trial.end_ms)[1:])
    usual_tecu = mean_error_tecu(trial.network, trial.estimates[-1].shells)
    for each in estimates[1:]:
        size_tecu = mean_error_tecu(trial.network, each.shells) - mean_error_tecu(network, each.shells)
        assert each.shells.time_ms == each.map.time_ms
        assert abs(mean_error_tecu(network, each.shells) - usual_tecu) < 0.25 * size_tecu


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
        first = np.arange(len(station.rays)) == 0
        return with_rays(station, phase_tecu=station.rays.phase_tecu + 20 * first)

    epoch = trial.network.epoch(trial.end_ms + 10 * MINUTE_MS)
    (plain,) = trial.go_on([epoch])
    (broken,) = trial.go_on([edited(edited(epoch, nonsense, ["SIM010"]), slipped, ["SIM011"])])
    assert rms(broken.map.vtec_tecu - plain.map.vtec_tecu) < 0.2


def test_the_map_and_the_shells_give_one_answer_at_the_zenith(trial):
    """Without data too."""
    silence = [NetworkEpoch.of(trial.end_ms + days * DAY_MS, []) for days in (1, 400)]
    for each in [trial.estimates[-1], *trial.go_on(silence)]:
        zenith_tecu = sum(layer.on_grid(IONEX_GRID) for layer in each.shells.layers)
        assert rms(each.map.vtec_tecu - zenith_tecu) < rms(each.map.sigma_tecu)


def test_the_smoother_is_converged_from_the_first_epoch_and_beats_the_filter(trial):
    epochs = trial.epochs[:13]
    final = [estimate for _, estimate in smoothed(new_filter(), epochs, HELD_OUT)]
    ours, real_time = (
        np.array([np.sqrt(np.mean(errors_tecu(trial.network, each.shells)[0] ** 2)) for each in estimates])
        for estimates in (final, trial.estimates[:13])
    )
    assert [each.map.time_ms for each in final] == [each.time_ms for each in epochs]
    assert ours[0] < 0.8 * real_time[0] and ours.max() < 1.1 * real_time[-1]
    assert np.isnan(final[0].bias_tecu).tolist() == (epochs[0].ray_station < len(HELD_OUT)).tolist()
