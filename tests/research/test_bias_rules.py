"""A published bias counts only for its own time, station and satellite, and only if the data allow it."""

import gzip
import re
import warnings

import numpy as np
import pytest

import streamion
from streamion.archive.inputs import Reading
from streamion.archive.playback import Archive
from streamion.arcs.station_side import StationSide
from streamion.formats.bias_sinex import read_bias_sinex
from streamion.gnss.orbits import Orbits
from streamion.gnss.signals import pair_id
from tests.support import processes
from tests.support.products import rms

pytestmark = pytest.mark.slow


@pytest.fixture
def case(data):
    """`calibrated_tec` of a folder of cases, with any of its parts replaced; and the warnings."""

    def run(name, **parts):
        given = {part: data / "cases" / name / part for part in ("obs", "orbits", "biases")} | parts
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            return streamion.calibrated_tec(**given), " ".join(str(each.message) for each in said)

    return run


def text_of(folder):
    return gzip.decompress(next(folder.iterdir()).read_bytes()).decode("latin-1")


def saved(path, text):
    path.parent.mkdir(exist_ok=True)
    path.write_text(text, "latin-1")
    return path


def mean_tecu(tec, satellite=None):
    return (tec[tec.satellite == satellite] if satellite else tec).stec_tecu.mean()


def sources(tec, station):
    return {source for counts in tec.attrs["biases"][station].values() for source in counts}


def test_a_receiver_that_a_clock_analysis_fixed_is_estimated(case):
    tec, said = case("osb-receivers")
    assert sources(tec, "BOR1") == {"receiver estimated"} and "constraint" in said
    assert abs(mean_tecu(tec) - 58.97) < min(2 * tec.sigma_tecu.median(), 10)


def test_satellites_that_a_clock_analysis_fixed_do_no_harm(case):
    tec, said = case("osb-satellites")
    assert (
        np.allclose(tec.stec_tecu, case("osb-satellites", biases=None)[0].stec_tecu) and "constraint" in said
    )


def test_each_ray_takes_the_bias_of_its_own_time(case, data):
    tec, said = case("bias-date")
    assert mean_tecu(tec) == pytest.approx(85.42, abs=0.05) and not said
    assert mean_tecu(case("bias-span")[0], "G10") == pytest.approx(58.60, abs=0.05)
    stale = case("bias-date", biases=data / "cases/bias-date/biases/*2024035*")[0]
    assert abs(mean_tecu(stale) - 85.42) < 2 * stale.sigma_tecu.median()


def test_a_span_that_ends_within_the_data_ends_there(case, data, tmp_path):
    text = text_of(data / "cases/bias-span/right/biases")
    row = re.search(r".* G10 +C1C  C2W .*\n", text)[0]
    early = row.replace("2024:011:00000", "2024:010:45000")
    late = row.replace("2024:010:00000", "2024:010:45000").replace("-5.5110", "-4.5110")
    tec = case("bias-span", biases=saved(tmp_path / "a.bia", text.replace(row, early + late)))[0]
    g10 = tec[tec.satellite == "G10"]
    before, after = g10.groupby(g10.time >= "2024-01-10T12:29:42Z").bias_tecu.unique()
    assert after - before == pytest.approx([-2.854], abs=0.01)


def test_a_file_years_off_is_named_and_not_used(case, data):
    tec, said = case("bias-date", biases=data / "2020-001/reference/codg0010.20i.Z")
    assert "file" not in sources(tec, "BELE") and "of another time" in said


def test_a_place_name_is_no_site_code(case):
    tec, said = case("marker")
    assert set(tec.station) == {"GCST"} and sources(tec, "GCST") == {"receiver estimated"} and not said
    assert abs(mean_tecu(tec) - 85.42) < 2 * tec.sigma_tecu.median()


def test_a_namesakes_bias_is_contradicted_and_named(case, data, tmp_path):
    text = text_of(data / "cases/marker/obs").replace("Gold Coast", "GOLD      ")
    tec, said = case("marker", obs=saved(tmp_path / "gold0100.24o", text))
    assert (
        sources(tec, "GOLD") == {"receiver estimated"} and "GOLD: its data of 2024-01-10 contradict" in said
    )


@pytest.mark.parametrize(("owner", "source"), [("BOR1", "receiver estimated"), ("G25", "estimated")])
def test_a_bias_that_is_far_off_is_estimated_instead(case, data, tmp_path, owner, source):
    right = data / "cases/osb-receivers/right/biases"
    truth, said = case("osb-receivers", biases=right)
    assert not said
    if owner != "BOR1":
        owner = truth.groupby("satellite", observed=True).elevation_deg.mean().idxmax()
    text = re.sub(
        rf"( {owner} +C1C  C2W .* ns +)(\S+)", lambda row: f"{row[1]}{float(row[2]) + 15:.4f}", text_of(right)
    )
    tec, said = case("osb-receivers", biases=saved(tmp_path / "a.bia", text))
    assert source in sources(tec, "BOR1") and "contradict" in said and owner in said
    assert rms(tec.stec_tecu - truth.stec_tecu) < 10


def test_a_published_bias_does_not_outlast_a_jump_of_the_receivers(case, data, tmp_path):
    early, late = re.split(r"(?=> 2024 01 10 12 30  0)", text_of(data / "cases/bias-date/obs"))
    late = re.sub(r"(?m)^([GE].{34})( +[\d.]+)", lambda row: f"{row[1]}{float(row[2]) + 3:14.3f}", late)
    tec, said = case("bias-date", obs=saved(tmp_path / "a.rnx", early + late))
    error_tecu = tec.stec_tecu - case("bias-date")[0].stec_tecu
    assert "its code bias jumped" in said and (error_tecu.abs() < 3 * tec.sigma_tecu).all()


