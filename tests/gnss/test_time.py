import importlib.util
from datetime import UTC, date, datetime

import pytest

from streamion.base.errors import InputError
from streamion.gnss import time


@pytest.mark.parametrize(
    ("utc", "leap_s"),
    [
        ("1980-01-06", 0),
        ("2003-10-28", 13),
        ("2009-12-18", 15),
        ("2016-12-31T23:59:59", 17),
        ("2017-01-01", 18),
    ],
)
def test_leap_seconds_are_the_published_ones(utc, leap_s):
    time_ms = time.parse_utc(utc)
    assert time_ms - time.gps_ms(datetime.fromisoformat(utc)) == leap_s * 1000
    assert time.to_utc(time_ms) == datetime.fromisoformat(utc).replace(tzinfo=UTC)
    assert time.from_unix(time.to_utc(time_ms).timestamp()) == time_ms


def test_utc_never_runs_backwards_through_a_leap_second():
    midnight_ms = time.from_utc(date(2017, 1, 1))
    shown = [time.iso_utc(midnight_ms + 1000 * step)[11:19] for step in range(-3, 2)]
    assert shown == ["23:59:58", "23:59:59", "23:59:59", "00:00:00", "00:00:01"]


def test_the_table_can_be_extended():
    own = importlib.util.module_from_spec(time.__spec__)  # a copy, as the table lasts as long as its module
    time.__spec__.loader.exec_module(own)
    for _ in range(2):
        own.add_leap_second(date(2031, 7, 1))
    assert [own.leap_seconds(own.from_utc(date(2031, month, 1))) for month in (6, 7)] == [18, 19]


def test_a_time_of_week_goes_in_the_nearest_week():
    week_ms = 2010 * time.WEEK_MS
    assert time.gps_calendar(week_ms) == datetime(2018, 7, 15)
    assert time.nearest(604_799_000, time.WEEK_MS, week_ms + 5000) == week_ms - 1000
    assert time.nearest(1000, time.WEEK_MS, week_ms - 5000) == week_ms + 1000


def test_a_time_zone_is_honoured_and_nonsense_is_named():
    assert time.parse_utc("2020-01-01T07:00+01:00") == time.parse_utc("2020-01-01T06:00Z")
    with pytest.raises(InputError, match="'noon' is not a time"):
        time.parse_utc("noon")
