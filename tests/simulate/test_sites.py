import numpy as np
import pytest

from streamion.formats.names import station_name
from streamion.gnss.geodesy import is_on_earth, to_geodetic
from streamion.gnss.maps import IONEX_GRID
from streamion.outputs.coastlines import is_on_land
from streamion.scores.maps import near_nodes, region_nodes
from streamion.simulate.sites import regional_sites, worldwide_sites


def test_land_is_told_from_sea_on_both_sides_of_the_date_line():
    land = [(48, 11), (-25, 134), (-85, 0), (67, 179), (67, -179), (72, -40)]
    sea = [(0, -30), (42, 51), (89, 0), (0, 179.9), (-60, -179.9), (35, 18)]
    assert is_on_land(*np.array(land, float).T).all() and not is_on_land(*np.array(sea, float).T).any()


def test_many_sites_are_distinct_on_land_and_keep_those_of_fewer():
    sites = worldwide_sites(600)
    assert len(set(sites.values())) == 600 and worldwide_sites(200).items() <= sites.items()
    assert all(station_name(name) == name and is_on_earth(place) for name, place in sites.items())
    lat_rad, lon_rad, _ = to_geodetic(np.array(list(sites.values())))
    assert is_on_land(np.degrees(lat_rad), np.degrees(lon_rad)).mean() > 0.95  # small islands are not drawn


def test_a_dozen_sites_reach_every_region():
    near = near_nodes(IONEX_GRID, worldwide_sites(12).values())
    assert all((near & nodes).any() for nodes in region_nodes(IONEX_GRID).values())


def test_a_regional_grid_has_its_spacing():
    sites_m = np.array(list(regional_sites(50, 10, 80).values()))
    apart_km = np.sort(np.linalg.norm(sites_m[:, None] - sites_m, axis=-1), axis=1) / 1000
    assert len(sites_m) == 80 and apart_km[:, 1:3] == pytest.approx(70, rel=0.02)
