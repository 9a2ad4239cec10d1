import struct
import zlib
from dataclasses import fields, replace
from datetime import datetime
from functools import cache

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamion.arcs.station_side import NO_POSITION, StationSide
from streamion.base.errors import InputError
from streamion.base.problems import Problem
from streamion.gnss.epochs import Ranges, Rays, StationEpoch
from streamion.gnss.orbits import Orbits
from streamion.gnss.signals import signal_id
from streamion.gnss.time import gps_ms
from streamion.shards import wire as station_epochs
from streamion.shards.wire import Batch, decode_batch, encode_batch
from streamion.simulate.simulation import Simulation

NO_ORBIT = Problem("orbits", "no ephemeris", satellites=("G04", "E18"))


@cache
def sample():
    start_ms = gps_ms(datetime(2025, 3, 20))
    simulation, side = Simulation(3, start_ms), StationSide(Orbits())
    for ephemeris in simulation.ephemerides(start_ms):
        side.orbits.add(ephemeris)
    for station in simulation.sites:
        side.describe(station, simulation.info(station))
    times_ms = (start_ms, start_ms + 30_000)
    epochs = [each for time_ms in times_ms for each in side.observe(time_ms, simulation.observe(time_ms))]
    return [*epochs, StationEpoch("EMPTY", start_ms, None, problems=(NO_POSITION,))]


def assert_same(sent, received):
    for one, other in zip(sent, received, strict=True):
        for name in (field.name for field in fields(StationEpoch)):
            if name in ("rays", "ranges"):
                for column in getattr(one, name).DTYPES:
                    np.testing.assert_array_equal(*(getattr(getattr(e, name), column) for e in (one, other)))
            else:
                assert getattr(one, name) == getattr(other, name)


def test_a_batch_returns_to_the_bit_in_under_90_bytes_a_ray():
    data = encode_batch(Batch(7, 2**40, sample()))
    batch, rays = decode_batch(data), sum(len(epoch.rays) for epoch in sample())
    assert (batch.sender, batch.sequence) == (7, 2**40)
    assert_same(sample(), batch.epochs)
    assert rays > 100 and len(data) / rays < 90
    assert decode_batch(encode_batch(Batch(0, 0, []))).epochs == []


def test_other_columns_need_another_version():
    layout = str((Rays.DTYPES, Ranges.DTYPES, [field.name for field in fields(StationEpoch)]))
    assert (station_epochs.VERSION, zlib.crc32(layout.encode())) == (3, 171174350)


@given(
    name=st.from_regex(r"[A-Z0-9_-]{1,48}", fullmatch=True),
    receiver=st.text(),
    problems=st.lists(st.sampled_from([NO_POSITION, NO_ORBIT])).map(tuple),
    latency_s=st.none() | st.floats(allow_nan=False, allow_infinity=False),
    x_m=st.floats(6.35e6, 6.38e6),
)
def test_any_description_returns(name, receiver, problems, latency_s, x_m):
    changes = {
        "receiver": receiver,
        "problems": problems,
        "latency_s": latency_s,
        "position_m": (x_m, 0.1, -0.2),
    }
    epochs = [replace(sample()[0], station=name, **changes)]
    assert_same(epochs, decode_batch(encode_batch(Batch(1, 1, epochs))).epochs)


@given(st.data())
def test_any_change_or_cut_is_noticed(data):
    good = encode_batch(Batch(1, 1, sample()))
    at, bit = data.draw(st.integers(0, len(good) - 1)), data.draw(st.integers(0, 7))
    for bad in (good[:at], good[:at] + bytes([good[at] ^ 1 << bit]) + good[at + 1 :], good + good[: at + 1]):
        with pytest.raises(InputError):
            decode_batch(bad)


@pytest.mark.parametrize(("column", "value"), [("satellite", 500), ("pair", -1), ("phase_tecu", np.nan)])
def test_rays_that_cannot_be_are_refused(column, value):
    epoch = sample()[0]
    rays = epoch.rays.with_columns(**{column: np.full(len(epoch.rays), value)})
    with pytest.raises(InputError, match="cannot be"):
        decode_batch(encode_batch(Batch(1, 1, [replace(epoch, rays=rays)])))


def test_one_stations_wild_code_does_not_spoil_its_batch():
    start_ms = sample()[0].time_ms
    simulation, side = Simulation(1, start_ms), StationSide(Orbits())
    for ephemeris in simulation.ephemerides(start_ms):
        side.orbits.add(ephemeris)
    (station,) = simulation.sites
    side.describe(station, simulation.info(station))
    side.observe(start_ms, simulation.observe(start_ms))
    cells = simulation.observe(start_ms + 30_000)[station]
    wild = cells.with_columns(code_m=cells.code_m + 3e7 * (cells.signal == signal_id("2W")))
    sent = [*sample(), *side.observe(start_ms + 30_000, {station: wild})]
    assert_same(sent, decode_batch(encode_batch(Batch(1, 1, sent))).epochs)


def test_a_name_that_is_no_stations_and_another_version_are_refused():
    with pytest.raises(InputError, match="list of stations is wrong"):
        decode_batch(encode_batch(Batch(1, 1, [replace(sample()[0], station="../X")])))
    good = encode_batch(Batch(1, 1, sample()))
    with pytest.raises(InputError, match=r"version 1, not \d+: run the same streamion"):
        decode_batch(good[:4] + struct.pack("<H", 1) + good[6:])
