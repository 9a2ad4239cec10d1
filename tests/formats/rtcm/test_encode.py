from datetime import date

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pyrtcm import RTCMReader

from streamion.base.arrays import runs
from streamion.formats.files import read_file
from streamion.formats.rinex.observations import read_observations
from streamion.formats.rtcm.encode import Msm7Encoder, encode_date, encode_msm7, encode_station
from streamion.formats.rtcm.frames import frame
from streamion.formats.rtcm.msm import SIGNALS
from streamion.formats.rtcm.recording import read_recording
from streamion.formats.rtcm.stream import StreamDecoder
from streamion.gnss.observations import Observations, StationInfo
from streamion.gnss.signals import SPEED_OF_LIGHT_M_S, SYSTEMS, signal_id, signal_name
from streamion.gnss.time import from_utc
from tests.support.rtcm_streams import (
    DAY,
    MS_M,
    NOON,
    convbin,
    in_order,
    links_of,
    make_cells,
    payloads_of,
    pyrtcm_cells,
    recorded,
    rinex_values,
)

PAIR = ["G05 1C", "G05 2W"]
CODE_STEP_M, PHASE_STEP_M = MS_M / 2**29, MS_M / 2**31
ALL_LINKS = [
    f"{SYSTEMS[system]}{number:02d} {signal_name(signal)}"
    for system, table in SIGNALS.items()
    for number in (1, 2, 3, 4, 5, 6, 7, 8, 9, 64)
    for signal in table.values()
]


def encoded(cells):
    encoder = Msm7Encoder()
    return b"".join(encoder.encode(cells.take(rows)) for _, rows in runs(cells.time_ms))


def round_trip(cells, start_ms=DAY):
    return in_order(read_recording(encoded(cells), start_ms=start_ms).observations)


def arc(code_m, phase_m, lock_s=np.inf):
    """Epochs 30 s apart of `PAIR`, from arrays with a row for each."""
    rows = zip(*np.broadcast_arrays(code_m, phase_m, lock_s), strict=True)
    return Observations.concat(
        [make_cells(NOON + 30_000 * index, PAIR, *row) for index, row in enumerate(rows)]
    )


def rising(epochs=40):
    range_m = 24e6 - 15_000.123 * np.arange(epochs)[:, None]
    delay_m = np.linspace(20, 3, epochs)[:, None] * [1, 1.647]
    return range_m + delay_m, range_m - delay_m


def geometry_free_m(phase_m):
    return np.diff(phase_m.reshape(-1, 2)).ravel()


@given(
    st.sets(st.sampled_from(ALL_LINKS), min_size=1, max_size=200), st.integers(0, 2**32), st.integers(-7, 6)
)
def test_any_cells_survive_encoding(links, seed, channel):
    links, random = sorted(links), np.random.default_rng(seed)
    code_m = np.array([2e7 + 321_987.6 * int(link[1:3]) for link in links]) + random.uniform(
        -50, 50, len(links)
    )
    phase_m = np.where(
        random.random(len(links)) < 0.2, np.nan, code_m + random.uniform(-400, 400, len(links))
    )
    lock_s, half = 10 ** random.uniform(-1, 4.8, len(links)), random.random(len(links)) < 0.3
    cells = make_cells(NOON + seed % 86_400 * 1000, links, code_m, phase_m, lock_s, channel, half)
    back, cells = round_trip(cells.take(random.permutation(len(links)))), in_order(cells)
    for name in ("time_ms", "satellite", "signal", "frequency_hz", "half_cycle"):
        np.testing.assert_array_equal(getattr(back, name), getattr(cells, name))
    np.testing.assert_allclose(back.code_m, cells.code_m, rtol=0, atol=0.501 * CODE_STEP_M)
    np.testing.assert_allclose(back.phase_m, cells.phase_m, rtol=0, atol=0.501 * PHASE_STEP_M)
    assert np.all((back.lock_s <= cells.lock_s) & (back.lock_s > cells.lock_s * 31 / 32))


