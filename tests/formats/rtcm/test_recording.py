from datetime import date, datetime

import numpy as np
import pytest

from streamion.base.errors import InputError
from streamion.formats.rtcm.encode import encode_date
from streamion.formats.rtcm.frames import frame
from streamion.formats.rtcm.recording import read_recording, recording_start_ms, stream_bytes
from streamion.gnss.signals import BEIDOU, GALILEO
from streamion.gnss.time import DAY_MS, HOUR_MS, from_utc, gps_ms
from tests.support.rtcm_streams import DAY, NOON, RECORDINGS, msm4, recorded, without

UNDATED = {"bds_invalid_range", "roma_msm5_45min"}
ORBIT_STREAMS = {
    "eph_short": date(2018, 8, 3),
    "eph_long": date(2018, 11, 3),
    "bcep_dlr_rtcm3eph01": date(2019, 2, 6),
    "roma_corr_1264_eph": date(2026, 2, 6),
}


@pytest.mark.parametrize(("name", "day"), (RECORDINGS | ORBIT_STREAMS).items())
def test_a_recording_dates_itself_if_it_can(data, name, day):
    assert recording_start_ms(recorded(data, name)) == (None if name in UNDATED else from_utc(day))


def test_gps_orbits_alone_date_a_recording(data):
    stream = without(recorded(data, "str2_msm4_22min"), 1013, 1042, 1045, 1046)
    assert recording_start_ms(stream) == from_utc(date(2018, 7, 12))


def test_galileo_orbits_with_the_gps_week_date_a_recording(data):
    assert recording_start_ms(without(recorded(data, "roma_corr_1264_eph"), 1019)) == from_utc(
        date(2026, 2, 6)
    )


def test_the_day_is_that_of_the_first_epoch_and_not_of_the_first_date():
    stream = b"".join(frame(msm4(DAY - HOUR_MS + 1000 * step)) for step in range(9)) + encode_date(
        DAY + HOUR_MS
    )
    assert recording_start_ms(stream) == DAY - DAY_MS


def test_a_recording_without_a_date_asks_for_one(data):
    with pytest.raises(InputError, match="--date"):
        read_recording(recorded(data, "roma_msm5_45min"))


def test_a_real_recording_runs_through_the_end_of_the_week(data):
    recording = read_recording(recorded(data, "str1_msm7_weekroll"))
    cells, first_ms = recording.observations, gps_ms(datetime(2018, 7, 14, 23, 50, 18))
    for part in (cells, cells.take(cells.satellite // 100 == BEIDOU)):
        assert np.unique(part.time_ms).tolist() == list(range(first_ms, first_ms + 1_126_000, 1000))
    assert not recording.notes
    ages_ms = [(first_ms - one.toe_ms, one.satellite // 100) for one in recording.ephemerides]
    assert min(ages_ms)[0] > -2.2 * HOUR_MS
    assert 1.5 * DAY_MS < max(ages_ms)[0] < 2.5 * DAY_MS
    assert max(ages_ms)[1] == GALILEO


def test_a_saved_ntrip_reply_loses_its_header_and_chunk_marks(data):
    reply, plain = recorded(data, "bcep_dlr_rtcm3eph01"), recorded(data, "bcep_dlr_dechunked")
    assert stream_bytes(reply) == plain
    assert stream_bytes(reply.partition(b"\r\n\r\n")[2]) == plain
    assert read_recording(reply).frames == 470
    assert stream_bytes(reply[:-10]) == plain[:-3]  # saving stopped inside the last chunk


@pytest.mark.parametrize(
    "header",
    [
        b"ICY 200 OK\r\n",
        b"HTTP/1.1 200 OK\r\n\r\n",
        b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n",
        b"5\r\n",
    ],
)
def test_plain_frames_behind_any_header_are_read(header):
    assert len(read_recording(header + frame(msm4(NOON)), start_ms=DAY).observations) == 2


def test_overlapping_parts_of_a_recording_come_in_order_and_once():
    times_s = [*range(200, 400), *range(300)]
    recording = read_recording(b"".join(frame(msm4(NOON + 1000 * t)) for t in times_s), start_ms=DAY)
    assert recording.observations.time_ms.tolist() == [NOON + 1000 * (row // 2) for row in range(800)]


def test_a_recording_of_nothing_is_empty():
    recording = read_recording(b"no frames", start_ms=DAY)
    assert (len(recording.observations), recording.frames, recording.infos) == (0, 0, [])