@pytest.mark.parametrize(
    ("other", "names"), [("01BRA", {"BELE", "BELE01BRA"}), ("00AUS", {"BELE00BRA", "BELE00AUS"})]
)
def test_two_long_names_are_two_stations(case, data, tmp_path, other, names):
    for suffix in ("00BRA", other):
        saved(tmp_path / f"BELE{suffix}_R_20240101200_01H_30S_MO.rnx", text_of(data / "cases/bias-date/obs"))
    tec = case("bias-date", obs=tmp_path)[0]
    assert set(tec.station) == names and sources(tec, f"BELE{other}") == {"receiver estimated"}


def test_a_listed_namesake_gives_neither_its_position_nor_its_bias(case, data, tmp_path):
    saved(tmp_path / "BELE00BRA_R_20240101200_01H_30S_MO.rnx", text_of(data / "cases/bias-date/obs"))
    saved(tmp_path / "list.csv", "name,lat,lon\nBELE00AUS,-28.0,153.4\n")
    tec = case("bias-date", obs=tmp_path)[0]
    assert sources(tec, "BELE00BRA") == {"receiver estimated"}


@pytest.mark.parametrize("wrong", ["list", "header"])
def test_the_ranges_decide_between_a_listed_position_and_the_headers(case, data, tmp_path, caplog, wrong):
    own, far = "4228139.0476 -4772752.0834  -155761.3808", "4228139.0476 -4772752.0834   245761.3808"
    text = text_of(data / "cases/bias-date/obs")
    saved(tmp_path / "bele.rnx", text.replace(own, far) if wrong == "header" else text)
    saved(tmp_path / "list.csv", f"name x y z\nBELE {far if wrong == 'list' else own}\n")
    tec, said = case("bias-date", obs=tmp_path)
    assert len(tec) == 2500 and ("another station's" in said) == (wrong == "list")
    assert sources(tec, "BELE") == {"receiver estimated" if wrong == "list" else "file"}
    with Archive(Reading(interval_ms=300_000)) as archive:
        archive.read([tmp_path, data / "cases/bias-date/orbits"])
        stations = [epoch.split()[0] for epoch in archive.epochs(StationSide(Orbits(), 300_000))]
    assert all(len(each.rays) and each.position_m[2] < 0 for each in stations)
    assert {each.generation for each in stations} == {int(wrong == "list")}
    assert caplog.text.count("another station's") == (wrong == "list")


def test_two_receivers_near_each_other_under_one_marker_do_not_merge(case, data, tmp_path):
    text = text_of(data / "cases/bias-date/obs")
    saved(tmp_path / "a.rnx", text)
    other = text.replace("C2W L2W", "C2L L2L").replace("C5X L5X", "C5Q L5Q").replace("4228139.0", "4228439.0")
    saved(tmp_path / "b.rnx", other)
    assert "b.rnx: its station is called BELE like" in case("bias-date", obs=tmp_path)[1]


def test_biases_that_the_header_says_were_applied_are_not_taken_off_twice(case, data, tmp_path):
    tec, said = case("dcbs-applied")
    assert mean_tecu(tec, "G25") == pytest.approx(52.80, abs=0.05) and "DCBS APPLIED" in said
    plain = text_of(data / "cases/dcbs-applied/right/obs")
    blank = plain.replace(" " * 60 + "END OF", f"{'G':60}SYS / DCBS APPLIED\n{'':60}END OF")
    assert mean_tecu(case("dcbs-applied", obs=saved(tmp_path / "a.rnx", blank))[0], "G25") == pytest.approx(
        52.80, abs=0.05
    )


def test_corrected_codes_that_cannot_be_restored_leave_other_stations_alone(case, data, tmp_path):
    folder = data / "cases/dcbs-applied"
    corrected = saved(tmp_path / "a.rnx", text_of(folder / "obs").replace("BELE", "TWIN"))
    tec, said = case("dcbs-applied", obs=[corrected, folder / "right/obs"], biases=None)
    alone = case("dcbs-applied", obs=folder / "right/obs", biases=None)[0]
    assert "phase alone" in said and sources(tec, "TWIN") == {"tied to the map"}
    assert abs(mean_tecu(tec[tec.station == "BELE"], "G25") - mean_tecu(alone, "G25")) < 3
    assert abs(mean_tecu(tec[tec.station == "TWIN"], "G25") - mean_tecu(alone, "G25")) < 5


@pytest.mark.parametrize(
    ("name", "owner", "dcb_ns", "within_ns"),
    [
        ("osb-receivers", "BOR1", -13.156, 6),
        ("bias-date", "BELE", 0.019, 1.2),
        ("dcbs-applied", "G25", -6.398, 2),
    ],
)
def test_a_replay_takes_its_priors_by_the_same_rules(data, tmp_path, name, owner, dcb_ns, within_ns):
    folder = data / "cases" / name
    processes.streamion(
        "replay",
        folder / "obs",
        folder / "orbits",
        "--prior",
        folder / "biases",
        "--interval",
        "300",
        "--out",
        tmp_path,
    )
    ours = read_bias_sinex(next(tmp_path.glob("biases/*")).read_bytes())
    row = (ours.owner == owner) & (ours.pair == pair_id("C1C-C2W"))
    assert ours.dcb_ns[row] == pytest.approx([dcb_ns], abs=within_ns)
