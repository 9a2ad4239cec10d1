import gzip
import json
import re
import shutil
from dataclasses import replace
from datetime import datetime

import numpy as np
import pytest
import typer
from typer.testing import CliRunner

from streamion.base.errors import InputError
from streamion.cli.validate import validate
from streamion.commands.validation_inputs import read_stations
from streamion.formats.ionex import read_ionex
from streamion.formats.ionex_writer import write_ionex
from streamion.gnss.biases import Biases
from streamion.gnss.geodesy import thin_shell
from streamion.gnss.harmonics import Coefficients
from streamion.gnss.shells import Shells
from streamion.gnss.time import HOUR_MS, gps_ms, iso_utc
from streamion.scores.dstec import MARK_MS
from streamion.simulate.demo import DEMO_START_MS
from streamion.simulate.ionosphere import SyntheticIonosphere, as_maps
from streamion.simulate.receivers import PERFECT
from streamion.simulate.serving import simulation_feed
from streamion.simulate.simulation import Simulation
from streamion.store.products import FileSettings, ProductFiles
from tests.support.solutions import make_solution

HELD_OUT = ["ALGO", "BOAV", "BOR1", "BRAZ", "BREW", "BRUX", "BSHM"]
FLAT = [(350, 20.0), (2500, 5.0)]
START_MS = DEMO_START_MS + 18_000
TRUTH = as_maps(SyntheticIonosphere(), START_MS, START_MS + 2 * HOUR_MS)


def call(*arguments):
    app = typer.Typer()
    app.command()(validate)
    return CliRunner().invoke(app, list(map(str, arguments)))


@pytest.fixture
def run(tmp_path):
    """A run's folder whose map is 2 TECU above the truth."""
    (tmp_path / "maps").mkdir()
    ours = replace(TRUTH, vtec_tecu=TRUTH.vtec_tecu + 2, sigma_tecu=TRUTH.vtec_tecu * 0 + 3)
    (tmp_path / "maps/ours.INX").write_text(write_ionex(ours, Biases.empty()))
    (tmp_path / "truth.INX").write_text(write_ionex(TRUTH, Biases.empty()))
    stations = {
        "SIM001": {"state": "silent", "position_m": [6.378e6, 0, 0], "rays_used": 9},
        "HELD": {"state": "monitor", "position_m": [0, 6.378e6, 0], "rays_used": 0},
        "LOST": {"state": "waiting", "position_m": None, "rays_used": 0},
    }
    (tmp_path / "summary.json").write_text(json.dumps({"stations": stations}))
    return tmp_path


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "expected"),
    [("bsrg0010.20i.gz", (1.00, 0.98, 2.10, 0.059)), ("codg0010.20i.Z", (0, 0, 1.74, 0))],
)
def test_the_centres_maps_get_their_known_scores(data, tmp_path, name, expected):
    """The expected figures come from a separate implementation of the scores."""
    day = data / "2020-001"
    files = {path.name[:4]: path for path in day.glob("obs/*.crx.gz")}
    with (tmp_path / "used.csv").open("w") as used:
        for station in files.keys() - HELD_OUT:
            with gzip.open(files[station], "rt", encoding="latin-1") as file:
                position = next(line for line in file if line[60:].startswith("APPROX POSITION"))
            print(station, *position.split()[:3], sep=",", file=used)
    result = call(
        day / "reference" / name, "--reference", day / "reference/codg0010.20i.Z", "--from", "6:00", "--json",
        "--obs", *(files[station] for station in HELD_OUT), "--orbits", day / "orbits",
        "--stations", tmp_path / "used.csv",
    )  # fmt: skip
    scores = json.loads(result.stdout)
    vtec, dstec = scores["vtec"], scores["dstec"]
    found = (
        vtec["overall"]["rms_tecu"],
        vtec["near"]["rms_tecu"],
        dstec["rms_tecu"],
        scores["dcb"]["satellites"]["rms_ns"],
    )
    assert found == pytest.approx(expected, rel=0.03, abs=1e-6)
    assert dstec["signal_rms_tecu"] == pytest.approx(6.24, rel=0.03)
    assert (
        list(dstec["by_station_tecu"]) == HELD_OUT and scores["stations_used"] == 25 and result.exit_code == 0
    )


@pytest.mark.slow
def test_the_table_uses_the_summary_beside_the_map_and_the_differences_are_drawn(run):
    result = call(run / "maps/ours.INX", "--reference", run / "truth.INX", "--out", run / "figures")
    rows = [" ".join(line.split()) for line in result.stdout.splitlines()]
    assert "overall +2.00 2.00 0.00 3.00 100%" in rows
    assert "within 1000 km of 1 stations +2.00 2.00 0.00 3.00 100%" in rows
    assert (run / "figures/ours_differences.png").read_bytes().startswith(b"\x89PNG")
    assert list(read_stations(run / "summary.json")) == ["SIM001"]


@pytest.mark.slow
def test_dstec_from_recordings_warns_of_used_stations_and_goes_on_past_a_bad_file(run):
    feed = simulation_feed(Simulation(1, START_MS, systems="G", imperfections=PERFECT), HOUR_MS + 60_000)
    pieces = [piece for epoch in feed.epochs for piece in epoch]
    (run / "obs").mkdir()
    (run / "obs/broken").write_text("not a file of any kind")
    for mount in feed.mounts:
        sent = [piece.data for piece in pieces if piece.mount == mount.name]
        (run / "obs" / mount.name).write_bytes(mount.greeting + b"".join(sent))
    result = call(run / "truth.INX", "--obs", run / "obs")
    assert result.exit_code == 3 and "broken" in result.stderr
    assert "The map used SIM001" in result.stdout
    assert float(result.stdout.split("\nSIM001")[1].split()[0]) < 0.2
    assert "--orbits" in str(call(run / "truth.INX", "--obs", run / "obs/SIM001").exception)
    late = call(run / "truth.INX", "--obs", run / "obs", "--from", "18:30")
    assert "no GPS L1C/L2W arc of an hour" in str(late.exception)


