"""A set of files, replayed in order of time.

Each file is read once and spooled to a temporary folder, so memory does not grow with the days.
"""

import pickle
import tempfile
from bisect import bisect_left
from collections import defaultdict, deque
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from itertools import combinations, starmap
from pathlib import Path
from typing import Self

import numpy as np

from streamion.archive.identity import (
    ELSEWHERE_M,
    SAME_SITE_M,
    by_station_name,
    codes_differ,
    distance_m,
    models_differ,
    namesakes,
)
from streamion.archive.inputs import (
    Input,
    InputReport,
    Reading,
    find_files,
    is_dated_log,
    note_long_name,
    read_input,
    undated_station,
)
from streamion.arcs.links import Links
from streamion.arcs.station_side import StationSide
from streamion.base.arrays import Bools, Ints, runs
from streamion.base.errors import InputError
from streamion.formats.files import FileKind
from streamion.gnss.ephemeris import Klobuchar
from streamion.gnss.epochs import NetworkEpoch
from streamion.gnss.geodesy import Position, is_on_earth
from streamion.gnss.observations import StationInfo
from streamion.gnss.orbits import Orbits
from streamion.gnss.signals import SATELLITE_SLOTS
from streamion.gnss.space_weather import SpaceWeather
from streamion.gnss.time import DAY_MS, HOUR_MS, MINUTE_MS

PHASE_ALONE = "observations used by their phase alone"

_CHUNK_EPOCHS = 60
_READERS = 2
_NEVER_MS = 2**62
_LONGEST_FILLED_GAP_MS = 6 * HOUR_MS
_LONGEST_ARC_GAP_MS = 10 * MINUTE_MS
_ORBIT_MARGIN_MS = DAY_MS // 2
_KEPT_APART = "files named alike but for a date, kept apart as not all are of one receiver"


@dataclass(frozen=True, slots=True)
class Span:
    """The times that a file covers. `step_ms` is its sampling interval; orbits have no `station`."""

    first_ms: int
    last_ms: int
    step_ms: int
    station: str


@dataclass(frozen=True, slots=True)
class _Spool(Span):
    """A file's links or orbits, kept in the temporary file `path`."""

    path: Path


