"""`streamion solve`, on simulated recordings and on real files."""

import json

import numpy as np
import pytest
from typer.testing import CliRunner

from streamion.base.errors import InputError, UsageError
from streamion.cli import app
from streamion.commands.solve import solve
from streamion.commands.validation import read_map_file, read_stations
from streamion.config.model import Config
from streamion.formats.bias_sinex import read_bias_sinex
from streamion.formats.ionex import read_ionex
from streamion.gnss.geodesy import lat_lon_rad
from streamion.gnss.time import parse_utc
from streamion.simulate.receivers import Imperfections
from streamion.simulate.simulation import Simulation
from tests.support.processes import streamion
from tests.support.recordings import write_recordings

pytestmark = pytest.mark.slow


def recorded(folder, start, minutes, c1w_share):
    flaws = Imperfections(c1w_share=c1w_share)
    simulation = Simulation(4, parse_utc(start), systems="G", interval_ms=120_000, imperfections=flaws)
    return write_recordings(folder / "in", simulation, minutes)


def solved(folder, out, scheme=3, **settings):
    return solve([folder], Config(out=out, interval_s=120, **settings), scheme, lambda stage, share: None)[1]


def files(out):
    return {path: path.read_bytes() for path in out.rglob("*") if path.is_file() and path.name != "lock"}


@pytest.fixture(scope="module")
def over_midnight(tmp_path_factory):
    return recorded(tmp_path_factory.mktemp("midnight"), "2020-01-01T23:30", 60, 1.0)


@pytest.fixture(scope="module")
def without_p1(tmp_path_factory):
    """It ends with the first epochs of the next day."""
    return recorded(tmp_path_factory.mktemp("c1"), "2024-12-14T23:30", 34, 0.0)


@pytest.fixture(scope="module")
def out(over_midnight, tmp_path_factory):
    folder = tmp_path_factory.mktemp("out")
    solved(over_midnight, folder, monitor=("SIM002",))
    return folder


def test_each_day_gets_its_own_maps_and_biases(out):
    assert [path.name for path in sorted(out.glob("*/STR*"))] == [
        "STR0OPSFIN_20200010000_01D_01D_DCB.BIA",
        "STR0OPSFIN_20200020000_01D_01D_DCB.BIA",
        "STR0OPSFIN_20200010000_01D_15M_GIM.INX",
        "STR0OPSFIN_20200020000_01D_15M_GIM.INX",
    ]
    assert [path.name for path in sorted(out.glob("maps/str*"))] == ["strg0010.20i", "strg0020.20i"]
    texts = [path.read_bytes() for path in sorted(out.glob("maps/*.INX"))]
    assert [read_ionex(text).maps.time_ms[0] for text in texts] == [
        parse_utc("2020-01-01T22:00"),
        parse_utc("2020-01-02T00:00"),
    ]
    assert all(word in texts[0] for word in (b"Not real-time", b"SIMULATED", b"R+450km", b"START OF RMS MAP"))
    assert (out / "map.png").read_bytes().startswith(b"\x89PNG")


def test_the_summary_names_the_run_and_leaves_monitor_stations_out(out):
    summary = json.loads((out / "summary.json").read_bytes())
    assert summary["real_time"] is False and summary["simulated"] and summary["settings"]["scheme"] == 3
    assert all(len(each["sha256"]) == 64 for each in summary["inputs"]) and len(summary["inputs"]) == 5
    assert set(read_stations(out / "summary.json")) == {"SIM001", "SIM003", "SIM004"}
    biases = read_bias_sinex(next(out.glob("biases/*")).read_bytes())
    assert set(biases.owner[biases.receiver]) == {"SIM001", "SIM003", "SIM004"}


def test_another_runs_results_are_never_overwritten(over_midnight, without_p1, out, tmp_path):
    before = files(out)
    assert solved(over_midnight, out, monitor=("SIM002",)) == json.loads(before[out / "summary.json"])
    with pytest.raises(InputError, match="is of another run"):
        solved(over_midnight, out, 1, monitor=("SIM002",))
    with pytest.raises(InputError, match="other input files"):
        solved(without_p1, out, monitor=("SIM002",))
    assert files(out) == before

    (tmp_path / "maps").mkdir()
    (tmp_path / "maps/theirs.INX").write_text("kept")
    with pytest.raises(InputError, match=r"theirs\.INX is of another run"):
        solved(over_midnight, tmp_path)
    assert (tmp_path / "maps/theirs.INX").read_text() == "kept"


