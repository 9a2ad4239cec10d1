"""Real files in rare but lawful forms are read, and those that cannot be say why."""

from datetime import datetime

import numpy as np

from streamion.archive.inputs import Reading, read_input
from streamion.formats.files import read_file
from streamion.formats.rinex.navigation import read_navigation
from streamion.gnss.signals import pair_name, satellite_id
from streamion.gnss.time import gps_ms


def test_rinex_2_12_navigation_with_system_letters(data):
    qzss = read_navigation(read_file(data / "cases/nav-212-qzss/orbits/brdc3050.12q.gz"))
    assert [each.satellite for each in qzss.ephemerides] == [satellite_id("J01")] * 96 and not qzss.notes
    folder = data / "cases/nav-212-galileo"
    ours, right = (
        {
            (each.satellite, each.toe_ms, round(each.m0, 9))
            for each in read_navigation(read_file(path)).ephemerides
        }
        for path in (folder / "orbits/brdc0100.24l.gz", folder / "right/orbits/nav.rnx.gz")
    )
    assert len(ours) > 20 and ours <= right


def test_rinex_2_12_records_without_letters_are_of_the_headers_system(data):
    text = read_file(data / "cases/nav-212-galileo/orbits/brdc0100.24l.gz")
    header, end, body = text.partition(b"END OF HEADER")
    bare = header + end + b"\n".join(line[1:] for line in body.split(b"\n"))
    assert read_navigation(bare) == read_navigation(text)


def test_qzss_l1cb_takes_the_place_of_l1_ca(data):
    links, right = (
        read_input(data / f"cases/qzss-l1cb/{name}.rtcm3.gz", Reading("J")).links
        for name in ("STR2", "right/STR2")
    )
    first = links.satellite == satellite_id("J01")
    assert [pair_name(pair) for pair in links.pair[first]] == ["C1E-C2X"] * 44
    assert np.array_equal(links.code_tecu, right.code_tecu, equal_nan=True)


def test_rtcm_is_found_after_any_length_of_a_receivers_own_format(data):
    found = read_input(data / "cases/late-rtcm/BASE.ubx.gz", Reading(start_ms=gps_ms(datetime(2022, 2, 8))))
    assert len(found.links) == 156


def test_a_navigation_file_of_cnav_alone_says_so(tmp_path):
    lines = [
        f"{'     4.00           N: GNSS NAV DATA    M: MIXED':60}RINEX VERSION / TYPE",
        f"{'':60}END OF HEADER",
        "> EPH G04 CNAV",
        "G04 2024 01 10 01 30 00" + " 1.000000000000E-04" * 3,
        *["    " + " 1.000000000000E+00" * 4] * 8,
    ]
    (tmp_path / "nav").write_text("\n".join(lines) + "\n")
    assert "GPS CNAV records are not read" in read_input(tmp_path / "nav", Reading()).report.reason
