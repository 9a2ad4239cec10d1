"""A live run removes only what live runs wrote, for as long as the folder was told, and says so."""

import asyncio
import logging
import os
from datetime import date

import pytest

from streamion.base.errors import InputError
from streamion.config.model import Config
from streamion.formats.rtcm.frames import FrameReader, frame
from streamion.gnss.time import DAY_MS, parse_utc, to_utc
from streamion.service.demo import run_demo
from streamion.store import names
from streamion.store.products import FileSettings, ProductFiles
from streamion.store.resume import check_demo_folder
from streamion.store.state import StateFolder
from tests.support import products
from tests.support.solutions import make_alert, make_solution

pytestmark = pytest.mark.slow
NOON_MS = parse_utc("2020-01-01T11:59:42")


def write(out, days, *, live=True, agency="STR", **settings):
    """A run that has one epoch on each of those days after 2020-01-01."""
    files = ProductFiles(out, FileSettings(**settings), 30_000, live=live, agency=agency)
    files.restore({"ssr_bytes": sum(path.stat().st_size for path in names.SSR.paths(out))})
    for day in days:
        time_ms = NOON_MS + day * DAY_MS
        solution = make_solution(time_ms, stations=2, alerts=[make_alert(time_ms)])
        files.add(solution, frame(day.to_bytes(8)))
        files.finish(solution)
        files.remove_old()
    return files


def days_of(name, out):
    return sorted({(file.time.date() - date(2020, 1, 1)).days for file in name.find(out)})


def put(out, *paths):
    for path in paths:
        (out / path).parent.mkdir(parents=True, exist_ok=True)
        (out / path).write_text("mine")
    return [out / path for path in paths]


def test_a_replays_days_stay_and_each_live_day_that_goes_is_logged(tmp_path, caplog):
    caplog.set_level(logging.INFO)
    write(tmp_path, range(3), live=False)
    before = products.product_bytes(tmp_path)
    write(tmp_path, [10, 11, 50], keep_days=2)
    files = write(tmp_path, [51])
    after = products.product_bytes(tmp_path)
    assert all(
        after[name].startswith(data) for name, data in before.items() if name != "state/retention.json"
    )
    for name in (names.LAYERS, names.SLANT_TEC, names.REAL_TIME.coefficients, names.REAL_TIME.region_layers):
        assert days_of(name, tmp_path) == [0, 1, 2, 50, 51]
    for name in (names.REAL_TIME.maps, names.REAL_TIME.biases, names.SERIES):
        assert days_of(name, tmp_path) == [0, 1, 2, 10, 11, 50, 51]
    spp_days = {line[5:10] for line in (tmp_path / "spp.csv").read_text().splitlines()[1:]}
    assert spp_days == {"01-01", "01-02", "01-03", "02-20", "02-21"}
    assert [line.split()[1] for line in caplog.messages if "removing" in line] == [
        "2020-01-11,",
        "2020-01-12,",
    ]
    assert "2020-01-01 to 2020-01-03 (3 days)" in caplog.text
    assert not (tmp_path / "layers/2020-01-11").exists()
    files.ssr.keep_last(1, earlier_bytes=len(before["vtec.rtcm3"]))
    frames = FrameReader().feed((tmp_path / "vtec.rtcm3").read_bytes())
    assert list(map(int.from_bytes, frames)) == [0, 1, 2, 51]


def test_the_folder_remembers_its_retention_until_a_value_is_given(tmp_path, monkeypatch):
    monkeypatch.setattr("streamion.store.retention.DEFAULT_DAYS", 2)
    write(tmp_path, range(3), keep_days=365)
    write(tmp_path, [3])
    assert days_of(names.LAYERS, tmp_path) == [0, 1, 2, 3]
    write(tmp_path, [4], keep_days=3)
    assert days_of(names.LAYERS, tmp_path) == [2, 3, 4]


def test_files_that_are_not_ours_stay_on_a_day_that_goes(tmp_path):
    theirs = put(tmp_path, "recordings/MINE.2019-05-01T00.rtcm3")
    write(tmp_path, [0], agency="ABC", keep_days=2)
    [ours] = put(tmp_path, "recordings/S001.2020-01-01T11.rtcm3")
    theirs += put(
        tmp_path,
        "layers/2020-01-01/notes.txt",
        "maps/codg0010.20i",
        "maps/best_STR0OPSRTS_20200010000_01D_15M_GIM.INX",
        "stec/my plot_2020-01-01.csv",
        "layers/kept.2020-01-01/1200.npz",
        "coefficients/2020-01-01.final.jsonl",
    )
    assert (tmp_path / "maps/abcg0010.20i").exists()
    write(tmp_path, [1, 2], agency="ABC")
    assert all(path.exists() for path in theirs)
    assert not any(each.exists() for each in (ours, tmp_path / "maps/abcg0010.20i"))


@pytest.mark.parametrize("ledger", [None, "{damaged"])
def test_without_a_ledger_only_days_whose_files_are_as_old_as_their_maps_count_as_live(tmp_path, ledger):
    write(tmp_path, range(4), live=False)
    for file in names.LAYERS.find(tmp_path)[2:]:
        written_s = to_utc(parse_utc(file.time.isoformat())).timestamp() - 10
        os.utime(file.path, (written_s, written_s))
    if ledger:
        put(tmp_path, "state/retention.json")[0].write_text(ledger)
    write(tmp_path, [4], keep_days=2)
    assert days_of(names.LAYERS, tmp_path) == [0, 1, 3, 4]


def test_an_earlier_releases_folder_that_was_kept_for_longer_is_not_cut_to_the_default(tmp_path):
    for day in range(41):
        mark = to_utc(NOON_MS + 18_000 + day * DAY_MS)
        [path] = put(tmp_path, names.LAYERS.path(tmp_path, mark))
        os.utime(path, (mark.timestamp(),) * 2)
    write(tmp_path, [41])
    assert len(days_of(names.LAYERS, tmp_path)) == 42


def test_maps_biases_series_and_alerts_go_after_the_longer_time(tmp_path, monkeypatch):
    monkeypatch.setattr("streamion.store.retention.LONG_DAYS", 3)
    write(tmp_path, range(4), keep_days=2)
    for name in (names.REAL_TIME.maps, names.REAL_TIME.biases, names.SERIES):
        assert days_of(name, tmp_path) == [1, 2, 3]
    assert [step["time"][8:10] for step in products.alerts(tmp_path)] == ["02", "03", "04"]


def test_an_emptied_ssr_file_does_not_stop_retention(tmp_path):
    write(tmp_path, range(2), keep_days=2)
    (tmp_path / "vtec.rtcm3").write_bytes(b"")
    write(tmp_path, [2])
    assert len(FrameReader().feed((tmp_path / "vtec.rtcm3").read_bytes())) == 1


@pytest.mark.parametrize("name", ["recordings/BRUX.2020-01-01T00.rtcm3", "notes.txt"])
def test_the_demo_takes_no_folder_that_holds_anything_else(tmp_path, name):
    with StateFolder(tmp_path):
        check_demo_folder(tmp_path)
    [path] = put(tmp_path, name)
    with pytest.raises(InputError, match="is not empty"):
        asyncio.run(run_demo(Config(out=tmp_path), 60, asyncio.Event()))
    assert path.exists()
