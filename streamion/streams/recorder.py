"""`recordings/<STATION>.<hour>.rtcm3`: every sound frame of the live streams, for `streamion replay`."""

from collections import defaultdict
from collections.abc import Callable
from datetime import datetime
from pathlib import Path

from streamion.base.problems import Problem
from streamion.formats.rtcm.encode import encode_date, encode_station
from streamion.formats.rtcm.frames import FrameReader, frame
from streamion.gnss.observations import StationInfo
from streamion.gnss.time import gps_calendar

MAX_WAITING_BYTES = 256 << 20


class Recorder:
    """A writer of hourly RTCM files. Each starts with the date and the station, so it replays alone."""

    def __init__(self, path_of: Callable[[datetime, str], Path]) -> None:
        """`path_of` names the file for a GPS time and a station."""
        self._path_of = path_of
        self._readers: dict[str, FrameReader] = defaultdict(FrameReader)
        self._paths: dict[str, Path] = {}
        self._waiting: dict[Path, list[bytes]] = defaultdict(list)
        self._waiting_bytes = self._overflowed = self._unwritten = 0
        self.problem: Problem | None = None

    @property
    def dropped(self) -> int:
        """The number of frames that were not recorded."""
        return self._overflowed + self._unwritten

    def add(self, station: str, time_ms: int, data: bytes, info: StationInfo | None) -> None:
        frames = [frame(payload) for payload in self._readers[station].feed(data)]
        if self._waiting_bytes > MAX_WAITING_BYTES:
            self._overflowed += len(frames)
            return
        path = self._path_of(gps_calendar(time_ms), station)
        if self._paths.get(station) != path:
            self._paths[station] = path
            self._waiting[path].append(encode_date(time_ms) + (encode_station(info) if info else b""))
        self._waiting[path] += frames
        self._waiting_bytes += len(data)

    def take(self) -> dict[Path, list[bytes]]:
        waiting, self._waiting, self._waiting_bytes = self._waiting, defaultdict(list), 0
        return waiting

    def write(self, frames: dict[Path, list[bytes]]) -> None:
        """Append the frames, on the worker thread. After a loss, the file's date is written again."""
        problem = None
        for path, parts in frames.items():
            try:
                path.parent.mkdir(parents=True, exist_ok=True)
                with path.open("ab") as file:
                    file.write(b"".join(parts))
            except OSError as error:
                problem = Problem("disk", f"cannot record to {path.parent}: {error.strerror}")
                self._unwritten += len(parts)
                self._paths = {station: each for station, each in self._paths.copy().items() if each != path}
        if frames:
            self.problem = problem
