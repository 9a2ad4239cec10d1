"""`streamion run`: the loop as a service. The event loop moves bytes, and one worker thread computes."""

import asyncio
import logging
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

from streamion.alerts.results import Alert
from streamion.arcs.station_side import StationSide
from streamion.base.errors import InputError, UsageError
from streamion.base.problems import Problem
from streamion.config.model import Config
from streamion.estimator.solution import Solution
from streamion.gnss.epochs import NetworkEpoch
from streamion.gnss.orbits import Orbits
from streamion.gnss.time import HOUR_MS, iso_utc
from streamion.net.tasks import in_background
from streamion.service.file_source import FileSource
from streamion.service.hourly import HourlyFiles
from streamion.service.loop import Arguments, Loop, Result
from streamion.service.online import OnlineInputs
from streamion.service.outputs import LiveOutputs
from streamion.service.persistence import Persistence
from streamion.service.problem_log import ProblemLog
from streamion.service.reload import Change, Reloader
from streamion.service.replay import open_archive
from streamion.service.run import Run, ssr_frame
from streamion.service.source import LiveSource
from streamion.service.stream_source import StreamSource
from streamion.service.streams import LiveStreams, read_support_files
from streamion.service.targets import configured_targets
from streamion.store.checkpoint import Command
from streamion.store.names import HOURLY
from streamion.store.state import StateFolder, has_checkpoint

log = logging.getLogger(__name__)

STUCK_S = 120.0
"""The liveness probe fails when the loop has not come round for this long."""

_STATUS_S = 5.0
_LOG_S = 60.0
_DRAIN_S = 10.0  # with the outputs' own, well inside the 30 s that Kubernetes allows


