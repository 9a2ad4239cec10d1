import pytest
from hypothesis import given
from hypothesis import strategies as st
from pyrtcm import calc_crc24q

from streamion.base.errors import InputError
from streamion.formats.rtcm.frames import FrameReader, frame, looks_like_rtcm
from tests.support.rtcm_streams import recorded


def fed(stream, size):
    reader = FrameReader()
    return [one for at in range(0, len(stream), size) for one in reader.feed(stream[at : at + size])], reader


def test_the_checksum_is_that_of_pyrtcm():
    assert frame(b"") == bytes.fromhex("D3 00 00 47 EA 4B")
    assert calc_crc24q(frame(bytes(range(256)) * 3)) == 0


@pytest.mark.parametrize("size", [1, 7, 10_000])
def test_an_empty_frame_and_a_stray_preamble_cost_none_of_the_frames_behind_them(size):
    good = [bytes([62, 208, index]) * 3 for index in range(40)]  # fewer bytes than the stray one announces
    payloads, reader = fed(bytes.fromhex("D3 00 00 47 EA 4B D3 03 FF") + b"".join(map(frame, good)), size)
    assert payloads == good
    assert (reader.frames, reader.bad_frames) == (40, 1)


def test_a_damaged_frame_is_counted_and_its_neighbours_kept():
    payloads, reader = fed(frame(b"one") + frame(b"two").replace(b"w", b"o") + frame(b"six"), 4)
    assert (payloads, reader.bad_frames) == ([b"one", b"six"], 1)


@given(
    st.lists(st.tuples(st.binary(max_size=20), st.binary(min_size=1, max_size=1023)), max_size=6),
    st.integers(1, 300),
)
def test_frames_are_found_among_any_bytes_however_they_are_cut(parts, size):
    stream = b"".join(b"\xd3\x01" + junk[:1] + b"?" + junk + frame(payload) for junk, payload in parts)
    assert fed(stream, size)[0] == [payload for _, payload in parts]


def test_endless_preambles_are_not_hoarded():
    reader = FrameReader()
    assert reader.feed(b"\xd3\x03\xff" * 5000) == []
    assert 0 < sum(len(each) for each in vars(reader).values() if isinstance(each, bytes)) < 1029


def test_too_long_a_payload_is_refused():
    with pytest.raises(InputError, match="1023"):
        frame(bytes(1024))


@pytest.mark.parametrize(
    ("name", "frames"), [("roma_corr_1264_eph", 37_005), ("ublox_base_msm7", 1106), ("plain", 292)]
)
def test_real_streams_give_all_their_frames(data, name, frames):
    assert len(fed(recorded(data, name), 1400)[0]) == frames


def test_rtcm_is_known_by_its_content(data):
    for path in (data / "rtcm").glob("*/*.gz"):
        if ".txt" not in path.name:
            assert looks_like_rtcm(recorded(data, path.name.split(".")[0])), path.name
    for other in (b"", b"\xd3" * 9999, (data / "README.md").read_bytes(), bytes(999) + frame(b"lone")):
        assert not looks_like_rtcm(other)
