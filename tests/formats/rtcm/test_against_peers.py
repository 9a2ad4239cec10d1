"""Every real recording, cell by cell, against pyrtcm and against RTKLIB's convbin."""

from dataclasses import asdict

import numpy as np
import pytest
from pyrtcm import RTCMMessage

from streamion.formats.rinex.navigation import read_navigation
from streamion.formats.rtcm.frames import message_number
from streamion.formats.rtcm.recording import read_recording
from streamion.gnss.signals import SPEED_OF_LIGHT_M_S
from streamion.gnss.time import DAY_MS, WEEK_MS, from_utc, leap_seconds, nearest
from tests.support.rtcm_streams import (
    MS_M,
    MSM_SYSTEMS,
    RECORDINGS,
    convbin,
    links_of,
    payloads_of,
    pyrtcm_cells,
    recorded,
    rinex_values,
    without,
)

pytestmark = pytest.mark.slow
MSM = [10 * base + level for base in MSM_SYSTEMS for level in (4, 5, 6, 7)]


def ours(stream, name):
    return read_recording(stream, start_ms=from_utc(RECORDINGS[name])).observations


def rows_by_key(cells, period_ms):
    keys = zip((cells.time_ms % period_ms).tolist(), links_of(cells), strict=True)
    rows = {key: row for row, key in enumerate(keys)}
    assert len(rows) == len(cells)
    return rows


