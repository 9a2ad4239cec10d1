from dataclasses import replace

import numpy as np
import pytest

from streamion.formats.ionex import read_ionex
from streamion.formats.rtcm.frames import frame
from streamion.gnss.time import iso_utc, parse_utc
from streamion.store.folder import RunFolder
from streamion.store.lines import LineFiles
from streamion.store.products import FileSettings, ProductFiles
from tests.support import products
from tests.support.solutions import make_alert, make_solution


def write(folder, times_ms, files=None, **settings):
    files = files or ProductFiles(folder, FileSettings(**settings), 30_000)
    for time_ms in times_ms:
        files.add(make_solution(time_ms, alerts=[make_alert(time_ms)]), frame(time_ms.to_bytes(8)))
    files.flush()
    return files


def epochs(first, count):
    first_ms = -(-parse_utc(first) // 30_000) * 30_000
    return range(first_ms, first_ms + 30_000 * count, 30_000)


def marks(folder):
    found = {
        path.name[11:18]: read_ionex(path.read_bytes()).maps for path in sorted(folder.glob("maps/*.INX"))
    }
    return {day: [iso_utc(time_ms)[11:19] for time_ms in maps.time_ms] for day, maps in found.items()}


@pytest.mark.parametrize(
    ("first", "days"),
    [("2020-12-31T23:44", ("2020366", "2021001")), ("2016-12-31T23:44", ("2016366", "2017001"))],
    ids=["year end", "year end, week end and leap second"],
)
def test_the_midnight_map_goes_in_both_days(tmp_path, first, days):
    write(tmp_path, epochs(first, 66))
    assert marks(tmp_path) == {days[0]: ["23:45:00", "00:00:00"], days[1]: ["00:00:00", "00:15:00"]}
    assert [len(list(tmp_path.glob(pattern))) for pattern in ("biases/*", "stec/*")] == [2, 12]
    times = [row["time"] for row in products.alerts(tmp_path)]
    assert times == sorted(set(times)) and len(times) == 66


def test_a_map_is_the_last_solution_before_its_mark_carried_to_it(tmp_path):
    times_ms, mark_ms = epochs("2020-01-01T11:59", 4), parse_utc("2020-01-01T12:00")
    write(tmp_path, times_ms)
    source = make_solution(max(time_ms for time_ms in times_ms if time_ms <= mark_ms)).map
    carried = source.vtec_at(mark_ms, *source.grid.nodes_rad)
    assert products.maps(tmp_path)[mark_ms] == pytest.approx(carried, abs=0.051)
    [layers] = RunFolder(tmp_path).layers()
    assert layers.time_ms == mark_ms and layers.values["vtec_tecu"] == pytest.approx(carried, abs=1e-4)
    assert (tmp_path / "maps/strg0010.20i").read_bytes() == next(tmp_path.glob("maps/*.INX")).read_bytes()


def test_a_restart_from_an_earlier_checkpoint_leaves_the_files_of_one_run(tmp_path):
    times_ms = epochs("2020-01-01T11:58", 40)
    write(tmp_path / "whole", times_ms)
    broken = write(tmp_path / "broken", times_ms[:10])
    saved = broken.snapshot()
    write(tmp_path / "broken", times_ms[10:38], broken)
    for path in [*tmp_path.glob("broken/stec/*"), *tmp_path.glob("broken/*.*")]:
        path.write_bytes(path.read_bytes()[:-7])
    resumed = ProductFiles(tmp_path / "broken", FileSettings(), 30_000)
    resumed.restore(saved)
    write(tmp_path / "broken", times_ms[10:], resumed)
    assert products.product_bytes(tmp_path / "broken") == products.product_bytes(tmp_path / "whole")


def test_a_torn_header_is_written_again(tmp_path):
    (tmp_path / "a.csv").write_bytes(b"tim")
    LineFiles("time,x\n").append(tmp_path / "a.csv", 10**12, b"2011-09-14T01:46:25Z,1\n")
    assert (tmp_path / "a.csv").read_text() == "time,x\n2011-09-14T01:46:25Z,1\n"


def test_slant_tec_rows_hold_the_solutions_values(tmp_path):
    [time_ms] = epochs("2020-01-01T12:01", 1)
    write(tmp_path, [time_ms])
    solution, rows = make_solution(time_ms), products.slant_tec(tmp_path)
    assert [float(row["stec_tecu"]) for row in rows] == pytest.approx(
        solution.calibrated.stec_tecu, abs=0.001
    )
    elevation_deg = np.degrees(solution.epoch.rays.elevation_rad)
    assert [float(row["elevation_deg"]) for row in rows] == pytest.approx(elevation_deg, abs=0.006)
    assert {row["time"] for row in rows} == {"2020-01-01T12:01:12Z"}


def test_one_stations_unwritable_file_costs_no_other(tmp_path):
    (tmp_path / "stec/S000_2020-01-01.csv").mkdir(parents=True)
    with pytest.raises(IsADirectoryError):
        write(tmp_path, epochs("2020-01-01T12:01", 1))
    assert len(products.slant_tec(tmp_path, "S005")) == 8


def test_a_live_run_removes_a_torn_line_and_no_whole_one(tmp_path):
    times_ms = epochs("2020-01-01T12:01", 6)
    write(tmp_path, times_ms[1:5])
    before = {
        name: data
        for name, data in products.product_bytes(tmp_path).items()
        if name.endswith((".csv", ".jsonl"))
    }
    for name, data in before.items():
        (tmp_path / name).write_bytes(data + b"torn")
    write(tmp_path, times_ms[::5], ProductFiles(tmp_path, FileSettings(), 30_000, live=True))
    after = products.product_bytes(tmp_path)
    assert len(before) == 8 and all(
        after[name].startswith(data) and b"torn" not in after[name] for name, data in before.items()
    )


def test_a_region_that_is_moved_twice_in_a_day_loses_no_map(tmp_path):
    files = ProductFiles(tmp_path, FileSettings(), 30_000, live=True)
    for moves, time_ms in enumerate(epochs("2020-01-01T11:59:30", 61)[::30]):
        solution = make_solution(time_ms)
        [(name, regional)] = solution.regional.items()
        grid = replace(
            regional.grid, west_deg=regional.grid.west_deg + moves, east_deg=regional.grid.east_deg + moves
        )
        files.add(replace(solution, regional={name: replace(regional, grid=grid)}), b"")
        files.flush()
    stored = {
        path.suffix: iso_utc(read_ionex(path.read_bytes()).maps.time_ms[0])[11:16]
        for path in tmp_path.glob("regional/*")
    }
    assert stored == {".old": "12:00", ".old2": "12:15", ".INX": "12:30"}
