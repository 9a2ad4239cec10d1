"""Files that keep arriving in a folder, as the loop's source: `run --watch` and `run --hourly`."""

import asyncio
import logging
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from statistics import median_high, median_low

import numpy as np

from streamion.archive.folder import WatchedFolder
from streamion.archive.inputs import long_names
from streamion.archive.playback import PHASE_ALONE, Archive, Span
from streamion.archive.schedule import EXPECTED_MS, QUARTER_MS, Readiness, Schedule
from streamion.arcs.station_side import StationSide
from streamion.base.arrays import State
from streamion.base.errors import InputError
from streamion.base.problems import Problem
from streamion.config.model import Config
from streamion.formats.files import CUT_SHORT
from streamion.formats.rinex.observation_epochs import CUT_EPOCH
from streamion.gnss.epochs import NetworkEpoch
from streamion.gnss.signals import SATELLITE_SLOTS
from streamion.gnss.time import DAY_MS, HOUR_MS, SECOND_MS, WEEK_MS, iso_utc
from streamion.outputs.metrics import Metrics
from streamion.service.hourly import HourlyFiles
from streamion.service.loop import Work
from streamion.service.run import Run
from streamion.service.source import LiveSource
from streamion.streams.clock import machine_ms

log = logging.getLogger(__name__)

_POLL_S = 0.25
_SCAN_S = 1.0
_SCAN_SHARE = 0.1  # of the time, at most, goes to looking at a large folder
_FILES_AT_ONCE = 32
_WRITING_S = 60.0  # the longest that files which are being written hold up the others
_FIRST_FILES_S = 10.0  # of quiet, before which the first files of an empty folder are not solved
_BACKFILL_AFTER_STOP_MS = 3 * HOUR_MS  # what a restart finds that is younger than this is news
_ORBITS_AROUND_MS = DAY_MS // 2
_OLD_DAY_MS = 3 * DAY_MS