class Service(Loop[NetworkEpoch]):
    """The loop with network outputs, reloads and downloads. Downloaded orbits go into `orbits`."""

    _source: LiveSource

    def __init__(
        self,
        run: Run,
        source: LiveSource,
        reloader: Reloader,
        *,
        orbits: Orbits | None = None,
        hourly: HourlyFiles | None = None,
        stuck_s: float = STUCK_S,
    ) -> None:
        super().__init__(source)
        self._run, self._reloader, self._stuck_s = run, reloader, stuck_s
        self._disk = Persistence(run, source)
        source.on_rewound = self._disk.rewound
        self._outputs = LiveOutputs(
            run.config, source.statuses, self._problems, self._unhealthy, self._disk.alert_journal
        )
        self._online_inputs = OnlineInputs(run.config, orbits=orbits, run=run, hourly=hourly)
        reloader.parts = [self._prepare_reload, *reloader.parts, self._online_inputs.prepare_reload]
        self._worker = ThreadPoolExecutor(1, "solver")
        self._problem_log = ProblemLog()
        self._stepped_s = self._status_s = time.monotonic()
        self._log_s = 0.0

    async def serve(self, stop: asyncio.Event) -> None:
        """Serve until `stop` is set. Then what has come is solved, published and saved."""
        metrics = self._outputs.metrics
        metrics.watch_output("files", lambda: self._disk.problem)
        metrics.watch_dropped("files", lambda: self._disk.failures)
        with self._worker:
            self._source.start(await self._work(self._disk.resume), metrics)
            self._run.look_ahead(self._run.clock.now_ms())
            async with self._outputs.opened(stop):
                await self._work(self._disk.checkpoint)  # only a start that works takes the folder over
                with self._online_inputs:
                    await self._online_inputs.ready(stop)
                    async with in_background(self._source.receive()) as [receiving]:
                        await self.follow(lambda: stop.is_set() or receiving.done())
                await self._drain()
        self._disk.check_saved()
        log.info("stopped")

    async def _between_epochs(self) -> None:
        await self._reloader.poll()
        if self._online_inputs.have_arrived:
            await self._work(self._online_inputs.deliver)
        if await self._outputs.duty.attend():
            self._status_s = 0.0
        self._report()

    async def _step(self, epoch: NetworkEpoch) -> None:
        """Solve, publish, store. After a restart, an epoch older than the last published is not published."""
        started_s, published_ms = time.monotonic(), self._disk.published_ms
        solve = self._run.solve if epoch.time_ms > published_ms else self._disk.solve_again
        if (solution := await self._work(solve, epoch)) is None:
            return
        if epoch.time_ms >= published_ms:
            solution, frame = await self._publish(solution, started_s)
        else:
            frame = await self._work(ssr_frame, solution, self._run.config)
        await self._work(partial(self._disk.store, hurried=self._source.backlog > 0), solution, frame)
        self._run.look_ahead(solution.time_ms + HOUR_MS)

    async def _publish(self, solution: Solution, started_s: float) -> tuple[Solution, bytes]:
        """See who is to publish, encode, journal the alerts, publish. Returns what is to be stored."""
        duty, solved_s = self._outputs.duty, time.monotonic()
        on_duty = await duty.takes(solution)
        waited_s = time.monotonic() - solved_s
        self._run.clock.spend(waited_s)
        adopted = duty.inherited_alerts if on_duty else None
        if adopted is not None:
            solution, duty.inherited_alerts = await self._work(self._adopt, solution, adopted), None
        shown = _without_alerts(solution) if solution.epoch.backfill else solution
        publication = await self._work(self._outputs.encode, shown, self._problems())
        await self._work(partial(self._disk.journal, on_duty=on_duty, adopted=adopted is not None), solution)
        self._outputs.publish(publication, time.monotonic() - started_s - waited_s, on_duty=on_duty)
        self._status_s = time.monotonic()
        return solution, publication.ssr_frame

    def _adopt(self, solution: Solution, published: list[Alert]) -> Solution:
        """The solution, with alerts that go on from those that another instance published."""
        anomalies = self._run.estimator.anomalies.adopt(
            published, solution.anomalies.events, solution.time_ms
        )
        self._run.solution = replace(solution, anomalies=anomalies)
        return self._run.solution

    async def _work(self, function: Callable[[*Arguments], Result], *arguments: *Arguments) -> Result:
        """Call the function on the worker thread, so that the sockets are served meanwhile."""
        started_s = time.monotonic()
        result = await asyncio.get_running_loop().run_in_executor(self._worker, function, *arguments)
        self._run.clock.spend(time.monotonic() - started_s)
        return result

    async def _drain(self) -> None:
        self._source.close()
        deadline_s = time.monotonic() + _DRAIN_S
        if not await self.follow(lambda: time.monotonic() > deadline_s):
            log.info("stopping with %d epochs unsolved", self._source.backlog)
        await self._work(self._disk.checkpoint)

    def _prepare_reload(self, config: Config) -> Change:
        config.alerts.check_regions(config.regions)
        configured_targets(config)

        async def change() -> None:
            await self._outputs.configure(config)
            await self._work(self._run.configure, config)
            self._source.configure(config)

        return change

    def _problems(self) -> list[Problem]:
        """What is wrong besides single streams and stations, for the status, the metrics and the page."""
        found = [
            self._disk.problem,
            self._run.state.notice,
            *self._reloader.problems,
            *self._outputs.problems(),
            *self._source.problems(),
            *self._online_inputs.problems(),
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
            what = "simulated map" if solution.simulated else "map"
            log.info(
                "%s of %s from %d rays at %d stations: %s",
                what, iso_utc(solution.time_ms), solution.estimate.used.sum(),
                used, solution.quality_reason or solution.quality,
            )  # fmt: skip


def _without_alerts(solution: Solution) -> Solution:
    return replace(solution, anomalies=replace(solution.anomalies, events=(), active=()))


@contextmanager
def open_run(config: Config, command: Command = "run") -> Iterator[tuple[Run, StationSide]]:
    """A service's run and its station side. The folder is locked meanwhile."""
    with StateFolder(config.out) as state:
        side, archive = read_support_files(config)
        run = Run(command, config, archive.reports, state)
        run.estimator.spp.klobuchar = archive.klobuchar_at(run.clock.now_ms())
        yield run, side


async def run_live(
    reloader: Reloader,
    stop: asyncio.Event,
    command: Command = "run",
    prepare: Callable[[Run], None] | None = None,
) -> None:
    """`run` on streams, and `demo`."""
    config = reloader.config
    streams = LiveStreams(config)
    await streams.look_up()
    if streams.hopeless and not has_checkpoint(config.out):  # a restart must outlast a caster's outage
        raise InputError(streams.hopeless)
    with open_run(config, command) as (run, side):
        if prepare:
            prepare(run)
        reloader.parts.append(streams.prepare)
        await Service(run, StreamSource(run, streams.open(side)), reloader, orbits=side.orbits).serve(stop)


async def run_on_files(reloader: Reloader, stop: asyncio.Event) -> None:
    """`run --watch` and `run --hourly`."""
    config = reloader.config
    if config.streams or (config.watch and config.hourly):
        raise UsageError("a run takes streams, --watch or --hourly, and only one of them")
    if config.hourly and config.date:
        raise UsageError("--hourly follows the present: for another day, use `streamion fetch` and `replay`")
    if config.watch and not config.watch.is_dir():
        raise InputError(f"{config.watch}: no such folder")
    if config.watch and config.watch.resolve().is_relative_to(config.out.resolve()):
        raise UsageError(
            f"{config.watch} lies in the output folder, where old files are removed: give another --out"
        )
    config = config.model_copy(update={"online": config.online or config.hourly})
    with open_run(config) as (run, side), open_archive(config) as archive:
        folder, hourly = config.watch or HOURLY.path(config.out), None
        if config.hourly:
            folder.mkdir(exist_ok=True)
            hourly = HourlyFiles(folder, config.hourly_stations, positions_m=config.positions)
        source = FileSource(run, side, archive, folder, hourly)
        await Service(run, source, reloader, orbits=side.orbits, hourly=hourly).serve(stop)
