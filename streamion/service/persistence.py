"""A live run's disk: what it takes over at the start, and files and checkpoints that may fail."""

import errno
import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager

from streamion.estimator.solution import Solution
from streamion.gnss.arrays import State
from streamion.gnss.errors import InputError
from streamion.gnss.time import DAY_MS, SECOND_MS, iso_utc
from streamion.outputs.payloads import alert_payload
from streamion.service.run import Run
from streamion.store.events import alert_lines
from streamion.store.state import DamagedError
from streamion.streams.feed import Feed

log = logging.getLogger(__name__)

_JOURNAL, _UNSENT = "alerts", "unsent"
_BUSY_SHARE = 0.1  # of the time, at most, goes to checkpoints


class Persistence:
    """For the worker thread. A full disk costs files, and stops nothing else."""

    def __init__(self, run: Run, feed: Feed) -> None:
        self._run, self._feed = run, feed
        self._rested_s = 0.0
        self._saved_ms = 0
        self._resumed_ms: int | None = None
        self._day: int | None = None
        self._problems: dict[str, str] = {}
        self.failures = 0

    @property
    def problem(self) -> str:
        return next(iter(self._problems.copy().values()), "")

    def resume(self) -> int | None:
        """Take over what the folder holds, from a live run or a replay. Returns the time to go on after."""
        run, saved = self._run, self._run.earlier()
        closed_ms = None
        if saved:
            self._check(saved)
            run.restore(saved)
            self._resumed_ms = run.tally.last_ms
            self._feed.restore(saved)
            closed_ms = self._resume_alerts(run.tally.last_ms)
        run.seed_history()
        return closed_ms

    def journal(self, solution: Solution) -> None:
        """Before anyone hears of an alert's start or end, make sure that a restart knows of it."""
        events = solution.anomalies.events
        if any(alert.state != "update" for alert in events):
            lines = alert_lines(alert_payload(alert, simulated=solution.simulated) for alert in events)
            anomalies = self._run.estimator.anomalies.snapshot()
            with self._surviving("alerts"):
                self._run.state.save(
                    _JOURNAL, {"time_ms": solution.time_ms, "anomalies": anomalies, "lines": lines.decode()}
                )

    def store(self, solution: Solution, ssr_frame: bytes, *, hurried: bool) -> None:
        """When `hurried`, more epochs wait, and the files are flushed with a later one."""
        files = self._run.files
        with self._surviving("files"):
            if resumed_ms := self._resumed_ms:
                self._resumed_ms = None
                files.ssr.keep_unchecked((solution.time_ms - resumed_ms - 1) // self._run.config.interval_ms)
            files.add(solution, ssr_frame)
            if not hurried or solution.anomalies.events:
                files.flush()
        if solution.time_ms // DAY_MS != self._day:
            with self._surviving("retention"):
                self._day = solution.time_ms // DAY_MS
                files.remove_old()
        due = solution.time_ms - self._saved_ms >= self._run.config.files.checkpoint_s * SECOND_MS
        if due and time.monotonic() >= self._rested_s:
            self.checkpoint()

    def checkpoint(self) -> None:
        started_s = time.monotonic()
        with self._surviving("flush"):
            self._run.files.flush()
        with self._surviving("checkpoint"):
            self._run.save(**self._feed.snapshot())
            if self._run.solution:
                self._run.write_summary()
        self._saved_ms = self._run.tally.last_ms or 0
        self._rested_s = started_s + (time.monotonic() - started_s) / _BUSY_SHARE

    def keep_unsent(self, alerts: State) -> None:
        """At a stop: the alerts that the broker or the webhook has not taken, by output."""
        if alerts:
            with self._surviving("unsent"):
                self._run.state.save(_UNSENT, alerts)
                log.info("the next start will send the alerts that are left")

    def take_unsent(self) -> State:
        """They are handed out once, so that no kill can make an alert start twice."""
        alerts = None
        try:
            alerts = self._run.state.load(_UNSENT)
        except DamagedError as error:
            log.warning("%s: the alerts that the last run left unsent are only in alerts.jsonl", error.damage)
        with self._surviving("unsent"):
            self._run.state.remove(_UNSENT)
        return alerts or {}

    def _check(self, saved: State) -> None:
        run, last_ms = self._run, saved["tally"]["last_ms"]
        changed = [name for name in run.differences(saved) if name != "date"]
        if last_ms and saved["identity"]["command"] == "demo":
            raise InputError(f"{run.config.out} holds the demo's simulated data: give another --out")
        if last_ms and "background" in changed:
            background = saved["identity"]["settings"]["background"]
            raise InputError(
                f"{run.config.out} has --background {background}: keep that, or give another --out"
            )
        if last_ms:
            log.info("going on from the %s that reached %s", saved["identity"]["command"], iso_utc(last_ms))
            if changed:
                log.warning("these settings differ from that run's: %s", ", ".join(changed))

    def _resume_alerts(self, checkpoint_ms: int | None) -> int | None:
        try:
            journal = self._run.state.load(_JOURNAL)
        except DamagedError as error:
            log.warning("%s: an alert that started after the last checkpoint may start again", error.damage)
            return checkpoint_ms
        if journal is None or journal["time_ms"] <= (checkpoint_ms or 0):
            return checkpoint_ms
        self._run.estimator.anomalies.restore(journal["anomalies"])
        self._run.files.alerts.add(journal["time_ms"], journal["lines"].encode())
        return int(journal["time_ms"])

    @contextmanager
    def _surviving(self, job: str) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            whole_disk = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EROFS)
            where = self._run.config.out if whole_disk else error.filename or self._run.config.out
            problem = f"cannot write to {where}: {error.strerror}"
            if problem not in self._problems.values():
                log.error("%s; the maps go on, and so do the files when that is mended", problem)
            self._problems[job] = problem
            self.failures += 1
        else:
            self._problems.pop(job, None)
            if job == "checkpoint":
                for rare in ("alerts", "retention", "unsent"):
                    self._problems.pop(rare, None)
