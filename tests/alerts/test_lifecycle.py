"""The life cycle, through `high_tec` on made-up maps. Cells have settled by minute 0."""

import numpy as np
import pytest

from streamion.alerts.anomalies import AnomalyMonitor
from streamion.alerts.thresholds import AlertSettings
from streamion.gnss.regions import Region
from streamion.gnss.time import MINUTE_MS
from tests.support.alerts import NOON_MS, blob, epoch_at, estimate_of, story, through_a_file, watch

CHAIN = {f"S{index}": (0, lon_deg) for index, lon_deg in enumerate(range(140, 221, 10))}


def steps(vtec_tecu, minutes, step_s=60, sites=lambda minute: CHAIN, **layers):
    for minute in [*range(-40, 0, 5), *np.arange(0, minutes * 60, step_s) / 60]:
        epoch = epoch_at(NOON_MS + round(minute * MINUTE_MS), sites(minute))
        yield epoch, estimate_of(epoch, vtec_tecu(minute) if minute >= 0 else 50, **layers)


def peak(tecu, lon_deg=180):
    return 50 + (tecu - 50) * blob(0, lon_deg)


@pytest.mark.parametrize("step_s", [pytest.param(1, marks=pytest.mark.slow), 30, 60, 300])
def test_start_and_clear_come_at_the_same_times_whatever_the_interval(step_s):
    one = {"S": (0, 180)}
    hot = peak(150)
    alerts = watch(steps(lambda minute: hot if minute < 10 else 50, 30, step_s, lambda minute: one))
    assert story(alerts) == [("start", "moderate", 5), ("clear", "moderate", 25)]
    assert "below the threshold" in alerts[1].message


def test_an_event_across_the_date_line_is_one_alert_that_names_its_place():
    regions = [Region("kiribati", -5, 5, 172, 174), Region("chile", -50, -20, -75, -68)]
    (alert,) = watch(steps(lambda minute: peak(160), 20), AnomalyMonitor(AlertSettings(), regions))
    where = alert.where
    assert (alert.id, alert.value, alert.unit) == ("high_tec-20240320T120442Z-0N180W", 160, "TECU")
    assert (where.west_deg, where.east_deg, where.regions) == (172.5, -172.5, ("kiribati",))
    assert where.stations[0] == "S4"


def test_a_short_peak_raises_nothing():
    assert not watch(steps(lambda minute: peak(200 if minute % 10 < 4 else 100), 40))


def test_a_value_that_hovers_at_the_threshold_is_one_alert_with_no_updates():
    alerts = watch(steps(lambda minute: peak(128 if minute % 30 < 10 else 120), 90))
    assert story(alerts) == [("start", "moderate", 5)]


def test_severity_rises_soon_and_falls_late():
    levels = [130, 180, 165, 130]
    alerts = watch(steps(lambda minute: peak(levels[int(minute // 20)]), 80))
    changes = [
        step for step, last in zip(story(alerts)[1:], alerts, strict=False) if step[1] != last.severity
    ]
    assert changes == [("update", "severe", 25), ("update", "moderate", 75)]
    assert len({alert.id for alert in alerts}) == 1


def test_an_event_that_follows_the_sun_keeps_its_id():
    alerts = watch(steps(lambda minute: peak(150, 210 - minute / 4), 240, 300))
    assert [alert.state for alert in alerts] == ["start", *["update"] * (len(alerts) - 1)]
    assert 3 <= len(alerts) <= 6
    assert alerts[0].where.lon_deg == -150 and 150 <= alerts[-1].where.lon_deg <= 165


def test_two_events_that_merge_go_on_as_the_older_and_stay_one_when_they_part():
    def vtec_tecu(minute):
        apart_deg = 5 if 20 <= minute < 30 else 25
        return np.maximum(peak(150, 180 - apart_deg), peak(150, 180 + apart_deg) * (minute >= 5))

    def sliding(minute):
        return np.maximum(vtec_tecu(minute), 140 * (blob(0, 180, 3000) > 0.6) * (19 <= minute < 31))

    first, second, *rest = watch(steps(sliding, 70))
    (cleared,) = [alert for alert in rest if alert.state != "update"]
    assert (cleared.state, cleared.id) == ("clear", second.id)
    assert f"merged into {first.id}" in cleared.message


@pytest.mark.parametrize("layers", [{"iri_share": 0.9}, {"sigma_tecu": 40.0}, {"problems": CHAIN}])
def test_cells_that_are_only_iri_or_vague_or_under_distrusted_receivers_never_alert(layers):
    assert not watch(steps(lambda minute: peak(200), 20, **layers))


def test_a_peak_far_from_every_station_never_alerts():
    assert not watch(steps(lambda minute: peak(200, lon_deg=0), 20))


def test_a_converging_filter_never_alerts():
    monitor = AnomalyMonitor(AlertSettings())
    assert not any(monitor.update(*step, converging=True).active for step in steps(lambda m: peak(200), 20))


def test_the_map_around_a_new_station_must_settle_first():
    alerts = watch(steps(lambda minute: peak(150), 45, sites=lambda minute: CHAIN if minute > 0 else {}))
    assert story(alerts) == [("start", "moderate", 35)]


def test_an_alert_whose_stations_fall_silent_clears_and_says_so():
    alerts = watch(steps(lambda minute: peak(150), 40, sites=lambda minute: CHAIN if minute < 20 else {}))
    assert story(alerts) == [("start", "moderate", 5), ("clear", "moderate", 35)]
    assert "no data" in alerts[1].message


def with_gap(first_minute, last_minute):
    for step in steps(lambda minute: peak(150), last_minute + 10):
        if not first_minute < (step[0].time_ms - NOON_MS) / MINUTE_MS < last_minute:
            yield step


def test_a_gap_does_not_count_towards_persistence():
    assert story(watch(with_gap(2, 13))) == [("start", "moderate", 18)]


def test_an_alert_outlives_a_short_stop_but_not_a_long_one():
    assert story(watch(with_gap(40, 70))) == [("start", "moderate", 5)]
    _, cleared = watch(with_gap(40, 130))
    assert cleared.state == "clear" and "data stopped" in cleared.message


def test_thresholds_and_kinds_are_the_users():
    def alerts(**settings):
        return watch(steps(lambda minute: peak(100), 10), AnomalyMonitor(AlertSettings(**settings)))

    low = {"high_tec_moderate_tecu": 80, "high_tec_severe_tecu": 90}
    assert story(alerts(**low)) == [("start", "severe", 5)]
    assert not alerts() and not alerts(**low, kinds=("roti",))


@pytest.mark.parametrize("stop", [10, 11, 25, 60, 80])
def test_a_restored_monitor_goes_on_as_the_unbroken_one(stop):
    run = list(steps(lambda minute: peak(140 + 2 * minute if minute < 30 else 50), 50, 30))
    first, second = AnomalyMonitor(AlertSettings()), AnomalyMonitor(AlertSettings())
    before = watch(run[:stop], first)
    second.restore(through_a_file(first.snapshot()))
    unbroken = watch(run)
    assert before + watch(run[stop:], second) == unbroken
    assert {alert.state for alert in unbroken} == {"start", "update", "clear"}
