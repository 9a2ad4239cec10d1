import math
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings

from streamion.base.errors import InputError
from streamion.formats.files import read_file
from streamion.formats.sp3 import read_sp3
from streamion.gnss.orbits import Orbits
from streamion.gnss.time import HOUR_MS
from tests.support.orbits import NOON_MS, RESAVED, damaged


def position(name="G05", km=(15000.123456, -20000.5, 9000.25), flags="", clock_us=125.0):
    return f"P{name}{''.join(f'{value:14.6f}' for value in km)}{clock_us:14.6f}{flags:>20}"


def sp3(*records, version="d", scale="GPS", epochs=1):
    lines = [f"#{version}P2021  3  3 12  0  0.00000000{epochs:8} ORBIT IGS14 FIT  XYZ"]
    lines += [f"%c M  cc {scale} ccc cccc", "%c cc cc ccc ccc cccc", "/* made up"]
    for epoch in range(epochs):
        lines += [f"*  2021  3  3 12{5 * epoch:3}  0.00000000", *records]
    return "\n".join([*lines, "EOF", ""]).encode()


SAMPLE = sp3(position(), position("E11"), epochs=11)


def rows(data):
    return read_sp3(data).to_records().tolist()


def test_positions_come_in_metres():
    [(time_ms, *values)] = rows(sp3(position()))
    assert (time_ms, values) == (NOON_MS, pytest.approx([5, 15_000_123.456, -20_000_500, 9_000_250, 125e-6]))


@pytest.mark.parametrize("clock_us", [999999.999999, 0.0])
def test_nines_or_zeros_are_no_clock(clock_us):
    assert math.isnan(read_sp3(sp3(position(clock_us=clock_us))).clock_s[0])


def test_version_a_names_no_system_and_no_time_scale():
    assert rows(sp3(position("  5"), version="a", scale="ccc")) == rows(sp3(position()))


@pytest.mark.parametrize(
    ("scale", "shift_ms"),
    [("GAL", 0), ("UTC", 18_000), ("BDT", 14_000), ("TAI", -19_000), ("GLO", 18_000 - 3 * HOUR_MS)],
)
def test_other_time_scales_become_gps_time(scale, shift_ms):
    assert rows(sp3(position(), scale=scale))[0][0] == NOON_MS + shift_ms


def test_only_true_positions_of_our_systems_have_rows():
    others = [
        position("G06", (0, 0, 0)),
        position("G07", (999999.999999,) * 3),
        position("G08", flags="M "),
        position("L01"),
        position("I02"),
        "V" + position("G09")[1:],
        "EP  55   55   55     222",
    ]
    assert rows(sp3(*others, position())) == rows(sp3(position()))


@pytest.mark.parametrize("change", RESAVED)
def test_a_resaved_file_reads_the_same(change):
    assert rows(RESAVED[change](SAMPLE)) == rows(SAMPLE)


def test_a_file_cut_anywhere_loses_only_its_end():
    whole = rows(SAMPLE)
    for cut in range(1, 250):
        read = rows(SAMPLE[:-cut])
        assert [row[:5] for row in read] == [row[:5] for row in whole[: len(read)]]
        assert len(read) >= len(whole) - 3


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"", "not an SP3 file"),
        (sp3(position(), scale="XYZ"), "time system 'XYZ'"),
        (sp3(position("L01")), "no position"),
        (sp3(position().replace("15000", "15O00")), "line 6"),
        (sp3(position()).replace(b"*  2021  3", b"*  2021 13"), "line 5"),
    ],
)
def test_an_unusable_file_is_refused_with_the_cause(data, cause):
    with pytest.raises(InputError, match=cause):
        read_sp3(data)


def test_non_breaking_blanks_are_blanks():
    data = sp3(position())
    pasted = data.replace(b" ", "\xa0".encode())
    assert read_sp3(pasted).to_records() == read_sp3(data).to_records()


def test_endless_lines_are_refused():
    with pytest.raises(InputError, match="limit of 2,000,000 lines"):
        read_sp3(sp3(position()) + b"\n" * 2_000_000)


@pytest.mark.filterwarnings("error")
@settings(max_examples=300)
@given(damaged(SAMPLE))
def test_damage_gives_an_input_error_or_orbits_that_can_be_evaluated(data):
    orbits = Orbits()
    with suppress(InputError):
        orbits.add_precise(read_sp3(data))
    assert not np.isinf(orbits.positions_m(np.arange(500), NOON_MS + HOUR_MS)).any()


def test_a_real_file_gives_all_its_satellites_and_epochs(data):
    table = read_sp3(read_file(data / "2020-001/orbits/WUM0MGXFIN_20200010000_01D_15M_ORB.SP3.gz"))
    assert (len(np.unique(table.satellite)), len(np.unique(table.time_ms)), len(table)) == (109, 96, 109 * 96)
