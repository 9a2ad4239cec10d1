"""Streams or shards as the loop's source: their station epochs, assembled into network epochs."""

import asyncio
import time
from collections.abc import Collection
from typing import Any

from streamion.base.arrays import State
from streamion.base.problems import Problem
from streamion.config.model import Config
from streamion.estimator.assembly import MAX_BACKLOG_EPOCHS, Assembler
from streamion.gnss.epochs import NetworkEpoch, StationEpoch
from streamion.gnss.time import HOUR_MS, iso_utc
from streamion.net.tasks import is_set_within
from streamion.outputs.metrics import Metrics
from streamion.service.loop import Work
from streamion.service.rewind import keep_before_leap, rewind
from streamion.service.run import Run
from streamion.service.source import LiveSource
from streamion.streams.clock import MAX_ERROR_MS
from streamion.streams.feed import Feed

_POLL_S = 0.25
_GATHER_S = 0.03  # lets more stations arrive, as tracking costs much the same for one as for many
_REWIND_EVERY_S = 5.0
_BEHIND_ADVICE = "use fewer stations or a longer --interval, or give it more CPU"
_EARLIER_ADVICE = "check this machine's clock and --date, or give another --out"


class StreamSource(LiveSource):
    """A feed and its assembler."""

    def __init__(self, run: Run, feed: Feed[Any]) -> None:
        self._run, self._clock, self._feed = run, run.clock, feed
        self.statuses = feed.statuses
        self._assembler = Assembler(run.config.interval_ms, run.config.max_wait_s)
        self._timing_problems: list[Problem] = []
        self._skipped = 0
        self._rewind_s = 0.0
        self._closing = False

    async def next_epoch(self, work: Work) -> NetworkEpoch | None:
        assembler, feed = self._assembler, self._feed
        if self._is_ahead_of_the_present() and time.monotonic() >= self._rewind_s:
            self._rewind_s = time.monotonic() + _REWIND_EVERY_S
            await work(self._rewind, feed.confirms_clock())

        now_s = self._clock.elapsed_s()
        assembler.expected = feed.expected_stations
        station_epochs = await work(feed.track, feed.take(last=self._closing))
        epoch = await work(self._assemble, station_epochs, now_s, feed.stream_names())
        feed.advance(assembler.closed_ms, behind=assembler.backlog > MAX_BACKLOG_EPOCHS // 2)

        if epoch:
            self._run.long_names |= {each.name: each.long_name for each in feed.statuses if each.long_name}
        self.ended = self._closing and epoch is None
        if epoch is None and not self.ended and await is_set_within(feed.arrived, _POLL_S):
            await asyncio.sleep(_GATHER_S)
        return epoch

    @property
    def backlog(self) -> int:
        return self._assembler.backlog

    def start(self, after_ms: int | None, metrics: Metrics) -> None:
        self._assembler.closed_ms = after_ms
        self._feed.advance(after_ms, behind=False)
        dropped = self._assembler.dropped
        metrics.watch("backlog_epochs", "Epochs that wait for the filter.", self._overdue)
        late = "Station epochs that came after their epoch had closed."
        metrics.watch("late_station_epochs_total", late, lambda: dropped["late"])
        metrics.watch_dropped("observations", lambda: self._feed.dropped)
        metrics.watch_dropped("station_epochs", lambda: dropped["ahead"] + dropped["duplicate"])
        metrics.watch_dropped("epochs", lambda: self._skipped)

    async def receive(self) -> None:
        await self._feed.run()

    def close(self) -> None:
        self._closing = True

    def configure(self, config: Config) -> None:
        self._assembler.max_wait_s = config.max_wait_s

    def problems(self) -> list[Problem]:
        found = [*self._feed.problems(), *self._timing_problems]
        if (overdue := self._overdue()) > 1:
            text = f"the filter is {overdue} epochs behind the data"
            found.insert(0, Problem("backlog", text, _BEHIND_ADVICE))
        return found

    def snapshot(self) -> State:
        return self._feed.snapshot()

    def restore(self, state: State) -> None:
        self._feed.restore(state)

    def _assemble(
        self, station_epochs: list[StationEpoch], now_s: float, stream_names: Collection[str] | None
    ) -> NetworkEpoch | None:
        assembler = self._assembler
        for station_epoch in station_epochs:
            assembler.offer(station_epoch, now_s)
        epoch = assembler.close_next(now_s)
        while epoch and epoch.stations and self._overdue() > MAX_BACKLOG_EPOCHS:
            self._skipped += 1
            epoch = assembler.close_next(now_s)
        if epoch:
            self._timing_problems = assembler.problems(recorded=not self._clock.live)
        elif assembler.outrun_ms > HOUR_MS:
            reached = f"{self._run.config.out} has reached {iso_utc(assembler.closed_ms or 0)}"
            text = f"the streams are earlier than this run: {reached}"
            self._timing_problems = [Problem("clock", text, _EARLIER_ADVICE)]
        if epoch is None and self._closing:
            epoch = assembler.close_rest()
        if epoch and self._clock.live:
            keep_before_leap(self._run, epoch.time_ms)
        if epoch and stream_names is not None:
            self._run.estimator.roster.retire_all_but(stream_names)
        return epoch

    def _overdue(self) -> int:
        """Epochs that wait for the filter. A recording has none: it is read only as fast as it is solved."""
        return self._assembler.overdue if self._clock.live else 0

    def _is_ahead_of_the_present(self) -> bool:
        """Whether the run is, by both the clock and the streams, which lag when the clock is set."""
        on_time = abs((self._assembler.network_ms or 0) - self._clock.now_ms()) < MAX_ERROR_MS
        return self._clock.live and on_time and self._assembler.outrun_ms > HOUR_MS

    def _rewind(self, clock_confirmed: bool | None) -> None:
        assembler, run = self._assembler, self._run
        if rewind(run, assembler.closed_ms or 0, assembler.network_ms or 0, clock_confirmed):
            assembler.restart(run.tally.last_ms)
            self._timing_problems = []
            self.on_rewound()