@pytest.fixture
def folder(tmp_path):
    """A run across midnight with the shells of `FLAT`, and a station whose tables agree with them."""
    start_ms = gps_ms(datetime(2024, 3, 20, 23))
    files = ProductFiles(tmp_path / "out", FileSettings(slant_tec=False), MARK_MS)
    for time_ms in range(start_ms, start_ms + 2 * HOUR_MS, MARK_MS):
        solution = make_solution(time_ms, stations=1)
        layers = (Coefficients(time_ms, np.array([[v]]), np.zeros((1, 1)), thin_shell(h)) for h, v in FLAT)
        files.add(replace(solution, estimate=replace(solution.estimate, shells=Shells(tuple(layers)))), b"")
    files.finish(solution)
    elevation_deg = np.linspace(16, 80, 230)
    cosine = np.cos(np.radians(elevation_deg))
    stec_tecu = 33 + sum(v / np.sqrt(1 - (6371 * cosine / (6371 + h)) ** 2) for h, v in FLAT)
    rows = [
        f"{iso_utc(start_ms + row * 30_000)},G07,C1W-C2W,1,{elevation:.4f},100,{stec:.4f}\n"
        for row, (elevation, stec) in enumerate(zip(elevation_deg, stec_tecu, strict=True))
    ]
    (tmp_path / "obs").mkdir()
    (tmp_path / "obs/stations.csv").write_text("name,x,y,z\nHELD,4027881,306998,4919499\n")
    header = "time,satellite,signals,arc,elevation_deg,azimuth_deg,stec_tecu\n"
    for day, part in [(20, rows[:120]), (21, rows[120:])]:
        (tmp_path / f"obs/HELD_2024-03-{day}.csv").write_text(header + "".join(part))
    return tmp_path


@pytest.mark.slow
def test_a_folder_is_scored_by_its_stored_shells_over_all_its_days(folder):
    def slant(*more):
        return json.loads(call(folder / "out", "--obs", folder / "obs", "--json", *more).stdout)[
            "slant_dstec"
        ]

    whole = slant()
    assert whole["rms_tecu"] < 0.001 and whole["one_shell"]["rms_tecu"] > 1 and whole["marks"] == 22
    assert slant("--from", "23:30")["marks"] == 16
    assert (
        "Slant dSTEC, TECU  subscribers  with regions  one shell\n"
        in call(folder / "out", "--obs", folder / "obs").stdout
    )

    with next(folder.glob("out/coefficients/*")).open("a") as file:
        file.write("{}\n")
    damaged = call(folder / "out", "--obs", folder / "obs")
    assert damaged.exit_code == 3 and "line 13 is not" in damaged.stderr and "at 22 marks" in damaged.stdout
    shutil.rmtree(folder / "out/coefficients")
    assert slant() is None and "No slant dSTEC" in call(folder / "out", "--obs", folder / "obs").stdout
    assert "holds no maps of a run" in str(call(folder / "obs", "--obs", folder / "obs").exception)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--reference", "summary.json"], "summary.json: not an IONEX file"),
        (["--reference", "missing"], "missing: No such file"),
        (["--reference", "truth.INX", "--from", "noon"], "'noon' is not a time"),
        (["--reference", "truth.INX", "--from", "2031-01-01"], "after the last map"),
        (["--reference", "truth.INX", "--stations", "truth.INX"], "truth.INX: "),
        (["--obs", "truth.INX"], "no GPS observations"),
    ],
)
def test_a_mistake_is_named(run, monkeypatch, arguments, message):
    monkeypatch.chdir(run)
    error = call("maps/ours.INX", *arguments).exception
    assert isinstance(error, InputError) and message in str(error)


@pytest.mark.parametrize("arguments", [["a"], ["a", "b"], ["a", "--obs", "b", "--out", "c"]])
def test_a_wrong_call_has_status_2(arguments):
    assert call(*arguments).exit_code == 2


@pytest.mark.slow
def test_a_folder_of_references_is_scored_day_by_day(folder):
    (references := folder / "references").mkdir()
    (references / "notes.txt").write_text("no map")
    for too_high_tecu, path in enumerate(sorted(folder.glob("out/maps/*.INX")), 1):
        maps = read_ionex(path.read_bytes()).maps
        lower = replace(maps, vtec_tecu=maps.vtec_tecu - too_high_tecu)
        (references / f"{-too_high_tecu}.INX").write_text(write_ionex(lower, Biases.empty()))
    (references / "another year").write_text(write_ionex(TRUTH, Biases.empty()))
    scores = json.loads(call(folder / "out", "--reference", references, "--json").stdout)
    days = {day["date"]: round(day["vtec"]["overall"]["bias_tecu"], 2) for day in scores["days"]}
    assert days == {"2024-03-20": 1, "2024-03-21": 2} and 1 < scores["vtec"]["overall"]["bias_tecu"] < 2
    assert re.search(r"2024-03-21 +\+2.00 +2.00", call(folder / "out", "--reference", references).stdout)
    (references / "other centre").write_bytes((references / "-1.INX").read_bytes())
    assert "one centre's maps" in str(call(folder / "out", "--reference", references).exception)
