"""The SSR file: an RTCM frame for each epoch."""

import mmap

from streamion.formats.rtcm.frames import FrameReader
from streamion.store.disk import replacing
from streamion.store.names import SSR
from streamion.store.writer import Output

_FRAMING_BYTES = 6


class SsrWriter:
    """The writer of the frames. They hold only a time of week, so a checkpoint records the file's `size`."""

    def __init__(self, output: Output) -> None:
        self.path = SSR.path(output.out)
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

    def keep_after_checkpoint(self, count: int) -> None:
        """Keep up to `count` whole frames written after the checkpoint, whose epochs are not solved again."""
        if self.path.exists():
            with self.path.open("rb") as file:
                file.seek(self.size)
                payloads = FrameReader().feed(file.read())
            self.size += sum(len(payload) + _FRAMING_BYTES for payload in payloads[:count])

    def keep_last(self, count: int, earlier_bytes: int = 0) -> None:
        """Drop all but the first `earlier_bytes`, and about the newest `count` frames."""
        if not self.size or not self.path.exists() or not self.path.stat().st_size:
            return
        with self.path.open("rb") as old, mmap.mmap(old.fileno(), 0, access=mmap.ACCESS_READ) as frames:
            starts = [earlier_bytes]
            while starts[-1] < min(self.size, len(frames)):
                length = int.from_bytes(frames[starts[-1] + 1 : starts[-1] + 3]) & 0x3FF
                starts.append(starts[-1] + length + _FRAMING_BYTES)
            if len(starts) > count + 1:
                with replacing(self.path) as new:
                    size = new.write(frames[:earlier_bytes]) + new.write(
                        frames[starts[-count - 1] : self.size]
                    )
                self.size = size