def test_many_cells_are_split_into_messages_that_pyrtcm_reads():
    links = [f"E{number:02d} {name}" for number in range(1, 31) for name in ("1C", "6C", "7Q", "8Q", "5Q")]
    code_m = 2.3e7 + 3.0 * np.arange(150)
    payloads = payloads_of(encode_msm7(make_cells(NOON, links, code_m, code_m - 7)))
    messages = [RTCMReader.parse(frame(payload)) for payload in payloads]
    assert [(message.NCell, message.DF393) for message in messages] == [(60, 1), (60, 1), (30, 0)]
    found, *values = zip(*(cell for payload in payloads for cell in pyrtcm_cells(payload)), strict=True)
    assert list(found) == links
    assert np.array(values[:2]) == pytest.approx(np.array([code_m, code_m - 7]), abs=0.0003)


def test_convbin_reads_a_real_stream_encoded_anew(data, program, tmp_path):
    cells = read_recording(recorded(data, "oem729_msm7_allgnss")).observations
    cells = cells.take(~np.isnan(cells.code_m))
    found = rinex_values(convbin(program, encoded(cells), int(cells.time_ms[0]), tmp_path)[0])
    keys = list(zip(cells.time_ms.tolist(), links_of(cells), strict=True))
    assert found.keys() == set(keys)
    cycles = cells.phase_m * cells.frequency_hz / SPEED_OF_LIGHT_M_S
    np.testing.assert_allclose(
        [found[key] for key in keys], np.c_[cells.code_m, cycles], rtol=0, atol=0.00051
    )


def test_lock_times_keep_their_ends():
    lock_s = np.array([0, 0.0005, 15, 70_000, np.inf, np.nan])
    back = round_trip(make_cells(NOON, [f"G0{number} 1C" for number in range(1, 7)], 2e7, 2e7, lock_s))
    assert back.lock_s.tolist() == pytest.approx([0, 0, 14.848, 66_060.288, np.inf, 0])


def test_an_unknown_glonass_channel_stays_unknown():
    assert np.isnan(round_trip(make_cells(NOON, ["R01 1C"], 2e7, 2e7, channel=np.nan)).frequency_hz).all()


def test_cells_that_msm_cannot_name_are_counted():
    encoder = Msm7Encoder()
    stream = encoder.encode(make_cells(NOON, ["G05 1C", "G05 1C", "G05 2D", "G70 1C"], 2e7, 2e7))
    assert links_of(StreamDecoder(start_ms=DAY).feed(stream)[0].observations) == ["G05 1C"]
    assert encoder.notes.total() == 3
    assert encode_msm7(Observations.empty()) == b""


@pytest.mark.parametrize("code_m", [-5.0, 1e9, np.inf, np.nan])
def test_an_impossible_range_is_sent_as_invalid(code_m):
    back = round_trip(make_cells(NOON, PAIR, code_m - 999, code_m - 999))
    assert np.isnan([back.code_m, back.phase_m]).all()


@pytest.mark.parametrize("far_m", [[-24e6, -23.5e6], [1165.0, -1165.0], [380.0, 488.0], [MS_M, 5e8]])
def test_phases_far_from_the_code_lose_whole_cycles_and_stay_one_arc(far_m):
    code_m, phase_m = rising()
    cells = arc(code_m, phase_m + far_m)
    back = round_trip(cells)
    cycles = ((cells.phase_m - back.phase_m) * cells.frequency_hz / SPEED_OF_LIGHT_M_S).reshape(-1, 2)
    assert cycles == pytest.approx(np.tile(np.rint(cycles[0]), (40, 1)), abs=0.0004)
    assert np.isinf(back.lock_s).all()


def test_phase_goes_on_while_one_code_or_both_are_missing():
    code_m, phase_m = rising()
    code_m[10:20, 0] = code_m[15:25, 1] = np.nan
    back = round_trip(arc(code_m, phase_m - [7e6, 9e6]))
    np.testing.assert_allclose(back.code_m, code_m.ravel(), rtol=0, atol=CODE_STEP_M)
    assert np.ptp(geometry_free_m(back.phase_m) - geometry_free_m(phase_m)) < 2 * PHASE_STEP_M
    assert np.isinf(back.lock_s).all()


