"""The storm rule's area, duration, regions and seeded history, on made-up maps."""

import io
import tarfile
from dataclasses import replace
from unittest import mock

import numpy as np
import pytest

from streamion.alerts.anomalies import AnomalyMonitor
from streamion.alerts.blind import NO_HISTORY
from streamion.alerts.thresholds import AlertSettings
from streamion.base.errors import InputError
from streamion.gnss.maps import IONEX_GRID, IonosphereMap, MapSeries
from streamion.gnss.regions import Region
from streamion.gnss.space_weather import SpaceWeather
from streamion.gnss.time import DAY_MS, HOUR_MS, MINUTE_MS
from streamion.history.maps import History
from streamion.store.state import read_state
from streamion.store.upgrade import upgrade
from tests.store.test_stored_formats import STORED
from tests.support.alerts import NOON_MS, blob, epoch_at, estimate_of, story, through_a_file, watch

HOME = Region("Home", 46, 54, 4, 16)
WORLD = {f"S{lat}_{lon}": (lat, lon) for lat in range(-70, 71, 20) for lon in range(-170, 180, 20)}
EUROPE = {"A": (50, 10), "B": (45, 0)}


def days(vtec_tecu, count=5):
    time_ms = NOON_MS - count * DAY_MS + np.arange(-2, 24 * count - 18) * HOUR_MS
    return MapSeries(IONEX_GRID, time_ms, np.full((len(time_ms), *IONEX_GRID.shape), vtec_tecu, float))


def monitor_with(history=40.0, regions=(), **settings):
    monitor = AnomalyMonitor(AlertSettings(**settings), regions)
    monitor.seed(days(history))
    return monitor


def steps(storm_tecu, minutes=range(-40, 30, 5), quiet_tecu=40.0, sites=WORLD):
    for minute in minutes:
        epoch = epoch_at(NOON_MS + minute * MINUTE_MS, sites)
        vtec_tecu = storm_tecu(minute) if callable(storm_tecu) else storm_tecu
        yield epoch, estimate_of(epoch, vtec_tecu if minute >= 0 else quiet_tecu, background_tecu=quiet_tecu)


def test_a_small_patch_is_no_storm_for_the_world_but_is_one_for_a_region_under_it():
    small = 40 + 32 * blob(50, 10, 600)
    assert not watch(steps(small), monitor_with())
    [alert] = watch(steps(small), monitor_with(regions=[HOME]))
    assert alert.where.regions == ("Home",)
    [alert] = watch(steps(small), monitor_with(departure_min_area_km2=1e5))
    assert alert.area_km2 == pytest.approx(np.pi * 2 * np.log(80 / 43) * 600**2, rel=0.25)


def test_a_bands_other_thresholds_do_not_make_a_small_patch_a_storm():
    small = 40 + 32 * blob(75, 10, 700)
    for keys, found in [({"roti_moderate_tecu_min": 0.8}, False), ({"departure_min_area_km2": 1e5}, True)]:
        monitor = AnomalyMonitor(AlertSettings(regions={"north-high": keys}))
        monitor.seed(days(40.0))
        assert bool(watch(steps(small), monitor)) == found


@pytest.mark.parametrize("name", ["home", "north-mid"])
def test_a_regions_larger_least_area_holds_there_and_nowhere_else(name):
    monitor = AnomalyMonitor(AlertSettings(regions={name: {"high_tec_min_area_km2": 2e6}}), [HOME])
    [alert] = watch(steps(40 + 100 * (blob(50, 10, 500) + blob(-30, 130, 500))), monitor)
    assert (alert.kind, alert.where.lat_deg) == ("high_tec", -30)


def test_a_storm_on_two_continents_and_across_the_date_line_is_one_alert():
    [alert] = watch(steps(40 + 32 * (blob(50, 10, 1300) + blob(-40, 180, 1300))), monitor_with())
    assert alert.where.south_deg < -45 and alert.where.north_deg > 55 and "million km²" in alert.message


def test_the_least_duration_delays_the_start():
    storm = steps(40 + 32 * blob(50, 10, 2500))
    assert story(watch(storm, monitor_with(departure_min_duration_s=1200))) == [("start", "moderate", 20)]


