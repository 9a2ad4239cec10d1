"""Real MSM7 frames to labelled observations in metres, CRC included: ours and pyrtcm's, in CPU time.

python benchmarks/decoding.py DATA_FOLDER
"""

import gzip
import json
import sys
import time
from collections import Counter
from collections.abc import Callable
from datetime import date
from pathlib import Path

from pyrtcm import RTCMReader

from streamion.base.arrays import runs
from streamion.formats.rtcm.encode import Msm7Encoder
from streamion.formats.rtcm.frames import FrameReader, frame, message_number
from streamion.formats.rtcm.msm import decode_msm, layout_of
from streamion.formats.rtcm.recording import read_recording
from streamion.formats.rtcm.stream import StreamDecoder
from streamion.gnss.time import HOUR_MS, from_utc

RECORDING = "rtcm/obs/str1_msm7_weekroll.rtcm3.gz"
START_MS = from_utc(date(2018, 7, 14))
MSM7 = (1077, 1087, 1097, 1117, 1127)
ROUNDS = 5
PEER_STRIDE = 11  # pyrtcm reads a sample, with every system in its share


def run(data: Path) -> dict[str, float]:
    """Microseconds a frame (an epoch, for the encoder), and how many times faster than pyrtcm.

    `single` decodes each frame alone; `stream` is the live path, fed one frame a call, which decodes an
    epoch's frames together; `batch` is a recording; `skip` reads headers only, as for an unwanted epoch.
    pyrtcm is only asked to parse: it is not charged for joining its fields into ranges.
    """
    whole = gzip.decompress((data / RECORDING).read_bytes())
    frames = [frame(payload) for payload in FrameReader().feed(whole) if message_number(payload) in MSM7]
    joined, sample = b"".join(frames), frames[::PEER_STRIDE]
    cells = read_recording(joined, start_ms=START_MS).observations
    epochs = [cells.take(rows) for _, rows in runs(cells.time_ms)]
    result = _fastest_us(
        pyrtcm=(len(sample), lambda: [RTCMReader.parse(one) for one in sample]),
        single=(len(frames), lambda: _one_by_one(frames)),
        stream=(len(frames), lambda: _stream(frames, None)),
        batch=(len(frames), lambda: read_recording(joined, start_ms=START_MS)),
        skip=(len(frames), lambda: _stream(frames, HOUR_MS)),
        encode_epoch=(len(epochs), lambda: list(map(Msm7Encoder().encode, epochs))),
    )
    for name in ("single", "stream", "batch"):
        result[f"{name}_times_pyrtcm"] = result["pyrtcm_us"] / result[f"{name}_us"]
    return result


def _fastest_us(**jobs: tuple[int, Callable[[], object]]) -> dict[str, float]:
    """The jobs take turns, so that a busy spell of the machine falls on all of them."""
    best = dict.fromkeys(jobs, float("inf"))
    for _ in range(ROUNDS):
        for name, (count, job) in jobs.items():
            started_s = time.process_time()
            job()
            best[name] = min(best[name], (time.process_time() - started_s) * 1e6 / count)
    return {f"{name}_us": value for name, value in best.items()}


def _one_by_one(frames: list[bytes]) -> None:
    reader, channels, notes = FrameReader(), dict[int, int](), Counter[str]()
    for one in frames:
        payloads = reader.feed(one)
        decode_msm(payloads, [layout_of(payloads[0])], [START_MS], channels, notes)


def _stream(frames: list[bytes], interval_ms: int | None) -> None:
    decoder = StreamDecoder(start_ms=START_MS, interval_ms=interval_ms)
    for one in frames:
        decoder.feed(one)


if __name__ == "__main__":
    print(json.dumps(run(Path(sys.argv[1])), indent=2))
