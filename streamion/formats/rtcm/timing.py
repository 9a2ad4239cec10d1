"""The time stamps of observation messages, which name no week, as GPS time."""

from collections.abc import Callable
from dataclasses import dataclass

from streamion.base.errors import InputError
from streamion.formats.rtcm.fields import cut_short
from streamion.formats.rtcm.msm import MSM_BASE
from streamion.gnss.signals import BEIDOU, GLONASS, GPS, SYSTEMS
from streamion.gnss.time import (
    BEIDOU_OFFSET_MS,
    DAY_MS,
    HOUR_MS,
    MINUTE_MS,
    SECOND_MS,
    WEEK_MS,
    leap_seconds,
    nearest,
)

_MOSCOW_MS = 3 * HOUR_MS  # GLONASS time is UTC + 3 h
_UNKNOWN_WEEKDAY = 7
_NEAR_MS = 10 * MINUTE_MS
_STEADY_MS = 10 * MINUTE_MS
OTHER_SYSTEM = len(SYSTEMS)


def to_moscow(time_ms: int) -> int:
    """GLONASS time, counted like GPS time from a Sunday's 00:00."""
    return time_ms - leap_seconds(time_ms) * SECOND_MS + _MOSCOW_MS


def from_moscow(moscow_ms: int) -> int:
    utc_ms = moscow_ms - _MOSCOW_MS
    return utc_ms + leap_seconds(utc_ms + leap_seconds(utc_ms) * SECOND_MS - SECOND_MS) * SECOND_MS


@dataclass(frozen=True, slots=True)
class ObservationKind:
    """A kind of observation message. Those that we cannot decode still open and close epochs."""

    system: int
    decodable: bool
    has_weekday: bool = True


OBSERVATION_KINDS = (
    {number: ObservationKind(GPS, number == 1004) for number in range(1001, 1005)}
    | {number: ObservationKind(GLONASS, number == 1012, has_weekday=False) for number in range(1009, 1013)}
    | {
        base + level: ObservationKind(system, level >= 4)
        for system, base in MSM_BASE.items()
        for level in range(1, 8)
    }
    | {
        base + level: ObservationKind(OTHER_SYSTEM, False) for base in (1100, 1130) for level in range(1, 8)
    }  # SBAS, NavIC
)


def read_stamp(payload: bytes, kind: ObservationKind) -> tuple[int, bool]:
    """A message's 30-bit stamp, and whether more messages of the same epoch follow."""
    if len(payload) < 8:
        raise cut_short(payload)
    word = int.from_bytes(payload[3:7])
    if kind.has_weekday:
        return word >> 2, word & 2 > 0
    return _UNKNOWN_WEEKDAY << 27 | word >> 5, word & 16 > 0


def write_stamp(time_ms: int, system: int) -> int:
    if system == GLONASS:
        weekday, of_day_ms = divmod(to_moscow(time_ms) % WEEK_MS, DAY_MS)
        return weekday << 27 | of_day_ms
    return (time_ms - BEIDOU_OFFSET_MS * (system == BEIDOU)) % WEEK_MS


class Calendar:
    """The dating of RTCM's time stamps, which name no week.

    Puts stamps in the week nearest the clock, or else nearest the time that the data has kept steadily.
    Wild stamps and short excursions of a station's clock therefore leave the week as it was.
    """

    def __init__(self, start_ms: int | None, clock: Callable[[], int] | None) -> None:
        self.clock = clock
        self._anchor_ms = None if start_ms is None else start_ms + DAY_MS // 2
        self._latest_ms: int | None = None
        self._steady_from_ms = 0

    def place(self, stamp: int, system: int) -> int:
        if system == GLONASS:
            return self._place_glonass(stamp >> 27, stamp & 0x7FF_FFFF)
        limit_ms = WEEK_MS
        if system == BEIDOU:  # a PolaRx5 sends the first 14 s of the GPS week as negative numbers
            stamp, limit_ms = (stamp + BEIDOU_OFFSET_MS) % 2**30, WEEK_MS + BEIDOU_OFFSET_MS
        if stamp >= limit_ms:
            raise InputError("observations with an impossible time stamp")
        return nearest(stamp, WEEK_MS, self._base_ms())

    def _place_glonass(self, weekday: int, of_day_ms: int) -> int:
        if of_day_ms >= DAY_MS + SECOND_MS:
            raise InputError("observations with an impossible time stamp")
        if self._latest_ms is not None:
            latest_ms = to_moscow(self._latest_ms)
            step_ms = nearest(of_day_ms, DAY_MS, latest_ms) - latest_ms
            if abs(step_ms) < _NEAR_MS:
                return from_moscow(latest_ms + step_ms) if step_ms else self._latest_ms
        period_ms = DAY_MS if weekday == _UNKNOWN_WEEKDAY else WEEK_MS
        return from_moscow(nearest(weekday * DAY_MS + of_day_ms, period_ms, to_moscow(self._base_ms())))

    def _base_ms(self) -> int:
        if self.clock is not None:
            return self.clock()
        if self._anchor_ms is None:
            raise InputError("message before the first date (1013) of a stream whose date was not given")
        return self._anchor_ms

    def now_ms(self) -> int:
        """The best estimate of the stream's present time."""
        return self._base_ms() if self.clock is not None or self._latest_ms is None else self._latest_ms

    def advance(self, time_ms: int, *, jumped: bool) -> None:
        """Note that the stream has reached a new epoch."""
        if jumped or self._latest_ms is None:
            self._steady_from_ms = time_ms
        elif time_ms - self._steady_from_ms >= _STEADY_MS:
            self._anchor_ms = time_ms
        self._latest_ms = time_ms

    def hear_date(self, time_ms: int) -> None:
        if self._anchor_ms is None:
            self._anchor_ms = time_ms

    def note_ephemeris(self, toe_ms: int) -> None:
        """Date a stream of ephemerides alone. Small steps follow their median, not the stale sets."""
        if self._latest_ms is None and self._anchor_ms is not None:
            self._anchor_ms += max(-_NEAR_MS, min(_NEAR_MS, toe_ms - self._anchor_ms))