def test_a_place_that_varies_much_from_day_to_day_needs_a_greater_departure():
    history = days(40.0, 9)
    swing = np.array([0, 1, -1])[history.time_ms // DAY_MS % 3][:, None, None]
    restless = 1 + 0.3 * swing * np.sign(np.sin(4 * IONEX_GRID.nodes_rad[1])) * (IONEX_GRID.nodes_rad[0] > 0)
    for lat_deg, found in [(50, False), (-50, True)]:
        monitor = AnomalyMonitor(AlertSettings())
        monitor.seed(replace(history, vtec_tecu=history.vtec_tecu * restless))
        assert bool(watch(steps(40 + 32 * blob(lat_deg, 10, 2000)), monitor)) == found


def test_a_region_has_its_own_thresholds_and_they_can_be_replaced_between_epochs():
    high = 40 + 70 * (blob(50, 10) + blob(-30, 130))
    monitor = AnomalyMonitor(AlertSettings())
    assert not watch(steps(high), monitor)
    with pytest.raises(InputError, match=r"alerts\.regions\.abroad"):
        monitor.configure(AlertSettings(regions={"abroad": {}}), [HOME])
    monitor.configure(AlertSettings(regions={"home": {"high_tec_moderate_tecu": 100}}), [HOME])
    [alert] = watch(steps(high, range(30, 60, 5)), monitor)
    assert (alert.kind, alert.where.lat_deg, alert.where.regions) == ("high_tec", 50, ("Home",))
    monitor.configure(AlertSettings(), [])
    assert [alert.state for alert in watch(steps(high, range(60, 90, 5)), monitor)] == ["clear"]


@pytest.mark.parametrize(
    "keys, cause", [({"roti": 1}, "roti is no threshold"), ({"roti_moderate_tecu_min": 3}, "is below")]
)
def test_a_regions_wrong_threshold_is_refused_with_its_name(keys, cause):
    with pytest.raises(InputError, match=f"region home.*{cause}"):
        AlertSettings(regions={"home": keys})


@pytest.mark.parametrize("theirs_tecu", [4.0, 17.0])
def test_a_centres_offset_raises_nothing_and_a_storm_on_the_first_day_still_does(theirs_tecu):
    strict = {"departure_floor_tecu": 2.0}
    assert not watch(steps(9.5, quiet_tecu=9.5, sites=EUROPE), monitor_with(theirs_tecu, **strict))
    [alert] = watch(steps(20.0, quiet_tecu=9.5, sites=EUROPE), monitor_with(theirs_tecu, **strict))
    assert alert.value == pytest.approx(110, abs=8)


def test_a_storm_that_is_under_way_at_the_start_is_not_taken_for_an_offset():
    assert watch(steps(90.0, range(0, 45, 5), sites=EUROPE), monitor_with())


def test_an_active_alert_has_its_current_value_beside_its_worst_across_a_restart():
    def storm_tecu(minute):
        return 40 + blob(50, 10, 2500) * {0: 32, 1: 28, 2: 4}[max(minute, 0) // 10]

    first, second = monitor_with(), AnomalyMonitor(AlertSettings())
    first.space_weather = SpaceWeather(kp={NOON_MS - HOUR_MS: 7.33})
    [start] = watch(steps(storm_tecu, range(-40, 10, 5)), first)
    assert start.message.endswith("Kp is 7.3.")
    second.restore(through_a_file(first.snapshot()))
    for step, current in zip(steps(storm_tecu, [15, 25]), [70, 10], strict=True):
        result = second.update(*step)
        [alert] = result.active
        assert not result.events and (alert.id, alert.current_ms) == (start.id, step[0].time_ms)
        assert [alert.current_value, alert.worst_value] == pytest.approx([current, 80], abs=3)
        assert alert.worst_at.time_ms < NOON_MS + HOUR_MS / 6
        assert (alert.worst_at.lat_deg, alert.worst_at.lon_deg) == pytest.approx((50, 10), abs=5)


@pytest.mark.parametrize("order", [(0, 1), (1, 0)])
def test_files_with_maps_on_odd_hours_join_across_midnight(order):
    history, midnight_ms = History(), NOON_MS + 12 * HOUR_MS
    for day in order:
        time_ms = midnight_ms + (day - 1) * DAY_MS + np.arange(1, 24, 2) * HOUR_MS + 18_000
        history.seed(MapSeries(IONEX_GRID, time_ms, np.full((12, *IONEX_GRID.shape), 20.0 + 10 * day)))
    np.testing.assert_allclose(history.maps_tecu([midnight_ms // HOUR_MS]), 25, rtol=0.03)


def test_a_blind_rule_says_so_until_it_is_seeded():
    monitor, quiet = AnomalyMonitor(AlertSettings()), steps(40.0, [0, 5], sites=EUROPE)
    assert monitor.update(*next(quiet)).problems == (NO_HISTORY,)
    monitor.seed(days(40.0))
    result = monitor.update(*next(quiet))
    assert not result.problems and result.blind_until_ms == NOON_MS


def test_a_rule_that_is_off_says_why():
    assert not AnomalyMonitor(AlertSettings(), interval_ms=60_000).problems()
    roti, flare = AnomalyMonitor(
        AlertSettings(("high_tec", "tec_departure", "roti", "gradient")), interval_ms=300_000
    ).problems()
    assert (
        roti.sentence
        == "roti: off, as an interval of 300 s is too long for ROTI. Give an --interval of 60 s or less"
    )
    assert (flare.kind, flare.subject) == ("rule_off", "flare")


def test_a_published_map_stands_for_its_step_and_a_missing_day_ends_the_alert():
    monitor, alerts = monitor_with(), []
    for hour, vtec_tecu in [(-2, 40), (0, 80), (2, 80), (26, 40)]:
        layers = (np.full(IONEX_GRID.shape, value, float) for value in (vtec_tecu, np.nan, np.nan, 0))
        ionosphere = IonosphereMap(NOON_MS + hour * HOUR_MS, IONEX_GRID, *layers)
        alerts += monitor.update_from_map(ionosphere, 2 * HOUR_MS).events
    assert [(alert.state, (alert.time_ms - NOON_MS) / HOUR_MS) for alert in alerts] == [
        ("start", 0),
        ("clear", 26),
    ]
    assert "the data stopped" in alerts[1].message


def upgraded_monitor(vtec_tecu):
    """A monitor from a checkpoint of format 1, whose filter has made that map for five days."""
    with tarfile.open(STORED / "format-1.tar.xz") as archive:
        checkpoint = io.BytesIO(archive.extractfile("out/state/checkpoint.zip").read())
    with mock.patch("streamion.store.state.upgrade", lambda _, state: state):
        old = read_state(checkpoint)
    history = History()
    history.seed(days(vtec_tecu))
    anomalies = old["estimator"]["anomalies"]
    anomalies["history"] |= history.snapshot()["seeded"]
    anomalies["flare_alerts"]["events"] = []
    monitor = AnomalyMonitor(AlertSettings())
    monitor.restore(upgrade(1, old)["estimator"]["anomalies"])
    return monitor


@pytest.mark.parametrize(("old_tecu", "new_tecu"), [(33.0, 20.0), (10.0, 16.0)])
@pytest.mark.slow
def test_the_new_filters_other_level_is_no_storm_but_a_storm_still_is(old_tecu, new_tecu):
    new_map = np.where(blob(0, 50, 2500) > 0.5, new_tecu, old_tecu)
    same_filter = monitor_with(old_tecu)
    assert watch(steps(new_map, quiet_tecu=old_tecu), same_filter)
    assert not watch(steps(new_map, quiet_tecu=old_tecu), upgraded_monitor(old_tecu))
    storm = old_tecu + 0.8 * (old_tecu + 8) * blob(50, 10, 2500)
    [alert] = watch(steps(storm, quiet_tecu=old_tecu), upgraded_monitor(old_tecu))
    assert alert.kind == "tec_departure"


def test_a_storm_under_way_at_the_start_is_told_from_the_offset_of_maps_that_reach_up_to_it():
    """The centre's maps are 2 TECU above ours, and end at midnight with the storm's first hours."""
    time_ms = NOON_MS + np.arange(-7 * 24, 13) * HOUR_MS
    theirs = MapSeries(IONEX_GRID, time_ms, np.full((len(time_ms), *IONEX_GRID.shape), 13.0))
    theirs.vtec_tecu[-3:] = 21.0
    monitor = AnomalyMonitor(AlertSettings())
    monitor.seed(theirs)
    [alert] = watch(steps(19.0, range(12 * 60 + 30, 14 * 60, 5), 11.0, EUROPE), monitor)
    assert alert.value == pytest.approx(100 * (19 / 11 - 1), abs=8)
