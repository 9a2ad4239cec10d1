import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamion.formats.rtcm.station import decode_date, decode_station, encode_date, encode_station
from streamion.gnss.geodesy import from_geodetic
from streamion.gnss.observations import StationInfo
from streamion.gnss.time import SECOND_MS, WEEK_MS
from tests.support.rtcm_streams import payloads_of

MODELS = st.text("AZ09._-é", min_size=1, max_size=31)


@given(st.floats(-1.57, 1.57), st.floats(-3.14, 3.14), st.booleans(), MODELS, MODELS)
def test_any_station_survives_encoding(lat_rad, lon_rad, virtual, receiver, antenna):
    position_m = tuple(from_geodetic(lat_rad, lon_rad).tolist())
    data = encode_station(StationInfo(0, position_m, receiver, antenna, virtual))
    place, equipment = (decode_station(payload, 0) for payload in payloads_of(data))
    assert place.position_m == pytest.approx(position_m, abs=1e-4)
    assert (place.virtual, equipment.receiver, equipment.antenna) == (virtual, receiver, antenna)


@given(st.integers(800 * WEEK_MS, 3000 * WEEK_MS))
def test_any_date_survives_encoding_to_the_second(time_ms):
    (payload,) = payloads_of(encode_date(time_ms))
    assert decode_date(payload) == time_ms - time_ms % SECOND_MS
