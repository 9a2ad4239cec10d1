"""A whole recorded stream at once: the same cells as `StreamDecoder` gives, decoded in batches."""

import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import islice
from statistics import median_low

import numpy as np

from streamion.base.errors import InputError
from streamion.formats.ntrip import Dechunker, NtripError
from streamion.formats.rtcm.cells import CellDecoder
from streamion.formats.rtcm.ephemerides import stated_time
from streamion.formats.rtcm.frames import FrameReader, message_number
from streamion.formats.rtcm.grouping import RawEpoch
from streamion.formats.rtcm.station import DATE_MESSAGE, decode_date
from streamion.formats.rtcm.stream import MessageReader, RawEvent
from streamion.formats.rtcm.timing import OBSERVATION_KINDS, Calendar, read_stamp
from streamion.gnss.ephemeris import Ephemeris, GlonassEphemeris
from streamion.gnss.observations import Observations, StationInfo
from streamion.gnss.signals import GLONASS, GPS, SYSTEMS
from streamion.gnss.time import DAY_MS, WEEK_MS, from_utc, nearest, to_utc

_PIECE_BYTES = 65_536
_BATCH_EPOCHS = 64  # small enough for the processor's cache
_VOTES = 101
_ERA_MS = 1024 * WEEK_MS
_MIDDLE_MS = 2312 * WEEK_MS  # a 10-bit GPS week that nothing else decides is read as 2014 to 2034
_CHUNKED_REPLY = re.compile(
    rb"HTTP/1\.[01] 200[^\n]*\n(?:[^\r\n]+\r?\n){0,100}?transfer-encoding:[ \t]*chunked[ \t]*\r?\n"
    rb"(?:[^\r\n]+\r?\n){0,100}\r?\n",
    re.IGNORECASE,
)


@dataclass(frozen=True, slots=True)
class Recording:
    """The content of an RTCM recording.

    `ephemerides` holds each set once. `notes` counts what was dropped, in plain words.
    """

    observations: Observations
    infos: list[StationInfo]
    ephemerides: list[Ephemeris]
    frames: int
    bad_frames: int
    notes: Counter[str]


def read_recording(
    data: bytes,
    *,
    start_ms: int | None = None,
    interval_ms: int | None = None,
    systems: str = SYSTEMS,
    glonass_channels: dict[int, int] | None = None,
) -> Recording:
    """Decode a whole recording.

    Without `start_ms`, 00:00 of the day on which the recording starts, it must date itself.
    """
    if start_ms is None and (start_ms := recording_start_ms(data)) is None:
        raise InputError(
            "the RTCM recording does not say its date: give its first day with --date YYYY-MM-DD"
        )
    channels = {} if glonass_channels is None else glonass_channels
    reader = MessageReader(Calendar(start_ms, None), interval_ms, systems, wait=True)
    if tags := reader.grouper.tags:  # so that a clock that is off costs not even the first epochs
        for tag_ms in _first_tags_ms(data, start_ms):
            tags.add(tag_ms)
    cells = CellDecoder(channels, reader.notes)
    infos: list[StationInfo] = []
    ephemerides: dict[Ephemeris, None] = {}
    parts: list[Observations] = []
    batch: list[RawEpoch] = []
    for event in _events(reader, data):
        if batch and _ends_batch(event, batch, channels):
            parts.append(cells.decode(batch))
            batch = []
        if isinstance(event, RawEpoch):
            batch.append(event)
        elif isinstance(event, StationInfo):
            infos.append(event)
        else:
            ephemerides[event] = None
            if isinstance(event, GlonassEphemeris):
                channels[event.satellite] = event.channel
    observations = _in_order([*parts, cells.decode(batch)], reader.notes)
    first_ms = int(observations.time_ms[0]) if len(observations) else start_ms
    infos = [replace(info, time_ms=info.time_ms or first_ms) for info in infos]
    infos.sort(key=lambda info: info.time_ms)
    framing = reader.framing
    return Recording(observations, infos, list(ephemerides), framing.frames, framing.bad_frames, reader.notes)


def _events(reader: MessageReader, data: bytes) -> Iterator[RawEvent]:
    for piece in _pieces(data):
        yield from reader.feed(piece)
    yield from reader.grouper.flush()


def _ends_batch(event: RawEvent, batch: list[RawEpoch], channels: dict[int, int]) -> bool:
    if isinstance(event, RawEpoch):
        return len(batch) == _BATCH_EPOCHS or event.time_ms <= batch[-1].time_ms
    return isinstance(event, GlonassEphemeris) and channels.get(event.satellite) != event.channel


