"""The files that grow by an entry for each epoch: `spp.csv`, `alerts.jsonl` and `vtec.rtcm3`."""

import json
import mmap
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from streamion.formats.rtcm.frames import FrameReader
from streamion.gnss.time import iso_utc
from streamion.outputs.payloads import Payload
from streamion.spp.results import StationFixes
from streamion.store.disk import LineFiles, replacing

_FRAMING_BYTES = 6
SPP_HEADER = (
    "time,station,correction,east_m,north_m,up_m,satellites,residual_rms_m,assimilated,rough_position\n"
)


def spp_lines(stations: Sequence[StationFixes]) -> bytes:
    time = iso_utc(stations[0].time_ms) if stations else ""
    return "".join(
        f"{time},{each.station},{correction},{fix.east_m:.3f},{fix.north_m:.3f},{fix.up_m:.3f},"
        f"{len(fix.residual_m)},{(np.dot(fix.residual_m, fix.residual_m) / len(fix.residual_m)) ** 0.5:.3f},"
        f"{str(each.assimilated).lower()},{str(each.rough_position).lower()}\n"
        for each in stations
        for correction, fix in each.fixes.items()
    ).encode()


def alert_lines(payloads: Iterable[Payload]) -> bytes:
    return "".join(json.dumps(payload, separators=(",", ":")) + "\n" for payload in payloads).encode()


class LineLog:
    """One file of lines in order of time. It exists from the first flush, even with nothing to say."""

    def __init__(self, path: Path, header: str = "") -> None:
        self.path = path
        self._files = LineFiles(header)
        self._waiting: list[bytes] = []
        self._first_ms: int | None = None
        self._opened = False

    def add(self, time_ms: int, lines: bytes) -> None:
        if lines or not self._opened:
            self._first_ms = time_ms if self._first_ms is None else self._first_ms
            self._waiting.append(lines)
            self._opened = True

    def flush(self) -> None:
        """After a failure the lines stay, and the next flush tries again."""
        if self._first_ms is not None:
            self._files.append(self.path, self._first_ms, b"".join(self._waiting))
            self._waiting, self._first_ms = [], None

    def shed(self, keep: int) -> int:
        """Drop the oldest of the entries that could not be written, and say how many."""
        excess = max(len(self._waiting) - keep, 0)
        del self._waiting[:excess]
        return excess


class FrameLog:
    """RTCM frames. They hold only a time of week, so the checkpoint records how many bytes are sound."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.size = 0
        self._waiting: list[bytes] = []

    def add(self, frame: bytes) -> None:
        self._waiting.append(frame)

    def flush(self) -> None:
        frames, self._waiting = b"".join(self._waiting), []
        if frames:
            with self.path.open("ab") as file:
                self.size = file.truncate(min(self.size, file.tell()))
                file.write(frames)
            self.size += len(frames)

    def keep_unchecked(self, count: int) -> None:
        """Count in up to `count` whole frames after `size`: those of epochs that are not solved again."""
        if self.path.exists():
            with self.path.open("rb") as file:
                file.seek(self.size)
                payloads = FrameReader().feed(file.read())
            self.size += sum(len(payload) + _FRAMING_BYTES for payload in payloads[:count])

    def keep_last(self, count: int) -> None:
        """Drop all but about the newest `count` frames."""
        if not self.size or not self.path.exists() or not self.path.stat().st_size:
            return
        with self.path.open("rb") as old, mmap.mmap(old.fileno(), 0, access=mmap.ACCESS_READ) as frames:
            starts = [0]
            while starts[-1] < min(self.size, len(frames)):
                length = int.from_bytes(frames[starts[-1] + 1 : starts[-1] + 3]) & 0x3FF
                starts.append(starts[-1] + length + _FRAMING_BYTES)
            if len(starts) > count + 1:
                with replacing(self.path) as new:
                    size = new.write(frames[starts[-count - 1] : self.size])
                self.size = size
