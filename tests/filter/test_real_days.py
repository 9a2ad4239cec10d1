"""The filter on real days with a flare, a storm and plasma bubbles."""

from dataclasses import replace
from itertools import islice, pairwise

import numpy as np
import pytest

from streamion.config.model import Config
from streamion.filter.detail import Detail
from streamion.gnss.epochs import NetworkEpoch
from streamion.gnss.geodesy import lat_lon_rad
from streamion.gnss.slant import Sightlines
from streamion.gnss.time import DAY_MS, HOUR_MS, MINUTE_MS
from streamion.iri.background import open_background
from streamion.service.replay import open_archive, read_inputs, station_side
from tests.support.alerts import real_epochs
from tests.support.networks import new_filter, run

pytestmark = pytest.mark.slow


def epochs_of(folder, pattern, interval_s, hours):
    config, epochs = Config(interval_s=interval_s), []
    with open_archive(config) as archive:
        read_inputs(
            archive, [*sorted(folder.glob(f"obs/{pattern}")), folder / "orbits"], config, lambda *_: None
        )
        for epoch in archive.epochs(station_side(config)):
            if epoch.time_ms % DAY_MS > hours[1] * HOUR_MS:
                break
            if epoch.time_ms % DAY_MS >= hours[0] * HOUR_MS and epoch.time_ms % (5 * MINUTE_MS) == 0:
                epochs.append(epoch)
    return epochs


def test_an_outage_across_the_x17_flare_restarts_no_bias(data):
    epochs = epochs_of(data / "2003-301", "*3010*", 30, (8, 12))
    before, back = epochs[:-14], epochs[-8:]  # without 10:50 to 11:25
    unbroken, broken = new_filter(open_background("pyiri")), new_filter(open_background("pyiri"))
    run(before, unbroken)
    broken.restore(unbroken.snapshot())
    expected = run(epochs[len(before) :], unbroken)[-1].map
    new_arcs = [
        NetworkEpoch(
            each.time_ms, each.stations, each.rays.with_columns(arc=-each.rays.arc), each.ray_station
        )
        for each in back
    ]
    estimates = run(new_arcs, broken)
    places = lat_lon_rad(back[-1].positions_m[np.unique(back[-1].ray_station)])
    assert not any(each.station_problems for each in estimates)
    assert estimates[0].catching_up and not estimates[-1].catching_up
    assert np.abs(expected.grid.sample(estimates[-1].map.vtec_tecu - expected.vtec_tecu, *places)).max() < 3


@pytest.mark.parametrize(
    ("day", "pattern", "hours"), [("2015-076", "*", (16, 19)), ("2024-010", "BELE*", (0, 2))]
)
def test_without_roti_a_storm_and_bubbles_blame_no_receiver(data, day, pattern, hours):
    epochs = epochs_of(data / day, pattern, 300, hours)
    assert np.isnan(epochs[-1].rays.roti_tecu_min).all()
    estimates = run(epochs, new_filter(open_background("pyiri"), interval_ms=300_000))
    assert estimates[-1].used.any()
    assert not any(each.station_problems for each in estimates)


def test_the_evening_crest_at_solar_maximum_blames_no_receiver(data):
    epochs = epochs_of(data / "2025-290", "I[BZ]*", 60, (18, 22))
    estimates = run(epochs, new_filter(open_background("pyiri"), interval_ms=60_000))
    assert not any(each.station_problems for each in estimates)
    assert len(estimates[-1].sky.detail.bumps) > 5


def test_in_the_aurora_phase_alone_gives_detail_that_holds_at_other_receivers(data):
    """Against a model without it, by the held-out receivers' changes of phase in half an hour."""
    epochs = real_epochs([data / "2023-046"], interval_ms=MINUTE_MS)
    epochs = [each for each in islice(epochs, 240) if each.time_ms % (5 * MINUTE_MS) == 0]
    estimates = run(epochs, new_filter(open_background("pyiri"), interval_ms=MINUTE_MS), ["TRO2", "BOD2"])
    residuals = []
    for epoch, estimate in list(zip(epochs, estimates, strict=True))[12::6]:
        rows = np.flatnonzero(~estimate.used & (epoch.rays.elevation_rad > np.radians(15)))
        rays, smooth = Sightlines.of_epoch(epoch, rows), replace(estimate.sky, detail=Detail.none())
        both = epoch.rays.phase_tecu[rows] - [each.slant_tec(rays) for each in (estimate.sky, smooth)]
        names = [epoch.stations[place].station for place in epoch.ray_station[rows]]
        residuals.append(dict(zip(zip(names, epoch.rays.arc[rows], strict=True), both.T, strict=True)))
    changes = [now[arc] - then[arc] for then, now in pairwise(residuals) for arc in now.keys() & then.keys()]
    with_detail, without = np.sqrt(np.mean(np.square(changes), axis=0))
    assert len(changes) > 50 and with_detail < 0.9 * without
    assert not any(each.station_problems or len(each.biases) for each in estimates)