def _in_order(parts: list[Observations], notes: Counter[str]) -> Observations:
    """The epochs in order of time. Where the station's clock went back, the first to come is kept."""
    cells = Observations.concat(parts)
    time_ms = cells.time_ms
    if np.all(time_ms[1:] >= time_ms[:-1]):
        return cells
    sweep = np.cumsum(np.diff(time_ms, prepend=time_ms[0]) < 0)
    _, first, epoch = np.unique(time_ms, return_index=True, return_inverse=True)
    kept = np.flatnonzero(sweep == sweep[first][epoch])
    if len(kept) < len(cells):
        notes["observations of an epoch that the recording holds twice"] += len(cells) - len(kept)
    return cells.take(kept[np.argsort(time_ms[kept], kind="stable")])


def message_numbers(data: bytes) -> list[int]:
    """The numbers of the messages near the start of a recording."""
    return sorted(set(map(message_number, islice(_payloads(data), 100 * _VOTES))))


def stream_bytes(data: bytes) -> bytes:
    """A recording as the station sent it: a saved NTRIP 2 reply loses its header and its chunk marks."""
    return b"".join(_pieces(data))


def _pieces(data: bytes) -> Iterator[bytes]:
    """The stream's bytes in short pieces. Where chunks end or never begin, the rest is taken as it is."""
    reply, chunks = _CHUNKED_REPLY.match(data[:_PIECE_BYTES]), Dechunker()
    body, is_chunked = data[reply.end() if reply else 0 :], False
    with suppress(NtripError):
        for event in chunks.feed(body):
            if isinstance(event, bytes):
                is_chunked = True
                yield from _slices(event)
    yield from _slices(chunks.unread.removeprefix(b"\r\n") if is_chunked else body)


def _slices(data: bytes) -> Iterator[bytes]:
    return (data[at : at + _PIECE_BYTES] for at in range(0, len(data), _PIECE_BYTES))


def _payloads(data: bytes) -> Iterator[bytes]:
    reader = FrameReader()
    for piece in _pieces(data):
        yield from reader.feed(piece)


def recording_start_ms(data: bytes) -> int | None:
    """00:00 UTC of the day on which a recording starts, from its dates (1013) or else its orbits."""
    near_ms = _stated_time_ms(data)
    if near_ms is None:
        return None
    calendar = Calendar(near_ms - DAY_MS // 2, None)
    first_ms = median_low(_placed(calendar, list(islice(_stamps(data), 5))) or [near_ms])
    return from_utc(to_utc(first_ms).date())


def _stated_time_ms(data: bytes) -> int | None:
    dates: list[int] = []
    orbits: list[tuple[int, bool]] = []
    for payload in _payloads(data):
        number = message_number(payload)
        with suppress(InputError):
            if number == DATE_MESSAGE:
                dates.append(decode_date(payload))
            elif stated := stated_time(payload):
                orbits.append(stated)
        if len(dates) + len(orbits) >= _VOTES:
            break
    if dates or not orbits:
        return median_low(dates) if dates else None
    certain = [time_ms for time_ms, wraps in orbits if not wraps]
    era_ms = median_low(certain) if certain else _era_ms(data, median_low(time_ms for time_ms, _ in orbits))
    return median_low(nearest(time_ms, _ERA_MS, era_ms) for time_ms, _ in orbits)


def _era_ms(data: bytes, time_ms: int) -> int:
    """The week rollover era of a recording.

    Of the times that a 10-bit week may mean, the one whose leap seconds make GLONASS stamps agree.
    """
    recent_ms = nearest(time_ms, _ERA_MS, _MIDDLE_MS)
    stamps = list(islice(_stamps(data), _VOTES))

    def distinct_epochs(era_ms: int) -> int:
        calendar = Calendar(era_ms - DAY_MS // 2, None)
        return len(set(_placed(calendar, [stamp for stamp in stamps if stamp[1] in (GPS, GLONASS)])))

    return min(recent_ms, recent_ms - _ERA_MS, key=distinct_epochs)


def _stamps(data: bytes) -> Iterator[tuple[int, int]]:
    for payload in islice(_payloads(data), 100 * _VOTES):
        if kind := OBSERVATION_KINDS.get(message_number(payload)):
            with suppress(InputError):
                yield read_stamp(payload, kind)[0], kind.system


def _first_tags_ms(data: bytes, start_ms: int) -> list[int]:
    stamps = list(islice(_stamps(data), _VOTES))
    of_one_system = [stamp for stamp in stamps if stamp[1] == stamps[0][1]]
    return list(dict.fromkeys(_placed(Calendar(start_ms, None), of_one_system)))[:3]


def _placed(calendar: Calendar, stamps: list[tuple[int, int]]) -> list[int]:
    times_ms = []
    for stamp, system in stamps:
        with suppress(InputError):
            times_ms.append(calendar.place(stamp, system))
    return times_ms
