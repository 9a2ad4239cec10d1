"""A replay's arcs, tracked by a second process while the first runs the filter.

The two share a pipe, so the tracker is never more than a stretch or so ahead, and it ends when the replay
does, however that ends. Only the replay hears a Ctrl-C, and only it writes to the output folder.
"""

import logging
import os
import pickle
import subprocess
import sys
from collections.abc import Generator, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise
from logging.handlers import QueueHandler
from queue import SimpleQueue
from typing import IO, Any

from streamion.archive.playback import Archive
from streamion.arcs.station_side import StationSide
from streamion.gnss.arrays import State
from streamion.gnss.epochs import NetworkEpoch, Ranges, Rays
from streamion.gnss.errors import InputError
from streamion.gnss.geodesy import Position
from streamion.gnss.orbits import Orbits

_STRETCH_EPOCHS = 10
_STRETCH_RAYS = 20_000
_EPOCHS_WORTH_A_PROCESS = 360  # fewer take less time to track than it takes to start
_PIPE_ENDED = (EOFError, BrokenPipeError, pickle.UnpicklingError)
_NO_RAYS, _NO_RANGES = Rays.empty(), Ranges.empty()


@dataclass(frozen=True, slots=True)
class Start:
    """Where tracking begins: at the first epoch, or after `after_ms` from a checkpoint's `station_side`."""

    interval_ms: int
    positions_m: Mapping[str, Position]
    station_side: State | None = None
    after_ms: int | None = None

    def side(self) -> StationSide:
        side = StationSide(Orbits(), self.interval_ms)
        for station, position_m in self.positions_m.items():
            side.locate(station, position_m)
        if self.station_side:
            side.restore(self.station_side)
        return side


@dataclass(frozen=True, slots=True)
class Stretch:
    """A few epochs in a row, and the station side as it stood after the last: a place for a checkpoint."""

    epochs: list[NetworkEpoch]
    station_side: State


Stretches = Generator[Stretch, None, None]


def track(archive: Archive, start: Start) -> Stretches:
    """Every epoch from `start` on, the same from either process. Close it when done."""
    first_ms, last_ms = archive.span_ms
    long = last_ms - (start.after_ms or first_ms) >= _EPOCHS_WORTH_A_PROCESS * start.interval_ms
    return (track_beside if long and (os.cpu_count() or 1) > 1 else track_here)(archive, start)


def track_here(archive: Archive, start: Start) -> Stretches:
    side = start.side()
    epochs: list[NetworkEpoch] = []
    for epoch in archive.epochs(side, start.after_ms):
        epochs.append(epoch)
        if len(epochs) == _STRETCH_EPOCHS or sum(len(each.rays) for each in epochs) >= _STRETCH_RAYS:
            yield Stretch(epochs, side.snapshot())
            epochs = []
    if epochs:
        yield Stretch(epochs, side.snapshot())


def track_beside(archive: Archive, start: Start) -> Stretches:
    """Raises TrackerEndedError if the other process is killed."""
    command = [sys.executable, "-P", "-m", __name__]
    env = os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
    pipe = subprocess.PIPE
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, env=env, start_new_session=True) as tracker:
        assert tracker.stdin and tracker.stdout
        try:
            with tracker.stdin:
                pickle.dump((archive, start), tracker.stdin)
            yield from _received(tracker.stdout)
        except _PIPE_ENDED:
            tracker.kill()
            raise TrackerEndedError(
                f"the process that tracks arcs ended with status {tracker.wait()},"
                " perhaps for lack of memory: the same command resumes"
            ) from None
        finally:
            tracker.kill()


class TrackerEndedError(InputError):
    """Every stretch that came before it is whole."""


def _received(pipe: IO[bytes]) -> Iterator[Stretch]:
    while (sent := pickle.load(pipe)) is not None:
        if isinstance(sent, Exception):
            raise sent
        if isinstance(sent, logging.LogRecord):
            logging.getLogger(sent.name).handle(sent)
        else:
            epochs, station_side = sent
            yield Stretch([_unpacked(*each) for each in epochs], station_side)


def _sent(archive: Archive, start: Start) -> Iterator[Any]:
    """Each stretch after its log records, and then None, or the error that ended them."""
    records: SimpleQueue[logging.LogRecord] = SimpleQueue()
    logging.getLogger().addHandler(QueueHandler(records))
    try:
        for stretch in track_here(archive, start):
            yield from (records.get() for _ in range(records.qsize()))
            yield [_packed(epoch) for epoch in stretch.epochs], stretch.station_side
        yield None
    except (InputError, OSError) as error:
        yield error


def _packed(epoch: NetworkEpoch) -> tuple[NetworkEpoch, Ranges, list[tuple[int, int]]]:
    """Without the stations' own small tables, which cost more to unpickle than to cut from the whole."""
    stations = epoch.stations
    bare = tuple(replace(each, rays=_NO_RAYS, ranges=_NO_RANGES) for each in stations)
    sizes = [(len(each.rays), len(each.ranges)) for each in stations]
    return replace(epoch, stations=bare), Ranges.concat([each.ranges for each in stations]), sizes


def _unpacked(epoch: NetworkEpoch, ranges: Ranges, sizes: list[tuple[int, int]]) -> NetworkEpoch:
    def rows(column: int) -> Iterator[slice]:
        return (slice(*ends) for ends in pairwise(accumulate((size[column] for size in sizes), initial=0)))

    stations = (
        replace(station, rays=epoch.rays.take(ray_rows), ranges=ranges.take(range_rows))
        for station, ray_rows, range_rows in zip(epoch.stations, rows(0), rows(1), strict=True)
    )
    return replace(epoch, stations=tuple(stations))


def _serve() -> None:
    with open(sys.stdout.fileno(), "wb", closefd=False) as replay:
        for message in _sent(*pickle.load(sys.stdin.buffer)):
            pickle.dump(message, replay, pickle.HIGHEST_PROTOCOL)
            replay.flush()


if __name__ == "__main__":
    with suppress(*_PIPE_ENDED):
        _serve()
