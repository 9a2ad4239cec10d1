import contextlib
import subprocess

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamion.base.errors import InputError
from streamion.formats.files import read_file
from streamion.formats.rinex.observation_epochs import CUT_EPOCH, DAMAGED_EPOCHS
from streamion.formats.rinex.observations import read_observations
from streamion.gnss.signals import SPEED_OF_LIGHT_M_S, satellite_id, satellite_name, signal_id, signal_name
from tests.support.observation_text import (
    POSITION_M,
    SAVED_AS,
    START_MS,
    epoch_2,
    epoch_3,
    event,
    header,
    labelled,
    position_line,
    receiver_line,
    simple_2,
    simple_3,
    types_2,
    types_3,
)

L1_M = SPEED_OF_LIGHT_M_S / 1575.42e6
L2_M = SPEED_OF_LIGHT_M_S / 1227.60e6
GPS_3 = header(types_3("G", "C1C L1C"))


def read(text, **options):
    return read_observations(text.encode(), **options)


def cells(text, **options):
    return read(text, **options).observations


def names(cells):
    pairs = zip(cells.satellite.tolist(), cells.signal.tolist(), strict=True)
    return [f"{satellite_name(satellite)} {signal_name(signal)}" for satellite, signal in pairs]


def seconds(cells):
    return ((cells.time_ms - START_MS) / 1000).tolist()


def flagged(flags, step_s=30):
    return GPS_3 + "".join(epoch_3(step_s * at, G05=[2e7, (1e8, flag)]) for at, flag in enumerate(flags))


def same(first, second):
    return first.to_records().tobytes() == second.to_records().tobytes()


@pytest.mark.parametrize("version", [3.04, 4.01])
def test_code_and_phase_come_in_metres_and_each_may_be_missing(version):
    text = header(types_3("G", "C1C L1C S1C C1W L2W C2W"), version=version)
    found = cells(
        text + epoch_3(0, G05=[21e6, -110e6, 45.0, 21_000_001.125, 85e6, 0.0], G02=[None, 0.0, 30.0])
    )
    assert names(found) == ["G05 1C", "G05 1W", "G05 2W"]
    np.testing.assert_array_equal(found.code_m, [21e6, 21_000_001.125, np.nan])
    np.testing.assert_allclose(found.phase_m, [-110e6 * L1_M, np.nan, 85e6 * L2_M], rtol=1e-15)


@given(st.integers(-999_999_999_999, 9_999_999_999_999).filter(bool))
def test_every_value_that_fits_its_columns_is_read_exactly(thousandths):
    assert cells(GPS_3 + epoch_3(0, G05=[thousandths / 1000])).code_m[0] == thousandths / 1000


def test_rinex_2_codes_get_their_signals():
    text = header(types_2("C1 P1 L1 P2 C2 L2 C5 L5 C7 L7 C8 L8"), version=2.11)
    full = [1.0, 2.0, 3.0, 4.0, 5.0, 6.0, 7.0, 8.0, 9.0, 10.0, 11.0, 12.0]
    only_c2 = [1.0, None, 3.0, None, 5.0, 6.0, *[None] * 6]
    found = cells(text + epoch_2(0, G01=full, G02=only_c2, R03=full, E04=full), glonass_channels={103: 5})
    code_and_has_phase = zip(found.code_m, np.isfinite(found.phase_m), strict=True)
    assert dict(zip(names(found), code_and_has_phase, strict=True)) == {
        "G01 1C": (1, True), "G01 1W": (2, False), "G01 2W": (4, True), "G01 2X": (5, False),
        "G01 5X": (7, True),
        "G02 1C": (1, True), "G02 2X": (5, True),
        "R03 1C": (1, True), "R03 1P": (2, False), "R03 2P": (4, True), "R03 2C": (5, False),
        "E04 1X": (1, True), "E04 5X": (7, True), "E04 7X": (9, True), "E04 8X": (11, True),
    }  # fmt: skip


def test_rinex_2_lists_many_satellites_and_may_leave_out_the_g():
    records = {f"{number:3d}": [2e7 + number] for number in range(1, 26)}
    found = cells(header(types_2("C1"), version=2.11) + epoch_2(0, **records))
    assert found.satellite.tolist() == (found.code_m - 2e7).tolist() == list(range(1, 26))


