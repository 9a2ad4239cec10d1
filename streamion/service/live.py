"""`streamion run`: the event loop moves bytes, and one worker thread does the numerical work."""

import asyncio
import logging
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from typing import TypeVar

from streamion.arcs.station_side import StationSide
from streamion.config.model import Config
from streamion.estimator.assembly import Assembler
from streamion.estimator.solution import Solution
from streamion.gnss.epochs import NetworkEpoch, StationEpoch
from streamion.gnss.errors import InputError
from streamion.gnss.time import HOUR_MS, iso_utc
from streamion.outputs.mqtt import topics
from streamion.service.keeper import Keeper
from streamion.service.outlets import Outlets, open_outlets
from streamion.service.run import CHECKPOINT, Command, Run
from streamion.service.streams import add_late_casters, name_streams, read_support_files, stream_feed
from streamion.store.state import StateFolder, has_checkpoint
from streamion.streams.feed import Feed
from streamion.streams.intake import now_ms

log = logging.getLogger(__name__)

T = TypeVar("T")

MAX_BACKLOG_EPOCHS = 30
"""Further behind than this, a live run skips epochs, and a recording is held back."""

_POLL_S = 0.25
_GATHER_S = 0.03  # lets neighbours arrive, as the station side costs much the same for one as for many
_STATUS_S = 5.0
_LOG_S = 60.0
_DRAIN_S = 10.0  # with the outputs' own, well inside the 30 s that Kubernetes allows
_STUCK_S = 120.0
_NAMED = 10
_OUTRUN_MS = HOUR_MS


