"""The phase rules on recordings, through the real arcs. They need no map."""

import pytest

from streamion.alerts.anomalies import AnomalyMonitor
from streamion.alerts.thresholds import AlertSettings
from streamion.gnss.time import HOUR_MS, parse_utc, to_utc
from tests.support.alerts import real_epochs, watch, without_map

pytestmark = pytest.mark.slow


def test_the_x17_flare_of_2003_is_one_alert_within_its_first_minutes(data):
    day = data / "2003-301"
    alerts = watch(without_map(real_epochs([*(day / "obs").glob("*3010.03o.gz"), day / "orbits"])))
    start, *updates, clear = flare = [alert for alert in alerts if alert.kind == "flare"]
    assert len({alert.id for alert in flare}) == 1
    assert parse_utc("2003-10-28T11:01Z") <= start.time_ms <= parse_utc("2003-10-28T11:05Z")
    assert set(start.where.stations) == {"ANKR", "ASC1", "BRUS", "KOUR"}
    assert updates[-1].severity == "severe" and clear.time_ms < start.time_ms + HOUR_MS
    assert not [alert for alert in alerts if alert.kind == "roti" and 10 <= to_utc(alert.time_ms).hour <= 12]


def test_the_bubbles_at_bele_alert_with_no_other_station_and_its_day_is_quiet(data):
    day, monitor = data / "2024-010", AnomalyMonitor(AlertSettings())
    alerted_hours, night, daytime = set(), [], []
    for epoch, estimate in without_map(real_epochs([*(day / "obs").glob("BELE*"), day / "orbits"])):
        result, hour = monitor.update(epoch, estimate), epoch.time_ms // HOUR_MS % 24
        if any(alert.kind == "roti" and alert.where.stations == ("BELE",) for alert in result.active):
            alerted_hours.add(hour)
        if hour < 2 or 9 <= hour < 21:
            (night if hour < 2 else daytime).append(result.station_roti_tecu_min.get("BELE", 0))
    assert {0, 1} <= alerted_hours and not alerted_hours & set(range(9, 21))
    assert max(night) == pytest.approx(1.8, rel=0.25) and 0 < max(daytime) < 0.15


def test_brux_is_quiet_on_a_quiet_day(data):
    day, monitor, highest = data / "2020-001", AnomalyMonitor(AlertSettings()), 0
    for step in without_map(real_epochs([*(day / "obs").glob("BRUX*"), day / "orbits"], systems="G")):
        result = monitor.update(*step)
        highest = max(highest, result.station_roti_tecu_min.get("BRUX", 0))
        assert not result.events
    assert 0.01 < highest < 0.04
