"""What a station says of itself: position (1005, 1006), equipment (1007, 1008, 1033) and date (1013)."""

from datetime import date, timedelta

from streamion.base.errors import InputError
from streamion.formats.rtcm.fields import BitReader, pack, pack_fields, parse_fields
from streamion.formats.rtcm.frames import frame, message_number
from streamion.gnss.geodesy import is_on_earth
from streamion.gnss.observations import StationInfo
from streamion.gnss.time import SECOND_MS, from_utc, leap_seconds, to_utc

STATION_MESSAGES = frozenset({1005, 1006, 1007, 1008, 1033})
DATE_MESSAGE = 1013
_MJD_ZERO = date(1858, 11, 17)
_FIRST_DATE = date(1994, 1, 1)  # the IGS begins; an earlier date is that of a clock that was never set
_MAX_TEXT_BYTES = 31  # DF029 and DF227


def decode_station(payload: bytes, time_ms: int) -> StationInfo:
    """What one message says of a station. The position is that of the antenna's reference point."""
    number = message_number(payload)
    if number in (1005, 1006):
        fields = parse_fields(payload)
        position_m = fields["DF025"], fields["DF026"], fields["DF027"]
        if not is_on_earth(position_m):
            raise InputError(f"message {number} gives a position that is not on the ground")
        return StationInfo(time_ms, position_m, virtual=bool(fields["DF141"]))
    bits = BitReader(payload, 24)
    antenna = _read_text(bits)
    if number != 1033:
        return StationInfo(time_ms, antenna=antenna)
    bits.unsigned(8)  # the antenna's setup
    _read_text(bits)  # its serial number
    return StationInfo(time_ms, receiver=_read_text(bits), antenna=antenna)


def _read_text(bits: BitReader) -> str | None:
    size = bits.unsigned(8)
    text = bits.unsigned(8 * size).to_bytes(size).decode("latin-1")
    return "".join(filter(str.isprintable, text)).strip() or None


def encode_station(info: StationInfo) -> bytes:
    """A 1006 frame if the position is known, and a 1033 frame if receiver or antenna is."""
    data = b""
    if info.position_m is not None:
        fields = dict(zip(("DF025", "DF026", "DF027"), info.position_m, strict=True))
        data += frame(
            pack_fields(1006, {**fields, "DF022": 1, "DF023": 1, "DF024": 1, "DF141": bool(info.virtual)})
        )
    if info.receiver or info.antenna:
        head = pack([(1033, 12), (0, 12)])
        data += frame(head + _counted(info.antenna) + b"\0\0" + _counted(info.receiver) + b"\0\0")
    return data


def _counted(text: str | None) -> bytes:
    data = (text or "").encode("latin-1", "replace")[:_MAX_TEXT_BYTES]
    return bytes([len(data)]) + data


def decode_date(payload: bytes) -> int:
    bits = BitReader(payload, 24)
    day, second = _MJD_ZERO + timedelta(bits.unsigned(16)), bits.unsigned(17)
    if day < _FIRST_DATE or second > 86_400:
        raise InputError(f"message {DATE_MESSAGE} gives an impossible date")
    return from_utc(day) + second * SECOND_MS


def encode_date(time_ms: int) -> bytes:
    """A 1013 frame, which lets a recording of the stream be dated."""
    day = to_utc(time_ms).date()
    second = (time_ms - from_utc(day)) // SECOND_MS
    fields = {"DF051": (day - _MJD_ZERO).days % 2**16, "DF052": second, "DF054": leap_seconds(time_ms)}
    return frame(pack_fields(DATE_MESSAGE, fields))
