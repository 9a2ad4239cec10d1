"""A replay's filter in a second process, a few epochs ahead of the first, which does all the rest.

The filter needs nothing that is computed after it, so the results are those of one process. Its process
writes no product, leaves signals to the replay, and ends when their pipe does, however the replay ends.
"""

import gc
import logging
import multiprocessing
import os
import signal
import sys
import traceback
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import replace
from logging.handlers import QueueHandler
from multiprocessing.connection import Connection
from queue import SimpleQueue
from typing import Any, cast

import numpy as np

from streamion.base.arrays import Bools, State
from streamion.base.errors import InputError
from streamion.estimator.roster import Roster
from streamion.filter.estimate import Estimate
from streamion.filter.filter import IonosphereFilter
from streamion.gnss.epochs import NetworkEpoch
from streamion.service.run import Run

WorkAhead = Callable[[Sequence[NetworkEpoch]], None]

_PIPE_ENDED = (EOFError, OSError)
_SNAPSHOT = "snapshot"
_UNSENT: dict[str, Any] = dict.fromkeys(["rays", "ranges", "problems"])
"""A station's own tables are slow to send, and the filter reads only the epoch's one table of rays."""


class FilterProcess:
    """Stands in for the estimator's filter. `update` returns what `work_ahead` had it compute."""

    def __init__(self, run: Run) -> None:
        self._roster = Roster(run.estimator.roster.monitor)  # the estimator's own is some epochs behind
        self._roster.restore(run.estimator.roster.snapshot())
        self._estimates: deque[Estimate] = deque()
        self._working = False
        self._pipe, theirs = multiprocessing.Pipe()
        self._process = multiprocessing.get_context("fork").Process(
            target=_serve, args=(run, theirs, self._pipe), name="filter"
        )
        gc.freeze()  # or collections would copy the pages that the two share
        with theirs:
            self._process.start()

    def work_ahead(self, epochs: Sequence[NetworkEpoch]) -> None:
        """Wait for the estimates of the epochs handed over before, and then hand over these."""
        work = [self._for_the_filter(epoch) for epoch in epochs]
        if self._working:
            self._estimates.extend(self._answer())
        self._working = bool(work)
        if work:
            self._ask(work)

    def update(self, epoch: NetworkEpoch, assimilate: Bools) -> Estimate:
        estimate = self._estimates.popleft()
        assert estimate.map.time_ms == epoch.time_ms
        return estimate

    def snapshot(self) -> State:
        """Only when it is not ahead."""
        assert not self._working and not self._estimates
        self._ask(_SNAPSHOT)
        return cast(State, self._answer())

    def close(self) -> None:
        self._process.kill()
        self._process.join()
        self._pipe.close()

    def _for_the_filter(self, epoch: NetworkEpoch) -> tuple[NetworkEpoch, Bools]:
        stations = tuple(replace(station, **_UNSENT) for station in self._roster.admit(epoch).stations)
        assimilate = np.array([station.station not in self._roster.monitor for station in stations], bool)
        return replace(epoch, stations=stations), assimilate

    def _ask(self, request: object) -> None:
        with suppress(*_PIPE_ENDED):  # the missing answer says why
            self._pipe.send(request)

    def _answer(self) -> Any:
        try:
            records, answer = self._pipe.recv()
        except _PIPE_ENDED:
            self._process.join()
            raise InputError(
                f"the filter's process ended with status {self._process.exitcode},"
                " perhaps for lack of memory: the same command resumes"
            ) from None
        for record in records:
            logging.getLogger(record.name).handle(record)
        if isinstance(answer, Exception):
            raise answer
        return answer


@contextmanager
def filter_beside(run: Run) -> Iterator[WorkAhead]:
    """Moves the run's filter to the second process, and gives its `work_ahead`.

    With one core, or where forking is unsafe, the filter stays, and works as each epoch is solved.
    """
    if sys.platform != "linux" or len(os.sched_getaffinity(0)) < 2:
        yield lambda epochs: None
        return
    with closing(FilterProcess(run)) as process:
        run.estimator.filter = cast(IonosphereFilter, process)
        yield process.work_ahead


def _serve(run: Run, pipe: Connection, replays_end: Connection) -> None:
    """Each answer goes with the log records made on the way, for the replay to print."""
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)
    replays_end.close()
    run.state.__exit__()  # the folder's lock must end with the replay
    records: SimpleQueue[logging.LogRecord] = SimpleQueue()
    logging.getLogger().handlers = [QueueHandler(records)]
    with suppress(*_PIPE_ENDED):
        while True:
            answer = _answered(run.estimator.filter, pipe.recv())
            pipe.send(([records.get() for _ in range(records.qsize())], answer))


def _answered(ionosphere: IonosphereFilter, request: Any) -> State | list[Estimate] | Exception:
    try:
        return (
            ionosphere.snapshot() if request == _SNAPSHOT else [ionosphere.update(*each) for each in request]
        )
    except Exception as error:
        error.add_note(f"In the filter's process:\n{traceback.format_exc()}")
        return error
