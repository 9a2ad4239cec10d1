"""A replay's station side in a second process. As from a shard, only epochs cross.

That process writes no product, leaves signals to the replay, and ends when their pipe does.
"""

import fcntl
import gc
import logging
import multiprocessing
import os
import pickle
import signal
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from logging.handlers import QueueHandler
from multiprocessing.connection import Connection
from queue import SimpleQueue
from typing import NamedTuple

from streamion.base.arrays import State
from streamion.base.errors import InputError
from streamion.gnss.epochs import NetworkEpoch
from streamion.store.state import StateFolder

_PIPE_BYTES = 1 << 20


class Tracked(NamedTuple):
    """An epoch, and now and then the station side's state after it. Only there can a replay be saved."""

    epoch: NetworkEpoch
    station_side: State | None


@contextmanager
def in_second_process(epochs: Iterator[Tracked], state: StateFolder) -> Iterator[Iterator[Tracked]]:
    """The same epochs, computed ahead on another core. Without one, or off Linux, they are computed here."""
    if sys.platform != "linux" or len(os.sched_getaffinity(0)) < 2:
        yield epochs
        return
    ours, theirs = multiprocessing.Pipe(duplex=False)
    with suppress(PermissionError):
        fcntl.fcntl(ours.fileno(), fcntl.F_SETPIPE_SZ, _PIPE_BYTES)
    process = multiprocessing.get_context("fork").Process(target=_send, args=(epochs, theirs, ours, state))
    gc.freeze()  # or collections would copy the pages that the two share
    with ours:
        with theirs:
            process.start()
        try:
            yield _received(ours)
        finally:
            process.kill()
            process.join()


def _send(epochs: Iterator[Tracked], pipe: Connection, replays_end: Connection, state: StateFolder) -> None:
    """The second process. A message holds its log records, some epochs, and how they end, if they do.

    Epochs are sent up to each place where the replay can be saved: many pickle far faster than each alone.
    """
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)
    replays_end.close()
    state.__exit__()  # the folder's lock must end with the replay
    records: SimpleQueue[logging.LogRecord] = SimpleQueue()
    logging.getLogger().handlers = [QueueHandler(records)]

    batch: list[Tracked] = []

    def send(end: Exception | None = None) -> None:
        message = [records.get() for _ in range(records.qsize())], batch, end
        pipe.send_bytes(pickle.dumps(message, pickle.HIGHEST_PROTOCOL))
        batch.clear()

    with suppress(BrokenPipeError):
        try:
            for tracked in epochs:
                batch.append(tracked)
                if tracked.station_side:
                    send()
            send(StopIteration())
        except Exception as error:
            error.add_note(f"In the station side's process:\n{traceback.format_exc()}")
            send(error)


def _received(pipe: Connection) -> Iterator[Tracked]:
    while True:
        try:
            records, batch, end = pipe.recv()
        except (EOFError, OSError):
            raise InputError(
                "the replay's second process has ended, perhaps for lack of memory: the same command resumes"
            ) from None
        for record in records:
            logging.getLogger(record.name).handle(record)
        yield from batch
        if isinstance(end, StopIteration):
            return
        if end:
            raise end
