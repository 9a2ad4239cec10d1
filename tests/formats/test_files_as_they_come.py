"""Miscounts, mislabelled versions, joined files and odd rows, in each format that can have them."""

import gzip
from collections import Counter

import hatanaka
import numpy as np
import pytest

from streamion.base.errors import InputError
from streamion.formats.bias_sinex import read_bias_sinex
from streamion.formats.bias_tables import bias_rows
from streamion.formats.dcb import read_dcb
from streamion.formats.files import FileKind, detect, read_file, why_unknown
from streamion.formats.ionex import read_ionex
from streamion.formats.rinex.navigation import read_navigation
from streamion.formats.rinex.observation_epochs import MISCOUNTED_EPOCHS
from streamion.formats.rinex.observation_records import MISCOUNTED_TYPES
from streamion.formats.rinex.observations import read_observations
from streamion.formats.sinex import read_positions
from streamion.gnss.signals import pair_name, signal_name
from tests.support.observation_text import (
    epoch_2,
    epoch_3,
    event,
    header,
    labelled,
    simple_2,
    simple_3,
    types_2,
    types_3,
)


def cells(text):
    return read_observations(text.encode()).observations.to_records().tobytes()


def dcb_ns(biases):
    return {(row.owner, row.system, pair_name(row.pair)): row.dcb_ns for row in bias_rows(biases)}


MANY = header(types_2("C1 L1"), version=2.11) + "".join(
    epoch_2(30 * at, **{f"G{number:02d}": [2e7, 1e8] for number in range(1, 15)}) for at in range(3)
)


@pytest.mark.parametrize(
    ("text", "old", "new", "note"),
    [
        (simple_3(), "G    2", "G    1", MISCOUNTED_TYPES),
        (simple_3(), "G    2", "G    9", MISCOUNTED_TYPES),
        (simple_2(), "     6    C1", "     5    C1", MISCOUNTED_TYPES),
        (simple_3(), "0  2\n", "0  3\n", MISCOUNTED_EPOCHS),
        (simple_3(), "0  2\n", "0  1\n", MISCOUNTED_EPOCHS),
        (simple_3(), "0  2\n", "0  0\n", MISCOUNTED_EPOCHS),
        (simple_2(), "0  2G", "0  3G", MISCOUNTED_EPOCHS),
        (MANY, "0 14G", "0 12G", MISCOUNTED_EPOCHS),
        (MANY, "0 14G", "0 25G", MISCOUNTED_EPOCHS),
    ],
    ids=range(9),
)
def test_what_follows_a_wrong_count_is_used_and_noted(text, old, new, note):
    assert cells(text.replace(old, new)) == cells(text)
    assert list(read_observations(text.replace(old, new).encode()).notes) == [note]


@pytest.mark.parametrize(
    ("satellite", "types", "signals"),
    [
        ("G05", "CA LA P2 L2", ["1C", "2W"]),
        ("G05", "CA LA CC LC", ["1C", "2X"]),
        ("G05", "CB LB C5 L5", ["1X", "5X"]),
        ("G05", "P1 L1 CA LA", ["1C", "1W"]),
        ("R05", "CA LA CD LD", ["1C", "2C"]),
        ("J01", "CA LA CC LC", ["1C", "2X"]),
    ],
)
def test_the_lettered_types_of_rinex_2_12_are_read(satellite, types, signals):
    text = header(types_2(types), version=2.12) + epoch_2(0, **{satellite: [2e7, 1e8, 2e7, 9e7]})
    found = read_observations(text.encode(), glonass_channels={105: 1}).observations
    assert [signal_name(each) for each in found.signal] == signals
    assert np.isfinite(found.code_m + found.phase_m).all()


@pytest.mark.parametrize(
    ("path", "version"),
    [
        ("cases/nav.rnx.gz", b"2.11"),
        ("cases/nav.rnx.gz", b"4.00"),
        ("2024-010/orbits/brdc0100.24n.gz", b"3.04"),
    ],
)
def test_navigation_records_are_read_as_what_they_are(data, path, version):
    text = b"".join(read_file(data / path).splitlines(True)[:400])
    wrong = read_navigation(version.rjust(9) + text[9:])
    assert wrong.ephemerides == read_navigation(text).ephemerides
    assert any(f"header says RINEX {version[:1].decode()}" in note for note in wrong.notes)


def test_joined_navigation_files_each_keep_their_version(data):
    parts = [read_file(data / path) for path in ("2024-010/orbits/brdc0100.24n.gz", "cases/nav.rnx.gz")]
    apart = [each for part in parts for each in read_navigation(part).ephemerides]
    assert read_navigation(b"".join(parts)).ephemerides == apart


def restored(folder, compact):
    (folder / "a.crx").write_bytes(compact)
    notes = Counter()
    text = read_file(folder / "a.crx", notes).decode()
    assert not notes
    return cells(text)


@pytest.mark.parametrize("clock", [b"", b" 12345", b"3&123456789 12345", b"-12   &9"])
def test_compact_rinex_3_1_is_read_whatever_its_clock_lines_hold(tmp_path, clock):
    body = [
        epoch_3(30 * at, **{f"G{n + 1:02d}": [2e7 + at, 1e8] for n in range(8 + at % 4)}) for at in range(9)
    ]
    body.insert(4, event(4, labelled("a remark", "COMMENT")))
    text = header(types_3("G", "C1C L1C"), version=4.02) + "".join(body)
    compact = hatanaka.rnx2crx(text.encode()).replace(b"\n\n", b"\n" + clock + b"\n")
    assert restored(tmp_path, b"3.1" + compact[3:]) == cells(text)


