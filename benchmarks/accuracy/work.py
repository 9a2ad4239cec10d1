"""The data, and the prepared rays that jobs share."""

import fcntl
import pickle
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, replace
from itertools import compress
from pathlib import Path
from typing import Any, TypeVar, cast

import numpy as np

from streamion.batch.arcs import ArcCollector, DayArcs
from streamion.config.model import Config
from streamion.formats.files import read_file
from streamion.gnss.epochs import NetworkEpoch
from streamion.gnss.geodesy import Position
from streamion.gnss.signals import SYSTEMS, system_of
from streamion.gnss.time import DAY_MS, MINUTE_MS
from streamion.service.replay import open_archive, read_inputs, station_side

T = TypeVar("T")
Rows = dict[str, dict[str, Any]]
"""A job's scores, by the row's key."""

FEED_MS = 5 * MINUTE_MS


@dataclass(frozen=True)
class Work:
    data: Path
    folder: Path

    def kept(self, name: str, make: Callable[[], T]) -> T:
        """Made once, by whichever job asks first. What `make` itself keeps is there afterwards too."""
        with (self.folder / f"{name}.lock").open("a") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            if (self.folder / name).exists():
                return cast("T", self.load(name))
            return self.keep(name, make())

    def keep(self, name: str, value: T) -> T:
        with (draft := self.folder / f"{name}.part").open("wb") as file:
            pickle.dump(value, file, protocol=5)
        draft.replace(self.folder / name)
        return value

    def load(self, name: str) -> Any:
        with (self.folder / name).open("rb") as file:
            return pickle.load(file)

    def without_p1(self, path: Path) -> Path:
        """A copy of a RINEX 2 or 3 file whose header calls the P1 code a Doppler shift."""
        header, end, body = read_file(path).partition(b"END OF HEADER")
        copy = self.folder / f"{path.name.partition('.')[0]}.rnx"
        copy.write_bytes(header.replace(b" C1W", b" D1Y").replace(b"    P1", b"    D6") + end + body)
        return copy

    def day(self, name: str, epochs: Callable[[], Iterable[NetworkEpoch]]) -> "Day":
        """One pass over the epochs serves the filter, and through `arcs` the schemes."""

        def make() -> Day:
            thinned: list[NetworkEpoch] = []
            collector = None
            for epoch in epochs():
                collector = collector or ArcCollector(epoch.time_ms // DAY_MS * DAY_MS)
                if thinned and epoch.time_ms // DAY_MS != thinned[0].time_ms // DAY_MS:
                    break
                collector.add(epoch)
                if epoch.time_ms % FEED_MS == 0:
                    thinned.append(epoch)
            assert collector
            self.keep(f"{name}-arcs", collector.finish())
            return Day(name, thinned)

        return self.kept(name, make)

    def arcs(self, day: "Day") -> DayArcs:
        """At 30 s, of the day's stations."""
        whole: DayArcs = self.load(f"{day.name}-arcs")
        chosen = np.isin(whole.receivers, list(day.positions_m))[whole.arcs.receiver]
        return replace(whole, arcs=whole.arcs.with_columns(young=whole.arcs.young | ~chosen))


@dataclass(frozen=True)
class Day:
    """Every tenth epoch, of arcs that were followed and levelled at 30 s."""

    name: str
    epochs: list[NetworkEpoch]

    @property
    def start_ms(self) -> int:
        return self.epochs[0].time_ms // DAY_MS * DAY_MS

    @property
    def positions_m(self) -> dict[str, Position]:
        stations = (each for epoch in self.epochs for each in epoch.stations)
        return {each.station: each.position_m for each in stations if each.position_m}

    def only(self, stations: Collection[str], systems: str = SYSTEMS) -> "Day":
        wanted = np.array([letter in systems for letter in SYSTEMS])

        def narrowed(epoch: NetworkEpoch) -> NetworkEpoch:
            chosen = np.array([each.station in stations for each in epoch.stations], bool)
            rows = chosen[epoch.ray_station] & wanted[system_of(epoch.rays.satellite)]
            places = (np.cumsum(chosen) - 1)[epoch.ray_station[rows]]
            return NetworkEpoch(
                epoch.time_ms, tuple(compress(epoch.stations, chosen)), epoch.rays.take(rows), places
            )

        return Day(self.name, [narrowed(epoch) for epoch in self.epochs])


def epochs_of_files(
    paths: list[Path], systems: str = SYSTEMS, interval_s: int = 30
) -> Iterable[NetworkEpoch]:
    config = Config(systems=systems, interval_s=interval_s)
    with open_archive(config) as archive:
        read_inputs(archive, paths, config, lambda stage, share: None)
        yield from archive.epochs(station_side(config))
