import math
from dataclasses import replace
from datetime import date

import pytest
from hypothesis import given
from hypothesis import strategies as st
from pyrtcm import RTCMReader

from streamion.base.errors import InputError
from streamion.formats.rinex.navigation import read_navigation
from streamion.formats.rtcm import ephemerides
from streamion.formats.rtcm.encode import encode_ephemeris
from streamion.formats.rtcm.ephemerides import decode_ephemeris
from streamion.formats.rtcm.frames import frame
from streamion.formats.rtcm.recording import read_recording
from streamion.formats.rtcm.stream import StreamDecoder
from streamion.gnss.time import DAY_MS, HOUR_MS, WEEK_MS, from_utc
from tests.support.orbits import KEPLER
from tests.support.rtcm_streams import convbin, payloads_of, recorded


@pytest.fixture(scope="module")
def sets(data):
    return read_recording(recorded(data, "oem729_msm7_allgnss")).ephemerides


def one_of(sets, system):
    return next(one for one in sets if one.satellite // 100 == system)


def test_real_sets_survive_encoding(sets):
    assert {one.satellite // 100 for one in sets} == set(range(5))
    for one in (*sets, *(replace(one, healthy=not one.healthy) for one in sets)):
        assert decode_ephemeris(RTCMReader.parse(encode_ephemeris(one)).payload, one.toe_ms + DAY_MS) == one


@given(st.integers(1, 32), st.integers(-2000, 2000), st.floats(-20, 20), st.floats(0, 0.4), st.booleans())
def test_any_gps_set_survives_encoding_to_the_fields_steps(satellite, days, m0, e, healthy):
    toe_ms = KEPLER.toe_ms + days * DAY_MS
    sent = replace(KEPLER, satellite=satellite, toe_ms=toe_ms, toc_ms=toe_ms, m0=m0, e=e, healthy=healthy)
    back = decode_ephemeris(encode_ephemeris(sent)[3:-3], toe_ms + 3 * DAY_MS)
    assert (back.satellite, back.toe_ms, back.toc_ms, back.healthy) == (satellite, toe_ms, toe_ms, healthy)
    assert abs(math.remainder(back.m0 - m0, math.tau)) <= math.pi * 2**-31 and abs(back.e - e) <= 2**-33


def test_convbin_reads_our_sets(sets, program, tmp_path):
    sent = {one.satellite: one for one in sets}
    text = convbin(program, b"".join(map(encode_ephemeris, sent.values())), one_of(sets, 1).toe_ms, tmp_path)[
        1
    ]
    found = read_navigation(text.encode()).ephemerides
    assert {one.satellite: one.toe_ms for one in found} == {key: one.toe_ms for key, one in sent.items()}
    for one in found:
        for name in (
            ("position_m", "tau_s") if one.satellite // 100 == 1 else ("m0", "sqrt_a", "af0", "tgd_s")
        ):
            assert getattr(one, name) == pytest.approx(getattr(sent[one.satellite], name), rel=1e-10, abs=0)


def test_angles_beyond_a_half_turn_are_wrapped(sets):
    one = replace(one_of(sets, 0), m0=math.pi, omega0=5.0)
    back = decode_ephemeris(encode_ephemeris(one)[3:-3], one.toe_ms)
    assert (back.m0, back.omega0) == pytest.approx((-math.pi, 5 - 2 * math.pi), abs=1e-9)


@pytest.mark.parametrize("change", [{"af0": 0.5}, {"e": math.nan}, {"m0": math.inf}, {"toe_ms": 1000}])
def test_a_set_that_does_not_fit_is_refused(sets, change):
    with pytest.raises(InputError):
        encode_ephemeris(replace(one_of(sets, 0), **change))


@pytest.mark.parametrize("number", [1019, 1020, 1042, 1044, 1045, 1046])
def test_a_set_of_zeros_is_dropped(number):
    decoder = StreamDecoder(start_ms=WEEK_MS)
    assert decoder.feed(frame((number << 4).to_bytes(2) + bytes(70))) == []
    assert list(decoder.notes) == [f"message {number} holds no possible orbit"]


def test_a_repeated_message_is_parsed_once_for_all_streams(data, monkeypatch):
    stream, parsed, parse = recorded(data, "str2_msm4_22min"), [], ephemerides.parse_fields
    orbits = b"".join(map(frame, payloads_of(stream, 1019, 1020)))
    monkeypatch.setattr(ephemerides, "parse_fields", lambda payload: parsed.append(payload) or parse(payload))
    for cached in (each for each in vars(ephemerides).values() if hasattr(each, "cache_clear")):
        cached.cache_clear()
    found = [StreamDecoder(start_ms=from_utc(date(2018, 7, 12))).feed(orbits) for _ in range(20)]
    assert {len(events) for events in found} == {605}
    assert 0 < len(parsed) == len(set(parsed)) < 50


@pytest.mark.parametrize("system", range(5))
def test_a_stream_of_orbits_alone_is_followed_for_weeks(sets, system):
    first = one_of(sets, system)
    decoder = StreamDecoder(start_ms=first.toe_ms)
    for hours in range(0, 24 * 9, 2):
        later = replace(first, toe_ms=first.toe_ms + hours * HOUR_MS)
        assert decoder.feed(encode_ephemeris(later) * 30)[0].toe_ms == later.toe_ms
