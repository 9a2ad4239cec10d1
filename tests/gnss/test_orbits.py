import json
import re
import subprocess
from dataclasses import replace
from datetime import date, datetime

import numpy as np
import pytest

from streamion.formats.files import read_file
from streamion.formats.rtcm.recording import read_recording
from streamion.formats.sp3 import read_sp3
from streamion.gnss.ephemeris import PreciseOrbits
from streamion.gnss.orbits import MAX_AGE_MS, Orbits
from streamion.gnss.signals import SYSTEMS, satellite_id
from streamion.gnss.time import DAY_MS, HOUR_MS, MINUTE_MS, from_utc, gps_ms
from tests.support import rtklib
from tests.support.orbits import GLONASS, KEPLER, NOON_MS, navigation_file, orbits_of

ALL = np.arange(500)
NEW_YEAR_MS = gps_ms(datetime(2020, 1, 1))
QUARTER_MS = 15 * MINUTE_MS
TRUTH = orbits_of(replace(KEPLER, satellite=205))


def place_m(orbits, satellite, time_ms):
    return orbits.positions_m(np.array([satellite]), time_ms)[0]


def apart_m(first, second, time_ms):
    return np.linalg.norm(first.positions_m(ALL, time_ms) - second.positions_m(ALL, time_ms), axis=1)


def precise(*tables):
    orbits = Orbits()
    for table in tables:
        orbits.add_precise(table)
    return orbits


def sampled(steps, step_ms=QUARTER_MS):
    times_ms = NOON_MS + step_ms * np.array(steps)
    positions_m = np.array([place_m(TRUTH, 205, time_ms) for time_ms in times_ms.tolist()]).round(3)
    return PreciseOrbits(times_ms, np.full(len(times_ms), 205, np.int16), *positions_m.T, times_ms * np.nan)


def misses_m(orbits, navigation, system, times_ms, folder):
    """From RTKLIB's positions, by time and satellite. NaN where either has none."""
    satellites = 100 * SYSTEMS.index(system) + np.arange(
        1, {"G": 33, "R": 25, "E": 37, "C": 63, "J": 8}[system]
    )
    states = rtklib.broadcast_states(navigation, satellites.tolist(), times_ms, 2.2e7, folder)
    misses = np.full(states.shape[:2], np.nan)
    for row, time_ms in enumerate(times_ms):
        now_m, before_m = (orbits.positions_m(satellites, time_ms - back_ms) for back_ms in (0, 100))
        ours_m = now_m + (before_m - now_m) * states[row, :, :1] / 0.1
        theirs_m = states[row, :, 1:4]
        misses[row] = np.where(theirs_m.any(axis=1), np.linalg.norm(ours_m - theirs_m, axis=1), np.nan)
    return misses


@pytest.fixture(scope="module")
def two_days(data):
    paths = sorted(data.glob("2020-00[12]/orbits/WUM*"))
    return [read_sp3(read_file(path)) for path in paths]


@pytest.fixture(scope="module")
def workdir(tmp_path_factory, program):
    program("rnx2rtkp")
    return tmp_path_factory.mktemp("rtklib")


@pytest.mark.slow
@pytest.mark.parametrize(("system", "satellites"), [("G", 30), ("R", 22), ("E", 23), ("C", 43), ("J", 4)])
def test_broadcast_orbits_agree_with_rtklib(data, workdir, system, satellites):
    path = data / "2024-010/orbits/BRDC00IGS_R_20240100000_01D_MN.rnx.gz"
    times_ms = [gps_ms(datetime(2024, 1, 10, 1)) + step * 107 * MINUTE_MS + 10_000 for step in range(13)]
    misses = misses_m(orbits_of(*navigation_file(path).ephemerides), path, system, times_ms, workdir)
    assert np.isfinite(misses).any(axis=0).sum() >= satellites
    assert np.nanmedian(misses) < 0.5
    assert np.nanmax(misses) < 10