def test_an_unknown_version_of_compact_rinex_is_not_called_damage(tmp_path):
    with pytest.raises(InputError, match=r"Compact RINEX 4\.0 is not read"):
        restored(tmp_path, b"4.0" + hatanaka.rnx2crx(simple_3().encode())[3:])


def test_joined_compact_files_are_all_read(tmp_path):
    parts = [header(types_3("G", "C1C L1C")) + epoch_3(at_s, G05=[2e7, 1e8]) for at_s in (0, 30, 60)]
    joined = b"".join(gzip.compress(hatanaka.rnx2crx(part.encode())) for part in parts)
    assert restored(tmp_path, joined) == cells("".join(parts))


def test_odd_rows_of_a_bias_file_cost_only_themselves(data):
    notes = Counter()
    biases = read_bias_sinex(read_file(data / "cases/GFZ0OPSRAP_20240100000_01D_01D_DCB.BIA.gz"), notes)
    assert dcb_ns(biases)["G01", 0, "C1W-C2W"] == pytest.approx(-7.231, abs=0.0005)
    assert notes == {"unreadable bias rows left out, the first in line 455": 2}


def test_an_odd_row_of_a_dcb_file_goes_to_the_log_by_default(caplog):
    rows = [f"G0{at:<24}{value:>9}       0.010" for at, value in enumerate(["-7.1", "n/a", "3.5"], 1)]
    biases = read_dcb("\n".join(["DIFFERENTIAL (P1-P2) CODE BIASES FOR SATELLITES:", *rows]).encode())
    assert [row.bias.dcb_ns for row in biases] == [-7.1, 3.5] and "the first in line 3" in caplog.text


@pytest.mark.parametrize("order", ["as it is", "P1-C1 first", "untitled"])
def test_a_second_block_of_biases_never_replaces_p1_p2(data, order):
    lines = read_file(data / "cases/casg0010.99i.Z").splitlines(True)
    if order == "P1-C1 first":
        lines[23:200] = lines[171:200] + lines[23:171]
    ionex = read_ionex(b"".join(lines).replace(b"[P1-C1]", b" " * 7 if order == "untitled" else b"[P1-C1]"))
    assert dcb_ns(ionex.biases)["G01", 0, "C1W-C2W"] == -0.701 and ionex.notes
    assert dcb_ns(ionex.biases) == dcb_ns(read_ionex(read_file(data / "cases/p1p2-only.99i.gz")).biases)


def test_a_comment_names_the_signals_of_its_own_block_only(data):
    lines = read_file(data / "cases/casg0010.99i.Z").replace(b"[P1-C1]", b" " * 7).splitlines(True)
    lines.insert(172, labelled("Reference observables for GPS: C1W-C1C", "COMMENT").encode())
    found = dcb_ns(read_ionex(b"".join(lines)).biases)
    assert (found["G01", 0, "C1W-C2W"], found["G01", 0, "C1W-C1C"]) == (-0.701, -0.105)


def test_joined_maps_are_all_read_unless_their_grids_differ(data):
    joined = (data / "cases/joined.inx").read_bytes()
    maps = read_ionex(joined).maps
    assert np.diff(maps.time_ms).tolist() == [900_000] * 3
    unended = joined.replace(b"END OF FILE\n", b"END OF FILE")
    for same in (joined + joined, unended):
        assert np.array_equal(read_ionex(same).maps.vtec_tecu, maps.vtec_tecu)
    with pytest.raises(InputError, match="different grids"):
        read_ionex(joined + read_file(data / "cases/p1p2-only.99i.gz"))


def test_joined_sinex_files_give_all_their_stations():
    def sinex(site):
        place = zip("XYZ", (918129.1, -4346071.5, 4561977.7), strict=True)
        rows = [f"     1 STA{axis}   {site}  A    1 20:001:00000 m    2 {value} 0.1" for axis, value in place]
        return "\n".join(["%=SNX 2.02", "+SOLUTION/ESTIMATE", *rows, "-SOLUTION/ESTIMATE", "%ENDSNX\n"])

    assert list(read_positions((sinex("ALGO") + sinex("BRUX")).encode())) == ["ALGO", "BRUX"]


@pytest.mark.parametrize(
    ("content", "name"),
    [
        (b"\n<!DOCTYPE html><p>Log in", "web page"),
        (b"obs.rnx".ljust(257, b"\0") + b"ustar\0" + simple_3().encode(), "tar archive"),
        (labelled(f"{3.04:9}{'':11}METEOROLOGICAL DATA", "RINEX VERSION / TYPE").encode(), "meteorological"),
        (labelled(f"{3.00:9}{'':11}CLOCK DATA", "RINEX VERSION / TYPE").encode(), "clock file"),
        (b"$GNGGA,1\r\n" + b"\xb5\x62\x02\x15\x01\x00abc" * 3, "UBX"),
        (b"$GNGGA,120000.00,5047.88,N\r\n", "NMEA"),
    ],
    ids=range(6),
)
def test_a_foreign_file_is_named_for_what_it_is(content, name):
    assert detect(content) is FileKind.UNKNOWN and name in why_unknown(content)