class Archive:
    """Input files, read once and then played back as epochs, or handed out station by station."""

    def __init__(self, reading: Reading) -> None:
        self._reading = replace(reading, glonass_channels=dict(reading.glonass_channels))
        self._folder = tempfile.TemporaryDirectory(prefix="streamion-")
        self._links: dict[Path, _Spool] = {}
        self._orbits: dict[Path, _Spool] = {}
        self._infos: dict[Path, list[StationInfo]] = {}
        self._reports: dict[Path, InputReport] = {}
        self._recording_starts_ms: list[int] = []
        self._spooled = 0
        self._klobuchar: dict[int, Klobuchar] = {}  # by the time from which each set holds
        self._listed_m: dict[str, Position] = {}
        self._corrected: dict[Path, Bools] = {}
        self._slipped_at_end: dict[Path, Ints] = {}  # satellites
        self.positions_m: dict[str, Position] = {}
        self.space_weather = SpaceWeather()
        self.undated: list[InputReport] = []
        self.meets_published_biases = False
        """Whether the run takes satellite biases that reading does not know of, as from a download."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._folder.cleanup()

    @property
    def reports(self) -> list[InputReport]:
        return list(self._reports.values())

    @property
    def stations(self) -> list[str]:
        return sorted({spool.station for spool in self._links.values()})

    @property
    def has_orbits(self) -> bool:
        """Whether there are orbits, or only slant TEC tables, which bring their own look angles."""
        kinds = {self._reports[path].kind for path in self._links}
        return bool(self._orbits) or kinds == {FileKind.SLANT_TEC}

    @property
    def has_ephemerides(self) -> bool:
        """Whether any of the orbits are broadcast ones."""
        return any(self._reports[path].kind != FileKind.SP3 for path in self._orbits)

    @property
    def self_located(self) -> set[str]:
        """Stations whose own stream or header gives a position."""
        return {
            station
            for station, info in self._station_infos()
            if info.position_m and is_on_earth(info.position_m)
        }

    @property
    def span_ms(self) -> tuple[int, int]:
        spools = self._links.values()
        return min(spool.first_ms for spool in spools), max(spool.last_ms for spool in spools)

    @property
    def spans(self) -> Mapping[Path, Span]:
        """Each file of observations or orbits that is in use."""
        return self._orbits | self._links

    def read(
        self,
        paths: list[Path],
        on_file: Callable[[int, int], None] = lambda done, total: None,
        *,
        leave_out: Path | None = None,
    ) -> None:
        """Read everything; then again what needed a date or GLONASS channels that came later."""
        files = find_files(paths, leave_out)
        wanted: dict[Path, set[int] | None] = {}
        with ThreadPoolExecutor(_READERS) as pool:
            for done, found in enumerate(self._read_all(pool, files), 1):
                wanted[found.report.path] = None if found.undated else found.lacks_channels
                on_file(done, len(files))
            if self._reading.start_ms is None and self._recording_starts_ms:
                self._reading = replace(self._reading, start_ms=min(self._recording_starts_ms))
            dated, channels = self._reading.start_ms is not None, self._reading.glonass_channels.keys()
            again = [path for path, lacks in wanted.items() if (dated if lacks is None else lacks & channels)]
            deque(self._read_all(pool, list(filter(Path.is_file, again))), maxlen=0)  # a pipe is spent
        self._join_dated_logs()
        self._part_namesakes()
        self._drop_corrected_codes()
        self._carry_slips()
        self._put_tables_last()

    def forget(self, path: Path) -> None:
        """Drop a file's observations and orbits, as they are solved or it has been replaced."""
        for spools in (self._links, self._orbits):
            if spool := spools.pop(path, None):
                spool.path.unlink()
        for by_path in (self._infos, self._reports, self._corrected, self._slipped_at_end):
            by_path.pop(path, None)

    def klobuchar_at(self, time_ms: int) -> Klobuchar | None:
        sets = self._klobuchar
        return sets[max((since for since in sets if since <= time_ms), default=min(sets))] if sets else None

    def load_orbits(self, orbits: Orbits, before_ms: int = _NEVER_MS) -> None:
        """Add the orbits of all files that begin before that time."""
        for spool in self._orbits.values():
            if spool.first_ms < before_ms:
                _add_orbits(orbits, spool)

    def whole(self, station: str) -> tuple[Links, list[StationInfo]]:
        """All of one station at once, in order of time. Where files overlap, the first counts."""
        spools = {path: spool for path, spool in self._links.items() if spool.station == station}
        links = Links.concat([_slice(spool, 0, _NEVER_MS)[0] for spool in spools.values()])
        order = np.unique(links.time_ms * SATELLITE_SLOTS + links.satellite, return_index=True)[1]
        infos = (info for path in spools for info in self._infos[path])
        return links.take(order), sorted(infos, key=lambda info: info.time_ms)

    def epochs(
        self, side: StationSide, after_ms: int | None = None, until_ms: int = _NEVER_MS
    ) -> Iterator[NetworkEpoch]:
        """Every epoch after `after_ms`, up to `until_ms`. A gap of up to six hours gives empty epochs."""
        for station, position_m in self.positions_m.items():
            side.locate(station, position_m, "sinex")
        stations = self.stations
        orbits = deque(sorted(self._orbits.values(), key=lambda spool: spool.first_ms))
        news = [
            (station, info)
            for station, info in self._station_infos()
            if after_ms is None or info.time_ms > after_ms or not side.knows(station)
        ]
        infos = deque(sorted(news, key=lambda pair: pair[1].time_ms))
        interval_ms, previous_ms = self._reading.interval_ms, after_ms
        for time_ms, links, station_index in self._link_epochs(after_ms):
            if time_ms > until_ms:
                return
            if previous_ms is not None and time_ms - previous_ms <= _LONGEST_FILLED_GAP_MS:
                for empty_ms in range(previous_ms + interval_ms, time_ms, interval_ms):
                    yield NetworkEpoch.of(empty_ms, [])
            while orbits and orbits[0].first_ms <= time_ms + _ORBIT_MARGIN_MS:
                _add_orbits(side.orbits, orbits.popleft())
                side.orbits.forget_before(time_ms - _ORBIT_MARGIN_MS)
            while infos and infos[0][1].time_ms <= time_ms:
                side.describe(*infos.popleft())
            present, owner = np.unique(station_index, return_inverse=True)
            yield side.process(time_ms, [stations[i] for i in present.tolist()], links, owner)
            previous_ms = time_ms

    def _station_infos(self) -> Iterator[tuple[str, StationInfo]]:
        return (
            (self._reports[path].station or "", info) for path, infos in self._infos.items() for info in infos
        )

    def _read_all(self, pool: ThreadPoolExecutor, files: list[Path]) -> Iterator[Input]:
        """Each file's content, in order, with few in memory. All see the same GLONASS channels."""
        reading = replace(self._reading, glonass_channels=dict(self._reading.glonass_channels))
        waiting = deque(pool.submit(read_input, path, reading) for path in files[:_READERS])
        for place in range(len(files)):
            found = waiting.popleft().result()
            waiting.extend(pool.submit(read_input, path, reading) for path in files[place + _READERS :][:1])
            self._keep(found)
            yield found

    def _put_tables_last(self) -> None:
        """Let observations count where their station's tables overlap them, and lend those a position."""
        tables = [path for path in self._links if self._reports[path].kind == FileKind.SLANT_TEC]
        observed: dict[str, list[StationInfo]] = defaultdict(list)
        for path in sorted(self._links.keys() - tables):
            observed[self._links[path].station] += [info for info in self._infos[path] if info.position_m]
        for path in tables:
            spool = self._links[path] = self._links.pop(path)
            first = min(observed[spool.station], key=lambda info: info.time_ms, default=None)
            if first and spool.first_ms < first.time_ms:
                self._infos[path] = [StationInfo(spool.first_ms, position_m=first.position_m)]

    def _keep(self, found: Input) -> None:
        report = self._reports[found.report.path] = found.report
        self.undated = [other for other in self.undated if other.path != report.path]
        if report.status != "used":
            return
        if report.station and not found.undated:
            self._check_namesakes(found)
            if report.status != "used":
                return
        if report.station:
            self._infos[report.path] = [_initial_info(found.infos, int(found.links.time_ms[0])), *found.infos]
        if found.undated:
            report.status, report.reason = "unreadable", "it holds no date: give --date YYYY-MM-DD"
            self.undated.append(report)
            return
        if found.recording_start_ms is not None:
            self._recording_starts_ms.append(found.recording_start_ms)
        self._listed_m |= found.positions_m
        if found.space_weather:
            self.space_weather |= found.space_weather
        if report.station:
            self._links[report.path] = spool = self._new_spool(found.links.time_ms, report.station)
            self._write(spool, found.links.to_records().tobytes())
            if len(found.slipped_at_end):
                self._slipped_at_end[report.path] = found.slipped_at_end.satellite
            if found.corrected is not None and found.corrected.any():
                self._corrected[report.path] = found.corrected
        if found.ephemerides or len(found.precise):
            self._keep_orbits(found)

    def _check_namesakes(self, found: Input) -> None:
        """Refuse a second receiver under one name at the same time, as receivers' default markers give."""
        report, (first_ms, last_ms) = found.report, found.links.time_ms[[0, -1]].tolist()
        for path, spool in self._links.items():
            overlaps = spool.first_ms < last_ms and first_ms < spool.last_ms
            if spool.station != report.station or path == report.path or not overlaps:
                continue
            other, infos = self._reports[path], self._infos[path]
            if len({other.long_name, report.long_name} - {""}) > 1:
                continue
            kinds, apart_m = {other.kind, report.kind}, distance_m(found.infos, infos)
            differ = FileKind.SLANT_TEC not in kinds and codes_differ(
                found.links, _slice(spool, first_ms, last_ms)[0]
            )
            if apart_m > (ELSEWHERE_M if differ is False else SAME_SITE_M):
                cause = "stands elsewhere"
            elif differ is not False and models_differ(found.infos, infos):
                cause = "has another receiver"
            elif not differ:
                continue
            elif len(kinds) > 1:  # a stream's code may be smoothed
                report.notes[f"its codes differ from those of {path}, which counts where they overlap"] = 1
                continue
            else:
                cause = "measured other codes"
            report.status = "unreadable"
            report.reason = (
                f"its station is called {report.station} like that of {path}, but {cause} at the"
                " same time: give each its own MARKER NAME, or a recording its own file name"
            )
            return

    def _part_namesakes(self) -> None:
        """Stations whose long names start alike go by those, and take nothing given for four letters."""
        observed: dict[str, list[StationInfo]] = defaultdict(list)
        for path in self._links:
            if name := self._reports[path].long_name:
                observed[name] += self._infos[path]
        shared = namesakes(observed, self._listed_m)
        for path, spool in self._links.items():
            if (name := self._reports[path].long_name) in shared:
                self._links[path], self._reports[path].station = replace(spool, station=name), name
        self.positions_m = by_station_name(self._listed_m)
        for path, spool in self._links.items():
            if position_m := self._listed_m.get(self._reports[path].long_name):
                self.positions_m[spool.station] = position_m

    def _carry_slips(self) -> None:
        """A loss of lock after a file's last kept epoch ends the arc in the file that follows."""
        for path in self._slipped_at_end.keys() & self._links.keys():
            ended = self._links[path]
            for spool in self._links.values():
                if (
                    spool.station == ended.station
                    and 0 < spool.first_ms - ended.last_ms <= _LONGEST_ARC_GAP_MS
                ):
                    records = np.memmap(spool.path, Links.record_dtype(), "r+")
                    satellites, first = np.unique(records["satellite"], return_index=True)
                    records["lock_s"][first[np.isin(satellites, self._slipped_at_end[path])]] = 0

    def _drop_corrected_codes(self) -> None:
        """Codes without satellite biases cannot be solved together with others. Their phase still counts."""
        if self.meets_published_biases or self._links.keys() - self._corrected.keys():
            for path, rows in self._corrected.items():
                np.memmap(self._links[path].path, Links.record_dtype(), "r+")["code_tecu"][rows] = np.nan
                self._reports[path].notes[PHASE_ALONE] = int(rows.sum())

    def _join_dated_logs(self) -> None:
        """A date in a file's name is no part of its station's, unless that would join two receivers."""
        logs = defaultdict(list)
        for path in self._links:
            if is_dated_log(self._reports[path]):
                logs[undated_station(path)].append(path)
        for station, paths in logs.items():
            others = [
                path for path, spool in self._links.items() if spool.station == station and path not in paths
            ]
            if any(starmap(self._are_two_receivers, combinations(paths + others, 2))):
                self._reports[paths[0]].notes[_KEPT_APART] = len(paths)
                continue
            for path in paths:
                self._links[path] = replace(self._links[path], station=station)
                self._reports[path].station = station
                note_long_name(self._reports[path])
            if (count := len(paths)) > 1:
                self._reports[paths[0]].notes[f"files named alike but for a date, read as {station}"] = count

    def _are_two_receivers(self, first: Path, second: Path) -> bool:
        infos, spools = (self._infos[first], self._infos[second]), (self._links[first], self._links[second])
        if distance_m(*infos) > SAME_SITE_M or models_differ(*infos):
            return True
        start_ms, stop_ms = max(each.first_ms for each in spools), min(each.last_ms for each in spools) + 1
        return start_ms < stop_ms and bool(
            codes_differ(*(_slice(each, start_ms, stop_ms)[0] for each in spools))
        )

    def _keep_orbits(self, found: Input) -> None:
        times_ms = np.array([record.toe_ms for record in found.ephemerides] or found.precise.time_ms)
        self._orbits[found.report.path] = spool = self._new_spool(times_ms)
        self._write(spool, pickle.dumps((found.ephemerides, found.precise)))
        self._reading.glonass_channels.update(found.glonass_channels)
        if found.klobuchar:
            self._klobuchar[int(np.median(times_ms)) // DAY_MS * DAY_MS] = found.klobuchar

    def _new_spool(self, times_ms: Ints, station: str = "") -> _Spool:
        self._spooled += 1
        times_ms = np.unique(times_ms)
        step_ms = int(np.diff(times_ms).min()) if len(times_ms) > 1 else self._reading.interval_ms
        path = Path(self._folder.name, str(self._spooled))
        return _Spool(int(times_ms[0]), int(times_ms[-1]), step_ms, station, path)

    def _write(self, spool: _Spool, content: bytes) -> None:
        try:
            spool.path.write_bytes(content)
        except OSError as error:
            raise InputError(f"cannot write to {self._folder.name}: {error.strerror}. Set TMPDIR") from None

    def _link_epochs(self, after_ms: int | None) -> Iterator[tuple[int, Links, Ints]]:
        """Each epoch's links and their stations' places. Where files overlap, the first counts."""
        places = {station: place for place, station in enumerate(self.stations)}
        spools = list(self._links.values())
        start_ms = self.span_ms[0] if after_ms is None else after_ms + 1
        while spools := [spool for spool in spools if spool.last_ms >= start_ms]:
            start_ms = max(start_ms, min(spool.first_ms for spool in spools))
            stop_ms = start_ms + _CHUNK_EPOCHS * self._reading.interval_ms
            current = [spool for spool in spools if spool.first_ms < stop_ms]
            parts, following_ms = zip(*(_slice(spool, start_ms, stop_ms) for spool in current), strict=True)
            links = Links.concat(parts)
            station = np.repeat([places[spool.station] for spool in current], [len(part) for part in parts])
            keys = ((links.time_ms - start_ms) * len(places) + station) * SATELLITE_SLOTS + links.satellite
            order = np.unique(keys, return_index=True)[1]
            links, station = links.take(order), station[order]
            for time_ms, rows in runs(links.time_ms):
                yield time_ms, links.take(rows), station[rows]
            start_ms = min(
                *following_ms, *(spool.first_ms for spool in spools if spool.first_ms >= stop_ms), _NEVER_MS
            )


def _initial_info(infos: list[StationInfo], time_ms: int) -> StationInfo:
    """A recording's first position, receiver and antenna, which hold from its first epoch."""
    names = ("position_m", "receiver", "antenna", "virtual")
    said = {
        name: value
        for info in reversed(infos)
        for name in names
        if (value := getattr(info, name)) is not None
    }
    return StationInfo(time_ms, **said)


def _slice(spool: _Spool, start_ms: int, stop_ms: int) -> tuple[Links, int]:
    """The links in a span, and the time of the next one after it."""
    records = np.asarray(np.memmap(spool.path, Links.record_dtype(), "r"))
    times_ms = records["time_ms"]
    start, stop = bisect_left(times_ms, start_ms), bisect_left(times_ms, stop_ms)
    return Links.from_records(records[start:stop]), int(times_ms[stop]) if stop < len(records) else _NEVER_MS


def _add_orbits(orbits: Orbits, spool: _Spool) -> None:
    ephemerides, precise = pickle.loads(spool.path.read_bytes())  # written by this process, in its own folder
    for record in ephemerides:
        orbits.add(record)
    if len(precise):
        orbits.add_precise(precise)
