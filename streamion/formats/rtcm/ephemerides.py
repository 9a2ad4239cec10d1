"""Broadcast orbits: 1019 (GPS), 1020 (GLONASS), 1042 (BeiDou), 1044 (QZSS), 1045 and 1046 (Galileo).

A message's week number is often wrong near the end of a week, so a set is placed in the week nearest the
stream's time. Every stream repeats the same few hundred messages, so each is parsed once for all of them.
"""

import math
from dataclasses import dataclass, field
from datetime import datetime
from functools import lru_cache
from typing import Any

from pyrtcm import RTCM_DATA_FIELDS

from streamion.base.errors import InputError
from streamion.formats.rtcm.fields import pack_fields, parse_fields
from streamion.formats.rtcm.frames import frame, message_number
from streamion.formats.rtcm.msm import CHANNEL_OFFSET, CHANNELS
from streamion.formats.rtcm.timing import from_moscow, to_moscow
from streamion.gnss.ephemeris import Ephemeris, GlonassEphemeris, KeplerEphemeris
from streamion.gnss.signals import BEIDOU, GALILEO, GLONASS, GPS, QZSS, satellite_name
from streamion.gnss.time import BEIDOU_OFFSET_MS, DAY_MS, MINUTE_MS, SECOND_MS, WEEK_MS, gps_ms, nearest

_CACHED_MESSAGES = 4096  # about 150 satellites, each with a few sets in several receivers' spellings


@dataclass(frozen=True)
class _Kepler:
    """The fields of one system's Keplerian ephemeris message.

    Which data field (by its DF number) holds what. `elements` is in the order of `_ELEMENTS`.
    """

    system: int
    number: int
    week: int
    toe: int
    toc: int
    issues: tuple[int, ...]
    elements: tuple[int, ...]
    unhealthy_bits: dict[int, int] = field(default_factory=dict)
    first_week: int = 0
    offset_ms: int = 0
    tgd_unit_s: float = 1.0


_ANGLES = ("i0", "omega0", "omega", "m0")
_RATES = ("delta_n", "omega_dot", "i_dot")
_ELEMENTS = (
    "sqrt_a",
    "e",
    *_ANGLES,
    *_RATES,
    "cuc",
    "cus",
    "crc",
    "crs",
    "cic",
    "cis",
    "af0",
    "af1",
    "af2",
    "tgd_s",
)
_GPS = (92, 90, 97, 95, 99, 88, 87, 100, 79, 89, 91, 98, 86, 94, 96, 84, 83, 82, 101)
_BEIDOU = (504, 502, 509, 507, 511, 500, 499, 512, 491, 501, 503, 510, 498, 506, 508, 496, 495, 494, 513)
_QZSS = (441, 439, 446, 444, 448, 437, 436, 449, 450, 438, 440, 447, 435, 443, 445, 433, 432, 431, 455)
_GALILEO = (303, 301, 308, 306, 310, 299, 298, 311, 292, 300, 302, 309, 297, 305, 307, 296, 295, 294)
_KEPLER = {
    1019: _Kepler(GPS, 9, 76, 93, 81, (71, 85), _GPS, {102: 0b111111}),
    1042: _Kepler(BEIDOU, 488, 489, 505, 493, (492, 497), _BEIDOU, {515: 1}, 1356, BEIDOU_OFFSET_MS, 1e-9),
    # A QZSS satellite sends either L1 C/A or L1 C/B, and marks the other one unhealthy (IS-QZSS-PNT).
    1044: _Kepler(QZSS, 429, 452, 442, 430, (434, 456), _QZSS, {454: 0b101110}),
    1045: _Kepler(GALILEO, 252, 289, 304, 293, (290,), (*_GALILEO, 312), {314: 3, 315: 1}, 1024),
    1046: _Kepler(
        GALILEO, 252, 289, 304, 293, (290,), (*_GALILEO, 313), {287: 3, 288: 1, 316: 3, 317: 1}, 1024
    ),
}
_MESSAGE_OF_SYSTEM = {kind.system: number for number, kind in _KEPLER.items()}
EPHEMERIS_SYSTEMS = {1020: GLONASS} | {number: kind.system for number, kind in _KEPLER.items()}

