from collections import Counter
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings

from streamion.base.errors import InputError
from streamion.formats.rinex.navigation import read_navigation
from streamion.gnss.ephemeris import Klobuchar
from streamion.gnss.signals import SYSTEMS, satellite_id
from streamion.gnss.time import HOUR_MS
from tests.support.orbits import GLONASS, KEPLER, NOON_MS, RESAVED, damaged, navigation_file, orbits_of

KLOBUCHAR = Klobuchar((1e-8, 2e-8, -6e-8, -1e-7), (9e4, 1e5, -6e4, -5e5))
NOON_OF_WEEK_S = 3.5 * 86_400


def numbers(values, width=19):
    return "".join(f"{value:{width}.{width - 7 - (width < 19)}E}" for value in values)


def record(name, values, version, epoch="2021 03 03 12 00 00"):
    first = f"{name} {epoch}" if version > 2 else f"{int(name[1:]):2} 21  3  3 12  0  0.0"
    indent = " " * (4 if version > 2 else 3)
    rest = [indent + numbers(values[start : start + 4]) for start in range(3, len(values), 4)]
    return "\n".join([first + numbers(values[:3]), *rest]) + "\n"


def kepler(name="G05", version=3, *, health=0, sources=0, toe_s=NOON_OF_WEEK_S, **epoch):
    k = KEPLER
    values = [
        k.af0, k.af1, k.af2, k.iode, k.crs, k.delta_n, k.m0, k.cuc, k.e, k.cus, k.sqrt_a,
        toe_s, k.cic, k.omega0, k.cis, k.i0, k.crc, k.omega, k.omega_dot,
        k.i_dot, sources, 99, 0, 2, health, k.tgd_s, 7e-9, 300_000, 4,
    ]  # fmt: skip
    return record(name, values, version, **epoch)


def glonass(version=3, channel=-4, extra=()):
    values = [-1e-4, 1e-12, 0, 18e3, 2, 1e-9, 0, 2e3, 1.25, 0, channel, -18e3, 2.25, -2e-9, 0, *extra]
    return record("R03", values, version)


def navigation(*records, version=3, kind="N", klobuchar=KLOBUCHAR):
    header = [(f"{version:9.2f}{'':11}{kind}", "RINEX VERSION / TYPE"), ("made up", "COMMENT")]
    alpha, beta = numbers(klobuchar.alpha, 12), numbers(klobuchar.beta, 12)
    if version == 2:
        header += [("  " + alpha, "ION ALPHA"), ("  " + beta, "ION BETA")]
    if version == 3:
        header += [(text, "IONOSPHERIC CORR") for text in ("BDSA " + beta, "GPSA " + alpha, "GPSB " + beta)]
    lines = [f"{text:60}{label}\n" for text, label in [*header, ("", "END OF HEADER")]]
    return "".join([*lines, *records]).encode()


SAMPLES = {
    2: navigation(kepler(version=2), kepler("G17", version=2), version=2),
    3: navigation(kepler(), record("S21", [1.0] * 15, 3), kepler("I02"), glonass()),
    4: navigation(
        "> ION E11 IFNV\n" + record("   ", [54.5, 0.36, 0.01, 0], 4),
        "> ION G05 LNAV\n" + record("   ", [*KLOBUCHAR.alpha, *KLOBUCHAR.beta], 4),
        "> STO G05 LNAV\n    2021 03 03 12 00 00 GPUT\n    " + numbers([1e5, 1e-9, 0, 0]) + "\n",
        "> EPH G05 CNAV\n" + record("G05", [1.0] * 33, 4),
        "> EPH G05 LNAV\n" + kepler(),
        "> EPH R03 FDMA\n" + glonass(extra=[179, 0, 2, 0]),
        version=4,
    ),
}


@pytest.mark.parametrize("version", SAMPLES)
def test_each_version_gives_its_sets_and_klobuchar_coefficients(version):
    read = read_navigation(SAMPLES[version])
    assert read.ephemerides[0] == KEPLER
    assert [each.satellite for each in read.ephemerides] == [5, 17 if version == 2 else 103]
    assert read.klobuchar == KLOBUCHAR
    assert not read.notes


@pytest.mark.parametrize("channel", [-4, 252])
@pytest.mark.parametrize(("version", "kind"), [(2, "G"), (3, "N")])
def test_glonass_sets_come_in_metres_and_gps_time(version, kind, channel):
    (read,) = read_navigation(navigation(glonass(version, channel), version=version, kind=kind)).ephemerides
    assert read.acceleration_m_s2 == pytest.approx(GLONASS.acceleration_m_s2)
    assert replace(read, acceleration_m_s2=GLONASS.acceleration_m_s2) == GLONASS


@pytest.mark.parametrize("version", SAMPLES)
@pytest.mark.parametrize("change", RESAVED)
def test_a_resaved_file_reads_the_same(version, change):
    assert read_navigation(RESAVED[change](SAMPLES[version])) == read_navigation(SAMPLES[version])


