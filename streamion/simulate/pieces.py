"""What each kind of file sends, and when."""

import logging
from bisect import bisect_right
from collections.abc import Iterator, Sequence

import numpy as np

from streamion.base.errors import InputError
from streamion.formats.rtcm.encode import Msm7Encoder, encode_date, encode_ephemeris, encode_station
from streamion.formats.rtcm.frames import FrameReader, frame
from streamion.formats.rtcm.stream import StreamDecoder
from streamion.gnss.ephemeris import Ephemeris, GlonassEphemeris
from streamion.gnss.geodesy import Position
from streamion.gnss.observations import Observations, StationInfo
from streamion.gnss.signals import SATELLITE_SLOTS, SYSTEMS, frequency_hz, satellite_name
from streamion.gnss.time import DAY_MS, HOUR_MS
from streamion.simulate.serving import EPHEMERIS_MOUNT, REPEAT_MS, Mount, Piece, ephemeris_messages

log = logging.getLogger(__name__)

_EPHEMERIS_LEAD_MS = 2 * HOUR_MS + REPEAT_MS  # GPS sends a set two hours before its reference time
_EPHEMERIS_LIFE_MS = 6 * HOUR_MS
_OUT_OF_STEP_EPOCHS = 5


def recording_epochs(data: bytes, start_ms: int) -> tuple[list[int], list[int], Position | None]:
    """The rising times of a recording's epochs, the byte at which each begins, and the station's position.

    Whatever comes before the first epoch goes with it. An epoch stamped out of step goes with the one before.
    """
    decoder = StreamDecoder(start_ms=start_ms, interval_ms=DAY_MS)
    seen: list[tuple[int, int]] = []
    position_m, end = None, 0
    for framed in map(frame, FrameReader().feed(data)):
        start = data.index(framed, end)
        end = start + len(framed)
        for event in decoder.feed(framed):
            if isinstance(event, StationInfo):
                position_m = position_m or event.position_m
        if decoder.time_ms is not None and (not seen or decoder.time_ms != seen[-1][0]):
            seen.append((decoder.time_ms, start))
    times_ms: list[int] = []
    offsets: list[int] = []
    for index, (time_ms, start) in enumerate(seen):
        in_step = all(time_ms <= later_ms for later_ms, _ in seen[index : index + _OUT_OF_STEP_EPOCHS])
        if in_step and (not times_ms or time_ms > times_ms[-1]):
            offsets.append(start if times_ms else 0)
            times_ms.append(time_ms)
    return times_ms, offsets, position_m


def station_greeting(infos: Sequence[StationInfo], time_ms: int) -> bytes:
    return encode_date(time_ms) + encode_station(_current(infos, time_ms))


def _current(infos: Sequence[StationInfo], time_ms: int) -> StationInfo:
    return next((info for info in reversed(infos) if info.time_ms <= time_ms), infos[0])


class RinexStream:
    """One station's epochs as MSM7, with its station messages at each change and every `REPEAT_MS`."""

    def __init__(self, station: str, ephemerides: Sequence[Ephemeris]) -> None:
        self._station = station
        self._encoder = Msm7Encoder()
        self._said: tuple[int, StationInfo] | None = None
        self._channels = np.full(SATELLITE_SLOTS, np.nan)
        for ephemeris in ephemerides:
            if isinstance(ephemeris, GlonassEphemeris):
                self._channels[ephemeris.satellite] = ephemeris.channel

    def piece(self, cells: Observations, infos: Sequence[StationInfo]) -> Piece:
        time_ms = int(cells.time_ms[0])
        if (unknown := np.isnan(cells.frequency_hz)).any():
            known_hz = frequency_hz(cells.satellite, cells.signal, self._channels[cells.satellite])
            cells = cells.with_columns(frequency_hz=np.where(unknown, known_hz, cells.frequency_hz))
        data = self._encoder.encode(cells)
        if self._said == (saying := (time_ms // REPEAT_MS, _current(infos, time_ms))):
            return Piece(time_ms, self._station, data)
        self._said, greeting = saying, station_greeting(infos, time_ms)
        return Piece(time_ms, self._station, greeting + data, greeting)


def ephemeris_mount(ephemerides: Sequence[Ephemeris], first_ms: int) -> Mount:
    systems = "".join(SYSTEMS[system] for system in sorted({each.satellite // 100 for each in ephemerides}))
    greeting = _nearest_sets(ephemerides, first_ms)
    return Mount(EPHEMERIS_MOUNT, "Ephemerides", greeting, None, systems, ephemeris_messages(systems))


def ephemeris_pieces(ephemerides: Sequence[Ephemeris], first_ms: int, last_ms: int) -> Iterator[Piece]:
    """Each set once, well before its reference time. The greeting holds each satellite's nearest set."""
    ordered = sorted(ephemerides, key=lambda each: each.toe_ms)
    toes_ms = [each.toe_ms for each in ordered]
    sent = 0
    for time_ms in range(first_ms, last_ms + 1, REPEAT_MS):
        oldest = bisect_right(toes_ms, time_ms - _EPHEMERIS_LIFE_MS)
        due = bisect_right(toes_ms, time_ms + _EPHEMERIS_LEAD_MS)
        if due > oldest:
            data = encode_date(time_ms) + b"".join(map(_encoded, ordered[max(sent, oldest) : due]))
            yield Piece(time_ms, EPHEMERIS_MOUNT, data, _nearest_sets(ordered[oldest:due], time_ms))
        sent = due


def _nearest_sets(ephemerides: Sequence[Ephemeris], time_ms: int) -> bytes:
    usable = [each for each in ephemerides if abs(each.toe_ms - time_ms) <= _EPHEMERIS_LIFE_MS]
    nearest = {each.satellite: each for each in sorted(usable, key=lambda each: -abs(each.toe_ms - time_ms))}
    return encode_date(time_ms) + b"".join(map(_encoded, nearest.values()))


def _encoded(ephemeris: Ephemeris) -> bytes:
    try:
        return encode_ephemeris(ephemeris)
    except InputError as error:
        log.warning("An ephemeris of %s is left out: %s", satellite_name(ephemeris.satellite), error)
        return b""