class Service:
    def __init__(self, run: Run, feed: Feed) -> None:
        self._run, self._feed, self._config = run, feed, run.config
        self._keeper = Keeper(run, feed)
        self._assembler = Assembler(run.config.interval_ms, run.config.max_wait_s)
        self._worker = ThreadPoolExecutor(1, "solver")
        self._recorded = run.config.date is not None
        self._busy_s = 0.0
        self._skipped = 0
        self._outlet_problems: Callable[[], list[str]] = list  # the page opens before the other outlets
        self._clock_problems: list[str] = []
        self._logged: set[str] = set()
        self._beat_s = self._status_s = time.monotonic()
        self._log_s = 0.0

    @property
    def closed_ms(self) -> int | None:
        return self._assembler.closed_ms

    async def serve(self, stop: asyncio.Event) -> None:
        """Until `stop` is set; then what has come is solved, published and saved."""
        with self._worker:
            self._assembler.closed_ms = await self._work(self._keeper.resume)
            if not self._recorded:
                self._run.look_ahead(now_ms())
            async with open_outlets(
                self._config, self._feed.statuses, self._problems, self._unhealthy
            ) as outlets:
                self._outlets, self._outlet_problems = outlets, outlets.problems
                self._watch(outlets)
                await self._work(self._keeper.checkpoint)  # only a start that works takes the folder over
                outlets.send_again(await self._work(self._keeper.take_unsent))
                reading = asyncio.create_task(self._feed.run())
                try:
                    while not stop.is_set():
                        await self._turn()
                        if reading.done():
                            reading.result()
                finally:
                    reading.cancel()
                    await asyncio.wait([reading])
                await self._drain()
            await self._work(lambda: self._keeper.keep_unsent(outlets.unsent_alerts()))
        log.info("stopped")

    async def _turn(self) -> None:
        now_s = self._clock_s()
        self._assembler.expected = self._feed.expected_stations
        job = self._feed.take()
        epoch = await self._work(lambda: self._assemble(job, now_s))
        if self._recorded:
            self._hold_back()
        self._beat_s = time.monotonic()
        self._report()
        if epoch:
            await self._solve(epoch)
            return
        with suppress(TimeoutError):
            await asyncio.wait_for(self._feed.arrived.wait(), _POLL_S)
            await asyncio.sleep(_GATHER_S)

    async def _drain(self) -> None:
        job, now_s = self._feed.take(last=True), self._clock_s()
        epoch = await self._work(lambda: self._assemble(job, now_s))
        deadline_s = time.monotonic() + _DRAIN_S
        while epoch := epoch or self._assembler.close_rest():
            await self._solve(epoch)
            epoch = None
            if time.monotonic() > deadline_s:
                log.info("stopping with %d epochs unsolved", self._assembler.backlog)
                break
        await self._work(self._keeper.checkpoint)

    def _assemble(self, job: Callable[[], list[StationEpoch]], now_s: float) -> NetworkEpoch | None:
        for station_epoch in job():
            self._assembler.offer(station_epoch, now_s)
        epoch = self._assembler.close_next(now_s)
        while (
            epoch and epoch.stations and not self._recorded and self._assembler.backlog > MAX_BACKLOG_EPOCHS
        ):
            self._skipped += 1
            epoch = self._assembler.close_next(now_s)
        if epoch:
            self._clock_problems = _out_of_step(self._assembler.offsets_s(), recorded=self._recorded)
        elif self._assembler.outrun_ms > _OUTRUN_MS:
            reached = iso_utc(self._assembler.closed_ms or 0)
            self._clock_problems = [
                f"the streams are earlier than this run: {self._config.out} has reached {reached}"
            ]
        return epoch

    async def _solve(self, epoch: NetworkEpoch) -> None:
        """Subscribers come first, and the disk after them."""
        config, outlets, problems = self._config, self._outlets, self._problems()

        def solve() -> tuple[Solution, list[topics.Message], bytes]:
            started_s = time.monotonic()
            solution = self._run.solve(epoch)
            messages = topics.messages(
                solution,
                list(self._feed.statuses),
                problems,
                ssr_message=config.ssr.message,
                interval_s=config.interval_s,
            )
            self._keeper.journal(solution)
            outlets.metrics.observe(solution, time.monotonic() - started_s)
            return (
                solution,
                messages,
                next((each.payload for each in messages if each.topic == topics.PREFIX + "ssr"), b""),
            )

        def store() -> None:
            outlets.web.observe(solution)
            self._keeper.store(solution, ssr_frame, hurried=self._assembler.backlog > 0)
            self._run.look_ahead(epoch.time_ms + HOUR_MS)

        solution, messages, ssr_frame = await self._work(solve)
        outlets.publish(solution, messages, ssr_frame)
        self._status_s = time.monotonic()
        for alert in solution.anomalies.events:
            if alert.state != "update":
                log.info("alert %s at %s: %s", alert.state, iso_utc(alert.time_ms), alert.message)
        await self._work(store)

    async def _work(self, job: Callable[[], T]) -> T:
        started_s = time.monotonic()
        result = await asyncio.get_running_loop().run_in_executor(self._worker, job)
        self._busy_s += time.monotonic() - started_s
        return result

    def _clock_s(self) -> float:
        """A recording's stations are not late for the time that we ourselves were busy."""
        return time.monotonic() - self._busy_s * self._recorded

    def _hold_back(self) -> None:
        closed_ms, margin_ms = self._assembler.closed_ms, MAX_BACKLOG_EPOCHS * self._config.interval_ms
        behind = self._assembler.backlog > MAX_BACKLOG_EPOCHS // 2
        self._feed.hold(closed_ms + margin_ms if behind and closed_ms else None)

    def _problems(self) -> list[str]:
        """What is wrong besides single streams and stations, for the status and the page."""
        behind = self._assembler.backlog if not self._recorded else 0
        found = [
            self._keeper.problem,
            self._run.state.notice,
            f"the filter is {behind} epochs behind the data" * (behind > 1),
            *self._outlet_problems(),
            *self._feed.problems(),
            *self._clock_problems,
        ]
        return [problem for problem in found if problem]

    def _unhealthy(self) -> str:
        stuck_s = time.monotonic() - self._beat_s
        return f"no epoch has been processed for {stuck_s:.0f} s" if stuck_s > _STUCK_S else ""

    def _report(self) -> None:
        """Keep the status fresh between epochs, and the log alive."""
        now_s, solution, streams = time.monotonic(), self._run.solution, list(self._feed.statuses)
        if now_s - self._status_s >= _STATUS_S:
            self._status_s = now_s
            self._outlets.publisher.offer([topics.status_message(solution, streams, self._problems())])
        timing = {
            problem.partition(":")[0]: problem for problem in (*self._feed.problems(), *self._clock_problems)
        }
        for subject in sorted(timing.keys() - self._logged)[:_NAMED]:
            log.warning("%s", timing[subject])
        self._logged |= timing.keys()
        if solution and now_s - self._log_s >= _LOG_S:
            self._log_s, self._logged = now_s, set(timing)
            used = sum(station.rays_used > 0 for station in solution.stations)
            log.info(
                "%smap of %s from %d rays at %d stations: %s",
                "simulated " * solution.simulated, iso_utc(solution.time_ms), solution.estimate.used.sum(),
                used, solution.quality_reason or solution.quality,
            )  # fmt: skip

    def _watch(self, outlets: Outlets) -> None:
        metrics, dropped = outlets.metrics, self._assembler.dropped
        metrics.watch_backlog(lambda: 0 if self._recorded else self._assembler.backlog)
        metrics.watch_late(lambda: dropped["late"])
        metrics.watch_output("files", lambda: self._keeper.problem)
        metrics.watch_dropped("files", lambda: self._keeper.failures)
        metrics.watch_dropped("observations", lambda: self._feed.dropped)
        metrics.watch_dropped("station_epochs", lambda: dropped["ahead"] + dropped["duplicate"])
        metrics.watch_dropped("epochs", lambda: self._skipped)


def _out_of_step(offsets_s: dict[str, float], *, recorded: bool) -> list[str]:
    """A recording's streams run ahead of each other as a matter of course."""
    return [
        f"{station}: its data comes too late for the map (a slow link, or its clock is behind)"
        if offset_s <= 0
        else f"{station}: its clock is {offset_s:.0f} s ahead of the network's"
        for station, offset_s in sorted(offsets_s.items())
        if offset_s <= 0 or not recorded or offset_s > 6 * 3600
    ]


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
) -> None:
    failures: list[str] = []
    streams = await name_streams(config, failures)
    if not streams and not has_checkpoint(config.out, CHECKPOINT):  # a restart must outlast a caster's outage
        raise InputError("\n".join(failures))
    with open_run(config, command) as (run, side):
        if prepare:
            prepare(run)
        feed = stream_feed(config, side, streams)
        asking = asyncio.create_task(add_late_casters(config, feed, failures))
        try:
            await Service(run, feed).serve(stop)
        finally:
            asking.cancel()
