"""Files as streams: RTCM recordings as they are, RINEX as MSM7, navigation files as ephemeris messages.

Each file is read once and spooled to a temporary file, so memory does not grow with their number.
"""

import heapq
import math
import tempfile
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import groupby
from operator import attrgetter
from pathlib import Path
from typing import Self

import numpy as np

from streamion.archive.identity import ELSEWHERE_M
from streamion.archive.inputs import InputReport, file_station, find_files, rinex_station
from streamion.base.arrays import Ints
from streamion.base.errors import InputError, writing_to
from streamion.formats.files import FileKind, detect, read_file
from streamion.formats.rinex.navigation import read_navigation
from streamion.formats.rinex.observations import read_observations
from streamion.formats.rtcm.recording import recording_start_ms, stream_bytes
from streamion.gnss.ephemeris import Ephemeris
from streamion.gnss.geodesy import Position
from streamion.gnss.observations import Observations, StationInfo
from streamion.gnss.signals import SYSTEMS, system_of
from streamion.gnss.time import WEEK_MS, nearest
from streamion.simulate.pieces import (
    RinexStream,
    ephemeris_mount,
    ephemeris_pieces,
    recording_epochs,
    station_greeting,
)
from streamion.simulate.serving import CasterFeed, Mount, Piece, station_messages

_ANY_DAY_MS = 2000 * WEEK_MS


@dataclass(frozen=True, slots=True)
class _Track:
    """One file's epochs, and where each starts in the spool. `infos` is None for a recording."""

    station: str
    time_ms: Ints
    offsets: Ints
    infos: list[StationInfo] | None
    dated: bool = True


