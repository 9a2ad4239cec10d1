"""The transport layer: 0xD3, a 10-bit length, the payload and a CRC-24Q."""

import re
from collections.abc import Callable

import anycrc

from streamion.base.errors import InputError

MAX_PAYLOAD_BYTES = 1023
_OVERHEAD_BYTES = 6
_SNIFF_BYTES = 65_536
_MOST_FALSE_STARTS = 100_000  # random bytes have one in 16 kB
_find_preamble = re.compile(rb"\xd3(?:[\x00-\x03]|\Z)").search
_crc24q: Callable[[bytes], int] = anycrc.Model("CRC24-LTE-A").calc


def frame(payload: bytes) -> bytes:
    if len(payload) > MAX_PAYLOAD_BYTES:
        raise InputError(f"an RTCM frame holds {MAX_PAYLOAD_BYTES} bytes, not {len(payload)}")
    body = (0xD30000 | len(payload)).to_bytes(3) + payload
    return body + _crc24q(body).to_bytes(3)


def message_number(payload: bytes) -> int:
    return int.from_bytes(payload[:2]) >> 4


class FrameReader:
    """A finder of RTCM frames among any other bytes. Between calls it holds less than one frame.

    Frames without a payload, which some casters send to keep a connection open, are passed over.
    """

    def __init__(self) -> None:
        self.frames = 0
        self.bad_frames = 0
        self._unfinished = b""

    def feed(self, data: bytes) -> list[bytes]:
        """The payloads of the frames that `data` completes."""
        data = self._unfinished + data
        payloads = []
        size = keep_from = len(data)
        position = 0
        while position < size and (found := _find_preamble(data, position)):
            start = found.start()
            end = start + _OVERHEAD_BYTES
            if end <= size:
                end += data[start + 1] << 8 | data[start + 2]
            position = start + 1
            if end > size:
                # Search on: a stray preamble must not hold back the whole frames behind it.
                keep_from = min(keep_from, start)
            elif _crc24q(data[start:end]) == 0:
                if keep_from < size:
                    self.bad_frames += 1
                if end - start > _OVERHEAD_BYTES:
                    payloads.append(data[start + 3 : end - 3])
                position, keep_from = end, size
            elif keep_from == size:
                self.bad_frames += 1
        self._unfinished = data[keep_from:]
        self.frames += len(payloads)
        return payloads


def looks_like_rtcm(data: bytes) -> bool:
    """Whether it holds two frames, or one that is most of it. Chance gives neither.

    A receiver's log may hold hours of its own format before the first frame.
    """
    reader = FrameReader()
    for start in range(0, len(data), _SNIFF_BYTES):
        payloads = reader.feed(data[start : start + _SNIFF_BYTES])
        if len(payloads) > 1 or any(2 * (len(each) + _OVERHEAD_BYTES) > len(data) for each in payloads):
            return True
        if reader.bad_frames > _MOST_FALSE_STARTS:
            break
    return False
