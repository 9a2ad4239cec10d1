"""`streamion replay` as users meet it: reruns, kills, other runs' folders and bad files."""

import shutil
from datetime import datetime

import pytest

from streamion.gnss.time import DAY_MS, MINUTE_MS, from_utc
from streamion.simulate.demo import DEMO_START_MS, demo_simulation
from streamion.simulate.simulation import Simulation
from tests.support import products
from tests.support.processes import Running, streamion
from tests.support.recordings import recordings_in_parts, write_files, write_recordings

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("replay")
    (folder / "often.toml").write_text("[files]\ncheckpoint_s = 0.5\n")
    recordings = write_recordings(folder / "in", demo_simulation(DEMO_START_MS, 12), 130)
    return recordings, "--monitor", "SIM006", "--config", folder / "often.toml"


@pytest.fixture(scope="module")
def whole(inputs, tmp_path_factory):
    out = tmp_path_factory.mktemp("whole")
    assert "from simulated data" in streamion("replay", *inputs, "--out", out)
    return out


def test_killed_stopped_and_damaged_it_still_ends_as_one_run(inputs, whole, tmp_path):
    def maps_made():
        return len(list(tmp_path.glob("layers/*/*.npz")))

    with Running("replay", *inputs, "--out", tmp_path) as killed:
        killed.until(lambda: maps_made() >= 3)
    with Running("replay", *inputs, "--out", tmp_path) as stopped:
        stopped.until(lambda: maps_made() >= 5)
        stopped.stop()
    (tmp_path / "state/checkpoint.zip").write_bytes(b"junk")
    said = streamion("replay", *inputs, "--out", tmp_path)
    assert "is damaged" in said and "resuming after" in said
    assert products.alerts(whole) and products.summary(whole)["dstec"]
    mine, theirs = products.product_bytes(tmp_path), products.product_bytes(whole)
    assert [name for name in mine.keys() | theirs.keys() if mine.get(name) != theirs.get(name)] == []


def test_a_finished_folder_takes_only_its_own_command(inputs, whole):
    before = products.product_bytes(whole)
    assert "already holds the whole" in streamion("replay", *inputs, "--out", whole)
    assert "another systems" in streamion("replay", *inputs, "--systems", "G", "--out", whole, status=1)
    fewer = sorted(inputs[0].iterdir())[:-1]
    assert "other input files" in streamion("replay", *fewer, *inputs[1:], "--out", whole, status=1)
    assert "holds a real run" in streamion("demo", "--out", whole, status=1)
    assert products.product_bytes(whole) == before


def test_a_replay_with_later_files_added_ends_as_one_run_over_all(tmp_path):
    new_year_ms = from_utc(datetime(2024, 1, 1)) // DAY_MS * DAY_MS
    network = Simulation(4, new_year_ms - 40 * MINUTE_MS, systems="G", interval_ms=120_000)
    parts = list(recordings_in_parts(network, 20, 3))
    command = ("replay", tmp_path / "in", "--interval", 120, "--background", "none", "--out")
    for number, files in enumerate(parts):
        write_files(tmp_path / f"in/{number}", files)
        if number != 1:
            said = streamion(*command, tmp_path / "out")
    assert "resuming after 2023-12-31T23:37:42Z" in said
    streamion(*command, tmp_path / "whole")
    mine, theirs = products.product_bytes(tmp_path / "out"), products.product_bytes(tmp_path / "whole")
    assert [name for name in mine.keys() | theirs.keys() if mine.get(name) != theirs.get(name)] == []

    write_files(tmp_path / "in/late", {"LATE.rtcm3": parts[1]["SIM001.rtcm3"]})
    assert "only later ones can be added" in streamion(*command, tmp_path / "out", status=1)


def test_the_summary_records_version_settings_and_hashes(inputs, whole):
    summary = products.summary(whole)
    assert summary["version"] in streamion("--version") and summary["settings"]["monitor"] == ["SIM006"]
    assert [len(each["sha256"]) for each in summary["inputs"]] == [64] * 13
    assert summary["simulated"] and "SIMULATED" in next(whole.glob("maps/*.INX")).read_text()


def test_a_bad_file_is_named_and_skipped_and_a_map_is_only_listed(inputs, whole, tmp_path):
    folder = write_recordings(tmp_path / "in", demo_simulation(DEMO_START_MS, 3), 10)
    (folder / "broken.rnx").write_bytes(b"\x1f\x8b not gzip")
    shutil.copy(next(whole.glob("maps/*.INX")), folder / "yesterday")
    said = streamion("replay", folder, "--out", folder / "out", status=3)
    assert (
        f"Unreadable: {folder}/broken.rnx" in said and "yesterday: a map counts only through --prior" in said
    )
    assert products.summary(folder / "out")["rays"]["used"] > 0
    assert "already holds" in streamion("replay", folder, "--out", folder / "out", status=3)


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        (["nowhere"], 1, "nowhere: no such file or folder"),
        (["{in}/EPH.rtcm3"], 1, "there are no observations"),
        (["{in}/SIM001.rtcm3"], 1, "ephemerides are missing"),
        (["{in}", "--prior", "{in}/EPH.rtcm3"], 1, "a prior must be an IONEX"),
        (["{in}", "--position", "A=1,2"], 2, "is not like BRUX="),
        (["{in}", "--date", "1/2/2020"], 2, "is not a day like"),
    ],
)
def test_a_mistake_gets_a_message(inputs, tmp_path, arguments, status, message):
    arguments = [each.replace("{in}", str(inputs[0])) for each in arguments]
    assert message in streamion("replay", *arguments, "--out", tmp_path, status=status)