@pytest.mark.slow
def test_orbits_from_a_stream_agree_with_rtklib_on_its_own_decoding(data, workdir, program):
    stream = read_file(data / "rtcm/obs/oem729_msm7_allgnss.rtcm3.gz")
    (workdir / "stream.rtcm3").write_bytes(stream)
    options = "-r rtcm3 -tr 2022/12/13 01:09:00 -v 3.04 -n stream.rnx stream.rtcm3"
    subprocess.run([program("convbin"), *options.split()], cwd=workdir, capture_output=True, check=True)
    # Of a Galileo set's two messages RTKLIB keeps the first, yet it uses only I/NAV: take F/NAV away.
    path, fnav = workdir / "stream.rnx", r"(?m)^E\d\d(.*\n){5}.{23} +\.2580+D\+03(.*\n){3}"
    path.write_text(re.sub(fnav, "", path.read_text()))
    orbits = orbits_of(*read_recording(stream, start_ms=from_utc(date(2022, 12, 13))).ephemerides)
    for system, satellites in zip(SYSTEMS, (11, 9, 9, 21, 3), strict=True):
        misses = misses_m(orbits, path, system, [gps_ms(datetime(2022, 12, 13, 1, 14))], workdir)
        assert np.isfinite(misses).sum() == satellites, system
        assert np.nanmax(misses) < 0.5, system


def test_gps_broadcast_orbits_agree_with_precise_ones(data, two_days):
    broadcast = orbits_of(*navigation_file(data / "2020-001/orbits/brdc0010.20n.gz").ephemerides)
    exact = precise(two_days[0])
    misses = np.array([apart_m(broadcast, exact, NEW_YEAR_MS + step * 7 * MINUTE_MS) for step in range(206)])
    assert np.isfinite(misses).sum(axis=1).min() >= 29
    assert np.nanmax(misses) < 10


def test_a_days_precise_orbits_reach_midnight_utc_and_no_further(two_days):
    first, both = precise(two_days[0]), precise(*two_days)
    misses = apart_m(first, both, NEW_YEAR_MS + DAY_MS + 18_000)
    assert np.isfinite(misses).sum() == 109
    assert np.nanmax(misses) < 10
    assert np.isnan(first.positions_m(ALL, NEW_YEAR_MS + DAY_MS + 2 * MINUTE_MS)).all()
    assert first.problem(5, NEW_YEAR_MS + 2 * DAY_MS).text == "no precise orbit for this time"


def test_overlapping_files_of_two_centres_merge_in_any_order(data, two_days):
    other = read_sp3(read_file(data / "2020-001/orbits/COD20863.EPH.Z"))
    merged, plain = precise(two_days[1], other, two_days[0], other), precise(*two_days)
    for time_ms in NEW_YEAR_MS + np.array([1, 700, 1433, 1447]) * MINUTE_MS:
        assert np.nanmax(apart_m(merged, plain, int(time_ms))) < 1
    assert np.isfinite(place_m(merged, satellite_id("R26"), NEW_YEAR_MS + HOUR_MS)).all()


def test_a_two_day_old_set_in_a_stream_is_not_used(data):
    stream = read_file(data / "rtcm/obs/str1_msm7_weekroll.rtcm3.gz")
    recording = read_recording(stream, start_ms=from_utc(date(2018, 7, 14)), interval_ms=300_000)
    orbits, now_ms = orbits_of(*recording.ephemerides), gps_ms(datetime(2018, 7, 15))
    (stale,) = {
        each.satellite
        for each in recording.ephemerides
        if 1.5 < (now_ms - each.toe_ms) / DAY_MS < 2.5 and each.satellite // 100 == 2
    }
    assert orbits.problem(stale, now_ms).text == "no ephemeris for this time"
    before_m, after_m = (orbits.positions_m(ALL, now_ms + shift_ms) for shift_ms in (-500, 500))
    speed_m_s = np.linalg.norm(after_m - before_m, axis=1)
    assert np.isfinite(speed_m_s).sum() > 20
    assert np.nanmax(speed_m_s) < 4000


@pytest.mark.parametrize("step_ms", [5 * MINUTE_MS, QUARTER_MS])
def test_precise_orbits_are_interpolated_to_centimetres(step_ms):
    orbits = precise(sampled(range(-8, 9), step_ms))
    for steps in (-7.5, -0.3, 0, 2.5, 8):
        assert apart_m(orbits, TRUTH, NOON_MS + round(steps * step_ms))[205] < 0.05


def test_nothing_is_interpolated_across_a_gap():
    later = sampled(range(2, 14))
    orbits = precise(sampled(range(-12, 1)), later.with_columns(x_m=later.x_m + 50_000))
    assert apart_m(orbits, TRUTH, NOON_MS - 7 * MINUTE_MS)[205] < 0.1
    assert np.isnan(place_m(orbits, 205, NOON_MS + 20 * MINUTE_MS)).all()
    assert apart_m(orbits, TRUTH, NOON_MS + 37 * MINUTE_MS)[205] == pytest.approx(50_000, abs=0.1)


def test_too_few_samples_give_no_position():
    assert np.isnan(place_m(precise(sampled(range(4))), 205, NOON_MS + MINUTE_MS)).all()


