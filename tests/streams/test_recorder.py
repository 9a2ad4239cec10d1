from streamion.formats.rtcm.frames import FrameReader, frame
from streamion.formats.rtcm.recording import recording_start_ms
from streamion.gnss.time import parse_utc
from streamion.streams import recorder
from streamion.streams.recorder import Recorder

NOON_MS = parse_utc("2024-03-20T12:10")
FRAME = frame(b"\xff\xf0 a maker's own message")


def recorder_in(folder):
    return Recorder(lambda time, station: folder / f"{station}.{time:%Y-%m-%dT%H}.rtcm3")


def record(recording, *stations):
    for station in stations:
        recording.add(station, NOON_MS, FRAME, None)
    recording.write(recording.take())


def test_a_file_that_cannot_be_written_costs_no_other_and_gets_its_date_later(tmp_path):
    recording, blocked = recorder_in(tmp_path), tmp_path / "A.2024-03-20T12.rtcm3"
    blocked.mkdir()
    record(recording, "A", "B")
    assert "cannot record" in recording.problem.text and recording.dropped
    assert (tmp_path / "B.2024-03-20T12.rtcm3").read_bytes().endswith(FRAME)
    blocked.rmdir()
    record(recording, "A")
    assert not recording.problem and recording_start_ms(blocked.read_bytes())


def test_what_waits_for_the_disk_is_bounded_and_the_rest_counted(tmp_path, monkeypatch):
    monkeypatch.setattr(recorder, "MAX_WAITING_BYTES", 2 * len(FRAME))
    recording = recorder_in(tmp_path)
    record(recording, *"A" * 10)
    record(recording, "A")
    payloads = FrameReader().feed(next(tmp_path.iterdir()).read_bytes())
    assert list(map(frame, payloads)).count(FRAME) == 4 and recording.dropped == 7