class FileSource(LiveSource):
    """A folder's epochs. Each file is read once it has settled, and played as far as is ready."""

    def __init__(
        self, run: Run, side: StationSide, archive: Archive, folder: Path, hourly: HourlyFiles | None = None
    ) -> None:
        self._run, self._side, self._archive, self._hourly = run, side, archive, hourly
        self._folder = WatchedFolder(folder, leave_out=run.config.out)
        archive.meets_published_biases = run.config.online and not run.config.priors
        self._schedule = Schedule(run.config.file_wait_s)
        self._epochs: Iterator[NetworkEpoch] = iter(())
        self._solved_ms = self._ready_ms = 0
        self._planned_ms = 0
        """How far `_epochs` goes. It is past their last if the files have a gap there."""
        self._backfill_ms = 0
        """Epochs before this time were there at the start."""
        self._started = False
        self._solved_keys: set[int] = set()
        self._file_ms = HOUR_MS
        self._normal_age_ms = self._usual_age_ms()
        self._scan_s = self._read_s = 0.0
        self._searched_ms: int | None = None
        self._orbits_lacked_s: float | None = None
        self._orbits_sought: tuple[int, float] | None = None
        self._awaited_ms: int | None = None
        self._late_files = 0
        self._problem: Problem | None = None

    async def next_epoch(self, work: Work) -> NetworkEpoch | None:
        epoch = await work(self._next_epoch)
        if epoch is None:
            await asyncio.sleep(_POLL_S)
        return epoch

    @property
    def backlog(self) -> int:
        return max(self._ready_ms - self._solved_ms, 0) // self._run.config.interval_ms

    def start(self, after_ms: int | None, metrics: Metrics) -> None:
        self._solved_ms = after_ms or 0
        if self._hourly:
            self._hourly.after_ms = after_ms
        normal = "The age up to which a map from files is not stale."
        metrics.watch("normal_map_age_seconds", normal, lambda: self._normal_age_ms / SECOND_MS)
        metrics.watch(
            "late_files_total", "Files that came after their time was solved.", lambda: self._late_files
        )

    async def receive(self) -> None:
        """Wait until cancelled, as the files come by themselves."""
        await asyncio.Event().wait()

    def close(self) -> None:
        """End at once. The files wait for the next start."""
        self.ended = True

    def configure(self, config: Config) -> None:
        self._schedule.wait_s = config.file_wait_s
        for station, position_m in config.positions.items():
            self._side.locate(station, position_m)

    def problems(self) -> list[Problem]:
        return [self._problem] if self._problem else []

    def snapshot(self) -> State:
        folder = {"solved": np.array(sorted(self._solved_keys), np.int64), "backfill_ms": self._backfill_ms}
        return {"station_side": self._side.snapshot(), "folder": folder}

    def restore(self, state: State) -> None:
        """Go on from a checkpoint, which may also be that of a replay or of streams."""
        if "station_side" in state:
            self._side.restore(state["station_side"])
        if "folder" in state:
            self._solved_keys = set(state["folder"]["solved"].tolist())
            self._folder.read_keys = set(self._solved_keys)
            self._backfill_ms = state["folder"]["backfill_ms"]

    def _next_epoch(self) -> NetworkEpoch | None:
        epoch = next(self._epochs, None)
        if epoch is None and self._take_in():
            epoch = next(self._epochs, None)
        if epoch is None:
            return None
        self._solved_ms, spp = epoch.time_ms, self._run.estimator.spp
        spp.klobuchar = self._archive.klobuchar_at(epoch.time_ms) or spp.klobuchar
        backfill = epoch.time_ms < self._backfill_ms and self.backlog > 0
        if not self.backlog:
            self._backfill_ms = 0
        age_ms = machine_ms() - epoch.time_ms
        self._normal_age_ms = self._usual_age_ms() + (age_ms if backfill or age_ms > _OLD_DAY_MS else 0)
        return replace(
            epoch, next_within_ms=self._usual_age_ms(), normal_age_ms=self._normal_age_ms, backfill=backfill
        )

    def _usual_age_ms(self) -> int:
        """The normal age of a map: a file's length, as much again for it to come, and the wait."""
        return 2 * self._file_ms + round(self._schedule.wait_s * SECOND_MS)

    def _take_in(self) -> bool:
        """Look for files, read some, and plan the next epochs. Returns whether there are any."""
        if self._hourly and not self._hourly.caught_up:
            return False
        try:
            if time.monotonic() >= self._scan_s:
                self._scan()
            if paths := self._folder.settled()[:_FILES_AT_ONCE]:
                self._read(paths)
                return False
        except InputError as error:
            self._problem = Problem("folder", str(error), "mend that: the run then goes on by itself")
            return False
        patience_s = min(_WRITING_S, self._schedule.wait_s)
        quiet = time.monotonic() - self._read_s >= min(_FIRST_FILES_S, patience_s)
        if self._folder.is_being_written(patience_s) or (self._started and not self._solved_ms and not quiet):
            return False
        return self._plan()

    def _scan(self) -> None:
        self._searched_ms = self._hourly.searched_ms if self._hourly else None
        now_s = time.monotonic()
        self._folder.scan(now_s, time.time())
        self._solved_keys &= self._folder.read_keys
        self._scan_s = now_s + max(_SCAN_S, (time.monotonic() - now_s) / _SCAN_SHARE)

    def _read(self, paths: list[Path]) -> None:
        archive, folder = self._archive, self._folder
        for path in paths:
            archive.forget(path)
        archive.read([path for path in paths if path.exists()])
        folder.read_keys |= {folder.versions[path].key for path in paths}
        self._run.long_names |= long_names(archive.reports)
        spans = archive.spans
        for report in [each for each in archive.reports if each.path in paths]:
            path = report.path
            if report.status == "unreadable" or report.notes.keys() & {CUT_SHORT, CUT_EPOCH}:
                folder.cut_keys.add(folder.versions[path].key)
                log.warning("%s: %s", path, report.reason or report.noted)
            elif PHASE_ALONE in report.notes:
                log.warning("%s: %s", path, report.noted)
            elif report.status == "skipped" and report.station:
                log.info("%s is skipped: %s", path, report.reason)
            if path not in spans:
                archive.forget(path)
            elif spans[path].station:
                self._schedule_file(path, spans[path])
        self._run.estimator.anomalies.space_weather |= archive.space_weather
        self._read_s = time.monotonic()
        self._forget_solved()

    def _schedule_file(self, path: Path, span: Span) -> None:
        version = self._folder.versions[path]
        is_news = version.replaces or not self._schedule.has_had(span)
        if self._started and span.last_ms <= self._solved_ms and is_news:
            self._late_files += 1
            log.warning(
                "%s %s too late, as it ends at %s: `streamion replay --final` can use it",
                path, "was replaced" if version.replaces else "came", iso_utc(span.last_ms),
            )  # fmt: skip
        arrived_s = version.seen_s if self._started else version.changed_s
        self._schedule.add(span, arrived_s, cut=version.key in self._folder.cut_keys)

    def _forget_solved(self) -> None:
        """Drop the files that are long solved. A restart does not read them again."""
        for path, span in self._archive.spans.items():
            if span.last_ms < self._solved_ms - (EXPECTED_MS if span.station else DAY_MS):
                self._archive.forget(path)
                if (version := self._folder.versions.get(path)) and version.key in self._folder.read_keys:
                    self._solved_keys.add(version.key)

    def _plan(self) -> bool:
        """Line up the next hour's epochs, as far as they are ready. Returns whether there are any."""
        observed = [span for span in self._archive.spans.values() if span.station]
        if not self._started:
            self._begin(observed)
        if self._hourly:
            self._schedule.overdue_ms = self._overdue_ms()
        self._ready_ms, solved_ms = self._solved_ms, max(self._solved_ms, self._planned_ms)
        ready = self._schedule.readiness(solved_ms, time.monotonic(), machine_ms(), HOUR_MS // QUARTER_MS + 2)
        self._problem = None
        if ready.until_ms == solved_ms:
            self._log_wait(ready)
        ready_ms = min(ready.until_ms, self._searched_ms - 1) if self._searched_ms else ready.until_ms
        firsts_ms = [max(span.first_ms, solved_ms + 1) for span in observed if span.last_ms > solved_ms]
        if not firsts_ms or (first_ms := min(firsts_ms)) > ready_ms or self._waits_for_orbits(first_ms):
            return False
        lengths_ms = (span.last_ms + span.step_ms - span.first_ms for span in observed)
        self._ready_ms, self._file_ms = ready_ms, max(median_low(lengths_ms), QUARTER_MS)
        self._forget_solved()
        self._planned_ms = min(ready_ms, first_ms + HOUR_MS)
        self._epochs = self._archive.epochs(self._side, self._solved_ms or None, self._planned_ms)
        if (hours := round((self._backfill_ms - first_ms) / HOUR_MS)) > 1:
            log.info("catching up from %s: %d hours to go", iso_utc(first_ms), hours)
        return True

    def _begin(self, observed: list[Span]) -> None:
        """Judge the files that were there at the start. Most stations decide, and no stray file."""
        self._started = True
        if not observed:
            later = f" that go on after {iso_utc(self._solved_ms)}" if self._solved_ms else ""
            log.info("waiting for observation files in %s%s", self._folder.path, later)
            return
        firsts_ms = {
            span.station: span.first_ms for span in sorted(observed, key=lambda span: -span.first_ms)
        }
        lasts_ms = {span.station: span.last_ms for span in sorted(observed, key=lambda span: span.last_ms)}
        newest_ms = median_low(lasts_ms.values())
        if self._solved_ms and not self._backfill_ms:
            self._backfill_ms = newest_ms - _BACKFILL_AFTER_STOP_MS
            return
        self._backfill_ms = newest_ms
        self._schedule.overdue_ms = min(newest_ms, self._overdue_ms())
        stray_ms = median_high(firsts_ms.values()) - WEEK_MS
        strays = [
            path for path, span in self._archive.spans.items() if span.station and span.last_ms < stray_ms
        ]
        if strays and not self._solved_ms:
            log.warning(
                "left out, as over a week older than most stations' files: %s",
                ", ".join(map(str, strays[:10])),
            )
            self._solved_ms = stray_ms

    def _overdue_ms(self) -> int:
        """The time before which a file that is missing now will not come soon."""
        return machine_ms() - self._usual_age_ms()

    def _log_wait(self, ready: Readiness) -> None:
        if ready.next_ms is None or ready.next_ms == self._awaited_ms:
            return
        self._awaited_ms = ready.next_ms
        names, start = ", ".join(sorted(ready.awaited)[:10]), iso_utc(ready.next_ms)
        if ready.stray:
            log.warning("the files of %s leap to %s, and wait until most stations get there", names, start)
        else:
            log.info(
                "from %s on, waiting up to %g s for the files of %s", start, self._schedule.wait_s, names
            )

    def _waits_for_orbits(self, time_ms: int) -> bool:
        """Whether to wait for orbits: as for a late station, or without end if nothing is solved yet."""
        self._run.clock.reach(time_ms)
        self._side.orbits.forget_before(time_ms - _ORBITS_AROUND_MS)
        if self._has_orbits(time_ms):
            self._orbits_lacked_s = None
            return False
        text = f"there are no orbits for {iso_utc(time_ms)}"
        self._problem = Problem("orbits", text, "add navigation or SP3 files to the folder, or give --online")
        self._orbits_lacked_s = self._orbits_lacked_s or time.monotonic()
        return not self._run.tally.epochs or time.monotonic() - self._orbits_lacked_s < self._schedule.wait_s

    def _has_orbits(self, time_ms: int) -> bool:
        if self._archive.has_orbits and all(span.station for span in self._archive.spans.values()):
            return True  # tables bring their own look angles, and recordings their ephemerides
        if self._orbits_sought != (time_ms, self._read_s):
            self._orbits_sought = time_ms, self._read_s
            self._archive.load_orbits(self._side.orbits, time_ms + _ORBITS_AROUND_MS)
        return bool(np.isfinite(self._side.orbits.positions_m(np.arange(SATELLITE_SLOTS), time_ms)).any())
