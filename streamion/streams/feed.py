"""The live loop's source of station epochs, and the one that makes them from streams in this process."""

import asyncio
import logging
import time
from collections import defaultdict
from collections.abc import Collection
from dataclasses import replace
from functools import partial
from itertools import count
from pathlib import Path
from typing import NamedTuple, Protocol, TypeVar

from streamion.arcs.station_side import StationSide
from streamion.base.arrays import State
from streamion.base.problems import Problem
from streamion.estimator.assembly import MAX_BACKLOG_EPOCHS
from streamion.formats.rtcm.stream import Event, StreamDecoder
from streamion.gnss.epochs import StationEpoch
from streamion.gnss.geodesy import Position
from streamion.gnss.observations import Observations, ObservedEpoch, StationInfo
from streamion.gnss.time import DAY_MS, HOUR_MS
from streamion.net.status import StreamStatus
from streamion.streams.clock import SteadyClock
from streamion.streams.intake import Arrival, ArrivalQueue, StreamInput
from streamion.streams.orbit_age import OrbitWatch
from streamion.streams.pool import StreamPool
from streamion.streams.recorder import Recorder
from streamion.streams.selection import SelectedStream

log = logging.getLogger(__name__)

_UNFINISHED_EPOCH_S = 2.0
_SLICE_BYTES = 2048
_STRIDE_EPOCHS = 60

Taken = TypeVar("Taken")


class Feed(Protocol[Taken]):
    """A source of station epochs. `track`, `snapshot` and `restore` run on the worker thread."""

    arrived: asyncio.Event
    """Set when there is something to take."""

    @property
    def statuses(self) -> Collection[StreamStatus]: ...

    @property
    def expected_stations(self) -> int:
        """How many the first epoch should wait for."""

    @property
    def dropped(self) -> int: ...

    def stream_names(self) -> list[str] | None:
        """The stations that have a stream. None until every pattern has been matched."""

    def problems(self) -> list[Problem]: ...

    async def run(self) -> None:
        """Receive until cancelled."""

    def take(self, *, last: bool = False) -> Taken:
        """All that has come since the last call. With `last`, also epochs that lack their final message."""

    def track(self, arrivals: Taken) -> list[StationEpoch]:
        """The station epochs in what was taken, in order of time."""

    def advance(self, solved_ms: int | None, *, behind: bool) -> None:
        """Learn how far the estimator has come. While it is `behind`, a recording is read no further."""

    def confirms_clock(self) -> bool | None:
        """Whether the ephemerides name the week that the machine's clock shows. None if none has come."""

    def snapshot(self) -> State: ...

    def restore(self, state: State) -> None: ...


class StreamChooser(Protocol):
    """Whoever adds and removes a feed's streams while it runs."""

    complete: bool

    def problems(self) -> list[Problem]: ...

    async def follow(self) -> None: ...


class Arrivals(NamedTuple):
    """What the streams have sent since it was last taken."""

    events: list[Arrival]
    frames: dict[Path, list[bytes]]
    """To be recorded."""