def gps_ms_of_day(payload, name):
    stamp, number = int.from_bytes(payload[3:7]) >> 2, message_number(payload)
    if number // 10 in (101, 108):
        of_day_ms = stamp >> 3 if number == 1012 else stamp % 2**27
        return (of_day_ms - 3 * 3_600_000 + 1000 * leap_seconds(from_utc(RECORDINGS[name]))) % DAY_MS
    return (stamp + 14_000 * (number // 10 == 112)) % 2**30 % DAY_MS


def least_lock_s(indicator, level):
    """The tables of DF402 and DF407, as the standard lays them out."""
    if level < 6:
        return 2 ** (indicator + 4) / 1000 if indicator else 0
    lock_ms, step_ms, left = min(indicator, 64), 2, indicator - 64
    while left > 0:
        lock_ms, step_ms, left = lock_ms + step_ms * min(left, 32), 2 * step_ms, left - 32
    return np.inf if indicator == 704 else lock_ms / 1000


def test_no_recording_is_left_out(data):
    assert {path.name.split(".")[0] for path in (data / "rtcm/obs").iterdir()} == set(RECORDINGS)


@pytest.mark.parametrize("name", sorted(set(RECORDINGS) - {"glo_day_rollover", "legacy_1004_1012"}))
def test_msm_cells_are_those_of_pyrtcm(data, name):
    stream, expected = recorded(data, name), {}
    for payload in sorted(payloads_of(stream, *MSM), key=lambda payload: message_number(payload) % 10):
        time_ms, level = gps_ms_of_day(payload, name), message_number(payload) % 10
        for link, code_m, phase_m, lock, half in pyrtcm_cells(payload):
            expected[time_ms, link] = code_m, phase_m, least_lock_s(lock, level), half
    cells = ours(without(stream, 1004, 1012), name)
    rows = rows_by_key(cells, DAY_MS)
    assert rows.keys() == expected.keys()
    code_m, phase_m, lock_s, half = np.array([expected[key] for key in rows]).T
    np.testing.assert_allclose(cells.code_m, code_m, rtol=0, atol=1e-7)
    np.testing.assert_allclose(cells.phase_m, phase_m, rtol=0, atol=1e-7)
    np.testing.assert_allclose(cells.lock_s, lock_s, rtol=1e-6)
    np.testing.assert_array_equal(cells.half_cycle, half)


def pyrtcm_legacy(payload):
    said = vars(RTCMMessage(payload))
    glonass = said["DF002"] == 1012
    fields = (38, 41, 44, 42, 43, 47, 48, 49) if glonass else (9, 11, 14, 12, 13, 17, 18, 19)
    for index in range(1, said["DF035" if glonass else "DF006"] + 1):
        prn, code, moduli, phase1, lock1, code2, phase2, lock2 = (
            said[f"DF{df:03d}_{index:02d}"] for df in fields
        )
        range_m = code + moduli * MS_M * (2 if glonass else 1)
        for band, delta_m, ahead_m, lock in ((1, 0, phase1, lock1), (2, code2, phase2, lock2)):
            code_m = np.nan if abs(delta_m + 163.84) < 1e-9 else range_m + delta_m
            phase_m = np.nan if abs(ahead_m + 262.144) < 1e-9 else range_m + ahead_m
            steps = [(1, 0), (2, 24), (4, 120), (8, 408), (16, 1176), (32, 3096)][lock // 24]  # DF013
            if prn < 40 and not (np.isnan(code_m) and np.isnan(phase_m)):
                lock_s = 937 if lock == 127 else steps[0] * lock - steps[1]
                yield f"{'GR'[glonass]}{prn:02d} {band}", code_m, phase_m, lock_s


@pytest.mark.parametrize(
    "name",
    [
        "glo_day_rollover",
        "legacy_1004_1012",
        "legacy_msm5_msm7_together",
        "switch_legacy_msm",
        "uscl_one_epoch",
    ],
)
def test_legacy_cells_are_those_of_pyrtcm(data, name):
    stream = without(recorded(data, name), *MSM)
    expected = {
        (gps_ms_of_day(payload, name), link): values
        for payload in payloads_of(stream, 1004, 1012)
        for link, *values in pyrtcm_legacy(payload)
    }
    cells = ours(stream, name)
    keys = [(time_ms, link[:-1]) for time_ms, link in rows_by_key(cells, DAY_MS)]
    assert sorted(keys) == sorted(expected)
    code_m, phase_m, lock_s = np.array([expected[key] for key in keys]).T
    np.testing.assert_allclose(cells.code_m, code_m, rtol=0, atol=1e-7)
    np.testing.assert_array_equal(cells.lock_s, lock_s)
    wraps = (cells.phase_m - phase_m) * cells.frequency_hz / SPEED_OF_LIGHT_M_S / 1500
    np.testing.assert_allclose(wraps, np.rint(wraps) + 0 * phase_m, rtol=0, atol=1e-9)


# The epochs, in seconds from the first, of which convbin 2.4.3 loses some or all: near the start, unfinished
# ones at the end or at a splice, and those in which a PolaRx5 gives BeiDou a negative time.
LOST_BY_CONVBIN = {
    "legacy_msm5_msm7_together": {19},
    "roma_msm5_45min": {0, 1, 2, 2720},
    "str1_msm7_weekroll": set(range(582, 596)),
    "str2_msm4_22min": {0, 1, 2},
    "switch_legacy_msm": {136, 148, 277, 278},
}


@pytest.mark.parametrize("name", RECORDINGS)
def test_cells_are_those_of_convbin(data, program, tmp_path, name):
    stream = recorded(data, name)
    cells = ours(stream, name)
    first_ms = int(cells.time_ms[0])
    expected = rinex_values(convbin(program, stream, first_ms, tmp_path)[0])
    if name == "str1_msm7_weekroll":  # the negative times also push convbin's week on
        good = {key: values for key, values in expected.items() if key[0] % 1000 == 0}
        expected = {
            (nearest(time_ms, WEEK_MS, first_ms), link): good[time_ms, link] for time_ms, link in good
        }
    cells = cells.take(~(np.isnan(cells.code_m) & np.isnan(cells.phase_m)))
    rows = rows_by_key(cells, 10_000 * WEEK_MS)
    assert expected.keys() <= rows.keys()
    extra = [
        key for key in rows.keys() - expected.keys() if not key[1].endswith("5P")
    ]  # B2a is too new for it
    assert {(time_ms - first_ms) // 1000 for time_ms, _ in extra} <= LOST_BY_CONVBIN.get(name, set())
    cells = cells.take(np.array([rows[key] for key in expected]))
    code_m, cycles = np.array(list(expected.values())).T
    np.testing.assert_allclose(cells.code_m, code_m, rtol=0, atol=0.00051)
    known = ~np.isnan(cells.frequency_hz)  # convbin reads ahead for the GLONASS channels
    assert known.mean() > 0.98
    ours_cycles = cells.phase_m * cells.frequency_hz / SPEED_OF_LIGHT_M_S
    np.testing.assert_allclose(ours_cycles[known], cycles[known], rtol=0, atol=0.00051)


@pytest.mark.parametrize(
    "name", ["eph_short", "bcep_dlr_dechunked", "oem729_msm7_allgnss", "str2_msm4_22min"]
)
def test_orbits_are_those_of_convbin(data, program, tmp_path, name):
    stream = recorded(data, name)
    sets = read_recording(stream).ephemerides
    near_ms = int(np.median([one.toe_ms for one in sets]))
    expected = read_navigation(convbin(program, stream, near_ms, tmp_path)[1].encode()).ephemerides
    assert {(one.satellite, one.toe_ms) for one in sets} == {(one.satellite, one.toe_ms) for one in expected}
    for theirs in expected:
        wanted = {key: pytest.approx(value, rel=1e-10, abs=1e-25) for key, value in asdict(theirs).items()}
        same = [
            asdict(one) for one in sets if (one.satellite, one.toe_ms) == (theirs.satellite, theirs.toe_ms)
        ]
        assert wanted in same
