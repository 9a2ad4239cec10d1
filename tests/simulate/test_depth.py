import numpy as np
import pytest
from scipy.integrate import trapezoid

from streamion.gnss.geodesy import lat_lon_rad, unit_vector
from streamion.gnss.slant import Sightlines
from streamion.simulate.demo import DEMO_START_MS as NOW_MS
from streamion.simulate.depth import DeepTruth, peak_height_km
from streamion.simulate.ionosphere import SyntheticIonosphere, Truth

LAYER = Truth(SyntheticIonosphere(120))


def ray(*angles_deg):
    return Sightlines(NOW_MS, *np.radians(angles_deg))


def test_a_column_holds_the_layer_and_a_plasmasphere_that_ends_short_of_the_poles():
    lat_rad, lon_rad = np.radians([[0.0], [45.0], [88.0]]), np.radians(np.arange(0, 360, 15.0))
    above_tecu = DeepTruth(LAYER).vtec_tecu(NOW_MS, lat_rad, lon_rad) - LAYER.vtec_tecu(
        NOW_MS, lat_rad, lon_rad
    )
    equator, middle, pole = above_tecu.mean(axis=1)
    assert equator == pytest.approx(8, rel=0.03) and 1 < middle < 4 and abs(pole) < 0.001


@pytest.mark.parametrize("angles_deg", [(0, -20, 10, 0), (48, 10, 15, 180), (-15, -50, 40, 70)])
def test_slant_tec_is_the_density_summed_along_a_straight_line(angles_deg):
    lat_rad, lon_rad, elevation_rad, azimuth_rad = np.radians(angles_deg)
    up, north = unit_vector(lat_rad, lon_rad), unit_vector(lat_rad + np.pi / 2, lon_rad)
    along = north * np.cos(azimuth_rad) + np.cross(north, up) * np.sin(azimuth_rad)
    path_km = np.arange(0, 5000, 2.0)
    points_km = 6371 * up + path_km[:, None] * (up * np.sin(elevation_rad) + along * np.cos(elevation_rad))
    height_km, below = np.linalg.norm(points_km, axis=1) - 6371, lat_lon_rad(points_km)
    peak_km = peak_height_km(NOW_MS, *below)
    z = (height_km - peak_km) / (0.2 * peak_km)
    chapman = np.exp((1 - z - np.exp(-z)) / 2) / (0.2 * peak_km * np.sqrt(2 * np.pi * np.e))
    expected_tecu = trapezoid(LAYER.vtec_tecu(NOW_MS, *below) * chapman, path_km)
    assert DeepTruth(LAYER, 0.0).slant_tec(ray(*angles_deg)) == pytest.approx(expected_tecu, rel=0.005)


def test_from_mid_latitudes_the_plasmasphere_lies_towards_the_equator():
    south, north = (
        DeepTruth(LAYER).slant_tec(each) - DeepTruth(LAYER, 0.0).slant_tec(each)
        for each in (ray(50, 10, 20, 180), ray(50, 10, 20, 0))
    )
    assert south > 6 and north < 0.5
