"""A live run's use of the disk: resuming, product files and checkpoints."""

import errno
import json
import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

from streamion.base.arrays import State
from streamion.base.errors import InputError
from streamion.base.problems import Problem
from streamion.estimator.solution import Solution
from streamion.gnss.epochs import NetworkEpoch
from streamion.gnss.time import DAY_MS, HOUR_MS, SECOND_MS
from streamion.outputs.targets import SERVICE
from streamion.payloads import alert_payload
from streamion.service.run import Run
from streamion.service.source import LiveSource
from streamion.store.alerts import alert_steps
from streamion.store.journal import ALERT_FILE, AlertJournal
from streamion.store.state import DamagedError
from streamion.store.summary import run_summary, stream_entries, write_summary

log = logging.getLogger(__name__)

_OLD_JOURNAL, _OLD_UNSENT = "alerts", "unsent"  # what release 0.1 kept in place of the alert journal
_CATCH_UP_MS = HOUR_MS  # a longer span after the checkpoint is a leap of the clock, or will not come again
_BUSY_SHARE = 0.1  # of the time, at most, goes to checkpoints


class Persistence:
    """A service's reads and writes, on the worker thread. A failed write is a `problem`, and no stop."""

    def __init__(self, run: Run, source: LiveSource) -> None:
        self._run, self._source = run, source
        self._repeats = run.config.follows_files
        """The source gives every epoch after the checkpoint again, so their rows are written anew."""
        self.alert_journal = AlertJournal(run.config.out)
        self._next_checkpoint_s = 0.0
        self._saved_ms = 0
        self._resumed_ms: int | None = None
        self.published_ms = 0
        """The last epoch that was published before this start. After a kill it is past the checkpoint."""
        self._day: int | None = None
        self._problems: dict[str, Problem] = {}
        self.failures = 0

    @property
    def problem(self) -> Problem | None:
        unsaved = self.alert_journal.error
        return next(iter(self._problems.copy().values()), self._problem(unsaved) if unsaved else None)

    def resume(self) -> int | None:
        """Take over what the folder holds, from a live run or a replay. Returns the time to go on after."""
        run, journal, saved = self._run, self.alert_journal, self._run.resume()
        self._resumed_ms, self.published_ms = run.tally.last_ms, 0
        if saved:
            self._source.restore(saved)
            if saved["identity"]["command"] != "replay" and "epoch_ms" not in journal.notes:
                journal.add_readers({"mqtt": None, "webhook": None})  # they know release 0.1's active alerts
            self._take_over_old_files()
            self.published_ms = journal.notes.get("epoch_ms", 0)
            if (run.tally.last_ms or 0) < journal.notes.get("alerts_ms", 0) <= self.published_ms:
                monitor = run.estimator.anomalies
                monitor.restore(monitor.snapshot() | journal.notes["alerts"])
        steps = (step for step in journal.waiting(ALERT_FILE) if step.only in (None, ALERT_FILE))
        run.files.alerts.add_missing(step.payload for step in steps if step.payload["kind"] != SERVICE)
        run.seed_history()
        saved_ms = run.tally.last_ms or 0
        skips = not self._repeats and self.published_ms - saved_ms > _CATCH_UP_MS
        return (self.published_ms if skips else saved_ms) or None

    def rewound(self) -> None:
        """Note that the run has gone back to an earlier state, so that later epochs are published anew."""
        self.published_ms = self._run.tally.last_ms or 0
        self.alert_journal.append([], None, epoch_ms=self.published_ms, alerts_ms=0)
        self.checkpoint()

    def solve_again(self, epoch: NetworkEpoch) -> Solution | None:
        """Solve an epoch that was published after the checkpoint, and has come again.

        Its alert steps are out already, so the alerts stay as they are. Returns the solution if its rows are
        to be written anew.
        """
        if not epoch.stations and (not self._repeats or epoch.time_ms == self.published_ms):
            return None
        monitor = self._run.estimator.anomalies
        alerts = _alert_notes(epoch.time_ms, monitor.snapshot())["alerts"]
        solution = self._run.solve(epoch)
        monitor.restore(monitor.snapshot() | alerts)
        return replace(solution, anomalies=replace(solution.anomalies, events=())) if self._repeats else None

    def journal(self, solution: Solution, *, on_duty: bool, adopted: bool) -> None:
        """Before an epoch is published: save its alert steps, and that a restart must not repeat it.

        `adopted` alerts are another instance's. Off duty, the steps go to the alert log alone.
        So do a backfill's steps. At its end, the alerts that still hold start for all.
        """
        notes: State = {"epoch_ms": solution.time_ms, "on_duty": on_duty}
        if solution.anomalies.events or adopted:
            notes |= _alert_notes(solution.time_ms, self._run.estimator.anomalies.snapshot())
        journal = self.alert_journal
        in_backfill = solution.epoch.backfill or journal.notes.get("backfill", False)
        reader = None if on_duty and not in_backfill else ALERT_FILE
        journal.append(alert_steps(solution), reader, backfill=in_backfill, **notes)
        if in_backfill and not solution.epoch.backfill:
            starts = [replace(alert, state="start") for alert in solution.anomalies.active if on_duty]
            journal.append(
                [alert_payload(each, simulated=solution.simulated) for each in starts], backfill=False
            )

    def store(self, solution: Solution, ssr_frame: bytes, *, hurried: bool) -> None:
        """Write an epoch's products, and a checkpoint if due. When `hurried`, a later epoch flushes them."""
        files = self._run.files
        with self._reporting_failure("files"):
            if resumed_ms := self._resumed_ms:
                self._resumed_ms = None
                skipped = (solution.time_ms - resumed_ms - 1) // self._run.config.interval_ms
                files.ssr.keep_after_checkpoint(skipped)
            files.add(solution, ssr_frame)
        if not hurried or solution.anomalies.events:
            self._flush()
        if solution.time_ms // DAY_MS != self._day:
            with self._reporting_failure("retention"):
                self._day = solution.time_ms // DAY_MS
                files.remove_old()
        due = solution.time_ms - self._saved_ms >= self._run.config.files.checkpoint_s * SECOND_MS
        ends_the_files = self._repeats and self._source.backlog <= 1
        if ends_the_files or (due and time.monotonic() >= self._next_checkpoint_s):
            self.checkpoint()

    def checkpoint(self) -> None:
        """Flush the files, and save the state and the summary.

        The state stays one epoch before the end of the files that have come. A restart solves that epoch
        again, and so has a map to show until the next files come.
        """
        started_s = time.monotonic()
        self._flush()
        if not (self._repeats and self._run.solution and not self._source.backlog):
            with self._reporting_failure("checkpoint"):
                self._run.save(**self._source.snapshot())
        with self._reporting_failure("summary"):
            self._write_summary()
        self._saved_ms = self._run.tally.last_ms or 0
        self._next_checkpoint_s = started_s + (time.monotonic() - started_s) / _BUSY_SHARE

    def check_saved(self) -> None:
        """Raise InputError if the last checkpoint failed, or alert steps wait only in memory."""
        if problem := self._problems.get("checkpoint"):
            saved = "The next start goes on from an earlier checkpoint"
            alerts = (
                "the newest alert steps are lost" if self.alert_journal.error else "no alert step is lost"
            )
            raise InputError(f"the state was not saved: {problem}. {saved}; {alerts}")
        journal = self.alert_journal
        if journal.error and any(map(journal.waiting, journal.cursors)):
            raise InputError(f"alert steps that were not yet sent are lost: {self._problem(journal.error)}")

    def _write_summary(self) -> None:
        run = self._run
        if run.solution:
            contents = run_summary(run.identity, run.tally, run.inputs, run.estimator, run.solution)
            streams = stream_entries(list(self._source.statuses))
            write_summary(run.config.out, run.identity.command, contents | {"streams": streams})

    def _flush(self) -> None:
        files, steps = self._run.files, self.alert_journal.waiting(ALERT_FILE)
        with self._reporting_failure("alerts"):
            files.alerts.flush()
            if steps:
                self.alert_journal.advance(ALERT_FILE, steps[-1].number)
        with self._reporting_failure("flush"):
            files.flush()

    def _take_over_old_files(self) -> None:
        """Move what release 0.1 left unsent, or saved after its last checkpoint, into the journal."""
        journal = self.alert_journal
        old, unsent = self._load_old(_OLD_JOURNAL), self._load_old(_OLD_UNSENT)
        if old and old["time_ms"] > (self._run.tally.last_ms or 0):
            notes = _alert_notes(old["time_ms"], old["anomalies"])
            journal.append(
                map(json.loads, old["lines"].splitlines()), ALERT_FILE, epoch_ms=old["time_ms"], **notes
            )
        for target, steps in unsent.items():
            journal.add_readers({target: None})
            journal.append(steps, target)
        if not journal.error:
            with self._reporting_failure("retention"):
                self._run.state.remove(_OLD_JOURNAL)
                self._run.state.remove(_OLD_UNSENT)

    def _load_old(self, name: str) -> State:
        try:
            return self._run.state.load(name) or {}
        except DamagedError as error:
            log.warning("%s: the alert steps in it are not sent, and an alert may start again", error.damage)
            return {}

    def _problem(self, error: OSError) -> Problem:
        whole_disk = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EROFS)
        where = self._run.config.out if whole_disk else error.filename or self._run.config.out
        advice = "free some room, or lower keep_days" if whole_disk else "mend that file or its permissions"
        return Problem("disk", f"cannot write to {where}: {error.strerror}", advice)

    @contextmanager
    def _reporting_failure(self, job: str) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            problem = self._problem(error)
            if problem not in self._problems.values():
                log.error("%s; the maps go on, and so do the files when that is mended", problem)
            self._problems[job] = problem
            self.failures += 1
        else:
            self._problems.pop(job, None)
            if job == "checkpoint":
                self._problems.pop("retention", None)


def _alert_notes(time_ms: int, monitor: State) -> State:
    """The alerts' life cycles, which let a restart go on with an alert that its checkpoint does not know."""
    return {
        "alerts_ms": time_ms,
        "alerts": {key: part for key, part in monitor.items() if key.endswith("_alerts")},
    }
