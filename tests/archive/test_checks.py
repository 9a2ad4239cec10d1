"""Wrong codes and phases in a real hour, and files that may or may not be of one receiver."""

from collections import Counter
from pathlib import Path

import numpy as np
import pytest

from streamion.archive.checks import PHASE_SIGN, checked_links, checked_phases
from streamion.archive.inputs import Reading, read_input, undated_station
from streamion.archive.playback import Archive
from streamion.arcs.links import BAD_CODE, BAD_PHASE, MIXED_SIGNALS, NO_PAIR
from streamion.arcs.sky import Sky
from streamion.arcs.station_side import StationSide
from streamion.arcs.whole_arcs import whole_arcs
from streamion.base.arrays import runs
from streamion.formats.files import read_file
from streamion.formats.rinex.observations import read_observations
from streamion.formats.rtcm.encode import Msm7Encoder, encode_date, encode_station
from streamion.gnss.observations import StationInfo
from streamion.gnss.orbits import Orbits
from streamion.gnss.signals import SPEED_OF_LIGHT_M_S
from tests.support.observation_text import POSITION_M, simple_3

MILLISECOND_M = SPEED_OF_LIGHT_M_S / 1000


@pytest.fixture(scope="module")
def cells(data):
    return read_observations(read_file(data / "cases/clean.rnx.gz")).observations


def checked(cells, **columns):
    notes = Counter()
    return checked_links(cells.with_columns(**columns), notes), notes


def screened(links):
    """As `calibrated_tec` screens them, but for the tests that need orbits."""
    return whole_arcs(links, Sky(*np.full((len(Sky.DTYPES), len(links)), np.nan)), 30_000)[0]


def second_band(cells):
    return cells.signal >= 64


@pytest.mark.parametrize("error_m", [MILLISECOND_M, -MILLISECOND_M, 20 * MILLISECOND_M, 293.0, -100.0])
@pytest.mark.parametrize("epochs", [1, 120])
def test_a_wrong_code_is_left_out_and_named(cells, error_m, epochs):
    wrong = (
        (cells.satellite == 10) & second_band(cells) & (cells.time_ms < cells.time_ms[0] + 30_000 * epochs)
    )
    links, notes = checked(cells, code_m=cells.code_m + wrong * error_m)
    assert links.satellite[links.pair < -1].tolist() == [10] * epochs
    assert [("G10" in note, count) for note, count in notes.items()] == [(True, epochs)]


def test_an_offset_of_all_codes_is_a_bias_unless_it_is_a_millisecond(cells):
    assert not checked(cells, code_m=cells.code_m + second_band(cells) * 2350.0)[1]
    links, _ = checked(cells, code_m=cells.code_m + second_band(cells) * MILLISECOND_M)
    assert (links.pair < 0).all() and (links.pair == BAD_CODE).any()


def test_a_live_station_names_a_wrong_code_too(cells):
    now = cells.take(cells.time_ms == cells.time_ms[0])
    now = now.with_columns(code_m=now.code_m + ((now.satellite == 10) & second_band(now)) * 293.0)
    (epoch,) = StationSide(Orbits()).observe(int(now.time_ms[0]), {"BELE": now})
    assert [each.satellites for each in epoch.problems if "two codes differ" in each.text] == [("G10",)]


def test_phases_of_the_other_sign_are_negated(cells):
    links, notes = checked(cells, phase_m=-cells.phase_m)
    assert list(notes) == [PHASE_SIGN]
    assert np.array_equal(links.phase_tecu, checked(cells)[0].phase_tecu, equal_nan=True)