def test_fortran_exponents_are_numbers():
    data = (
        SAMPLES[3]
        .replace(b"E-", b"D-")
        .replace(b"E+", b"d+")
        .replace(b"0.000000000000d+00", b"0.100000000000-100", 1)
    )
    read = read_navigation(data)
    assert read.ephemerides[0] == replace(KEPLER, af2=1e-101)
    assert read.klobuchar == KLOBUCHAR


def test_beidou_time_becomes_gps_time():
    (read,) = read_navigation(navigation(kepler("C20"))).ephemerides
    assert read.toe_ms == read.toc_ms == NOON_MS + 14_000


def test_a_set_for_the_next_week_is_placed_by_its_clock_and_not_by_its_week_number():
    (read,) = read_navigation(navigation(kepler(toe_s=0, epoch="2021 03 06 23 59 44"))).ephemerides
    assert read.toe_ms == read.toc_ms + 16_000 == NOON_MS + 84 * HOUR_MS


@pytest.mark.parametrize(
    ("name", "health", "healthy"),
    [
        ("G05", 63, False), ("G05", 1, False), ("C20", 1, False),
        ("E05", 0b110, False), ("E05", 0b010000, False), ("E05", 0b111000000, True),
        ("J02", 0b000001, True), ("J04", 0b010000, True), ("J02", 63, False),
    ],
)  # fmt: skip
def test_only_health_bits_that_concern_us_count(name, health, healthy):
    assert read_navigation(navigation(kepler(name, health=health))).ephemerides[0].healthy is healthy


@pytest.mark.parametrize(("sources", "tgd_s"), [(258, 5e-9), (517, 7e-9)])
def test_galileo_takes_the_group_delay_that_belongs_to_its_clock(sources, tgd_s):
    assert read_navigation(navigation(kepler("E05", sources=sources))).ephemerides[0].tgd_s == tgd_s


@pytest.mark.parametrize("version", SAMPLES)
def test_a_file_cut_anywhere_in_its_last_record_never_gives_a_wrong_set(version):
    data, whole = SAMPLES[version], read_navigation(SAMPLES[version]).ephemerides
    for cut in range(1, 300):
        read = read_navigation(data[:-cut])
        assert read.ephemerides == whole or (read.ephemerides == whole[:-1] and read.notes)


def test_a_damaged_record_is_named_and_the_others_are_read():
    short = "".join(line for place, line in enumerate(kepler("G07").splitlines(True)) if place != 2)
    read = read_navigation(navigation(kepler("G06").replace("5.1536", "5.1x36"), short, kepler()))
    assert read.ephemerides == [KEPLER]
    ((note, count),) = read.notes.items()
    assert count == 2
    assert "line 7" in note
    assert "5.1X36" in note


@pytest.mark.parametrize("version", SAMPLES)
def test_files_joined_with_cat_read_as_one(version):
    assert (
        read_navigation(SAMPLES[version] * 2).ephemerides == read_navigation(SAMPLES[version]).ephemerides * 2
    )


def test_zeros_are_no_klobuchar_coefficients():
    assert read_navigation(navigation(kepler(), klobuchar=Klobuchar((0,) * 4, (0,) * 4))).klobuchar is None


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"", "not a RINEX navigation file"),
        (navigation(kind="O"), "not a RINEX navigation file"),
        (navigation(version=5), "version '5.00'"),
        (navigation()[:200], "END OF HEADER"),
        (navigation(version=4), "no usable ephemeris"),
        (navigation(kepler(epoch="2021 13 03 12 00 00")), "line 7.*not a time"),
    ],
)
def test_an_unusable_file_is_refused_with_the_cause(data, cause):
    with pytest.raises(InputError, match=cause):
        read_navigation(data)


@pytest.mark.filterwarnings("error")
@settings(max_examples=300)
@given(damaged(SAMPLES[2]) | damaged(SAMPLES[3]) | damaged(SAMPLES[4]))
def test_damage_gives_an_input_error_or_sets_that_can_be_evaluated(data):
    with suppress(InputError):
        orbits = orbits_of(*read_navigation(data).ephemerides)
        assert not np.isinf(orbits.positions_m(np.arange(500), NOON_MS + 60_000)).any()


@pytest.mark.slow
def test_every_record_of_a_real_mixed_file_is_read(data):
    read = navigation_file(data / "2024-010/orbits/BRDC00IGS_R_20240100000_01D_MN.rnx.gz")
    counts = Counter(SYSTEMS[each.satellite // 100] for each in read.ephemerides)
    assert counts == {"G": 435, "R": 1219, "E": 9784, "C": 1082, "J": 100}
    assert not read.notes
    assert all(each.healthy for each in read.ephemerides if each.satellite == satellite_id("J02"))


def test_a_real_rinex_2_header_gives_its_klobuchar_coefficients(data):
    read = navigation_file(data / "2020-001/orbits/brdc0010.20n.gz")
    assert len(read.ephemerides) == 418
    assert (read.klobuchar.alpha[0], read.klobuchar.beta[3]) == (7.451e-9, 720_900)