def test_a_clock_reset_in_the_code_alone_breaks_no_arc():
    code_m, phase_m = rising()
    code_m[20:] += MS_M
    back = round_trip(arc(code_m, phase_m - [7e6, 9e6]))
    assert np.ptp(geometry_free_m(back.phase_m) - geometry_free_m(phase_m)) < 2 * PHASE_STEP_M
    assert np.isinf(back.lock_s).all()


@pytest.mark.parametrize("wild", [0, 1])
def test_one_wild_code_costs_no_phase_and_no_other_code(wild):
    code_m, phase_m = rising()
    code_m[20, wild] += 5000
    back = round_trip(arc(code_m, phase_m - [7e6, 9e6]))
    assert np.flatnonzero(np.isnan(back.code_m)).tolist() == [40 + wild]
    assert np.ptp(geometry_free_m(back.phase_m) - geometry_free_m(phase_m)) < 2 * PHASE_STEP_M


def test_a_phase_that_leaves_the_code_without_a_flag_shows_as_one_slip():
    code_m, phase_m = rising()
    phase_m[20:, 1] += 50_000
    lock_s = round_trip(arc(code_m, phase_m)).lock_s.reshape(-1, 2)
    assert np.argwhere(lock_s < 30).tolist() == [[20, 1]]


@pytest.mark.slow
@pytest.mark.parametrize(("day", "pattern"), [(date(2020, 1, 1), "bjfs*"), (date(2003, 10, 28), "brus*")])
def test_a_real_rinex_day_keeps_its_phase_along_arcs(data, day, pattern):
    (path,) = (data / f"{day:%Y-%j}" / "obs").glob(pattern)
    cells = in_order(read_observations(read_file(path), systems="G").observations)
    back = round_trip(cells, from_utc(day))
    assert links_of(back) == links_of(cells)
    assert np.nanmax(np.abs(back.code_m - cells.code_m)) < CODE_STEP_M
    assert np.isnan(back.phase_m).sum() == np.isnan(cells.phase_m).sum()
    order = np.lexsort((cells.time_ms, cells.signal, cells.satellite))
    cells, back = cells.take(order), back.take(order)
    goes_on = (np.diff(cells.time_ms) == 30_000) & (np.diff(cells.signal) == 0) & (cells.lock_s[1:] >= 30)
    first_code = cells.take(cells.signal == signal_id("1C"))
    ranges_m = dict(
        zip(zip(first_code.time_ms, first_code.satellite, strict=True), first_code.code_m, strict=True)
    )
    range_m = [ranges_m.get(key, np.nan) for key in zip(cells.time_ms, cells.satellite, strict=True)]
    steady = np.abs(np.diff(cells.phase_m - range_m)) < 100  # not so at jumps that the file does not flag
    assert steady[goes_on].mean() > 0.5
    assert back.lock_s[1:][goes_on & steady].min() >= 30
    steps_m = np.diff(cells.phase_m - back.phase_m)[goes_on & (back.lock_s[1:] >= 30)]
    assert np.nanmax(np.abs(steps_m - MS_M * np.rint(steps_m / MS_M))) < 1.01 * PHASE_STEP_M


def test_pyrtcm_reads_our_station_and_date():
    info = StationInfo(0, (-4467074.3577, 2683011.9038, -3667008.2845), "SEPT POLARX5", "A" * 40)
    position, equipment = (RTCMReader.parse(frame(one)) for one in payloads_of(encode_station(info)))
    assert pytest.approx(info.position_m, abs=1e-6) == (position.DF025, position.DF026, position.DF027)
    assert "".join(getattr(equipment, f"DF228_{at:02d}") for at in range(1, 13)) == info.receiver
    assert (equipment.DF029, equipment.DF227) == (31, 12)
    said = RTCMReader.parse(encode_date(NOON))
    assert (said.DF051, said.DF052, said.DF054) == (60_382, 43_200 - 18, 18)
    assert encode_station(StationInfo(0)) == b""