FAULTS = {
    "one satellite": lambda cells: (cells.satellite == 10, -1),
    "one system": lambda cells: (cells.satellite < 100, -1),
    "one band": lambda cells: (second_band(cells), -1),
    "second half": lambda cells: (cells.time_ms >= cells.time_ms[0] + 1_800_000, -1),
    "metres for cycles": lambda cells: (cells.satellite > 0, SPEED_OF_LIGHT_M_S / cells.frequency_hz),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_phase_that_does_not_follow_its_code_is_never_levelled(cells, fault):
    wrong, factor = FAULTS[fault](cells)
    links = screened(checked(cells, phase_m=np.where(wrong, cells.phase_m * factor, cells.phase_m))[0])
    clean, _ = checked(cells)
    usable, changed = links.pair >= 0, ~np.isclose(links.phase_tecu, clean.phase_tecu)
    assert not (usable & changed).any()
    lost_ms = links.time_ms[(links.pair == BAD_PHASE) & ~changed]
    assert np.all(
        (lost_ms < links.time_ms[changed & (links.pair != NO_PAIR)].min()) & (fault == "second half")
    )
    assert np.all(lost_ms >= cells.time_ms[0] + 1_200_000)


def swapped_bands(cells, values):
    """Each satellite's two values at each epoch, exchanged."""
    pairs = np.flatnonzero((np.diff(cells.satellite) == 0) & (np.diff(cells.time_ms) == 0))
    values = values.copy()
    values[pairs], values[pairs + 1] = values[pairs + 1], values[pairs]
    return values


@pytest.mark.parametrize("fault", ["codes swapped", "phases swapped", "cycles swapped", "one code twice"])
def test_mixed_up_columns_give_no_tec(cells, fault):
    other_code_m = swapped_bands(cells, cells.code_m)
    columns = {
        "codes swapped": {"code_m": other_code_m},
        "phases swapped": {"phase_m": swapped_bands(cells, cells.phase_m)},
        "cycles swapped": {
            "phase_m": swapped_bands(cells, cells.phase_m * cells.frequency_hz) / cells.frequency_hz
        },
        "one code twice": {"code_m": np.where(second_band(cells), other_code_m, cells.code_m)},
    }
    links, notes = checked(cells, **columns[fault])
    assert (links.pair < 0).all() and ["does not follow" in note for note in notes] == [True]


@pytest.mark.parametrize("noise_m", [1.0, 3.0, 10.0])
def test_a_noisy_code_costs_no_phase(cells, noise_m):
    links, _ = checked(cells, code_m=cells.code_m + np.random.default_rng(2).normal(0, noise_m, len(cells)))
    assert not np.isin(screened(links).pair, (BAD_PHASE, MIXED_SIGNALS)).any()


@pytest.mark.slow
def test_a_real_receivers_drifting_satellites_do_not_cost_its_sound_ones(data):
    (path,) = (data / "2016-001/obs").glob("CUUT*")
    links = screened(read_input(path, Reading("C")).links)
    assert np.mean(links.pair[links.satellite == 306] == BAD_PHASE) > 0.5
    assert np.mean(links.pair[links.satellite == 311] >= 0) > 0.9


def test_a_recording_of_negated_phases_gives_no_tec(cells, tmp_path):
    record(tmp_path / "base.rtcm3", cells.with_columns(phase_m=-cells.phase_m), (0, 20))
    found = read_input(tmp_path / "base.rtcm3", Reading())
    assert np.isin(screened(found.links).pair, (NO_PAIR, BAD_PHASE)).all()


def test_scores_get_mended_phases_and_lose_none_to_a_wrong_code(cells):
    sound, notes = cells.take(np.isfinite(cells.phase_m)), Counter()
    for columns in (
        {"phase_m": -cells.phase_m},
        {"code_m": cells.code_m + second_band(cells) * MILLISECOND_M},
    ):
        assert np.array_equal(checked_phases(cells.with_columns(**columns), notes).phase_m, sound.phase_m)
    one = cells.with_columns(phase_m=np.where(cells.satellite == 10, -1, 1) * cells.phase_m)
    assert np.array_equal(checked_phases(one, notes).phase_m, sound.phase_m[sound.satellite != 10])
    assert ["sign" in note for note in notes] == [True, True]


def test_ranges_with_moved_time_tags_are_kept_out_of_positioning(data):
    on_time, late = (
        read_input(data / f"cases/{name}.rnx.gz", Reading()).links for name in ("clean", "stamps-0.443s-late")
    )
    assert late.moved.all() and not on_time.moved.any()


def test_code_and_phase_on_different_clocks_lose_nothing(cells):
    links, notes = checked(cells, code_m=cells.code_m + (cells.time_ms - cells.time_ms[0]) * 0.09)
    assert not notes and np.array_equal(screened(links).pair, links.pair)


def test_what_cannot_give_tec_is_named(data, tmp_path):
    assert "message 1073" in read_input(data / "cases/MSM3.rtcm3", Reading()).report.noted
    assert " 1264 " in read_input(data / "rtcm/ssr/ssr_1264_x4.rtcm3.gz", Reading()).report.reason
    (tmp_path / "l1").write_text(simple_3())
    assert "two frequencies, only G C1C, G L1C" in read_input(tmp_path / "l1", Reading()).report.noted
    (tmp_path / "bare").write_text(simple_3().replace("C1C L1C", "C1  L1 "))
    assert "its G types: C1 L1" in read_input(tmp_path / "bare", Reading()).report.reason


@pytest.mark.parametrize(
    "name",
    [
        "2018-07-09_00-11-00_BASE-1.rtcm3",
        "base-1_20180709T001100Z.log",
        "BASE-1_201807090011.rtcm",
        "2018.07.09_00.11_BASE-1.rtcm3.gz",
        "BASE-1_2018190_13.rtcm3",
        "09-07-2018 BASE-1.rtcm3",
        "1531095060_base-1.rtcm3",
        "2018-07-09T00.11.00_BASE-1.rtcm3",
        "2018-07-09.BASE-1.rtcm3",
        "09Jul2018_00h11m00s_BASE-1.rtcm3",
        "2018-7-9_BASE-1.rtcm3",
        "20180709001100123_BASE-1.rtcm3",
        "base-1/20180709_0011.rtcm3",
    ],
)
def test_a_logs_name_without_its_date(name):
    assert undated_station(Path(name)) == "BASE-1"


def record(path, cells, minutes, *, east_m=0.0, noise_m=0.0):
    elapsed = (cells.time_ms - cells.time_ms[0]) / 60_000
    part = cells.take((elapsed >= minutes[0]) & (elapsed < minutes[1]))
    part = part.with_columns(code_m=part.code_m + np.random.default_rng(1).normal(0, noise_m, len(part)))
    encoder, place_m = Msm7Encoder(), (POSITION_M[0], POSITION_M[1] + east_m, POSITION_M[2])
    epochs = (encoder.encode(part.take(rows)) for _, rows in runs(part.time_ms))
    path.parent.mkdir(exist_ok=True)
    path.write_bytes(
        encode_date(int(part.time_ms[0])) + encode_station(StationInfo(0, place_m)) + b"".join(epochs)
    )


def stations(folder):
    with Archive(Reading()) as archive:
        archive.read([folder])
        return archive.stations, archive.reports


def test_a_real_receivers_dated_logs_are_one_station(data):
    names, reports = stations(data / "cases/dated-logs")
    assert names == ["GNSS-1"] and "read as GNSS-1" in reports[0].noted


@pytest.mark.parametrize("online", [False, True])
def test_corrected_codes_never_meet_downloaded_biases(data, online):
    with Archive(Reading()) as archive:
        archive.meets_published_biases = online
        archive.read([data / "cases/dcbs-applied/obs"])
        assert np.isnan(archive.whole("BELE")[0].code_tecu).all() == online


def test_dated_logs_that_come_one_by_one_are_one_station(cells, tmp_path):
    with Archive(Reading()) as archive:
        for minute in (0, 3, 6):
            record(path := tmp_path / f"BELE00BRA0_2024-01-10_120{minute}.rtcm3", cells, (minute, minute + 3))
            archive.read([path])
            assert archive.stations == ["BELE"] and archive.reports[-1].long_name == "BELE00BRA"


@pytest.mark.parametrize(
    ("minutes", "other", "count"),
    [((5, 9), {}, 1), ((3, 9), {}, 1), ((5, 9), {"east_m": 500}, 2), ((3, 9), {"noise_m": 0.3}, 2)],
    ids=["next", "overlapping", "elsewhere", "beside it"],
)
def test_dated_logs_are_joined_only_if_they_can_be_one_receivers(cells, tmp_path, minutes, other, count):
    record(tmp_path / "20240110_1200_base.rtcm3", cells, (0, 5))
    record(tmp_path / "20240110_1205_base.rtcm3", cells, minutes, **other)
    assert len(stations(tmp_path)[0]) == count


def test_a_second_receiver_of_one_name_on_one_antenna_is_refused(cells, tmp_path):
    record(tmp_path / "a/base.rtcm3", cells, (0, 5))
    record(tmp_path / "b/base.rtcm3", cells, (0, 5), noise_m=0.3)
    record(tmp_path / "c/base.rtcm3", cells, (2, 7))
    _, reports = stations(tmp_path)
    assert [each.status for each in reports] == ["used", "unreadable", "used"]
    assert "measured other codes at the same time" in reports[1].reason
