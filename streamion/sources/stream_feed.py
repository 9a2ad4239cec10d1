"""Live streams to station epochs: decoded as they come, then through the station side in batches."""

import asyncio
import logging
import time
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import count

from streamion.arcs.station_side import StationSide
from streamion.formats.rtcm.stream import Event, StreamDecoder
from streamion.gnss.arrays import State
from streamion.gnss.epochs import StationEpoch
from streamion.gnss.geodesy import Position
from streamion.gnss.observations import Observations, ObservedEpoch, StationInfo
from streamion.gnss.time import HOUR_MS, MINUTE_MS, SECOND_MS, from_unix
from streamion.sources.recorder import Recorder
from streamion.sources.selection import SelectedStream
from streamion.sources.status import StreamStatus
from streamion.sources.streams import StreamPool

log = logging.getLogger(__name__)

MAX_QUEUED_EVENTS = 200_000
MAX_CLOCK_ERROR_MS = 10 * MINUTE_MS
_UNFINISHED_EPOCH_S = 2.0
_REMEMBERED_EPOCHS = 1000
_NOTES_TO_COMPLAIN = 60
_SLICE_BYTES = 2048
_STRIDE_EPOCHS = 60
_NO_ORBITS = "no ephemerides have come: add an ephemeris stream, or give --orbits"


@dataclass(slots=True)
class _Stream:
    decoder: StreamDecoder
    status: StreamStatus
    info: StationInfo | None = None
    heard_s: float = 0.0
    clock_error_ms: int = 0
    held: bool = False
    useful: bool = False
    queued_ms: int = 0
    unread: bytearray = field(default_factory=bytearray)

    @property
    def fault(self) -> str:
        """Why a stream that is up gives nothing."""
        if self.clock_error_ms:
            way = "behind" if self.clock_error_ms > 0 else "ahead of"
            return (
                f"its time is {abs(self.clock_error_ms) / MINUTE_MS:.0f} min {way} this machine's,"
                " so it is left out. For a recording, give --date"
            )
        if not self.useful and self.decoder.notes.total() >= _NOTES_TO_COMPLAIN:
            return f"nothing that it sends can be used: {self.decoder.notes.most_common(1)[0][0]}"
        return ""


@dataclass(frozen=True, slots=True)
class _Arrival:
    station: str
    event: Event
    latency_s: float | None


def now_ms() -> int:
    return from_unix(time.time())