# GLONASS ICD 5.1: x, y and z of each vector, in km; the clock's steps; days within four years.
_POSITION, _VELOCITY, _ACCELERATION = (112, 115, 118), (111, 114, 117), (113, 116, 119)
_TAU_STEP_S, _GAMMA_STEP = 2.0**-30, 2.0**-40
_QUARTER_MS = 15 * MINUTE_MS
_FOUR_YEARS_MS = 1461 * DAY_MS
_FIRST_DAY_MS = gps_ms(datetime(1996, 1, 1))


def decode_ephemeris(payload: bytes, reference_ms: int) -> Ephemeris:
    """The ephemeris, dated in the week nearest `reference_ms`."""
    number = message_number(payload)
    if number == 1020:
        payload = _without_frame_time(payload)
        return _glonass(payload, _glonass_toe_ms(_fields(payload), reference_ms))
    kind = _KEPLER[number]
    toe_ms = _fields(payload)[kind.toe] * SECOND_MS + kind.offset_ms
    return _kepler(payload, nearest(toe_ms, WEEK_MS, reference_ms))


def stated_time(payload: bytes) -> tuple[int, bool] | None:
    """A set's time by its own week number, and whether that may be off by a multiple of 1024 weeks.

    None for other messages, and for GLONASS: receivers fill its count of years with anything.
    """
    number = message_number(payload)
    if number not in _KEPLER:
        return None
    kind, fields = _KEPLER[number], _fields(payload)
    week = fields[kind.week]
    if kind.system != GALILEO or week < 2048:  # beyond that, it is an encoder that sends the GPS week
        week += kind.first_week
    return week * WEEK_MS + fields[kind.toe] * SECOND_MS + kind.offset_ms, not kind.first_week


@lru_cache(_CACHED_MESSAGES)
def _fields(payload: bytes) -> dict[int, Any]:
    named = parse_fields(payload).items()
    return {int(name[2:]): value for name, value in named if name[2:].isdecimal()}


def _without_frame_time(payload: bytes) -> bytes:
    """The payload without bits 27 to 38, the time of sending, which makes one set look like many."""
    return payload[:3] + (int.from_bytes(payload[3:5]) & 0xE001).to_bytes(2) + payload[5:]


@lru_cache(_CACHED_MESSAGES)
def _kepler(payload: bytes, toe_ms: int) -> KeplerEphemeris:
    number, fields = message_number(payload), _fields(payload)
    kind = _KEPLER[number]
    elements = {
        name: fields[df] * _unit(kind, name) for name, df in zip(_ELEMENTS, kind.elements, strict=True)
    }
    if not fields[kind.number] or elements["sqrt_a"] < 4000 or fields[kind.toe] * SECOND_MS >= WEEK_MS:
        raise InputError(f"message {number} holds no possible orbit")
    toc_ms = nearest(fields[kind.toc] * SECOND_MS + kind.offset_ms, WEEK_MS, toe_ms)
    healthy = not any(fields[df] & bits for df, bits in kind.unhealthy_bits.items())
    satellite = 100 * kind.system + fields[kind.number]
    return KeplerEphemeris(satellite, toe_ms, toc_ms, fields[kind.issues[0]], healthy, **elements)


def _unit(kind: _Kepler, element: str) -> float:
    if element == "tgd_s":
        return kind.tgd_unit_s
    return math.pi if element in _ANGLES + _RATES else 1.0


def _glonass_toe_ms(fields: dict[int, Any], reference_ms: int) -> int:
    """A set's time: on the day that it names, if that is near the reference; else on the nearest day."""
    calendar_ms = _FIRST_DAY_MS + (fields[129] - 1) * DAY_MS + fields[110] * _QUARTER_MS
    moscow_ms = to_moscow(reference_ms)
    toe_ms = nearest(calendar_ms, _FOUR_YEARS_MS, moscow_ms)
    if not fields[129] or abs(toe_ms - moscow_ms) > WEEK_MS // 2:
        toe_ms = nearest(calendar_ms, DAY_MS, moscow_ms)
    return from_moscow(toe_ms)


