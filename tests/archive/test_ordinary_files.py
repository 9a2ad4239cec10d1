"""Real files in rare but lawful forms are read, and those that cannot be say why."""

import re
from collections import Counter
from datetime import datetime

import numpy as np
import pytest

from streamion.archive.channels import with_measured_channels
from streamion.archive.checks import checked_links
from streamion.archive.inputs import Reading, read_input
from streamion.archive.playback import Archive
from streamion.arcs.station_side import StationSide
from streamion.formats.files import read_file
from streamion.formats.rinex.navigation import read_navigation
from streamion.formats.rinex.observations import read_observations
from streamion.gnss.observations import Observations
from streamion.gnss.orbits import Orbits
from streamion.gnss.signals import pair_name, satellite_id
from streamion.gnss.time import DAY_MS, gps_ms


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


@pytest.mark.parametrize("minutes", [60, 6])
def test_wrong_glonass_channels_are_corrected_from_the_phase(data, minutes):
    def links_and_notes(name):
        cells = read_observations(read_file(data / f"cases/channel/{name}/bele.rnx.gz")).observations
        notes = Counter()
        return checked_links(cells.take(cells.time_ms < cells.time_ms[0] + minutes * 60_000), notes), notes

    (links, notes), (right, none) = links_and_notes("obs"), links_and_notes("right/obs")
    assert np.isclose(links.wide_lane_m, right.wide_lane_m, atol=0.01, equal_nan=True).mean() > 0.95
    assert ["GLONASS channels" in note for note in notes] == [True] and not none


def test_a_channel_may_change_between_passes(data):
    wrong, right = (
        read_observations(read_file(data / f"cases/channel/{name}/bele.rnx.gz")).observations
        for name in ("obs", "right/obs")
    )
    days = Observations.concat([right, wrong.with_columns(time_ms=wrong.time_ms + DAY_MS)])
    assert np.array_equal(
        with_measured_channels(days, Counter()).frequency_hz, np.tile(right.frequency_hz, 2)
    )


@pytest.mark.parametrize(
    ("types", "words"),
    [
        ("C    4 C1C L1C C6I L6I", "BeiDou has no signal 1C"),
        ("C    4 C2I L2I C3I L3I", "BeiDou has no signal 3I"),
        ("C    4 C6I L6I C7I L7I", "BeiDou has no pair of bands that is used, only C C6I, C C7I"),
    ],
)
def test_signals_that_give_no_tec_are_named(data, tmp_path, types, words):
    text = read_file(data / "cases/moving/obs/bele.rnx.gz").decode().replace("E    4 C1X L1X C5X L5X", types)
    (tmp_path / "obs").write_text(re.sub(r"(?m)^E(?=\d\d)", "C", text))
    assert words in read_input(tmp_path / "obs", Reading()).report.noted


def test_a_loss_of_lock_after_a_files_last_kept_epoch_reaches_the_next_file(data, tmp_path):
    header, *epochs = re.split(r"(?m)^(?=>)", read_file(data / "cases/other-orbit/obs/bele.rnx.gz").decode())
    flagged = re.sub(r"(?m)^(G10.{30}).", r"\g<1>1", epochs[9])
    (tmp_path / "a.rnx").write_text("".join([header, *epochs[:9], flagged]))
    (tmp_path / "b.rnx").write_text("".join([header, *epochs[10:14]]))
    with Archive(Reading(interval_ms=60_000)) as archive:
        archive.read([tmp_path, data / "cases/other-orbit/right/orbits"])
        before, after = (each.rays for each in list(archive.epochs(StationSide(Orbits(), 60_000)))[4:6])
    assert after.satellite[~np.isin(after.arc, before.arc)].tolist() == [10]
