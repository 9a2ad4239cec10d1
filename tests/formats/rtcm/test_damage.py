"""Real frames with bits changed and their checksums made good: nothing may raise, and the stream goes on."""

import random
from contextlib import suppress
from functools import cache

import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamion.base.errors import InputError
from streamion.formats.rtcm.ephemerides import EPHEMERIS_SYSTEMS
from streamion.formats.rtcm.frames import frame
from streamion.formats.rtcm.recording import read_recording, recording_start_ms
from streamion.formats.rtcm.station import STATION_MESSAGES
from streamion.formats.rtcm.stream import StreamDecoder
from streamion.formats.rtcm.timing import OBSERVATION_KINDS
from tests.support.rtcm_streams import DAY, NOON, epochs_of, msm4, payloads_of, recorded
from tests.support.ssr import decode_vtec

pytestmark = pytest.mark.filterwarnings("error")
NUMBERS = sorted({*OBSERVATION_KINDS, *EPHEMERIS_SYSTEMS, *STATION_MESSAGES, 1013, 1264, 4076})
SEEDS = (
    "uscl_one_epoch",
    "glo_day_rollover",
    "legacy_msm5_msm7_together",
    "oem729_msm7_allgnss",
    "ssr_1264_x1",
)


@cache
def real_payloads(data, name):
    return payloads_of(recorded(data, name))


def damaged(payload, choose):
    changed = bytearray(payload)
    for _ in range(choose.choice([0, 0, 1, 1, 3, 20])):
        place = choose.randrange(min(len(changed), choose.choice([8, 30, 1023])))
        size = choose.choice([1, 1, 1, 4, 12])
        changed[place : place + size] = choose.choice([bytes(size), b"\xff" * size, choose.randbytes(size)])
    if choose.random() < 0.1:
        changed[:2] = (choose.choice(NUMBERS) << 4).to_bytes(2)
    return bytes(changed[: choose.randrange(1024) if choose.random() < 0.2 else 1023])


def check_survival(payloads):
    stream = b"".join(map(frame, payloads))
    sound = b"".join(frame(msm4(NOON + 1000 * step)) for step in range(120))
    for options in ({"start_ms": DAY}, {"clock": lambda: NOON, "interval_ms": 2000}):
        decoder = StreamDecoder(**options)
        for epoch in epochs_of(decoder.feed(stream)):
            assert set(epoch.observations.time_ms.tolist()) <= {epoch.time_ms}
        assert epochs_of(decoder.feed(sound) + decoder.flush())[-1].time_ms >= NOON + 118_000
        assert decoder.time_ms == NOON + 119_000
    times_ms = read_recording(
        stream, start_ms=recording_start_ms(stream) or DAY
    ).observations.time_ms.tolist()
    assert times_ms == sorted(times_ms)
    for payload in payloads:
        with suppress(InputError):
            decode_vtec(payload, NOON)


def check_seed(data, seed):
    choose = random.Random(seed)
    payloads = real_payloads(data, choose.choice(SEEDS))
    start = choose.randrange(max(len(payloads) - 40, 1))
    check_survival([damaged(payload, choose) for payload in payloads[start : start + 40]])


@pytest.mark.slow
def test_damaged_real_messages_raise_nothing_and_wedge_nothing(data):
    for seed in range(200):
        check_seed(data, seed)


@pytest.mark.slow
@given(st.lists(st.tuples(st.sampled_from(NUMBERS), st.binary(max_size=80), st.integers(0, 300)), max_size=8))
def test_any_payloads_raise_nothing_and_wedge_nothing(messages):
    check_survival([(number << 4).to_bytes(2) + body + bytes(zeros) for number, body, zeros in messages])
