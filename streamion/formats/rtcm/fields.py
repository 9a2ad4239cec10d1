"""Bit fields, one at a time: for the messages that are too rare to need NumPy."""

from collections.abc import Iterable, Mapping
from typing import Any

from pyrtcm import RTCM_DATA_FIELDS, RTCM_PAYLOADS_GET, RTCMMessage, RTCMTypeError

from streamion.base.errors import InputError
from streamion.formats.rtcm.frames import message_number


def cut_short(payload: bytes) -> InputError:
    return InputError(f"message {message_number(payload)} is cut short")


class BitReader:
    """A reader of a payload's fields in turn, from the bit `start` on."""

    def __init__(self, payload: bytes, start: int = 0) -> None:
        self._payload = payload
        self._bits = int.from_bytes(payload)
        self._left = 8 * len(payload) - start

    def unsigned(self, width: int) -> int:
        self._left -= width
        if self._left < 0:
            raise cut_short(self._payload)
        return self._bits >> self._left & (1 << width) - 1


def pack(fields: Iterable[tuple[int, int]]) -> bytes:
    """Values with their widths, negative ones in two's complement, padded with zeros to a whole byte."""
    bits = size = 0
    for value, width in fields:
        bits = bits << width | value & (1 << width) - 1
        size += width
    return (bits << -size % 8).to_bytes((size + 7) // 8)


def parse_fields(payload: bytes) -> dict[str, Any]:
    """A message's data fields by the standard's names, such as `DF025`, scaled as pyrtcm scales them."""
    try:
        return dict(vars(RTCMMessage(payload)))
    except RTCMTypeError:
        raise cut_short(payload) from None


def pack_fields(number: int, values: Mapping[str, float]) -> bytes:
    """The inverse of `parse_fields` for a message's fixed part. Fields that are not given are zero."""
    values = {"DF002": number, **values}
    names = [name for name in RTCM_PAYLOADS_GET[str(number)] if name in RTCM_DATA_FIELDS]
    return pack(_raw_field(number, name, values.get(name, 0)) for name in names)


def _raw_field(number: int, name: str, value: float) -> tuple[int, int]:
    kind, width, step, meaning = RTCM_DATA_FIELDS[name]
    steps, half = value / (step or 1), 1 << width - 1
    low, high = {"INT": (-half, half - 1), "SNT": (1 - half, half - 1)}.get(kind, (0, 2 * half - 1))
    if not low - 0.5 < steps < high + 0.5:
        raise InputError(f"message {number} cannot carry {value} as its {meaning}")
    raw = round(steps)
    return (half - raw if kind == "SNT" and raw < 0 else raw), width
