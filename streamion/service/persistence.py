"""A live run's use of the disk: resuming, product files and checkpoints."""

import errno
import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from streamion.estimator.solution import Solution
from streamion.gnss.arrays import State
from streamion.gnss.problems import Problem
from streamion.gnss.time import DAY_MS, SECOND_MS
from streamion.service.run import Run
from streamion.store.alerts import alert_lines
from streamion.store.state import DamagedError
from streamion.streams.feed import Feed

log = logging.getLogger(__name__)

_JOURNAL, _UNSENT = "alerts", "unsent"
_BUSY_SHARE = 0.1  # of the time, at most, goes to checkpoints


class Persistence:
    """Runs on the worker thread. A failed write is reported in `problem`, and the run goes on."""

    def __init__(self, run: Run, feed: Feed[Any]) -> None:
        self._run, self._feed = run, feed
        self._next_checkpoint_s = 0.0
        self._saved_ms = 0
        self._resumed_ms: int | None = None
        self._day: int | None = None
        self._problems: dict[str, Problem] = {}
        self.failures = 0

    @property
    def problem(self) -> Problem | None:
        return next(iter(self._problems.copy().values()), None)

    def resume(self) -> int | None:
        """Take over what the folder holds, from a live run or a replay. Returns the time to go on after."""
        run, saved = self._run, self._run.resume()
        closed_ms = None
        if saved:
            self._resumed_ms = run.tally.last_ms
            self._feed.restore(saved)
            closed_ms = self._resume_alerts(run.tally.last_ms)
        run.seed_history()
        return closed_ms

    def journal(self, solution: Solution) -> None:
        """Save an alert's start or end before it is published, so that a restart does not repeat it."""
        events = solution.anomalies.events
        if any(alert.state != "update" for alert in events):
            lines = alert_lines(solution)
            anomalies = self._run.estimator.anomalies.snapshot()
            with self._reporting_failure("alerts"):
                self._run.state.save(
                    _JOURNAL, {"time_ms": solution.time_ms, "anomalies": anomalies, "lines": lines.decode()}
                )

    def store(self, solution: Solution, ssr_frame: bytes, *, hurried: bool) -> None:
        """When `hurried`, more epochs wait, and the files are flushed with a later one."""
        files = self._run.files
        with self._reporting_failure("files"):
            if resumed_ms := self._resumed_ms:
                self._resumed_ms = None
                skipped = (solution.time_ms - resumed_ms - 1) // self._run.config.interval_ms
                files.ssr.keep_after_checkpoint(skipped)
            files.add(solution, ssr_frame)
            if not hurried or solution.anomalies.events:
                files.flush()
        if solution.time_ms // DAY_MS != self._day:
            with self._reporting_failure("retention"):
                self._day = solution.time_ms // DAY_MS
                files.remove_old()
        due = solution.time_ms - self._saved_ms >= self._run.config.files.checkpoint_s * SECOND_MS
        if due and time.monotonic() >= self._next_checkpoint_s:
            self.checkpoint()

    def checkpoint(self) -> None:
        started_s = time.monotonic()
        with self._reporting_failure("flush"):
            self._run.files.flush()
        with self._reporting_failure("checkpoint"):
            self._run.save(**self._feed.snapshot())
            if self._run.solution:
                self._run.write_summary()
        self._saved_ms = self._run.tally.last_ms or 0
        self._next_checkpoint_s = started_s + (time.monotonic() - started_s) / _BUSY_SHARE

    def keep_unsent(self, alerts: State) -> None:
        """At a stop: the alerts that the broker or the webhook has not taken, by output."""
        if alerts:
            with self._reporting_failure("unsent"):
                self._run.state.save(_UNSENT, alerts)
                log.info("the next start will send the alerts that are left")

    def take_unsent(self) -> State:
        """They are handed out once, so that no kill can make an alert start twice."""
        alerts = None
        try:
            alerts = self._run.state.load(_UNSENT)
        except DamagedError as error:
            log.warning("%s: the alerts that the last run left unsent are only in alerts.jsonl", error.damage)
        with self._reporting_failure("unsent"):
            self._run.state.remove(_UNSENT)
        return alerts or {}

    def _resume_alerts(self, checkpoint_ms: int | None) -> int | None:
        try:
            journal = self._run.state.load(_JOURNAL)
        except DamagedError as error:
            log.warning("%s: an alert that started after the last checkpoint may start again", error.damage)
            return checkpoint_ms
        if journal is None or journal["time_ms"] <= (checkpoint_ms or 0):
            return checkpoint_ms
        self._run.estimator.anomalies.restore(journal["anomalies"])
        self._run.files.alerts.add_lines(journal["time_ms"], journal["lines"].encode())
        return int(journal["time_ms"])

    @contextmanager
    def _reporting_failure(self, job: str) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            whole_disk = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EROFS)
            where = self._run.config.out if whole_disk else error.filename or self._run.config.out
            problem = Problem("disk", f"cannot write to {where}: {error.strerror}")
            if problem not in self._problems.values():
                log.error("%s; the maps go on, and so do the files when that is mended", problem)
            self._problems[job] = problem
            self.failures += 1
        else:
            self._problems.pop(job, None)
            if job == "checkpoint":
                for rare in ("alerts", "retention", "unsent"):
                    self._problems.pop(rare, None)
