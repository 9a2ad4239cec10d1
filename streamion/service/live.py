"""`streamion run`: the live loop. The event loop moves bytes, and one worker thread computes and writes."""

import asyncio
import logging
import time
from collections.abc import Callable, Collection, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any, TypeVar, TypeVarTuple

from streamion.arcs.station_side import StationSide
from streamion.base.errors import InputError
from streamion.base.problems import Problem
from streamion.config.model import Config
from streamion.estimator.assembly import MAX_BACKLOG_EPOCHS, Assembler
from streamion.estimator.solution import Solution
from streamion.gnss.epochs import NetworkEpoch, StationEpoch
from streamion.gnss.orbits import Orbits
from streamion.gnss.time import HOUR_MS, iso_utc
from streamion.service.online import Supplies
from streamion.service.outputs import LiveOutputs
from streamion.service.persistence import Persistence
from streamion.service.problem_log import ProblemLog
from streamion.service.reload import Change, Reloader, prepare_streams
from streamion.service.rewind import keep_before_leap, rewind
from streamion.service.run import Run
from streamion.service.streams import LiveStreams, read_support_files
from streamion.service.targets import configured_targets
from streamion.store.checkpoint import Command
from streamion.store.state import StateFolder, has_checkpoint
from streamion.streams.clock import MAX_ERROR_MS
from streamion.streams.feed import Feed
from streamion.streams.intake import now_ms

log = logging.getLogger(__name__)

Result = TypeVar("Result")
Arguments = TypeVarTuple("Arguments")

STUCK_S = 120.0
"""The liveness probe fails when the loop has not come round for this long."""

_POLL_S = 0.25
_GATHER_S = 0.03  # lets more stations arrive, as tracking costs much the same for one as for many
_STATUS_S = 5.0
_LOG_S = 60.0
_DRAIN_S = 10.0  # with the outputs' own, well inside the 30 s that Kubernetes allows
_BEHIND_ADVICE = "use fewer stations or a longer --interval, or give it more CPU"
_EARLIER_ADVICE = "check this machine's clock and --date, or give another --out"