def test_a_run_that_is_interrupted_leaves_no_results(over_midnight, tmp_path):
    def interrupt(stage, share):
        if list(tmp_path.glob("maps/*")):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        solve([over_midnight], Config(out=tmp_path, interval_s=120), 1, interrupt)
    assert not files(tmp_path)


def test_without_p1_scheme_1_points_to_scheme_3_which_skips_a_stub_of_a_day(without_p1, tmp_path):
    with pytest.raises(InputError, match="SIM001: it has no P1 code; schemes 3 and 4"):
        solved(without_p1, tmp_path, 1)
    days = solved(without_p1, tmp_path, 3)["days"]
    assert days[0]["stations"] == 4 and days[1] == {
        "date": "2024-12-15",
        "skipped": "under 10 minutes of data",
    }


def test_a_date_that_iri2016_cannot_serve_is_an_error(without_p1, tmp_path, program):
    program("gfortran")
    pytest.importorskip("iri2016")
    with pytest.raises(InputError, match="IRI-2016 cannot serve 2024-12-14"):
        solved(without_p1, tmp_path, 4, background="iri2016")
    assert not files(tmp_path)


def test_options_without_meaning_are_named_or_refused(over_midnight, tmp_path, caplog):
    solved(
        over_midnight, tmp_path, 1, priors=(tmp_path / "absent",), systems="GE", f107=99, background="pyiri"
    )
    assert all(
        f"{flag} is ignored" in caplog.text for flag in ("`priors`", "--systems", "--f107", "--background")
    )
    with pytest.raises(UsageError, match="GPS alone"):
        solved(over_midnight, tmp_path, systems="E")
    with pytest.raises(UsageError, match="scheme 2 needs IRI"):
        solved(over_midnight, tmp_path, 2, background="none")


def test_a_prior_on_the_command_line_is_refused(over_midnight, tmp_path):
    out, prior = tmp_path / "out", tmp_path / "yesterday.INX"
    text = streamion("solve", over_midnight, "--scheme", 1, "--prior", prior, "--out", out, status=2)
    assert "--prior: the published method takes no prior" in text and not out.exists()


@pytest.mark.parametrize("arguments", [[], ["--scheme", "5"], ["--scheme", "two"]])
def test_the_scheme_must_be_one_of_four(arguments, monkeypatch):
    monkeypatch.setattr("streamion.cli.start_logging", lambda: None)
    result = CliRunner().invoke(app, ["solve", "obs", *arguments])
    assert result.exit_code == 2 and "--scheme" in result.output


def test_one_real_station_at_solar_maximum_agrees_with_the_igs_map_above_it(data, tmp_path):
    day, out = data / "2024-035", tmp_path / "out"
    (broken := tmp_path / "broken.gz").write_bytes(b"\x1f\x8b no more")
    text = streamion(
        "solve", day / "obs", day / "orbits", broken, "--scheme", 4, "--interval", 120, "--out", out, status=3
    )
    assert "not real-time" in text and "broken.gz" in text
    [solved_day] = json.loads((out / "summary.json").read_bytes())["days"]
    assert solved_day["f107_sfu"] == pytest.approx(170, rel=0.2) and solved_day["gap_share"] > 0.9

    ours = read_map_file(next(out.glob("maps/*.INX"))).maps
    igs = read_map_file(day / "reference/IGS0OPSFIN_20240350000_01D_02H_GIM.INX.gz").maps
    above = lat_lon_rad(read_stations(out / "summary.json")["BOR1"])
    ours_tecu, igs_tecu = (maps.vtec_at(igs.time_ms, *above) for maps in (ours, igs))
    assert np.sqrt(np.mean((ours_tecu - igs_tecu) ** 2)) < 0.15 * igs_tecu.mean()
    assert len(ours.time_ms) == 97 and ours.vtec_tecu.max() < 150


def test_what_the_screening_leaves_out_is_named(data, tmp_path):
    inputs = data / "cases/moving/obs", data / "cases/other-orbit/orbits"
    said = streamion("solve", *inputs, "--scheme", 3, "--interval", 120, "--out", tmp_path)
    assert "another satellite is tracked: G26" in said and "one of the two is wrong: BELE" in said