def test_precise_orbits_are_preferred_where_they_reach():
    table = sampled(range(-12, 1))
    orbits = precise(table.with_columns(x_m=table.x_m + 100))
    orbits.add(replace(KEPLER, satellite=205))
    assert apart_m(orbits, TRUTH, NOON_MS)[205] == pytest.approx(100, abs=0.01)
    assert apart_m(orbits, TRUTH, NOON_MS + HOUR_MS)[205] == 0


def test_an_unhealthy_flag_excludes_even_with_precise_orbits():
    orbits, healthy = precise(sampled(range(-8, 9))), replace(KEPLER, satellite=205)
    assert orbits.problem(205, NOON_MS) is None
    for ephemeris in (healthy, replace(healthy, healthy=False), healthy):
        orbits.add(ephemeris)
    assert np.isnan(place_m(orbits, 205, NOON_MS)).all()
    assert orbits.problem(205, NOON_MS).text == "flagged unhealthy"
    orbits.add(replace(healthy, toe_ms=NOON_MS + HOUR_MS))
    assert orbits.problem(205, NOON_MS + HOUR_MS) is None


@pytest.mark.parametrize(
    ("name", "minutes"), [("G05", 120), ("R03", 90), ("E05", 240), ("C20", 360), ("J02", 120)]
)
def test_a_set_serves_only_near_its_own_time(name, minutes):
    ephemeris = replace(GLONASS if name[0] == "R" else KEPLER, satellite=satellite_id(name))
    orbits = orbits_of(ephemeris)
    for age_ms in (-minutes * MINUTE_MS, minutes * MINUTE_MS):
        assert orbits.problem(ephemeris.satellite, ephemeris.toe_ms + age_ms) is None
        assert (
            "for this time"
            in orbits.problem(ephemeris.satellite, ephemeris.toe_ms + round(1.01 * age_ms)).text
        )
    assert orbits.problem(7, NOON_MS).text == "no ephemeris"


def test_both_ranges_of_beidou_geostationary_numbers_give_one_position_in_any_order():
    satellites = np.array([satellite_id(name) for name in ("C01", "C59", "C20")])
    sets = [replace(KEPLER, satellite=each, sqrt_a=6493.4, i0=0.08) for each in satellites.tolist()]
    first_m, second_m, inclined_m = positions_m = orbits_of(*sets).positions_m(satellites, NOON_MS + HOUR_MS)
    assert (first_m == second_m).all()
    assert np.linalg.norm(first_m - inclined_m) > 1e5
    assert (
        orbits_of(*sets[::-1]).positions_m(satellites[::-1], NOON_MS + HOUR_MS) == positions_m[::-1]
    ).all()


@pytest.mark.parametrize(
    "ephemeris",
    [
        replace(KEPLER, sqrt_a=0.0),
        replace(KEPLER, e=1.5),
        replace(KEPLER, m0=np.nan),
        replace(GLONASS, position_m=(0.0, 0.0, 0.0)),
    ],
)
def test_an_impossible_set_is_left_out(ephemeris):
    assert orbits_of(ephemeris).size == 0


def test_the_newest_set_gives_the_glonass_channel():
    orbits = Orbits()
    shared = orbits.glonass_channels
    orbits.add(GLONASS)
    orbits.add(replace(GLONASS, toe_ms=NOON_MS - DAY_MS, channel=2))
    assert shared == {103: -4}


def test_memory_stays_flat_over_a_month_and_duplicates_add_nothing():
    orbits, table, sizes = Orbits(), sampled(range(8)), []
    for time_ms in range(NOON_MS, NOON_MS + 30 * DAY_MS, MAX_AGE_MS[0]):
        for _ in range(2):
            orbits.add(replace(KEPLER, toe_ms=time_ms))
            orbits.add_precise(table.with_columns(time_ms=table.time_ms + time_ms - NOON_MS))
        before_m = orbits.positions_m(ALL, time_ms + 1)
        orbits.forget_before(time_ms)
        np.testing.assert_array_equal(orbits.positions_m(ALL, time_ms + 1), before_m)
        sizes.append(orbits.size)
    assert max(sizes) == sizes[5] < 25


def test_restored_orbits_give_the_same_positions():
    orbits, restored = orbits_of(KEPLER, GLONASS), Orbits()
    restored.restore(json.loads(json.dumps(orbits.snapshot())))
    assert apart_m(orbits, restored, NOON_MS + MINUTE_MS)[[5, 103]].tolist() == [0, 0]
    assert restored.glonass_channels == orbits.glonass_channels
