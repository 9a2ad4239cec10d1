import base64
import contextlib
import http.client
import io
from math import radians
from types import SimpleNamespace

import pytest
from hypothesis import given
from hypothesis import strategies as st
from pynmeagps import NMEAReader

from streamion.formats import ntrip
from streamion.formats.ntrip import End, NtripError, Reply, ReplyReader, Request
from streamion.formats.rtcm.frames import FrameReader
from streamion.gnss.geodesy import from_geodetic
from tests.support.ntrip import FRAME, ICY, unzipped

CHUNKED = ntrip.encode_stream_reply(2)


def read(data, step=None):
    """The events other than the body, and the body."""
    reader, step = ReplyReader(), step or len(data) or 1
    events = [event for at in range(0, len(data), step) for event in reader.feed(data[at : at + step])]
    return [e for e in events if not isinstance(e, bytes)], b"".join(
        e for e in events if isinstance(e, bytes)
    )


@pytest.mark.parametrize("step", [None, 1, 7])
def test_a_real_reply_whose_chunks_cut_frames_gives_every_frame(data, step):
    events, body = read(unzipped(data, "eph/bcep_dlr_rtcm3eph01.bin.gz"), step)
    assert events == [Reply(200), End()]
    assert body == unzipped(data, "eph/bcep_dlr_dechunked.rtcm3.gz")
    assert len(FrameReader().feed(body)) == 470


@pytest.mark.parametrize("step", [None, 1])
@pytest.mark.parametrize(
    "head",
    [
        ICY,
        ICY + b"\r\n",
        ICY + b"Server: x\r\n",
        ICY + b"Server: x\r\nDate: heute\r\n\r\n",
        b"ICY 200 OK\n",
        b"HTTP/1.1 200 OK\r\nContent-Type: gnss/data\r\n\r\n",
        b"HTTP/1.0 200\nDate: M\xe4rz\n\n",
    ],
)
def test_the_first_frame_survives_every_opening(head, step):
    assert read(head + FRAME, step) == ([Reply(200)], FRAME)


def test_icy_counts_as_a_reply_before_any_data():
    assert read(ICY) == ([Reply(200)], b"")


@pytest.mark.parametrize(
    ("head", "reply"),
    [
        (b"SOURCETABLE 200 OK\r\n\r\n", Reply(200, is_sourcetable=True)),
        (b"HTTP/1.1 200 OK\r\ncontent-type:GNSS/Sourcetable\r\n\r\n", Reply(200, is_sourcetable=True)),
        (b"HTTP/1.1 200 OK\r\nContent-Type: text/html; charset=utf-8\r\n\r\n", Reply(200, is_web_page=True)),
        (b"HTTP/1.0 401 Unauthorized\r\n", Reply(401)),
        (b"ERROR - Bad Password\r\n", Reply(401)),
    ],
)
def test_a_reply_that_is_no_stream_is_told_from_one(head, reply):
    assert read(head) == ([reply], b"")


def test_chunks_may_have_extensions_and_nothing_follows_the_last():
    assert read(CHUNKED + b"A;x=1\r\n0123456789\r\n0\r\n\r\nmore") == ([Reply(200), End()], b"0123456789")


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (FRAME, "not NTRIP"),
        (b"SSH-2.0-OpenSSH\r\n", "not NTRIP"),
        (b"x" * 20_000, "longer than"),
        (b"HTTP/1.1 200 OK\r\n" + b"A: b\r\n" * 5000, "longer than"),
        (CHUNKED + b"-5\r\n", "chunking"),
        (CHUNKED + b"1" * 300, "chunking"),
    ],
    ids=range(6),
)
def test_broken_and_endless_replies_are_refused(data, message):
    with pytest.raises(NtripError, match=message):
        read(data)


@given(st.lists(st.binary(max_size=300)), st.integers(1, 50))
def test_our_chunks_are_read_back_by_us_and_by_the_standard_library(pieces, step):
    wire = CHUNKED + b"".join(map(ntrip.encode_chunk, pieces)) + ntrip.LAST_CHUNK
    response = http.client.HTTPResponse(SimpleNamespace(makefile=lambda mode: io.BytesIO(wire)))
    response.begin()
    assert response.read() == read(wire, step)[1] == b"".join(pieces)


FRAGMENTS = st.sampled_from(
    [ICY, CHUNKED, b"\r", b"\n", b"\r\n", b"3\r\n", b"0\r\n", b"A: b", b"HTTP/1.1 200 OK", b"GET /A HTTP/1.0"]
)
NOISE = st.lists(FRAGMENTS | st.binary(max_size=5), max_size=12).map(b"".join)


@given(NOISE)
def test_how_a_reply_is_cut_changes_nothing(wire):
    def outcome(step):
        with contextlib.suppress(NtripError):
            return read(wire, step)

    assert outcome(1) == outcome(None)


@given(NOISE)
def test_any_request_is_read_or_refused(wire):
    with contextlib.suppress(NtripError):
        assert isinstance(ntrip.read_request(wire), Request | None)


@given(st.text("aZ_/ %?#:\r\n\0é"), st.sampled_from([1, 2]), st.binary(max_size=40))
def test_a_request_is_read_back_whatever_its_mountpoint_holds(mount, version, login):
    wire = ntrip.encode_request(Request(mount, version, login), "host:2101")
    assert ntrip.read_request(wire) == Request(mount, version, login)
    assert ntrip.read_request(wire[:-1]) is None


def test_each_version_has_its_own_request():
    gga = b"$GPGGA,1*00\r\n"
    old, new = (ntrip.encode_request(Request("A", version, b"u:p"), "h:1", gga) for version in (1, 2))
    assert old.startswith(b"GET /A HTTP/1.0\r\n") and old.endswith(b"\r\n\r\n" + gga)
    assert new.startswith(b"GET /A HTTP/1.1\r\nHost: h:1\r\n") and b"\r\nNtrip-GGA: " + gga in new
    assert b"Ntrip-Version: Ntrip/2.0" in new and b"Ntrip-Version" not in old
    for request in old, new:
        assert b"\r\nUser-Agent: NTRIP " in request
        assert b"\r\nAuthorization: Basic " + base64.b64encode(b"u:p") + b"\r\n" in request


@pytest.mark.parametrize(("lat_deg", "lon_deg"), [(50.09, 8.66), (-33.5, -170.01), (9.9999999999, 0.001)])
def test_pynmeagps_reads_our_gga(lat_deg, lon_deg):
    position_m = tuple(from_geodetic(radians(lat_deg), radians(lon_deg), 123.4))
    line = ntrip.encode_gga(position_m, 86_400 + 3723)
    gga = NMEAReader.parse(line)
    assert (gga.lat, gga.lon, gga.alt) == pytest.approx((lat_deg, lon_deg, 123.4), abs=1e-6)
    assert str(gga.time) == "01:02:03"
    assert b"60.00000" not in line