class FileFeed:
    """Files to be served. `start_ms` dates recordings that hold no date; `interval_ms` thins RINEX."""

    def __init__(self, start_ms: int | None = None, interval_ms: int | None = None) -> None:
        self._start_ms, self._interval_ms = start_ms, interval_ms
        self._spool = tempfile.TemporaryFile(prefix="streamion-")  # noqa: SIM115
        self._mounts: dict[str, Mount] = {}
        self._tracks: list[_Track] = []
        self._untimed: dict[str, bytes] = defaultdict(bytes)
        self._ephemerides: list[Ephemeris] = []
        self.reports: list[InputReport] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._spool.close()

    @property
    def first_ms(self) -> int | None:
        """The time at which the streams start. None if no file says on which day."""
        return min((int(track.time_ms[0]) for track in self._tracks if track.dated), default=None)

    def read(self, paths: list[Path], on_report: Callable[[InputReport], None] = lambda report: None) -> None:
        """Add the files. One that cannot be served is reported, and the rest go on."""
        for path in find_files(paths):
            report = InputReport(path)
            try:
                self._read(read_file(path), report)
            except InputError as error:
                report.status, report.reason = "unreadable", str(error)
            self.reports.append(report)
            on_report(report)

    def feed(self) -> CasterFeed:
        if not self._tracks:
            raise InputError("nothing to serve: give RTCM recordings or RINEX files that hold observations")
        by_station: dict[str, list[_Track]] = defaultdict(list)
        for track in sorted(map(self._aligned, self._tracks), key=lambda track: int(track.time_ms[0])):
            by_station[track.station].append(track)
        times_ms = [int(t.time_ms[end]) for tracks in by_station.values() for t in tracks for end in (0, -1)]
        first_ms, last_ms = min(times_ms), max(times_ms)
        mounts = [self._greeted(self._mounts[station], tracks[0]) for station, tracks in by_station.items()]
        mounts += [self._mounts[name] for name in self._untimed if name not in by_station]
        streams: list[Iterable[Piece]] = [
            [Piece(first_ms, name, data) for name, data in self._untimed.items()]
        ]
        if self._ephemerides:
            mounts.append(ephemeris_mount(self._ephemerides, first_ms))
            streams.append(ephemeris_pieces(self._ephemerides, first_ms, last_ms))
        streams += map(self._pieces, by_station.values())
        time_of = attrgetter("time_ms")
        return CasterFeed(
            mounts, (list(same) for _, same in groupby(heapq.merge(*streams, key=time_of), time_of))
        )

    def _read(self, data: bytes, report: InputReport) -> None:
        report.kind = kind = detect(data)
        if kind == FileKind.OBSERVATIONS:
            report.station = self._read_rinex(data, report.path)
        elif kind == FileKind.RTCM:
            report.station = self._read_recording(stream_bytes(data), report.path)
        elif kind == FileKind.NAVIGATION:
            self._ephemerides += read_navigation(data).ephemerides
        elif kind == FileKind.UNKNOWN:
            raise InputError("neither RINEX nor RTCM 3")
        else:
            report.status, report.reason = "skipped", f"{kind} cannot be sent as a stream"

    def _read_rinex(self, data: bytes, path: Path) -> str:
        file = read_observations(data, interval_ms=self._interval_ms)
        cells, station = file.observations, rinex_station(file.marker, path)
        if not len(cells):
            raise InputError(f"it holds no observations of the systems {SYSTEMS}")
        self._refuse_namesake(station, file.infos[0].position_m, cells.time_ms)
        time_ms, rows = np.unique(cells.time_ms, return_index=True)
        offsets = np.append(rows, len(cells)) * Observations.record_dtype().itemsize
        self._tracks.append(
            _Track(station, time_ms, offsets + self._keep(cells.to_records().data), file.infos)
        )
        systems = "".join(SYSTEMS[system] for system in np.unique(system_of(cells.satellite)))
        mount = Mount(station, path.name, b"", file.infos[0].position_m, systems, station_messages(systems))
        self._mounts.setdefault(station, mount)
        return station

    def _read_recording(self, data: bytes, path: Path) -> str:
        station, start_ms = file_station(path), recording_start_ms(data) or self._start_ms
        time_ms, offsets, position_m = recording_epochs(data, start_ms or _ANY_DAY_MS)
        if time_ms:
            self._refuse_namesake(station, position_m, np.array(time_ms))
            spooled = np.array([*offsets, len(data)]) + self._keep(data)
            self._tracks.append(_Track(station, np.array(time_ms), spooled, None, dated=start_ms is not None))
        else:
            self._untimed[station] += data
        self._mounts.setdefault(station, Mount(station, path.name, position_m=position_m))
        return station

    def _refuse_namesake(self, station: str, position_m: Position | None, time_ms: Ints) -> None:
        """Refuse a second receiver under one name at the same time, which would not be heard."""
        own_ms = (track.time_ms for track in self._tracks if track.station == station)
        overlaps = any(each[0] < time_ms[-1] and time_ms[0] < each[-1] for each in own_ms)
        known_m = self._mounts[station].position_m if overlaps else None
        if known_m and position_m and math.dist(known_m, position_m) > ELSEWHERE_M:
            raise InputError(f"another file's {station} stands elsewhere: give each a name of its own")

    def _keep(self, content: bytes | memoryview) -> int:
        with writing_to(tempfile.gettempdir(), "Set TMPDIR"):
            offset = self._spool.seek(0, 2)
            self._spool.write(content)
            self._spool.flush()
        return offset

    def _aligned(self, track: _Track) -> _Track:
        """The track, moved to the week of the other files if it is an undated recording."""
        if track.dated:
            return track
        first_ms = int(track.time_ms[0])
        moved_ms = nearest(first_ms % WEEK_MS, WEEK_MS, self.first_ms or int(self._tracks[0].time_ms[0]))
        return replace(track, time_ms=track.time_ms + moved_ms - first_ms)

    def _greeted(self, mount: Mount, track: _Track) -> Mount:
        if track.infos is None:
            return mount
        return replace(mount, greeting=station_greeting(track.infos, int(track.time_ms[0])))

    def _pieces(self, tracks: list[_Track]) -> Iterator[Piece]:
        """One station's stream. Where its files overlap, the one that starts first counts."""
        rinex = RinexStream(tracks[0].station, self._ephemerides)
        sent_ms = 0
        for track in tracks:
            for index in np.flatnonzero(track.time_ms > sent_ms):
                sent_ms, (start, stop) = int(track.time_ms[index]), track.offsets[index : index + 2].tolist()
                self._spool.seek(start)
                data = self._spool.read(stop - start)
                if track.infos is None:
                    yield Piece(sent_ms, track.station, data)
                else:
                    records = np.frombuffer(data, Observations.record_dtype())
                    yield rinex.piece(Observations.from_records(records), track.infos)
