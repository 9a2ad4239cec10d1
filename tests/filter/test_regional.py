"""The regional map and the gradient index: 80 simulated stations 70 km apart, and the real ones of Europe."""

from datetime import datetime

import numpy as np
import pytest

from streamion.alerts.anomalies import AnomalyMonitor
from streamion.alerts.thresholds import AlertSettings
from streamion.filter.regional import region_grid, regional_map
from streamion.gnss.epochs import NetworkEpoch
from streamion.gnss.geodesy import EARTH_RADIUS_KM
from streamion.gnss.maps import IONEX_GRID
from streamion.gnss.regions import Region
from streamion.gnss.signals import delay_m_per_tecu
from streamion.gnss.time import HOUR_MS, MINUTE_MS, gps_ms
from streamion.scores.dstec import RunningDstec
from streamion.simulate.sites import regional_sites
from tests.support.alerts import estimate_of, filtered, real_epochs
from tests.support.events import TravellingDisturbance, Trough
from tests.support.simulation import Simulation

REGION = Region("home", 47, 53, 5, 15)
START_MS = gps_ms(datetime(2025, 3, 20, 8))
QUIET_MINUTES, MINUTES = 80, 180
HELD_OUT = {f"SIM{number:03d}" for number in (11, 16, 30, 34, 41, 48, 61, 66)}
WEATHER = [
    kind(START_MS + QUIET_MINUTES * MINUTE_MS, lat_deg, 10, duration_ms=6 * HOUR_MS)
    for kind, lat_deg in [(TravellingDisturbance, 50), (Trough, 51)]
]


@pytest.fixture(scope="module")
def simulation():
    return Simulation(
        regional_sites(50, 10, 80), START_MS, events=WEATHER, systems="G", interval_ms=MINUTE_MS
    )


@pytest.fixture(scope="module")
def run(simulation):
    """An epoch, its estimate and the assimilated stations, for each minute."""
    return list(filtered(simulation.network_epochs(MINUTES * MINUTE_MS), MINUTE_MS, HELD_OUT))


def dstec_tecu(steps, region, from_ms):
    """At the held-out stations: the global map's and the regional one's, on the same samples."""
    world, regional = RunningDstec(), RunningDstec()
    for epoch, estimate, assimilate in steps:
        fine = regional_map(region, estimate)
        if epoch.time_ms >= from_ms:
            scores = world.update(epoch, ~assimilate, estimate.map), regional.update(epoch, ~assimilate, fine)
    assert scores[0].samples == scores[1].samples > 500
    return [score.rms_tecu for score in scores]


def high_pierce_points(epoch):
    rays = epoch.rays.take(epoch.rays.elevation_rad > np.radians(30))
    return rays.pierce_lat_rad.astype(float), rays.pierce_lon_rad.astype(float)


@pytest.mark.slow
def test_under_a_wave_and_a_trough_held_out_dstec_falls_by_30_percent(run):
    world_tecu, regional_tecu = dstec_tecu(run[QUIET_MINUTES:], REGION, WEATHER[0].start_ms + 20 * MINUTE_MS)
    print(f"simulated dSTEC: global {world_tecu:.2f}, regional {regional_tecu:.2f} TECU")
    assert regional_tecu <= 0.7 * world_tecu


