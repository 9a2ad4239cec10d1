from dataclasses import replace
from datetime import date

import numpy as np
import pytest

from streamion.base.errors import InputError
from streamion.gnss.biases import Biases
from streamion.gnss.geodesy import from_geodetic
from streamion.gnss.maps import IONEX_GRID, Grid, MapSeries
from streamion.gnss.signals import pair_id
from streamion.gnss.time import HOUR_MS, from_utc
from streamion.scores.maps import C1W_C2W, dcb_scores, map_differences, near_nodes, region_nodes

DAY_START_MS = from_utc(date(2020, 1, 1))
LAT_DEG, LON_DEG = np.degrees(IONEX_GRID.nodes_rad)


def series(vtec_tecu, sigma_tecu=None, hours=(0, 12, 24), grid=IONEX_GRID):
    def filled(values):
        return None if values is None else np.zeros((len(hours), *grid.shape)) + values

    return MapSeries(grid, DAY_START_MS + HOUR_MS * np.array(hours), filled(vtec_tecu), filled(sigma_tecu))


def biases(pair=C1W_C2W, **dcb_ns):
    owner = np.array(list(dcb_ns))
    zeros = np.zeros(len(owner), int)
    return Biases(owner, np.char.str_len(owner) > 3, zeros, zeros + pair, np.array([*dcb_ns.values()]), zeros)


def test_differences_are_weighted_by_area():
    score = map_differences(series(10 + 3 * np.sin(np.radians(LAT_DEG)) + 1), series(10)).score()
    assert (score.bias_tecu, score.std_tecu, score.rms_tecu) == pytest.approx((1, 3**0.5, 2), abs=0.005)
    assert score.sigma_tecu is None and score.within_sigma is None


def test_the_date_line_counts_once_and_the_closing_map_not_at_all():
    maps = series(72.0 * (np.abs(LON_DEG) > 179))
    maps.vtec_tecu[-1] = 500
    score = map_differences(maps, series(0)).score()
    assert score.bias_tecu == pytest.approx(1) and score.samples == 2 * 71 * 72


def test_only_the_references_epochs_within_the_maps_span_and_after_the_start_count():
    maps, reference = series(1, hours=(1, 9)), series(0, hours=range(0, 25, 2))
    assert list(map_differences(maps, reference).time_ms) == list(reference.time_ms[1:5])
    assert list(map_differences(maps, reference, DAY_START_MS + 6 * HOUR_MS).time_ms) == list(
        reference.time_ms[3:5]
    )
    with pytest.raises(InputError, match="covers no epoch"):
        map_differences(series(1, hours=(30, 31)), reference)


def test_a_regional_map_is_scored_where_it_has_values():
    differences = map_differences(series(12, grid=Grid(60, 40, 1, 5, 20, 1)), series(10))
    assert differences.score().rms_tecu == pytest.approx(2) and differences.score().samples == 2 * 9 * 4
    assert [name for name, score in differences.by_region().items() if score] == ["north_east"]


def test_the_six_regions_share_out_the_globe():
    regions = region_nodes(IONEX_GRID)
    assert (sum(regions.values()) == 1).all()
    assert regions["low_west"][35, 24] and regions["south_east"][60, 40] and len(regions) == 6


def test_near_reaches_1000_km():
    near = near_nodes(IONEX_GRID, [tuple(from_geodetic(0.0, np.pi))])
    assert sorted(LON_DEG[35, near[35]].round()) == [-180, -175, 175, 180]
    assert LAT_DEG[near].max() == pytest.approx(7.5)


def test_an_honest_sigma_holds_68_percent_and_its_terciles_rank_the_error():
    sigma_tecu = np.linspace(0.5, 4, LAT_DEG.size).reshape(LAT_DEG.shape)
    noise = np.random.default_rng(0).normal(size=(3, *LAT_DEG.shape))
    differences = map_differences(series(noise * np.hypot(sigma_tecu, 1), sigma_tecu), series(0, 1))
    assert differences.score().within_sigma == pytest.approx(0.683, abs=0.02)
    low, middle, high = differences.by_sigma_tercile()
    assert low.rms_tecu < middle.rms_tecu < high.rms_tecu and middle.sigma_tecu == pytest.approx(
        2.25, abs=0.02
    )
    assert replace(differences, sigma_tecu=None).by_sigma_tercile() == []


def test_biases_are_compared_on_the_datum_of_the_shared_satellites():
    reference = biases(G01=1.0, G02=-1.0, G03=7.0, ALGO=10.0, BRUX=0.0)
    satellites, receivers = dcb_scores(biases(G01=3.1, G02=0.9, G04=-9.0, ALGO=8.5), reference)
    assert satellites.by_owner_ns == pytest.approx({"G01": 0.1, "G02": -0.1})
    assert satellites.rms_ns == pytest.approx(0.1) and receivers.by_owner_ns == pytest.approx({"ALGO": 0.5})
    assert dcb_scores(biases(pair_id("C1C-C2W"), G01=1.0), reference) == (None, None)
