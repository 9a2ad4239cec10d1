import numpy as np
import pytest

from streamion.alerts.anomalies import AnomalyMonitor
from streamion.alerts.thresholds import AlertSettings
from streamion.base.arrays import quantiles
from streamion.base.errors import InputError
from streamion.gnss.maps import IONEX_GRID
from streamion.gnss.regions import WORLD_BANDS, Region, check_regions
from tests.support.alerts import NOON_MS, epoch_at, estimate_of


@pytest.mark.parametrize("west_deg, east_deg", [(170, -170), (170, 190)])
def test_a_region_may_cross_the_date_line(west_deg, east_deg):
    region = Region("fiji", -20, -10, west_deg, east_deg)
    inside = region.contains(np.array([-15, -15, -15, 0]), np.array([175, -175, 0, 175]))
    assert inside.tolist() == [True, True, False, False]
    weights = region.area_weights(IONEX_GRID)
    assert np.sum(weights * (IONEX_GRID.lon_deg % 360)) == pytest.approx(180)


@pytest.mark.parametrize(
    "arguments, cause",
    [
        (("../up", 0, 1, 0, 1), "letters"),
        (("a", 5, 1, 0, 1), "south_deg"),
        (("a", 0, float("nan"), 0, 1), "north_deg"),
        (("a", 0, 1, 10, 10), "west_deg"),
        (("a", 0, 1, -180, 360), "one turn"),
    ],
)
def test_a_wrong_region_names_the_cause(arguments, cause):
    with pytest.raises(InputError, match=cause):
        Region(*arguments)


@pytest.mark.parametrize("names", [("a", "A"), ("World",), [f"r{n}" for n in range(33)]])
def test_regions_need_names_of_their_own_and_are_limited(names):
    with pytest.raises(InputError, match=r"taken|limit"):
        check_regions([Region(name, 0, 1, 0, 1) for name in names])


@pytest.mark.parametrize(
    "wrong",
    [
        {"kinds": ("storm",)},
        {"roti_moderate_tecu_min": 0},
        {"high_tec_moderate_tecu": 200},
        {"depletion_severe_percent": 100},
        {"departure_floor_tecu": float("nan")},
    ],
)
def test_a_wrong_threshold_is_refused(wrong):
    with pytest.raises(InputError, match=next(iter(wrong)).removesuffix("s")):
        AlertSettings(**wrong)


def test_indices_are_there_for_every_region_and_band_even_with_no_station():
    monitor = AnomalyMonitor(AlertSettings(), [Region("tiny", 50.1, 50.2, 6.0, 6.1)])
    epoch = epoch_at(NOON_MS, {})
    vtec_tecu = 30 * np.sin(IONEX_GRID.nodes_rad[0]) ** 2
    regions = monitor.update(epoch, estimate_of(epoch, vtec_tecu, iri_share=1.0)).regions
    assert list(regions) == ["tiny", *(band.name for band in WORLD_BANDS)]
    assert regions["world"].vtec_tecu == pytest.approx(10, rel=0.01)
    assert regions["tiny"].vtec_tecu == pytest.approx(30 * np.sin(np.radians(50)) ** 2)
    tiny = regions["tiny"]
    assert np.isnan([tiny.departure_percent, tiny.roti_tecu_min, tiny.gradient_mm_km]).all()


@pytest.mark.parametrize("share", [0.25, 0.5, 0.95])
def test_quantiles_by_group_are_numpys(share):
    rng = np.random.default_rng(0)
    values, group = rng.normal(size=200), rng.integers(0, 20, 200)
    expected = [np.quantile(values[group == each], share) for each in range(20)]
    np.testing.assert_allclose(quantiles(values, group, 21, share), [*expected, np.nan])
