"""Decoding one station's live stream into epochs, station descriptions and ephemerides."""

from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from typing import TypeAlias

from streamion.base.errors import InputError
from streamion.formats.rtcm.cells import CellDecoder
from streamion.formats.rtcm.ephemerides import EPHEMERIS_SYSTEMS, decode_ephemeris
from streamion.formats.rtcm.frames import FrameReader
from streamion.formats.rtcm.grouping import EpochGrouper, RawEpoch
from streamion.formats.rtcm.station import DATE_MESSAGE, STATION_MESSAGES, decode_date, decode_station
from streamion.formats.rtcm.timing import OBSERVATION_KINDS, Calendar
from streamion.gnss.ephemeris import Ephemeris, GlonassEphemeris
from streamion.gnss.observations import ObservedEpoch, StationInfo
from streamion.gnss.signals import SYSTEMS

Event: TypeAlias = ObservedEpoch | StationInfo | Ephemeris
RawEvent: TypeAlias = RawEpoch | StationInfo | Ephemeris


class MessageReader:
    """A reader of a stream's messages.

    Everything but the decoding of cells, which a recording does for many epochs at once.
    """

    def __init__(self, calendar: Calendar, interval_ms: int | None, systems: str, *, wait: bool) -> None:
        self.notes: Counter[str] = Counter()
        self.framing = FrameReader()
        self.last_ephemeris = b""
        self._systems = {index for index, letter in enumerate(SYSTEMS) if letter in systems}
        self._calendar = calendar
        self.grouper = EpochGrouper(calendar, interval_ms, self._systems, self.notes, wait=wait)
        self._station_payloads: dict[int, bytes] = {}
        self._station = StationInfo(0)

    def feed(self, data: bytes) -> list[RawEvent]:
        events: list[RawEvent] = []
        for payload in self.framing.feed(data):
            number = payload[0] << 4 | payload[1] >> 4 if len(payload) > 1 else 0
            try:
                if kind := OBSERVATION_KINDS.get(number):
                    events += self.grouper.add(number, kind, payload)
                elif number in STATION_MESSAGES:
                    events += self._describe(number, payload)
                elif EPHEMERIS_SYSTEMS.get(number) in self._systems:
                    ephemeris = decode_ephemeris(payload, self._calendar.now_ms())
                    self._calendar.note_ephemeris(ephemeris.toe_ms)
                    events.append(ephemeris)
                    if not isinstance(ephemeris, GlonassEphemeris):
                        self.last_ephemeris = payload
                elif number == DATE_MESSAGE:
                    self._calendar.hear_date(decode_date(payload))
            except InputError as error:
                self.notes[str(error)] += 1
        return events

    def _describe(self, number: int, payload: bytes) -> list[StationInfo]:
        """All that is known of the station, if this message changes any of it."""
        if self._station_payloads.get(number) == payload:
            return []
        said, before = decode_station(payload, 0), self._station
        self._station_payloads[number] = payload
        if number in (1007, 1008) and 1033 in self._station_payloads:
            return []
        if said.position_m is not None:
            self._station = replace(before, position_m=said.position_m, virtual=said.virtual)
        else:
            receiver, antenna = said.receiver or before.receiver, said.antenna or before.antenna
            self._station = replace(before, receiver=receiver, antenna=antenna)
        if self._station == before:
            return []
        epoch = self.grouper.current
        return [replace(self._station, time_ms=0 if epoch is None else epoch.time_ms + bool(epoch.closed_by))]


class StreamDecoder:
    """A decoder of a live RTCM stream.

    Takes any bytes, and raises nothing: what it cannot use it counts in `bad_frames` and `notes`. With
    `clock`, times go in the week nearest it. With `start_ms`, 00:00 of the day on which a recording starts,
    they follow the data. With neither, decoding begins at the first message 1013.

    Epochs off `interval_ms` are skipped from their headers alone. Epochs come in order of time, unless the
    station's clock jumps back for good. A `StationInfo` comes with each change and holds all that has been
    said so far; before the first epoch its time is 0. `glonass_channels` may be shared between streams, and
    is updated in place.
    """

    def __init__(
        self,
        *,
        start_ms: int | None = None,
        clock: Callable[[], int] | None = None,
        interval_ms: int | None = None,
        systems: str = SYSTEMS,
        glonass_channels: dict[int, int] | None = None,
    ) -> None:
        self._reader = MessageReader(Calendar(start_ms, clock), interval_ms, systems, wait=False)
        self.notes = self._reader.notes
        self._glonass_channels = {} if glonass_channels is None else glonass_channels
        self._cells = CellDecoder(self._glonass_channels, self.notes)

    @property
    def frames(self) -> int:
        return self._reader.framing.frames

    @property
    def bad_frames(self) -> int:
        return self._reader.framing.bad_frames

    @property
    def last_ephemeris(self) -> bytes:
        """The newest message with a week number, for `stated_time`."""
        return self._reader.last_ephemeris

    @property
    def time_ms(self) -> int | None:
        """The newest epoch seen, kept or not."""
        epoch = self._reader.grouper.current
        return None if epoch is None else epoch.time_ms

    def feed(self, data: bytes) -> list[Event]:
        events = self._reader.feed(data)
        return [self._finish(event) for event in events] if events else []

    def flush(self) -> list[Event]:
        """Ends an epoch whose last message has not come."""
        return [self._finish(epoch) for epoch in self._reader.grouper.flush()]

    def _finish(self, event: RawEvent) -> Event:
        if isinstance(event, RawEpoch):
            return ObservedEpoch(event.time_ms, self._cells.decode([event]), moved=bool(event.move_ms))
        if isinstance(event, GlonassEphemeris):
            self._glonass_channels[event.satellite] = event.channel
        return event
