"""What a dense network gets: a region around itself, and an hourly gradient."""

import numpy as np
import pytest

from streamion.alerts.anomalies import AnomalyMonitor
from streamion.alerts.hourly import HourlyGradient
from streamion.alerts.results import gradient_band
from streamion.alerts.thresholds import AlertSettings
from streamion.gnss.regions import Region
from streamion.gnss.time import HOUR_MS
from tests.support.alerts import NOON_MS, epoch_at, estimate_of, through_a_file


def grid(lat_deg, lon_deg, side):
    places = [(lat_deg + 0.7 * row, lon_deg + column) for row in range(side) for column in range(side)]
    return {f"S{number}": place for number, place in enumerate(places)}


def regions_after(monitor, sites, hour=0):
    epoch = epoch_at(NOON_MS + hour * HOUR_MS, sites)
    indices = monitor.update(epoch, estimate_of(epoch)).regions
    assert all(region.name in indices for region in monitor.regions)
    return monitor.regions


def test_a_dense_network_gets_a_region_that_grows_with_it_and_outlasts_an_outage_and_a_restart():
    monitor, far = AnomalyMonitor(AlertSettings()), {"FAR": (-30, 20)}
    assert regions_after(monitor, far | {"A": (50, 10), "B": (50, 11)}) == ()
    assert regions_after(monitor, far | grid(50, 10, 3), 1) == (Region("network", 49, 52, 9, 13),)
    [grown] = regions_after(monitor, far | grid(50, 10, 6), 2)
    assert (grown.north_deg, grown.east_deg) == (54, 16)
    restarted = AnomalyMonitor(AlertSettings())
    restarted.restore(through_a_file(monitor.snapshot()))
    assert regions_after(restarted, far, 3) == (grown,)


def test_its_region_may_cross_the_date_line_and_a_configured_one_takes_its_place():
    monitor = AnomalyMonitor(AlertSettings())
    [region] = regions_after(monitor, grid(-18, 179, 3))
    assert (region.west_deg, region.east_deg) == (178, -178)
    monitor.configure(AlertSettings(), [home := Region("home", 0, 1, 0, 1)])
    assert regions_after(monitor, grid(-18, 179, 3), 1) == (home,)


def test_the_hourly_gradient_is_the_95th_percentile_of_the_last_whole_hour():
    hourly, samples_mm_km = HourlyGradient(), np.random.default_rng(0).rayleigh(1.2, (60, 50))
    assert np.isnan([hourly.add(7, "home", minute) for minute in samples_mm_km[:30]]).all()
    restarted = HourlyGradient()
    restarted.restore(through_a_file(hourly.snapshot()))
    for minute in samples_mm_km[30:]:
        restarted.add(7, "home", minute)
    assert restarted.add(8, "home", np.full(200, 50.0)) == pytest.approx(
        np.quantile(samples_mm_km, 0.95), rel=0.025
    )
    assert np.isnan(restarted.add(10, "home", np.empty(0)))


def test_the_bands_are_those_of_i95():
    bands = [gradient_band(mm_km) for mm_km in (np.nan, 1.99, 2, 4, 7.99, 8)]
    assert bands == [None, "normal", "moderate", "high", "high", "severe"]
