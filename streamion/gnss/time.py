"""GPS time, as whole milliseconds since 1980-01-06 (`time_ms`), and UTC at the edges."""

from bisect import bisect_right, insort
from datetime import UTC, date, datetime, timedelta

from streamion.base.errors import InputError

SECOND_MS = 1000
MINUTE_MS = 60 * SECOND_MS
HOUR_MS = 60 * MINUTE_MS
DAY_MS = 24 * HOUR_MS
WEEK_MS = 7 * DAY_MS
BEIDOU_OFFSET_MS = 14 * SECOND_MS  # GPS time minus BeiDou time

_GPS_EPOCH = datetime(1980, 1, 6)
_UNIX_MS_AT_GPS_EPOCH = 315_964_800_000
_MILLISECOND = timedelta(milliseconds=1)


def gps_ms(calendar: datetime) -> int:
    """The time that a calendar in GPS time shows, as in RINEX and SP3 files."""
    return round((calendar.replace(tzinfo=None) - _GPS_EPOCH) / _MILLISECOND)


def gps_calendar(time_ms: int) -> datetime:
    """The inverse of `gps_ms`: naive, and in GPS time."""
    return _GPS_EPOCH + timedelta(milliseconds=int(time_ms))


# The first UTC day after each leap second (IERS Bulletin C), counted without leap seconds.
_leap_days_ms = [
    gps_ms(datetime(year, month, 1))
    for year, month in [
        (1981, 7), (1982, 7), (1983, 7), (1985, 7), (1988, 1), (1990, 1), (1991, 1), (1992, 7), (1993, 7),
        (1994, 7), (1996, 1), (1997, 7), (1999, 1), (2006, 1), (2009, 1), (2012, 7), (2015, 7), (2017, 1),
    ]
]  # fmt: skip
_KNOWN_UNTIL = date(2017, 1, 1)


def add_leap_second(first_day_after: date) -> None:
    """Extend the table with a leap second at the end of the day before `first_day_after`."""
    day_ms = gps_ms(datetime.combine(first_day_after, datetime.min.time()))
    if day_ms in _leap_days_ms:
        return
    if first_day_after < _KNOWN_UNTIL:
        raise InputError(f"no leap second came just before {first_day_after}")
    insort(_leap_days_ms, day_ms)


def leap_seconds(time_ms: int) -> int:
    """GPS time minus UTC. The inserted second itself reads as a second 23:59:59."""
    count = bisect_right(_leap_days_ms, time_ms)
    if count and time_ms < _leap_days_ms[count - 1] + (count - 1) * SECOND_MS:
        return count - 1
    return count


def from_utc(moment: datetime | date) -> int:
    """GPS time of a UTC moment. A naive datetime is UTC; a date is its 00:00 UTC."""
    if not isinstance(moment, datetime):
        moment = datetime.combine(moment, datetime.min.time())
    if moment.tzinfo is not None:
        moment = moment.astimezone(UTC)
    counted_ms = gps_ms(moment)
    return counted_ms + bisect_right(_leap_days_ms, counted_ms) * SECOND_MS


def to_utc(time_ms: int) -> datetime:
    return gps_calendar(time_ms - leap_seconds(time_ms) * SECOND_MS).replace(tzinfo=UTC)


def from_unix(unix_s: float) -> int:
    counted_ms = round(unix_s * SECOND_MS) - _UNIX_MS_AT_GPS_EPOCH
    return counted_ms + bisect_right(_leap_days_ms, counted_ms) * SECOND_MS


def iso_utc(time_ms: int) -> str:
    """Like `2020-01-01T05:59:42Z`."""
    return to_utc(time_ms).strftime("%Y-%m-%dT%H:%M:%SZ")


def parse_utc(text: str) -> int:
    try:
        return from_utc(datetime.fromisoformat(text.strip()))
    except (ValueError, OverflowError):
        raise InputError(f"{text!r} is not a time like 2020-01-01T06:00:00Z") from None


def nearest(phase_ms: int, period_ms: int, reference_ms: int) -> int:
    """The time nearest `reference_ms` that lies `phase_ms` into its period (a week, a day)."""
    return reference_ms + (phase_ms - reference_ms + period_ms // 2) % period_ms - period_ms // 2