class StreamFeed:
    """The feed from this process's streams. With `start_ms` they are a recording from that day on."""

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
        self.chooser: StreamChooser | None = None
        self._pool, self._side, self._recorder, self._start_ms = pool, side, recorder, start_ms
        self._clock = SteadyClock()
        self._channels = dict(side.orbits.glonass_channels)
        self._new_decoder = partial(
            StreamDecoder,
            start_ms=start_ms,
            clock=self._clock.now_ms if start_ms is None else None,
            interval_ms=interval_ms,
            systems=systems,
            glonass_channels=self._channels,
        )
        self._streams: dict[str, StreamInput] = {}
        self._arrivals = ArrivalQueue()
        self._interval_ms = interval_ms
        self._orbit_watch = OrbitWatch(side.orbits)
        self._newest_ms = start_ms or 0
        self._timing: SteadyClock | dict[int, float] = self._clock if start_ms is None else {}
        self._beyond_ms: int | None = None

    def add(self, name: str, selected: SelectedStream, position_m: Position | None = None) -> None:
        on_data = partial(self._receive, name)
        status = self._pool.add(name, selected.address, on_data, selected.gga_position_m(position_m))
        status.long_name = selected.long_name
        self._streams[name] = StreamInput(self._new_decoder(), status, self._timing)
        self.statuses.append(status)
        if selected.position_m:
            self._side.locate(name, selected.position_m, "sourcetable")

    def remove(self, name: str) -> None:
        self._pool.remove(name)
        self.statuses.remove(self._streams.pop(name).status)

    @property
    def expected_stations(self) -> int:
        return sum(each.is_station for each in self._streams.values())

    @property
    def dropped(self) -> int:
        """The number of messages lost, whether to the station side or to a recording."""
        mistimed = sum(each.mistimed for each in list(self._streams.values()))
        return self._arrivals.dropped + mistimed + (self._recorder.dropped if self._recorder else 0)

    def stream_names(self) -> list[str] | None:
        return list(self._streams) if self.chooser and self.chooser.complete else None

    def problems(self) -> list[Problem]:
        found = [
            *(self.chooser.problems() if self.chooser else ()),
            *(stream.problem for stream in self._streams.values()),
            self._orbit_watch.problem,
            self._clock.problem,
            self._recorder.problem if self._recorder else None,
        ]
        return [problem for problem in found if problem]

    async def run(self) -> None:
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._pool.run())
            if self.chooser:
                tasks.create_task(self.chooser.follow())
            logged_up = 0
            for tick in count():
                await asyncio.sleep(_UNFINISHED_EPOCH_S / 2)
                self._finish_epochs()
                for stream in self._streams.values():
                    stream.show_discards()
                up = sum(status.up for status in self.statuses)
                if up != logged_up and (up == len(self.statuses) or tick % 10 == 9):
                    log.info("%d of %d streams are up", up, len(self.statuses))
                    logged_up = up

    def take(self, *, last: bool = False) -> Arrivals:
        if last:
            for name, stream in self._streams.items():
                self._queue(name, stream, stream.flush())
        self.arrived.clear()
        return Arrivals(self._arrivals.take(), self._recorder.take() if self._recorder else {})

    def track(self, arrivals: Arrivals) -> list[StationEpoch]:
        if self._recorder:
            self._recorder.write(arrivals.frames)
        orbits, tomorrow_ms = self._side.orbits, self._clock.now_ms() + DAY_MS
        if self._start_ms is None and orbits.reaches_past(tomorrow_ms) and self.confirms_clock():
            orbits.forget_after(tomorrow_ms)
        if epochs := _station_epochs(self._side, arrivals.events):
            self._newest_ms = epochs[len(epochs) // 2].time_ms
            self._orbit_watch.update(epochs, self._newest_ms)
            self._forget_old_orbits(epochs[0].time_ms)
        return epochs

    def advance(self, solved_ms: int | None, *, behind: bool) -> None:
        """Set how far a recording is read: in strides, so that all streams give the same epochs."""
        if self._start_ms is None:
            return
        limit_ms = (solved_ms or 0) + MAX_BACKLOG_EPOCHS * self._interval_ms
        limit_ms += -limit_ms % (_STRIDE_EPOCHS * self._interval_ms)
        self._beyond_ms = limit_ms if behind and solved_ms is not None else None
        for name, stream in self._streams.items():
            self._decode_unread(name, stream)

    def confirms_clock(self) -> bool | None:
        return self._clock.is_confirmed_by(
            [each.decoder.last_ephemeris for each in list(self._streams.values())]
        )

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
        self._decode_unread(name, stream)

    def _decode_unread(self, name: str, stream: StreamInput) -> None:
        """Decode up to the limit. That counts finished epochs, as only those move the network's time."""
        while (
            not (held := self._beyond_ms is not None and stream.handed_ms > self._beyond_ms) and stream.unread
        ):
            self._decode(name, stream, bytes(stream.unread[:_SLICE_BYTES]))
            del stream.unread[:_SLICE_BYTES]
        if held != self._pool.streams[name].paused:
            stream.heard_s = time.monotonic()
            self._pool.streams[name].set_paused(held)

    def _decode(self, name: str, stream: StreamInput, data: bytes) -> None:
        before_ms = stream.decoder.time_ms
        self._queue(name, stream, stream.decode(data))
        if self._recorder:
            recorded_ms = before_ms or stream.decoder.time_ms or self._newest_ms
            self._recorder.add(
                name, self._clock.now_ms() if self._start_ms is None else recorded_ms, data, stream.info
            )

    def _queue(self, name: str, stream: StreamInput, events: list[Event]) -> None:
        for event in events:
            self._arrivals.add(Arrival(name, event, stream.status.latency_s))
            self.arrived.set()

    def _finish_epochs(self) -> None:
        """Hand on epochs whose last message is lost. In a recording, silence may be our own back-pressure."""
        for name, stream in self._streams.items():
            silent = (
                time.monotonic() - stream.heard_s > _UNFINISHED_EPOCH_S
                and not self._pool.streams[name].paused
            )
            if silent and (self._start_ms is None or not stream.status.up):
                self._queue(name, stream, stream.flush())

    def _forget_old_orbits(self, oldest_ms: int) -> None:
        """Forget old orbits. In a recording, go by the slowest stream: another may have a wrong clock."""
        if self._start_ms is not None:
            times_ms = [stream.decoder.time_ms or oldest_ms for stream in list(self._streams.values())]
            oldest_ms = min(times_ms, default=oldest_ms)
        self._side.orbits.forget_before(oldest_ms - HOUR_MS)


def _station_epochs(side: StationSide, arrivals: list[Arrival]) -> list[StationEpoch]:
    """The station epochs, in order of time. A description takes effect before its station's next."""
    cells: dict[int, dict[str, Observations]] = defaultdict(dict)
    news: dict[int, list[tuple[str, StationInfo]]] = defaultdict(list)
    moved: dict[int, set[str]] = defaultdict(set)
    unplaced: dict[str, list[StationInfo]] = defaultdict(list)
    for arrival in arrivals:
        station, event = arrival.station, arrival.event
        if isinstance(event, ObservedEpoch):
            cells[event.time_ms][station] = event.observations
            if event.moved:
                moved[event.time_ms].add(station)
            news[event.time_ms] += [(station, info) for info in unplaced.pop(station, ())]
        elif isinstance(event, StationInfo):
            unplaced[station].append(event)
        else:
            side.orbits.add(event)
    epochs: list[StationEpoch] = []
    for time_ms, observations in sorted(cells.items()):
        for station, info in news[time_ms]:
            side.describe(station, info)
        epochs += side.observe(time_ms, observations, moved[time_ms])
    for station, infos in unplaced.items():
        for info in infos:
            side.describe(station, info)
    latency_s = {arrival.station: arrival.latency_s for arrival in arrivals}
    return [replace(epoch, latency_s=latency_s[epoch.station]) for epoch in epochs]