@pytest.mark.slow
def test_on_the_real_stations_of_europe_it_is_no_worse(data):
    day = data / "2020-001"
    files = [next((day / "obs").glob(f"{name}*")) for name in ("BOGI", "BOR1", "BRST", "BRUX", "CEBR")]
    epochs = list(real_epochs([*files, day / "orbits"], systems="G", interval_ms=5 * MINUTE_MS // 2))
    steps = list(filtered(epochs, 5 * MINUTE_MS // 2, held_out={"BOR1", "BRUX"}))
    windows = [steps[start - 24 : start + 96] for start in range(144, 481, 112)]
    scores = [
        dstec_tecu(window, Region("europe", 40, 55, -5, 22), window[24][0].time_ms) for window in windows
    ]
    world_tecu, regional_tecu = np.sqrt(np.mean(np.square(scores), axis=0))
    print(f"real dSTEC: global {world_tecu:.3f}, regional {regional_tecu:.3f} TECU")
    assert regional_tecu <= 1.002 * world_tecu  # the same map, read from another grid, differs that much


@pytest.mark.slow
def test_it_meets_the_global_map_at_its_edges(run):
    estimate = run[-1][1]
    fine = regional_map(REGION, estimate)
    correction_tecu = fine.vtec_tecu - estimate.map.vtec_at(fine.time_ms, *fine.grid.nodes_rad)
    assert np.abs(correction_tecu).max() > 2
    np.testing.assert_allclose(
        [*correction_tecu[[0, -1]].flat, *correction_tecu[:, [0, -1]].flat], 0, atol=1e-9
    )


@pytest.mark.slow
def test_detail_and_sigma_grow_where_and_when_the_sky_is_rough(run):
    quiet, rough = (regional_map(REGION, run[minute][1]) for minute in (QUIET_MINUTES, -1))
    assert np.abs(quiet.correction_tecu).max() < 0.2 * np.abs(rough.correction_tecu).max()
    before, after = (run[minute][1].local_sigma_tecu for minute in (QUIET_MINUTES, -1))
    home, far = IONEX_GRID.sample(after / before, np.radians([50, -30]), np.radians([10, 10]))
    assert home > 1.5 * far


@pytest.mark.parametrize(
    "region, step_deg, is_global",
    [
        (REGION, 0.5, False),
        (Region("fiji", -20, -15, 177, -178), 0.5, False),
        (Region("cap", 70, 90, -180, 180), 1, True),
    ],
)
def test_a_grid_holds_its_region(region, step_deg, is_global):
    grid = region_grid(region)
    corners_rad = np.radians([[region.south_deg, region.north_deg], [region.west_deg, region.east_deg]])
    assert (grid.lat_step_deg, grid.is_global) == (step_deg, is_global)
    assert grid.sample(np.ones(grid.shape), *corners_rad) == pytest.approx(1)


def true_gradient_mm_km(simulation, epoch):
    lat_rad, lon_rad = high_pierce_points(epoch)
    km_rad = 1 / EARTH_RADIUS_KM
    here, north, east = (
        simulation.truth.vtec_tecu(epoch.time_ms, lat_rad + up, lon_rad + along / np.cos(lat_rad))
        for up, along in [(0, 0), (km_rad, 0), (0, km_rad)]
    )
    return 1000 * delay_m_per_tecu() * np.quantile(np.hypot(north - here, east - here), 0.95)


@pytest.mark.slow
@pytest.mark.parametrize("regions", [[REGION], []])
def test_the_gradient_is_within_25_percent_of_the_truth_and_alerts_once(simulation, run, regions):
    monitor, alerts, ratios = AnomalyMonitor(AlertSettings(), regions), [], []
    for minute, (epoch, estimate, _) in enumerate(run):
        result = monitor.update(epoch, estimate, converging=minute < 60)
        alerts += [alert for alert in result.events if alert.kind == "gradient" and alert.state == "start"]
        if minute >= 60 and minute % 10 == 0:
            index_mm_km = result.regions["home" if regions else "world"].gradient_mm_km
            ratios.append(index_mm_km / true_gradient_mm_km(simulation, epoch))
    print(f"simulated gradient over its truth: {min(ratios):.2f} to {max(ratios):.2f}")
    assert ratios == pytest.approx([1] * len(ratios), rel=0.25)
    (alert,) = alerts
    print(f"alert at minute {(alert.time_ms - WEATHER[0].start_ms) / MINUTE_MS}")
    assert alert.time_ms > WEATHER[0].start_ms and alert.where.regions == ("home" if regions else "network",)
    assert np.nanmax(result.gradient_mm_km) > 4


def with_rays(epoch, **columns):
    return NetworkEpoch(epoch.time_ms, epoch.stations, epoch.rays.with_columns(**columns), epoch.ray_station)


@pytest.mark.slow
def test_biases_and_ambiguities_do_not_move_the_gradient(run):
    plain, biased = AnomalyMonitor(AlertSettings(), [REGION]), AnomalyMonitor(AlertSettings(), [REGION])
    for epoch, estimate, _ in run[:30]:
        rays = epoch.rays
        number = np.array([int(station.station[3:]) for station in epoch.stations])[epoch.ray_station]
        shifted = with_rays(
            epoch, phase_tecu=rays.phase_tecu + 7.0 * number * rays.satellite, offset_tecu=3.0 * number
        )
        results = plain.update(epoch, estimate), biased.update(shifted, estimate)
    assert results[1].regions["home"].gradient_mm_km == pytest.approx(
        results[0].regions["home"].gradient_mm_km
    )


@pytest.mark.slow
def test_one_receiver_with_a_drifting_phase_in_a_small_network_raises_no_gradient(run):
    small, monitor, indices = (
        {f"SIM{n:03d}" for n in (1, 2, 3, 10, 11, 12)},
        AnomalyMonitor(AlertSettings()),
        [],
    )
    for minute, (epoch, estimate, _) in enumerate(run[:QUIET_MINUTES]):
        few = NetworkEpoch.of(
            epoch.time_ms, [station for station in epoch.split() if station.station in small]
        )
        few = with_rays(few, phase_tecu=few.rays.phase_tecu + 0.3 * minute * (few.ray_station == 1))
        result = monitor.update(few, estimate_of(few, estimate.map.vtec_tecu))
        indices.append(result.regions["world"].gradient_mm_km)
        assert not result.events
    assert np.nanmax(indices) > 8