class StreamFeed:
    """With `start_ms` the streams are a recording that starts on that day; without, they are live."""

    def __init__(
        self,
        pool: StreamPool,
        side: StationSide,
        *,
        interval_ms: int,
        systems: str,
        start_ms: int | None = None,
        recorder: Recorder | None = None,
    ) -> None:
        self.arrived = asyncio.Event()
        self.statuses: list[StreamStatus] = []
        self.caster_problems: list[str] = []
        self._dropped = 0
        self._pool, self._side, self._recorder, self._start_ms = pool, side, recorder, start_ms
        self._channels = dict(side.orbits.glonass_channels)
        self._new_decoder = partial(
            StreamDecoder,
            start_ms=start_ms,
            clock=now_ms if start_ms is None else None,
            interval_ms=interval_ms,
            systems=systems,
            glonass_channels=self._channels,
        )
        self._streams: dict[str, _Stream] = {}
        self._arrivals: list[_Arrival] = []
        self._stride_ms = _STRIDE_EPOCHS * interval_ms
        self._orbit_problem = ""
        self._newest_ms = start_ms or 0
        self._first_heard_s: dict[int, float] = {}
        self._beyond_ms: int | None = None

    def add(self, name: str, selected: SelectedStream, gga_position_m: Position | None = None) -> None:
        on_data = partial(self._receive, name)
        status = self._pool.add(name, selected.address, on_data, gga_position_m or selected.gga_position_m)
        self._streams[name] = _Stream(self._new_decoder(), status)
        self.statuses.append(status)
        if selected.position_m:
            self._side.locate(name, selected.position_m, "sourcetable")

    @property
    def expected_stations(self) -> int:
        """A stream that has sent frames, but no observations, is taken for one of ephemerides."""
        streams = self._streams.values()
        return sum(
            each.decoder.time_ms is not None or each.info is not None or not each.status.frames
            for each in streams
        )

    @property
    def dropped(self) -> int:
        """Messages, whether for the station side or for a recording."""
        return self._dropped + (self._recorder.dropped if self._recorder else 0)

    def problems(self) -> list[str]:
        found = self.caster_problems + [
            f"{name}: {fault}" for name, stream in self._streams.items() if (fault := stream.fault)
        ]
        return found + [
            problem for problem in (self._orbit_problem, self._recorder and self._recorder.problem) if problem
        ]

    async def run(self) -> None:
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._pool.run())
            logged_up = 0
            for tick in count():
                await asyncio.sleep(_UNFINISHED_EPOCH_S / 2)
                self._finish_epochs()
                self._show_discards()
                up = sum(status.up for status in self.statuses)
                if up != logged_up and (up == len(self.statuses) or tick % 10 == 9):
                    log.info("%d of %d streams are up", up, len(self.statuses))
                    logged_up = up

    def take(self, *, last: bool = False) -> Callable[[], list[StationEpoch]]:
        if last:
            for name, stream in self._streams.items():
                self._queue(name, stream, stream.decoder.flush())
        arrivals, self._arrivals = self._arrivals, []
        self.arrived.clear()
        recorder, frames = self._recorder, self._recorder.take() if self._recorder else {}

        def job() -> list[StationEpoch]:
            if recorder:
                recorder.write(frames)
            return self._station_epochs(arrivals)

        return job

    def hold(self, beyond_ms: int | None) -> None:
        """The limit moves in strides, so that all streams bring the station side the same epochs."""
        self._beyond_ms = beyond_ms and beyond_ms + -beyond_ms % self._stride_ms
        for name, stream in self._streams.items():
            self._advance(name, stream)

    def snapshot(self) -> State:
        return {"station_side": self._side.snapshot(), "orbits": self._side.orbits.snapshot()}

    def restore(self, state: State) -> None:
        if "station_side" in state:
            self._side.restore(state["station_side"])
        if "orbits" in state:
            self._side.orbits.restore(state["orbits"])
            self._channels.update(self._side.orbits.glonass_channels)

    def _receive(self, name: str, data: bytes) -> None:
        stream = self._streams[name]
        stream.unread += data
        self._advance(name, stream)

    def _advance(self, name: str, stream: _Stream) -> None:
        """Held by the epochs handed on, not those seen: only they can bring the network across a gap."""
        while (
            not (held := self._beyond_ms is not None and stream.queued_ms > self._beyond_ms) and stream.unread
        ):
            self._decode(name, stream, bytes(stream.unread[:_SLICE_BYTES]))
            del stream.unread[:_SLICE_BYTES]
        if held != stream.held:
            stream.held, stream.heard_s = held, time.monotonic()
            (self._pool.pause if held else self._pool.resume)(name)

    def _decode(self, name: str, stream: _Stream, data: bytes) -> None:
        decoder, status, before_ms = stream.decoder, stream.status, stream.decoder.time_ms
        events = decoder.feed(data)
        status.frames, status.bad_frames, stream.heard_s = (
            decoder.frames,
            decoder.bad_frames,
            time.monotonic(),
        )
        if decoder.time_ms and decoder.time_ms != before_ms:
            self._time_arrival(stream, decoder.time_ms)
        if events:
            self._queue(name, stream, events)
        if self._recorder:
            time_ms = now_ms() if self._start_ms is None else before_ms or decoder.time_ms or self._newest_ms
            self._recorder.add(name, time_ms, data, stream.info)

    def _time_arrival(self, stream: _Stream, time_ms: int) -> None:
        """A recording's time is not the clock's, so its latency counts from the epoch's first stream."""
        if self._start_ms is None:
            age_ms = now_ms() - time_ms
            stream.status.latency_s = age_ms / SECOND_MS
            stream.clock_error_ms = age_ms if abs(age_ms) > MAX_CLOCK_ERROR_MS else 0
            return
        stream.status.latency_s = stream.heard_s - self._first_heard_s.setdefault(time_ms, stream.heard_s)
        if len(self._first_heard_s) > _REMEMBERED_EPOCHS:
            del self._first_heard_s[next(iter(self._first_heard_s))]

    def _queue(self, name: str, stream: _Stream, events: list[Event]) -> None:
        for event in events:
            if isinstance(event, StationInfo):
                stream.info = event
            elif len(self._arrivals) >= MAX_QUEUED_EVENTS or self._is_mistimed(event):
                self._dropped += 1
                continue
            else:
                stream.useful = True
            if isinstance(event, ObservedEpoch):
                stream.queued_ms = event.time_ms
            self._arrivals.append(_Arrival(name, event, stream.status.latency_s))
            self.arrived.set()

    def _is_mistimed(self, event: Event) -> bool:
        return (
            self._start_ms is None
            and isinstance(event, ObservedEpoch)
            and abs(now_ms() - event.time_ms) > MAX_CLOCK_ERROR_MS
        )

    def _finish_epochs(self) -> None:
        """An epoch's last message can be lost. In a recording, silence may only be our own back-pressure."""
        for name, stream in self._streams.items():
            silent = time.monotonic() - stream.heard_s > _UNFINISHED_EPOCH_S and not stream.held
            if silent and (self._start_ms is None or not stream.status.up):
                self._queue(name, stream, stream.decoder.flush())

    def _show_discards(self) -> None:
        for stream in self._streams.values():
            status, notes = stream.status, stream.decoder.notes
            for reason in sorted(notes.keys() - status.discarded.keys()):
                log.info("%s: discarded: %s", status.name, reason)
            status.discarded = dict(notes)

    def _station_epochs(self, arrivals: list[_Arrival]) -> list[StationEpoch]:
        """A station's description takes effect just before its next epoch."""
        cells: dict[int, dict[str, Observations]] = defaultdict(dict)
        news: dict[tuple[int, str], list[StationInfo]] = {}
        unplaced: dict[str, list[StationInfo]] = defaultdict(list)
        latency_s = {arrival.station: arrival.latency_s for arrival in arrivals}
        for arrival in arrivals:
            station, event = arrival.station, arrival.event
            if isinstance(event, ObservedEpoch):
                cells[event.time_ms][station] = event.observations
                news.setdefault((event.time_ms, station), []).extend(unplaced.pop(station, ()))
            elif isinstance(event, StationInfo):
                unplaced[station].append(event)
            else:
                self._side.orbits.add(event)
        epochs: list[StationEpoch] = []
        for time_ms, observations in sorted(cells.items()):
            for station in observations:
                self._describe(station, news[time_ms, station])
            epochs += self._side.observe(time_ms, observations)
        for station, infos in unplaced.items():
            self._describe(station, infos)
        if epochs:
            self._orbit_problem = "" if self._side.orbits.size else _NO_ORBITS
            self._newest_ms = epochs[len(epochs) // 2].time_ms
            self._forget_old_orbits(epochs[0].time_ms)
        return [replace(epoch, latency_s=latency_s[epoch.station]) for epoch in epochs]

    def _describe(self, station: str, infos: list[StationInfo]) -> None:
        for info in infos:
            self._side.describe(station, info)

    def _forget_old_orbits(self, oldest_ms: int) -> None:
        """In a recording only the slowest stream's time is safe, as another may have a wrong clock."""
        if self._start_ms is not None:
            oldest_ms = min(stream.decoder.time_ms or oldest_ms for stream in list(self._streams.values()))
        self._side.orbits.forget_before(oldest_ms - HOUR_MS)
