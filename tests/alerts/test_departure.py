import numpy as np
import pytest

from streamion.alerts.anomalies import AnomalyMonitor
from streamion.alerts.normal import Normals
from streamion.alerts.thresholds import AlertSettings
from streamion.gnss.maps import IONEX_GRID, Grid, IonosphereMap, MapSeries
from streamion.gnss.time import DAY_MS, HOUR_MS, MINUTE_MS
from streamion.history.maps import History
from tests.support.alerts import NOON_MS, blob, epoch_at, estimate_of, story, through_a_file, watch

EVERYWHERE = np.ones(IONEX_GRID.shape, bool)
SITES = {"A": (50, 10), "B": (45, 0)}


def flat(time_ms, vtec_tecu):
    return IonosphereMap(time_ms, IONEX_GRID, *np.full((4, *IONEX_GRID.shape), float(vtec_tecu)))


def day_of(vtec_tecu, days_ago=1, grid=IONEX_GRID):
    """Maps every two hours of UT, as the IGS publishes them."""
    time_ms = NOON_MS - days_ago * DAY_MS + np.arange(-6, 7) * 2 * HOUR_MS + 18_000
    return MapSeries(grid, time_ms, np.full((13, *grid.shape), float(vtec_tecu)))


def storm(normal_tecu, change, start_ms=NOON_MS, **layers):
    for minute in range(-40, 30, 5):
        epoch = epoch_at(start_ms + minute * MINUTE_MS, SITES)
        yield (
            epoch,
            estimate_of(epoch, normal_tecu * (1 + change * blob(50, 10, 2500) * (minute >= 0)), **layers),
        )


def seeded(*days):
    monitor = AnomalyMonitor(AlertSettings())
    for maps in days:
        monitor.seed(maps)
    return monitor


@pytest.mark.parametrize(
    "change, severity",
    [
        (0.38, None),
        (0.48, "moderate"),
        (1.1, "severe"),
        (-0.26, None),
        (-0.34, "moderate"),
        (-0.55, "severe"),
    ],
)
def test_the_levels_are_those_of_the_w_index(change, severity):
    alerts = watch(storm(40, change), seeded(*(day_of(40, days_ago) for days_ago in (1, 2, 3))))
    assert story(alerts) == ([("start", severity, 5)] if severity else [])
    for alert in alerts:
        assert alert.value == pytest.approx(100 * change, abs=3)
        assert (alert.kind, alert.where.lat_deg, alert.where.lon_deg) == ("tec_departure", 50, 10)


def test_a_departure_below_the_floor_or_within_our_sigma_raises_nothing():
    assert not watch(storm(3, 1.2), seeded(day_of(3)))
    assert not watch(storm(40, 0.5, sigma_tecu=12.0), seeded(day_of(40)))


def test_a_map_that_leans_towards_a_wrong_iri_raises_nothing():
    assert not watch(storm(15, 0.6, background_tecu=30, iri_share=0.2), seeded(day_of(15)))
    assert watch(storm(15, 0.6, background_tecu=15, iri_share=0.2), seeded(day_of(15)))


def test_fewer_than_three_days_are_no_ground_for_severe():
    assert story(watch(storm(40, 2), seeded(day_of(40), day_of(40, 2)))) == [("start", "moderate", 5)]


def test_yesterdays_storm_does_not_make_today_a_depletion():
    assert not watch(storm(40, 0), seeded(day_of(40, days_ago=2), day_of(120)))


def test_without_a_history_nothing_alerts_and_the_layer_is_against_iri():
    monitor = AnomalyMonitor(AlertSettings())
    iri_share = np.where(IONEX_GRID.nodes_rad[0] > 0, 0.1, 0.9)
    *_, last = results = [monitor.update(*s) for s in storm(40, 2, background_tecu=40, iri_share=iri_share)]
    assert not any(result.events for result in results) and last.history_days == 0
    assert np.nanmax(last.departure_percent) == pytest.approx(200)
    assert np.isnan(last.departure_percent[iri_share > 0.8]).all()


def test_a_day_of_our_own_is_a_history_and_survives_a_restart():
    yesterday, today = AnomalyMonitor(AlertSettings()), AnomalyMonitor(AlertSettings())
    for hour in (-1, 0, 1):
        watch(storm(40, 0, NOON_MS - DAY_MS + hour * HOUR_MS), yesterday)
    today.restore(through_a_file(yesterday.snapshot()))
    assert story(watch(storm(40, 0.6), today)) == [("start", "moderate", 5)]


def test_the_normal_is_the_median_of_the_27_days_before_at_the_last_days_level_and_the_history_stays_small():
    history = History()
    for hour in range(-40 * 24, 1):
        history.record(flat(NOON_MS + hour * HOUR_MS, 100 + 2 * (hour // 24)), EVERYWHERE)
    normal = Normals(history).at(NOON_MS)
    assert (normal.days == 27).all()
    np.testing.assert_allclose(normal.vtec_tecu, 100 - 2 * 2, rtol=0.015)
    assert history.snapshot()["own"]["codes"].nbytes < 3.5e6


def test_only_measured_cells_are_remembered_and_they_replace_seeded_ones():
    history, north = History(), IONEX_GRID.nodes_rad[0] > 0
    for hour in (0, 1):
        history.record(flat(NOON_MS - DAY_MS + hour * HOUR_MS, 20 + 10 * hour), north)
    half_past_ms = NOON_MS + 30 * MINUTE_MS
    np.testing.assert_allclose(
        Normals(history).at(half_past_ms).vtec_tecu, np.where(north, 25, np.nan), rtol=0.015
    )
    history.seed(day_of(70))
    np.testing.assert_allclose(
        Normals(history).at(half_past_ms).vtec_tecu, np.where(north, 25, 70), rtol=0.015
    )


def test_maps_of_today_or_later_are_no_history():
    history = History()
    history.seed(day_of(70, days_ago=0))
    history.seed(day_of(70, days_ago=-1))
    assert np.isnan(Normals(history).at(NOON_MS).vtec_tecu).all()


def test_a_regional_file_seeds_only_its_region():
    history = History()
    history.seed(day_of(30, grid=Grid(55, 45, 1, 0, 20, 1)))
    assert np.isfinite(Normals(history).at(NOON_MS).vtec_tecu).sum() == 5 * 5