@pytest.mark.parametrize(
    ("version", "kinds", "expected"),
    [
        (3.02, "C1I C1X", ["C06 2I", "C06 2X"]),
        (3.04, "C1X C7I", ["C06 1X", "C06 7I"]),
        (3.03, "C1X C2I", ["C06 1X", "C06 2I"]),
    ],
)
def test_beidou_b1i_is_band_2_in_every_version(version, kinds, expected):
    assert names(cells(header(types_3("C", kinds), version=version) + epoch_3(0, C06=[1.0, 2.0]))) == expected


def test_lock_time_runs_from_the_last_flag_and_anti_spoofing_is_no_slip():
    assert cells(flagged(" 45 01")).lock_s.tolist() == [np.inf, np.inf, 15, 45, 75, 15]


@pytest.mark.parametrize(("step_s", "lock_s"), [(1, 29.5), (15, 22.5)])
def test_a_slip_in_a_skipped_epoch_still_shows(step_s, lock_s):
    found = cells(flagged(" 1".ljust(60 // step_s + 1), step_s), interval_ms=30_000)
    assert seconds(found) == [0, 30, 60]
    assert found.lock_s.tolist() == [np.inf, lock_s, lock_s + 30]


def test_a_power_failure_breaks_the_lock_even_of_satellites_that_return_later():
    text = (
        GPS_3 + epoch_3(0, G05=[1.0, 1.0]) + epoch_3(30, flag=1, G07=[1.0, 1.0]) + epoch_3(60, G05=[1.0, 1.0])
    )
    assert cells(text).lock_s.tolist() == [np.inf, 15, 45]


def test_records_of_slips_are_slips_and_no_observations():
    both = {"G05": [2e7, 1e8], "G07": [2e7, 1e8]}
    found = cells(GPS_3 + epoch_3(0, **both) + epoch_3(30, **both) + epoch_3(30, flag=6, G07=[None, 3.0]))
    assert found.lock_s.tolist() == [np.inf, np.inf, np.inf, 15]
    assert found.phase_m == pytest.approx(1e8 * L1_M)


def test_the_half_cycle_flag_is_kept():
    assert cells(flagged(" 2461")).half_cycle.tolist() == [False, True, False, True, False]


def test_a_glonass_channel_comes_from_the_header_else_the_caller_and_never_by_default():
    text = header(types_3("R", "C1C L1C"), labelled("  1 R01 -4", "GLONASS SLOT / FRQ #"))
    file = read(
        text + epoch_3(0, R01=[2e7, 1e8], R02=[2e7, 1e8], R03=[2e7, 1e8]), glonass_channels={101: 1, 102: 6}
    )
    np.testing.assert_array_equal(file.observations.frequency_hz, [1599.75e6, 1605.375e6, np.nan])
    assert np.isnan(file.observations.phase_m[2])
    assert any("without a channel" in note for note in file.notes)


@pytest.mark.parametrize(("system", "offset_s"), [("GPS", 0), ("GAL", 0), ("BDT", 14), ("GLO", 18)])
def test_times_become_gps_time(system, offset_s):
    first = labelled(f"  2024     3     1     0     0    0.0000000     {system}", "TIME OF FIRST OBS")
    assert seconds(cells(header(types_3("G", "C1C"), first) + epoch_3(0, G05=[2e7]))) == [offset_s]


def test_unwanted_systems_are_left_out_without_a_note():
    text = header(*(types_3(system, "C1C") for system in "GES")) + epoch_3(0, G05=[1.0], S23=[2.0], E11=[3.0])
    assert names(cells(text, systems="E")) == ["E11 1C"]
    assert not read(text).notes


def test_a_stamp_near_a_whole_epoch_moves_to_it_and_the_time_of_transmission_stays():
    stamps_s = np.array([0.001, 29.9996, 62.2, 90])
    found = cells(GPS_3 + "".join(epoch_3(at_s, G05=[2e7, 1e8]) for at_s in stamps_s), interval_ms=30_000)
    assert seconds(found) == [0, 30, 90]
    sent_s = seconds(found) - found.code_m / SPEED_OF_LIGHT_M_S
    assert sent_s == pytest.approx(stamps_s[[0, 1, 3]] - 2e7 / SPEED_OF_LIGHT_M_S, abs=1e-9)
    assert found.code_m - found.phase_m == pytest.approx(2e7 - 1e8 * L1_M, abs=1e-6)


def test_at_a_high_rate_the_nearest_epoch_is_taken():
    text = GPS_3 + "".join(
        epoch_3(at_s, G05=[code_m]) for at_s, code_m in [(29.95, 1.0), (30, 2.0), (30.05, 3.0)]
    )
    assert cells(text, interval_ms=30_000).code_m.tolist() == [2.0]


def test_epochs_that_all_miss_the_interval_are_an_error():
    with pytest.raises(InputError, match=r"multiple of 300 s.*00:00:30"):
        read(GPS_3 + epoch_3(30, G05=[2e7]) + epoch_3(60, G05=[2e7]), interval_ms=300_000)


@pytest.mark.parametrize(("listed", "code_m"), [("   1 L1C", 2e7), ("", 2e6)])
def test_scale_factors_apply_to_the_listed_types_or_to_all(listed, code_m):
    text = header(types_3("G", "C1C L1C"), labelled(f"G   10{listed}", "SYS / SCALE FACTOR"))
    found = cells(text + epoch_3(0, G05=[2e7, 1e9]))
    assert (found.code_m[0], found.phase_m[0]) == pytest.approx((code_m, 1e8 * L1_M))


def test_scale_factors_of_types_that_are_not_read_are_no_change_of_types():
    events = (event(4, labelled(f"G   10   1 X{at}", "SYS / SCALE FACTOR")) for at in range(1001))
    text = GPS_3 + "".join(each + epoch_3(at, G05=[2e7]) for at, each in enumerate(events))
    assert cells(text).code_m.tolist() == [2e7] * 1001


@pytest.mark.parametrize("version", [2, 3])
def test_events_change_the_station_and_the_types(version):
    epoch = epoch_2 if version == 2 else epoch_3
    before = header(types_2("C1 L1"), version=2.11) if version == 2 else GPS_3
    types = types_2("L1 S1 C1") if version == 2 else types_3("G", "L1C S1C C1C")
    like_an_epoch = labelled(epoch(45, G09=[1.0]).split("\n")[0], "COMMENT")
    moved_m = (POSITION_M[0] + 100, *POSITION_M[1:])
    file = read(
        before
        + epoch(0, G05=[2e7, (1e8, 1)])
        + event(5, version=version)
        + event(4, like_an_epoch, types, receiver_line("SECOND"), version=version)
        + epoch(30, G05=[1e8, 45.0, 2e7])
        + event(3, position_line(moved_m), version=version)
        + epoch(60, G05=[1e8, 45.0, 2e7])
    )
    assert file.observations.code_m.tolist() == [2e7] * 3
    assert file.observations.lock_s.tolist() == [15, 45, 75]
    assert [(info.time_ms - START_MS, info.receiver, info.position_m) for info in file.infos] == [
        (0, "FIRST RECEIVER", POSITION_M),
        (30_000, "SECOND", POSITION_M),
        (60_000, "SECOND", moved_m),
    ]
    assert not file.notes


def test_a_position_of_zeros_is_no_position():
    assert (
        read(header(types_3("G", "C1C"), position_line((0, 0, 0))) + epoch_3(0, G05=[2e7]))
        .infos[0]
        .position_m
        is None
    )


@pytest.mark.parametrize("simple", [simple_2, simple_3])
def test_overlapping_files_joined_end_to_end_give_each_epoch_once(simple):
    file = read(simple(2) + simple(3))
    assert same(file.observations, cells(simple(3)))
    assert file.notes == {"repeated epochs left out": 2}
    assert len(file.infos) == 1


@pytest.mark.parametrize(("at_s", "day"), [(0, "2004 03 01"), (60, "2024 03 02"), (120, "2094 03 01")])
def test_an_epoch_with_a_wild_stamp_is_left_out_and_counted(at_s, day):
    line = epoch_3(at_s)[:29]
    file = read(simple_3(5).replace(line, line.replace("2024 03 01", day)))
    kept_s = [each for each in range(0, 150, 30) if each != at_s]
    assert sorted(set(seconds(file.observations))) == kept_s
    assert file.infos[0].time_ms == START_MS + 1000 * kept_s[0]
    assert file.notes == {"epochs with a wild time stamp left out": 1}


@pytest.mark.parametrize("times_s", [[0, 30, 86_400, 86_430], [0, 3600, 7200]])
def test_long_gaps_and_slow_rates_make_no_stamp_wild(times_s):
    assert seconds(cells(GPS_3 + "".join(epoch_3(at_s, G05=[1.0]) for at_s in times_s))) == times_s


def test_epochs_out_of_order_are_sorted():
    assert seconds(cells(GPS_3 + epoch_3(60, G05=[1.0]) + epoch_3(0, G05=[2.0]))) == [0, 60]


@pytest.mark.parametrize("simple", [simple_2, simple_3])
def test_a_file_cut_anywhere_in_its_last_epoch_gives_no_wrong_value(simple):
    def codes(found):
        return {(row[0], row[1], row[2], row[3]) for row in found.to_records().tolist() if row[3] > 0}

    before, whole, noted = codes(cells(simple(2))), codes(cells(simple(3))), 0
    for length in range(len(simple(2)), len(simple(3))):
        file = read(simple(3)[:length])
        assert before <= codes(file.observations) <= whole
        noted += file.notes[CUT_EPOCH]
    assert noted > 0.75 * (len(simple(3)) - len(simple(2)) - 29)


def test_records_that_lost_their_epoch_line_are_left_out_and_counted():
    lines = simple_3(4).splitlines(keepends=True)
    del lines[-6]
    file = read("".join(lines))
    assert seconds(file.observations) == [0, 0, 90, 90]
    assert file.notes == {DAMAGED_EPOCHS: 1}


def test_a_garbled_value_is_left_out_and_counted():
    file = read(simple_3().replace("21000001.000", "2100 001.000"))
    assert np.isnan(file.observations.code_m).sum() == 1
    assert file.notes == {"unreadable values left out": 1}


@pytest.mark.parametrize("simple", [simple_2, simple_3])
@pytest.mark.parametrize("saved", SAVED_AS)
def test_however_the_text_was_saved_it_reads_the_same(simple, saved):
    file = read_observations(SAVED_AS[saved](simple()))
    assert same(file.observations, cells(simple()))
    assert (file.marker.upper(), file.infos[0].position_m, file.notes) == ("TEST", POSITION_M, {})


@pytest.mark.parametrize("encoding", ["latin-1", "utf-8"])
def test_accents_do_not_move_the_labels(encoding):
    text = simple_3().replace("TEST    ", "Tromsø å")
    assert read_observations(text.encode(encoding)).marker == "Tromsø å"


def test_lines_that_a_program_padded_by_bytes_keep_their_labels():
    def by_bytes(text, label):
        return text.encode().ljust(60) + label.encode() + b"\n"

    start = (
        simple_3(1).encode().replace(labelled("TEST", "MARKER NAME").encode(), by_bytes("São", "MARKER NAME"))
    )
    change = event(4).encode() + by_bytes("Замена приёмника", "COMMENT") + receiver_line("NEW").encode()
    file = read_observations(start + change + epoch_3(30, G05=[1.0]).encode())
    assert (file.marker, file.infos[-1].receiver) == ("São", "NEW")


def test_another_letter_case_is_no_change_of_receiver():
    assert [info.receiver for info in read(simple_3() + simple_3().lower()).infos] == ["FIRST RECEIVER"]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("<html>", "not RINEX"),
        (GPS_3[:-81], "END OF HEADER"),
        (GPS_3, "no epochs"),
        (simple_3().replace("> 2024 03", "> 1980 01"), "no epoch is whole"),
        (header() + epoch_3(0, G05=[1.0]), "no observation types"),
        (simple_3().replace("G    2 C1C L1C", "G    2 C1C    "), "its records hold more"),
        (simple_3().replace("3.04", "2.11"), "for RINEX 2.11, but has those of RINEX 3"),
        (simple_2() + event(4, simple_2()[:81], version=2), "no observation types"),
        (simple_2() + simple_3(), "joined to a later version"),
        (simple_3().replace("3.04", "5.00"), "version 5.00"),
        (simple_3().replace("G05", "G05 ").replace("G12", "G12 "), "columns, first in line 8"),
        (simple_3().replace("2024 03", "2024 13"), "line 7"),
    ],
    ids=lambda value: value if len(value) < 30 else "",
)
def test_a_file_that_cannot_be_used_says_why(text, cause):
    with pytest.raises(InputError, match=cause):
        read(text)


@given(
    st.sampled_from([simple_2(), simple_3()]),
    st.lists(
        st.tuples(st.integers(0, 1100), st.integers(0, 9), st.text(" \n.->0469GRe\0é", max_size=4)),
        max_size=4,
    ),
)
def test_damage_gives_a_result_or_an_input_error(text, edits):
    for at, length, new in edits:
        text = text[:at] + new + text[at + length :]
    with contextlib.suppress(InputError):
        assert np.all(np.diff(cells(text, interval_ms=30_000).time_ms) >= 0)


def test_a_comment_that_begins_like_a_label_is_a_comment(data):
    file = read_observations(read_file(data / "2003-301/obs/brus3010.03o.gz"))
    assert file.infos[0].position_m == pytest.approx((4027896.5, 307046, 4919478), abs=1)  # 3.97 m up
    assert len(np.unique(file.observations.time_ms)) == 2880


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "2020-001/obs/BSHM00ISR_R_20200010000_01D_30S_MO.crx.gz",
        "2020-001/obs/BRUX00BEL_R_20200010000_01D_30S_MO.crx.gz",
        "2011-282/obs/onsa2820.11d.gz",
        "2003-301/obs/kour3010.03o.gz",
    ],
)
def test_rtklib_reads_the_same_values_and_slips(data, program, tmp_path, name):
    """What convbin read is taken from its RINEX 3 output, with plain slices and `float`.

    It ignores power failures, so these files have none.
    """
    text = read_file(data / name)[:1_000_000]
    (tmp_path / "in.obs").write_bytes(text)
    command = [program("convbin"), "-r", "rinex", "-v", "3.04", "-f", "6", "-o", "out.obs", "in.obs"]
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
    theirs = _plainly_read((tmp_path / "out.obs").read_text())
    ours = read_observations(text, glonass_channels=dict.fromkeys(range(101, 133), 0)).observations
    epoch = np.unique(ours.time_ms, return_inverse=True)[1]
    codes, phases = set(), {}
    for at, cell in zip(epoch.tolist(), ours.to_records().tolist(), strict=True):
        _, satellite, signal, code_m, phase_m, frequency_hz, lock_s, _ = cell
        codes.add((at, satellite, signal // 32, code_m))
        phases[at, satellite, signal // 32, round(phase_m * frequency_hz / SPEED_OF_LIGHT_M_S, 3)] = (
            lock_s < 30
        )
    seen = set()
    compared = [row for row in theirs if row[0] < epoch[-1]]
    assert len(compared) > 15_000
    for at, satellite, kind, value, flag in compared:
        key = at, satellite, signal_id(kind[1:]) // 32, value
        if kind[0] == "C":
            assert key in codes
        else:
            assert (
                phases[key] == bool(flag & 1) or (satellite, kind) not in seen
            )  # convbin flags a first phase
            seen.add((satellite, kind))


def _plainly_read(text):
    head, body = text.split("END OF HEADER")
    kinds, rows, epoch = {}, [], -1
    for line in head.splitlines():
        if "SYS / # / OBS TYPES" in line:
            kinds.setdefault(line[0].strip() or list(kinds)[-1], []).extend(line[7:60].split())
    for line in body.splitlines()[1:]:
        epoch += line[0] == ">"
        for at, kind in enumerate(kinds[line[0]] if line[0] in "GRECJ" else []):
            value, flag = line[3 + 16 * at :][:14].strip(), line[17 + 16 * at :][:1].strip()
            if kind[0] in "CL" and value:
                rows.append((epoch, satellite_id(line[:3]), kind, float(value), int(flag or 0)))
    return rows
