"""Live streams to station epochs: decoded as they come, then through the station side in batches."""

import asyncio
import logging
import time
from collections.abc import Callable
from functools import partial
from itertools import count

from streamion.arcs.station_side import StationSide
from streamion.formats.rtcm.stream import Event, StreamDecoder
from streamion.gnss.arrays import State
from streamion.gnss.epochs import StationEpoch
from streamion.gnss.geodesy import Position
from streamion.gnss.time import HOUR_MS
from streamion.streams.arrivals import Arrival, Arrivals, station_epochs
from streamion.streams.intake import Intake, now_ms
from streamion.streams.recorder import Recorder
from streamion.streams.selection import SelectedStream
from streamion.streams.status import StreamStatus
from streamion.streams.streams import StreamPool

log = logging.getLogger(__name__)

_UNFINISHED_EPOCH_S = 2.0
_SLICE_BYTES = 2048
_STRIDE_EPOCHS = 60
_NO_ORBITS = "no ephemerides have come: add an ephemeris stream, or give --orbits"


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
        self._streams: dict[str, Intake] = {}
        self._arrivals = Arrivals()
        self._stride_ms = _STRIDE_EPOCHS * interval_ms
        self._orbit_problem = ""
        self._newest_ms = start_ms or 0
        self._first_heard_s: dict[int, float] | None = None if start_ms is None else {}
        self._beyond_ms: int | None = None

    def add(self, name: str, selected: SelectedStream, gga_position_m: Position | None = None) -> None:
        on_data = partial(self._receive, name)
        status = self._pool.add(name, selected.address, on_data, gga_position_m or selected.gga_position_m)
        self._streams[name] = Intake(self._new_decoder(), status, self._first_heard_s)
        self.statuses.append(status)
        if selected.position_m:
            self._side.locate(name, selected.position_m, "sourcetable")

    @property
    def expected_stations(self) -> int:
        return sum(each.is_station for each in self._streams.values())

    @property
    def dropped(self) -> int:
        """Messages, whether for the station side or for a recording."""
        mistimed = sum(each.mistimed for each in list(self._streams.values()))
        return self._arrivals.dropped + mistimed + (self._recorder.dropped if self._recorder else 0)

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
                for stream in self._streams.values():
                    stream.show_discards()
                up = sum(status.up for status in self.statuses)
                if up != logged_up and (up == len(self.statuses) or tick % 10 == 9):
                    log.info("%d of %d streams are up", up, len(self.statuses))
                    logged_up = up

    def take(self, *, last: bool = False) -> Callable[[], list[StationEpoch]]:
        if last:
            for name, stream in self._streams.items():
                self._queue(name, stream, stream.flush())
        arrivals = self._arrivals.take()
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

    def _advance(self, name: str, stream: Intake) -> None:
        """Held by the epochs handed on, not those seen: only they can bring the network across a gap."""
        while (
            not (held := self._beyond_ms is not None and stream.handed_ms > self._beyond_ms) and stream.unread
        ):
            self._decode(name, stream, bytes(stream.unread[:_SLICE_BYTES]))
            del stream.unread[:_SLICE_BYTES]
        if held != stream.held:
            stream.held, stream.heard_s = held, time.monotonic()
            (self._pool.pause if held else self._pool.resume)(name)

    def _decode(self, name: str, stream: Intake, data: bytes) -> None:
        before_ms = stream.decoder.time_ms
        self._queue(name, stream, stream.decode(data))
        if self._recorder:
            recorded_ms = before_ms or stream.decoder.time_ms or self._newest_ms
            self._recorder.add(name, now_ms() if self._start_ms is None else recorded_ms, data, stream.info)

    def _queue(self, name: str, stream: Intake, events: list[Event]) -> None:
        for event in events:
            self._arrivals.add(Arrival(name, event, stream.status.latency_s))
            self.arrived.set()

    def _finish_epochs(self) -> None:
        """An epoch's last message can be lost. In a recording, silence may only be our own back-pressure."""
        for name, stream in self._streams.items():
            silent = time.monotonic() - stream.heard_s > _UNFINISHED_EPOCH_S and not stream.held
            if silent and (self._start_ms is None or not stream.status.up):
                self._queue(name, stream, stream.flush())

    def _station_epochs(self, arrivals: list[Arrival]) -> list[StationEpoch]:
        if epochs := station_epochs(self._side, arrivals):
            self._orbit_problem = "" if self._side.orbits.size else _NO_ORBITS
            self._newest_ms = epochs[len(epochs) // 2].time_ms
            self._forget_old_orbits(epochs[0].time_ms)
        return epochs

    def _forget_old_orbits(self, oldest_ms: int) -> None:
        """In a recording only the slowest stream's time is safe, as another may have a wrong clock."""
        if self._start_ms is not None:
            oldest_ms = min(stream.decoder.time_ms or oldest_ms for stream in list(self._streams.values()))
        self._side.orbits.forget_before(oldest_ms - HOUR_MS)
