"""One stream's bytes, decoded as they come, and the queue in which all streams' events wait."""

import logging
import time
from dataclasses import dataclass

from streamion.base.problems import Problem
from streamion.formats.rtcm.stream import Event, StreamDecoder
from streamion.gnss.observations import ObservedEpoch, StationInfo
from streamion.gnss.time import MINUTE_MS, SECOND_MS
from streamion.net.status import StreamStatus
from streamion.streams.clock import SteadyClock

log = logging.getLogger(__name__)

MAX_QUEUED_EVENTS = 200_000
_REMEMBERED_EPOCHS = 1000
_NOTES_TO_COMPLAIN = 60


@dataclass(frozen=True, slots=True)
class Arrival:
    """A decoded epoch, ephemeris or station description, and the stream that it came on."""

    station: str
    event: Event
    latency_s: float | None


class ArrivalQueue:
    """A bounded queue. When full it still keeps each station's newest description, which is rare."""

    def __init__(self, limit: int = MAX_QUEUED_EVENTS) -> None:
        self._limit, self.dropped = limit, 0
        self._queue: list[Arrival] = []
        self._descriptions: dict[str, Arrival] = {}

    def add(self, arrival: Arrival) -> None:
        if len(self._queue) < self._limit:
            self._queue.append(arrival)
        elif isinstance(arrival.event, StationInfo):
            self.dropped += arrival.station in self._descriptions
            self._descriptions[arrival.station] = arrival
        else:
            self.dropped += 1

    def take(self) -> list[Arrival]:
        taken = self._queue + list(self._descriptions.values())
        self._queue, self._descriptions = [], {}
        return taken


class StreamInput:
    """One stream's decoder. `timing` is the live clock, or when a recording's epochs first came."""

    def __init__(
        self, decoder: StreamDecoder, status: StreamStatus, timing: SteadyClock | dict[int, float]
    ) -> None:
        self.decoder, self.status = decoder, status
        self.info: StationInfo | None = None
        self.heard_s = 0.0
        self.mistimed = 0
        """Epochs left out for their distance from this machine's clock."""
        self.handed_ms = 0
        """The newest epoch handed on."""
        self.unread = bytearray()
        self._timing = timing
        self._clock_error_ms = 0
        self._useful = False

    @property
    def is_station(self) -> bool:
        """Whether it is a station's. One that sends frames but no observations is of ephemerides."""
        return self.decoder.time_ms is not None or self.info is not None or not self.status.frames

    @property
    def problem(self) -> Problem | None:
        """Why a stream that is up gives nothing."""
        if self._clock_error_ms:
            way = "behind" if self._clock_error_ms > 0 else "ahead of"
            text = (
                f"its time is {abs(self._clock_error_ms) / MINUTE_MS:.0f} min {way} this machine's,"
                " so it is left out"
            )
            advice = "set the clock that is wrong. For a recording, give --date"
            return Problem("clock", text, advice, self.status.name)
        if not self._useful and self.decoder.notes.total() >= _NOTES_TO_COMPLAIN:
            text = f"nothing that it sends can be used: {self.decoder.notes.most_common(1)[0][0]}"
            return Problem("unusable_stream", text, "mend the receiver, or leave it out", self.status.name)
        return None

    def decode(self, data: bytes) -> list[Event]:
        decoder, before_ms = self.decoder, self.decoder.time_ms
        events = decoder.feed(data)
        self.status.frames, self.status.bad_frames = decoder.frames, decoder.bad_frames
        self.heard_s = time.monotonic()
        if decoder.time_ms and decoder.time_ms != before_ms:
            self._time_arrival(decoder.time_ms)
        return self._admitted(events)

    def flush(self) -> list[Event]:
        return self._admitted(self.decoder.flush())

    def show_discards(self) -> None:
        status, notes = self.status, self.decoder.notes
        for reason in sorted(notes.keys() - status.discarded.keys()):
            log.info("%s: discarded: %s", status.name, reason)
        status.discarded = dict(notes)

    def _time_arrival(self, time_ms: int) -> None:
        if isinstance(self._timing, SteadyClock):
            agrees = self._timing.agrees(time_ms)
            age_ms = self._timing.now_ms() - time_ms
            self.status.latency_s, self._clock_error_ms = age_ms / SECOND_MS, 0 if agrees else age_ms
            return
        first_heard_s = self._timing
        self.status.latency_s = self.heard_s - first_heard_s.setdefault(time_ms, self.heard_s)
        if len(first_heard_s) > _REMEMBERED_EPOCHS:
            del first_heard_s[next(iter(first_heard_s))]

    def _admitted(self, events: list[Event]) -> list[Event]:
        admitted = []
        for event in events:
            if isinstance(event, ObservedEpoch):
                if isinstance(self._timing, SteadyClock) and not self._timing.agrees(event.time_ms):
                    self.mistimed += 1
                    continue
                self.handed_ms = event.time_ms
            if isinstance(event, StationInfo):
                self.info = event
            else:
                self._useful = True
            admitted.append(event)
        return admitted
