"""Faulty copies of one real hour: `calibrated_tec` and `replay` mend the same, and say the same."""

import re
import warnings

import pandas as pd
import pytest

import streamion
from streamion.formats.files import read_file
from tests.support.processes import streamion as command

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def tec(data):
    def tec(obs, nav="nav.rnx.gz", biases="cas.bia.gz", **options):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            frame = streamion.calibrated_tec(
                *(data / "cases" / each for each in (obs, nav, biases)), **options
            )
        return frame, [str(each.message) for each in caught if each.category is UserWarning]

    return tec


@pytest.fixture(scope="module")
def clean(tec):
    frame, said = tec("clean.rnx.gz")
    assert (len(frame), round(frame.stec_tecu.mean(), 2), said) == (2500, 85.42, [])
    return frame


@pytest.mark.parametrize(
    ("files", "word"),
    [
        (["phase-sign.rnx.gz"], "sign"),
        (["stamps-0.443s-late.rnx.gz"], "time tags"),
        (["stamps-3.997s-late.rnx.gz"], "time tags"),
        (["stamps-drift.rnx.gz"], "time tags"),
        (["type-count.rnx.gz"], "miscounts its observation types"),
        (["satellite-count.rnx.gz"], "miscount their satellites"),
        (["clean.rnx.gz", "nav-wrong-version.rnx.gz"], "header says RINEX 2"),
    ],
)
def test_a_mended_file_gives_the_clean_rows_and_one_warning(tec, clean, files, word):
    frame, (said,) = tec(*files)
    pd.testing.assert_frame_equal(frame, clean, atol=0.02)
    assert word in said


def test_a_shorter_interval_than_the_files_changes_nothing(tec, clean):
    pd.testing.assert_frame_equal(tec("clean.rnx.gz", interval_s=1)[0], clean)


def test_rinex_2_12_gives_the_gps_rows(tec):
    frame, said = tec("rinex-212.24o.gz")
    assert (len(frame), round(frame.stec_tecu.mean(), 2), said) == (1347, 84.63, [])


def test_a_wrong_code_costs_only_its_satellite_and_replay_says_so_too(tec, clean, data, tmp_path):
    frame, (said,) = tec("code-1ms-off.rnx.gz")
    assert frame.stec_tecu.tolist() == clean.stec_tecu[clean.satellite != "G10"].tolist() and "G10" in said
    files = (data / "cases" / name for name in ("code-1ms-off.rnx.gz", "nav.rnx.gz"))
    assert said in command("replay", *files, "--background", "none", "--out", tmp_path)
    assert "G10" not in (tmp_path / "stec/BELE_2024-01-10.csv").read_text()


def with_g10_at(data, tmp_path, dcb_ns):
    lines = read_file(data / "cases/cas.bia.gz").decode().splitlines(True)
    wrong = [
        f"{line[:70]}{dcb_ns:21.4f}{line[91:]}" if line[11:14] == "G10" and "C2W" in line else line
        for line in lines
    ]
    (tmp_path / "wrong.bia").write_text("".join(wrong))
    return tmp_path / "wrong.bia"


@pytest.mark.parametrize("dcb_ns", [-33, 60])
def test_a_wrong_bias_is_named_and_estimated_instead(tec, data, tmp_path, dcb_ns):
    frame, (said,) = tec("clean.rnx.gz", biases=with_g10_at(data, tmp_path, dcb_ns))
    assert "contradict the published bias of G10" in said
    assert frame[frame.satellite == "G10"].stec_tecu.mean() == pytest.approx(58.6, abs=15)


@pytest.mark.parametrize(
    ("dcb_ns", "words"), [(-90, "of G10 left out: impossible TEC"), (60, "G10 gave far more")]
)
def test_a_wrong_bias_among_too_few_satellites_to_judge_it_is_still_named(data, tmp_path, dcb_ns, words):
    folder = data / "cases/bias-date"
    text = read_file(folder / "obs/bele.rnx.gz").decode()
    (tmp_path / "few.rnx").write_text(re.sub(r"(?m)^(?!G10|G18|G23|G25)([GE]\d\d).*", r"\1", text))
    with pytest.warns(UserWarning, match=words):
        streamion.calibrated_tec(tmp_path / "few.rnx", folder / "orbits", with_g10_at(data, tmp_path, dcb_ns))


def test_a_run_of_slips_in_a_bubble_leaves_no_arc_at_a_wrong_level(data):
    day = data / "2024-010"
    frame = streamion.calibrated_tec(day / "obs/BELE*", day / "orbits", day / "reference", systems="GR")
    assert not frame.attrs["left_out"].keys() - {"only one frequency", "no orbit, or flagged unhealthy"}
    assert (frame.stec_tecu + 2 * frame.sigma_tecu).min() > 0
