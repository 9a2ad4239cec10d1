import math

import numpy as np
import pytest
from scipy.special import lpmv

from streamion.gnss import geodesy, harmonics, signals
from streamion.gnss.maps import IONEX_GRID, Grid, MapSeries
from streamion.gnss.time import HOUR_MS, parse_utc


def test_harmonics_are_scipys_with_the_geodetic_normalisation():
    lat_rad, lon_rad = np.array([-np.pi / 2, -0.7, 0.0, 1.2]), np.array([0.3, -3.0, 1.0, 2.0])
    for row, n, m in zip(harmonics.basis(lat_rad, lon_rad), *harmonics.terms(15), strict=True):
        order = abs(int(m))
        norm = math.sqrt(
            (2 - (order == 0)) * (2 * n + 1) * math.factorial(n - order) / math.factorial(n + order)
        )
        wave = np.sin(order * lon_rad) if m < 0 else np.cos(order * lon_rad)
        assert row == pytest.approx((-1) ** order * norm * lpmv(order, n, np.sin(lat_rad)) * wave, abs=1e-9)


def test_the_fit_is_the_area_weighted_least_squares_one():
    time_ms, values = 1_300_012_345_000, np.random.default_rng(0).normal(20, 5, IONEX_GRID.shape)
    lat_rad, lon_rad = IONEX_GRID.nodes_rad
    root = np.sqrt(IONEX_GRID.area_weights).ravel()
    design = harmonics.basis(lat_rad, lon_rad, 8).T
    best, misfit2, *_ = np.linalg.lstsq(design * root[:, None], values.ravel() * root)
    fitted = harmonics.fit_coefficients(IONEX_GRID, values, time_ms, 8)
    assert fitted.series_at(time_ms, lat_rad, lon_rad).ravel() == pytest.approx(design @ best)
    assert fitted.fit_rms_tecu == pytest.approx(np.sqrt(misfit2[0]))


def test_sun_fixed_longitude_is_zero_at_14_local_time():
    model = harmonics.Coefficients(0, np.array([[20.0, 0], [0, 10]]), np.zeros((2, 2)))
    assert model.vtec_at(50_400_000, 0.0, np.array([0, np.pi])) == pytest.approx([37.32, 2.68], abs=0.005)
    assert model.vtec_at(50_400_000 + 6 * HOUR_MS, 0.0, -np.pi / 2) == pytest.approx(37.32, abs=0.005)


@pytest.mark.parametrize("lat_deg", [0, 50, 89, -88])
def test_the_pierce_point_lies_on_the_ray_and_on_the_shell(lat_deg):
    station_m = 6371e3 * geodesy.unit_vector(np.radians(lat_deg), 3.1)
    elevation_rad, azimuth_rad = np.radians([5, 15, 45, 80]), np.radians([0, 100, 180, 350])
    pierced = geodesy.pierce_point(np.radians(lat_deg), 3.1, elevation_rad, azimuth_rad)
    seen_elevation, seen_azimuth = geodesy.look_angles(station_m, 6821e3 * geodesy.unit_vector(*pierced))
    assert seen_elevation == pytest.approx(elevation_rad)
    assert geodesy.wrap_rad(seen_azimuth - azimuth_rad) == pytest.approx(0, abs=1e-9)


def test_geodetic_coordinates_of_a_surveyed_station():
    position_m = (4027881.628, 306998.537, 4919498.984)  # Brussels
    lat_rad, lon_rad, height_m = geodesy.to_geodetic(position_m)
    assert np.degrees([lat_rad, lon_rad]) == pytest.approx([50.79806, 4.35856], abs=2e-5)
    assert geodesy.from_geodetic(lat_rad, lon_rad, height_m) == pytest.approx(position_m, abs=0.001)


def test_the_sun_stands_over_the_tropic_at_the_solstice_and_runs_early_in_november():
    assert np.degrees(geodesy.subsolar_point(parse_utc("2020-06-20T21:44"))[0]) == pytest.approx(
        23.44, abs=0.01
    )
    assert np.degrees(geodesy.subsolar_point(parse_utc("2020-11-02T12:00"))[1]) == pytest.approx(
        -4.11, abs=0.03
    )


def test_ten_nanoseconds_on_gps_l2_are_28_5_tecu():
    assert -10 * signals.bias_tecu_per_ns(signals.GPS, signals.pair_id("C1W-C2W")) == pytest.approx(
        28.5, abs=0.05
    )


def test_between_maps_a_feature_travels_with_the_sun():
    lon_rad = IONEX_GRID.nodes_rad[1]
    series = MapSeries(IONEX_GRID, np.array([0, 4 * HOUR_MS]), np.cos([lon_rad, lon_rad + np.pi / 3]))
    assert series.vtec_at(2 * HOUR_MS, 0.0, -np.pi / 6) == pytest.approx(1)
    assert np.isnan(series.vtec_at(5 * HOUR_MS, 0.0, 0.0))


def test_a_regional_grid_crosses_the_date_line_and_knows_its_edges():
    grid = Grid(10, 0, 1, 170, 190, 1)
    sampled = grid.sample(
        np.degrees(grid.nodes_rad[1]), np.radians([5, 5, 11]), np.radians([-175.5, 160, 175])
    )
    assert sampled == pytest.approx([184.5, np.nan, np.nan], nan_ok=True)