class Service:
    """`stream_names` gives None while not all are known. `orbits` are the feed's, for `--online`."""

    def __init__(
        self,
        run: Run,
        feed: Feed[Any],
        stream_names: Callable[[], Collection[str] | None] = lambda: None,
        reloader: Reloader | None = None,
        *,
        orbits: Orbits | None = None,
        stuck_s: float = STUCK_S,
    ) -> None:
        self._run, self._feed, self._stream_names, self._stuck_s = run, feed, stream_names, stuck_s
        self._reloader = reloader
        if reloader:
            reloader.parts.insert(0, self._prepare_reload)
        self._recorded = run.config.date is not None
        self._assembler = Assembler(run.config.interval_ms, run.config.max_wait_s)
        self._disk = Persistence(run, feed)
        self._outputs = LiveOutputs(
            run.config, feed.statuses, self._problems, self._unhealthy, self._disk.alert_journal
        )
        self._supplies = Supplies(run.config, orbits=orbits, run=run)
        self._worker = ThreadPoolExecutor(1, "solver")
        self._busy_s = 0.0
        self._skipped = 0
        self._timing_problems: list[Problem] = []
        self._problem_log = ProblemLog()
        self._stepped_s = self._status_s = time.monotonic()
        self._log_s = self._rewind_s = 0.0

    async def serve(self, stop: asyncio.Event) -> None:
        """Until `stop` is set; then what has come is solved, published and saved."""
        with self._worker:
            self._assembler.closed_ms = await self._on_worker(self._disk.resume)
            self._feed.advance(self._assembler.closed_ms, behind=False)
            if not self._recorded:
                self._run.look_ahead(now_ms())
            async with self._outputs.opened():
                self._register_metrics()
                await self._on_worker(self._disk.checkpoint)  # only a start that works takes the folder over
                with self._supplies:
                    await self._supplies.ready(stop)
                    await self._follow(stop)
                await self._drain()
        self._disk.check_saved()
        log.info("stopped")

    async def _step(self, *, last: bool = False) -> bool:
        """Take, track, assemble, solve, publish, store. Returns whether an epoch was ready."""
        await self._take_changes()
        now_s = self._clock_s()
        self._assembler.expected = self._feed.expected_stations
        arrivals = self._feed.take(last=last)
        station_epochs = await self._on_worker(self._feed.track, arrivals)
        epoch = await self._on_worker(self._assemble, station_epochs, now_s, last)
        behind = self._assembler.backlog > MAX_BACKLOG_EPOCHS // 2
        self._feed.advance(self._assembler.closed_ms, behind=behind)
        self._report()
        if epoch is None:
            return False
        if epoch.time_ms <= self._disk.published_ms:
            await self._on_worker(self._disk.catch_up, epoch)
            return True

        started_s = time.monotonic()
        solution = await self._on_worker(self._solve, epoch, self._stream_names())
        publication = await self._on_worker(self._outputs.encode, solution, self._problems())
        await self._on_worker(self._disk.journal, solution)
        self._outputs.publish(publication, time.monotonic() - started_s)
        self._status_s = time.monotonic()
        store = partial(self._disk.store, hurried=self._assembler.backlog > 0)
        await self._on_worker(store, solution, publication.ssr_frame)
        self._run.look_ahead(solution.time_ms + HOUR_MS)
        return True

    async def _follow(self, stop: asyncio.Event) -> None:
        reading = asyncio.create_task(self._feed.run())
        try:
            while not stop.is_set():
                if not await self._step():
                    with suppress(TimeoutError):
                        async with asyncio.timeout(_POLL_S):
                            await self._feed.arrived.wait()
                        await asyncio.sleep(_GATHER_S)
                if reading.done():
                    reading.result()
        finally:
            self._disk.remember_streams()
            reading.cancel()
            await asyncio.wait([reading])

    async def _drain(self) -> None:
        deadline_s = time.monotonic() + _DRAIN_S
        while await self._step(last=True):
            if time.monotonic() > deadline_s:
                log.info("stopping with %d epochs unsolved", self._assembler.backlog)
                break
        await self._on_worker(self._disk.checkpoint)

    def _assemble(self, station_epochs: list[StationEpoch], now_s: float, last: bool) -> NetworkEpoch | None:
        assembler = self._assembler
        for station_epoch in station_epochs:
            assembler.offer(station_epoch, now_s)
        epoch = assembler.close_next(now_s)
        while epoch and epoch.stations and self._backlog() > MAX_BACKLOG_EPOCHS:
            self._skipped += 1
            epoch = assembler.close_next(now_s)
        if epoch:
            self._timing_problems = assembler.problems(recorded=self._recorded)
        elif assembler.outrun_ms > HOUR_MS:
            reached = f"{self._run.config.out} has reached {iso_utc(assembler.closed_ms or 0)}"
            text = f"the streams are earlier than this run: {reached}"
            self._timing_problems = [Problem("clock", text, _EARLIER_ADVICE)]
        return epoch or (assembler.close_rest() if last else None)

    def _solve(self, epoch: NetworkEpoch, stream_names: Collection[str] | None) -> Solution:
        if not self._recorded:
            keep_before_leap(self._run, epoch.time_ms)
        if stream_names is not None:
            self._run.estimator.roster.retire_all_but(stream_names)
        return self._run.solve(epoch)

    async def _take_changes(self) -> None:
        """What may change only between epochs: the config, downloads, and the run's place in time."""
        if self._reloader:
            await self._reloader.poll()
        if self._supplies.have_arrived:
            await self._on_worker(self._supplies.deliver)
        if self._is_ahead_of_the_present() and time.monotonic() >= self._rewind_s:
            self._rewind_s = time.monotonic() + _STATUS_S
            await self._on_worker(self._rewind, self._feed.confirms_clock())

    def _is_ahead_of_the_present(self) -> bool:
        """By the clock and by the streams, which lag for a moment when the clock is set."""
        on_time = abs((self._assembler.network_ms or 0) - now_ms()) < MAX_ERROR_MS
        return not self._recorded and on_time and self._assembler.outrun_ms > HOUR_MS

    def _prepare_reload(self, config: Config) -> Change:
        config.alerts.check_regions(config.regions)
        configured_targets(config)

        async def change() -> None:
            await self._outputs.configure(config)
            await self._on_worker(self._run.configure, config)
            self._assembler.max_wait_s = config.max_wait_s

        return change

    def _rewind(self, clock_confirmed: bool | None) -> None:
        assembler, run = self._assembler, self._run
        if rewind(run, assembler.closed_ms or 0, assembler.network_ms or 0, clock_confirmed):
            assembler.restart(run.tally.last_ms)
            self._timing_problems = []
            self._disk.rewound()

    async def _on_worker(self, function: Callable[[*Arguments], Result], *arguments: *Arguments) -> Result:
        started_s = time.monotonic()
        result = await asyncio.get_running_loop().run_in_executor(self._worker, function, *arguments)
        self._busy_s += time.monotonic() - started_s
        return result

    def _clock_s(self) -> float:
        """For a recording the clock stands still while the worker is busy, so that makes no station late."""
        return time.monotonic() - self._busy_s * self._recorded

    def _backlog(self) -> int:
        """Epochs that wait for the filter. A recording has none: it is read only as fast as it is solved."""
        return 0 if self._recorded else self._assembler.overdue

    def _problems(self) -> list[Problem]:
        """What is wrong besides single streams and stations, for the status, the metrics and the page."""
        backlog = self._backlog()
        behind = Problem("backlog", f"the filter is {backlog} epochs behind the data", _BEHIND_ADVICE)
        found = [
            self._disk.problem,
            self._run.state.notice,
            behind if backlog > 1 else None,
            *(self._reloader.problems if self._reloader else ()),
            *self._outputs.problems(),
            *self._feed.problems(),
            *self._supplies.problems(),
            *self._timing_problems,
        ]
        return [problem for problem in found if problem]

    def _unhealthy(self) -> str:
        stuck_s = time.monotonic() - self._stepped_s
        return f"no epoch has been processed for {stuck_s:.0f} s" if stuck_s > self._stuck_s else ""

    def _report(self) -> None:
        """Publish the status between epochs; log new problems, and the newest map once a minute."""
        now_s = self._stepped_s = time.monotonic()
        solution, problems = self._run.solution, self._problems()
        if now_s - self._status_s >= _STATUS_S:
            self._status_s = now_s
            self._outputs.publish_status(solution, problems)
        self._problem_log.update(problems, now_s)
        if solution and now_s - self._log_s >= _LOG_S:
            self._log_s = now_s
            used = sum(station.rays_used > 0 for station in solution.stations)
            log.info(
                "%smap of %s from %d rays at %d stations: %s",
                "simulated " * solution.simulated, iso_utc(solution.time_ms), solution.estimate.used.sum(),
                used, solution.quality_reason or solution.quality,
            )  # fmt: skip

    def _register_metrics(self) -> None:
        metrics, dropped = self._outputs.metrics, self._assembler.dropped
        metrics.watch("backlog_epochs", "Epochs that wait for the filter.", self._backlog)
        late = "Station epochs that came after their epoch had closed."
        metrics.watch("late_station_epochs_total", late, lambda: dropped["late"])
        metrics.watch_output("files", lambda: self._disk.problem)
        metrics.watch_dropped("files", lambda: self._disk.failures)
        metrics.watch_dropped("observations", lambda: self._feed.dropped)
        metrics.watch_dropped("station_epochs", lambda: dropped["ahead"] + dropped["duplicate"])
        metrics.watch_dropped("epochs", lambda: self._skipped)


@contextmanager
def open_run(config: Config, command: Command = "run") -> Iterator[tuple[Run, StationSide]]:
    """Holds the folder's lock."""
    with StateFolder(config.out) as state:
        side, archive = read_support_files(config)
        run = Run(command, config, archive.reports, state)
        run.estimator.spp.klobuchar = archive.klobuchar_at(config.start_ms or now_ms())
        yield run, side


async def run_live(
    config: Config,
    stop: asyncio.Event,
    command: Command = "run",
    prepare: Callable[[Run], None] | None = None,
    reloader: Reloader | None = None,
) -> None:
    streams = LiveStreams(config)
    await streams.look_up()
    if streams.hopeless and not has_checkpoint(config.out):  # a restart must outlast a caster's outage
        raise InputError(streams.hopeless)
    with open_run(config, command) as (run, side):
        if prepare:
            prepare(run)
        feed = streams.open(side)
        if reloader:
            reloader.parts.append(partial(prepare_streams, streams, side))

        def stream_names() -> list[str] | None:
            return list(streams.chosen) if streams.complete else None

        await Service(run, feed, stream_names, reloader, orbits=side.orbits).serve(stop)