@lru_cache(_CACHED_MESSAGES)
def _glonass(payload: bytes, toe_ms: int) -> GlonassEphemeris:
    fields = _fields(payload)
    position_m, velocity_m_s, acceleration_m_s2 = (
        (1e3 * fields[x], 1e3 * fields[y], 1e3 * fields[z])
        for x, y, z in (_POSITION, _VELOCITY, _ACCELERATION)
    )
    channel = fields[40] - CHANNEL_OFFSET
    if not fields[38] or channel not in CHANNELS or math.hypot(*position_m) < 2e7:
        raise InputError("message 1020 holds no possible orbit")
    clock = fields[124] * _TAU_STEP_S, fields[121] * _GAMMA_STEP
    satellite, healthy = 100 * GLONASS + fields[38], not fields[108]
    return GlonassEphemeris(
        satellite, toe_ms, channel, healthy, position_m, velocity_m_s, acceleration_m_s2, *clock
    )


@lru_cache(_CACHED_MESSAGES)
def encode_ephemeris(ephemeris: Ephemeris) -> bytes:
    """One frame; 1046 for Galileo. Raises InputError for a set that no satellite could have sent."""
    if isinstance(ephemeris, GlonassEphemeris):
        number, fields = 1020, _glonass_fields(ephemeris)
    else:
        number = _MESSAGE_OF_SYSTEM[ephemeris.satellite // 100]
        fields = _kepler_fields(ephemeris, _KEPLER[number])
    return frame(pack_fields(number, {f"DF{df:03d}": value for df, value in fields.items()}))


def _kepler_fields(ephemeris: KeplerEphemeris, kind: _Kepler) -> dict[int, float]:
    fields: dict[int, float] = {}
    for name, df in zip(_ELEMENTS, kind.elements, strict=True):
        fields[df] = getattr(ephemeris, name) / _unit(kind, name)
        if name in _ANGLES and math.isfinite(fields[df]):
            fields[df] = (round(fields[df] * 2**31) / 2**31 + 1) % 2 - 1
    week, toe_ms = divmod(ephemeris.toe_ms - kind.offset_ms, WEEK_MS)
    _check_toe(ephemeris, toe_ms, RTCM_DATA_FIELDS[f"DF{kind.toe:03d}"][2] * SECOND_MS)
    fields[kind.number] = ephemeris.satellite % 100
    fields[kind.toe] = toe_ms // SECOND_MS
    fields[kind.toc] = (ephemeris.toc_ms - kind.offset_ms) % WEEK_MS // SECOND_MS
    counters = {kind.week: week - kind.first_week} | dict.fromkeys(kind.issues, ephemeris.iode)
    fields |= {df: count % 2 ** RTCM_DATA_FIELDS[f"DF{df:03d}"][1] for df, count in counters.items()}
    if kind.system == GALILEO:
        fields |= {312: ephemeris.tgd_s, 286: 107}  # the other group delay, and the usual SISA of 3.12 m
    return fields | ({} if ephemeris.healthy else kind.unhealthy_bits)


def _glonass_fields(ephemeris: GlonassEphemeris) -> dict[int, float]:
    cycles, within_ms = divmod(to_moscow(ephemeris.toe_ms) - _FIRST_DAY_MS, _FOUR_YEARS_MS)
    day, of_day_ms = divmod(within_ms, DAY_MS)
    _check_toe(ephemeris, of_day_ms, _QUARTER_MS)
    hour, minute = divmod(of_day_ms // MINUTE_MS, 60)
    vectors = (*ephemeris.position_m, *ephemeris.velocity_m_s, *ephemeris.acceleration_m_s2)
    return {
        df: value / 1e3 for df, value in zip(_POSITION + _VELOCITY + _ACCELERATION, vectors, strict=True)
    } | {
        38: ephemeris.satellite % 100,
        40: ephemeris.channel + CHANNEL_OFFSET,
        107: hour << 7 | minute << 1,
        108: not ephemeris.healthy,
        110: of_day_ms // _QUARTER_MS,
        121: ephemeris.gamma / _GAMMA_STEP,
        124: ephemeris.tau_s / _TAU_STEP_S,
        129: day + 1,
        130: 1,  # a GLONASS-M satellite, whose day number is valid
        131: 1,
        132: day + 1,
        134: cycles + 1,
    }


def _check_toe(ephemeris: Ephemeris, toe_ms: int, step_ms: int) -> None:
    if toe_ms % step_ms:
        name = satellite_name(ephemeris.satellite)
        raise InputError(f"RTCM needs the orbit time of {name} to be a multiple of {step_ms // SECOND_MS} s")
