import re
import subprocess
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from streamion.formats.files import read_file
from streamion.formats.ionex import read_ionex
from streamion.gnss.maps import IONEX_GRID
from streamion.gnss.time import HOUR_MS, MINUTE_MS, parse_utc, to_utc
from tests.support.solutions import make_solution, true_vtec_tecu
from tests.support.web import NOON_MS, STEP_MS, Served, forecast_of, quarter, write_run

MANUAL = Path(__file__).parents[2] / "docs/guides/corrections.md"
NOW_MS = NOON_MS + 4 * STEP_MS + 7 * MINUTE_MS


def fetched(folder, solution):
    with Served(folder, solution) as served, served.open("api/v1/ionex/now") as answer:
        assert answer.status == 200
        return answer.headers.get_filename(), answer.read()


def test_stored_maps_go_on_from_the_newest_map_as_the_forecast_changes(tmp_path):
    """The forecast is a tenth too high, and rises by 2 TECU an hour. The run was stopped at 12:30."""
    write_run(tmp_path, [quarter(step) for step in (0, 1, 3, 4)], stopped=True)
    forecast = forecast_of(quarter(4))
    forecast = replace(forecast, vtec_tecu=forecast.vtec_tecu + 2 * np.arange(25)[:, None, None])
    name, text = fetched(tmp_path, make_solution(NOW_MS, forecast=forecast))
    maps = read_ionex(text).maps
    assert name == "now.24i" and b"after 2024-03-20T13:07:00Z are a FORECAST" in text and b"SIMULATED" in text
    assert maps.time_ms.tolist() == [NOON_MS + step * STEP_MS for step in range(14)]
    assert np.isnan(maps.vtec_tecu).all(axis=(1, 2)).nonzero()[0].tolist() == [2]
    for step in (0, 4, 5, 13):
        time_ms = NOON_MS + step * STEP_MS
        expected_tecu = (
            true_vtec_tecu(time_ms, *IONEX_GRID.nodes_rad) + 2 * max(time_ms - NOW_MS, 0) / HOUR_MS
        )
        np.testing.assert_allclose(maps.vtec_tecu[step], expected_tecu, atol=0.2)
    assert maps.sigma_tecu[-1].min() == pytest.approx(2.2, abs=0.06)


def test_a_run_that_lags_the_clock_reaches_two_hours_past_the_clock(tmp_path, monkeypatch):
    monkeypatch.setattr(time, "time", lambda: to_utc(NOW_MS + 90 * MINUTE_MS).timestamp())
    maps = read_ionex(fetched(tmp_path, make_solution(NOW_MS))[1]).maps
    assert maps.time_ms[[0, -1]].tolist() == [parse_utc("2024-03-20T13:00"), parse_utc("2024-03-20T16:45")]


@pytest.mark.slow
def test_the_manuals_recipe_gives_a_fix_at_the_newest_epoch_of_a_run_that_has_just_begun(
    data, program, tmp_path
):
    """CODE's map stands in for the run's, so the fix must be the one that CODE's own file gives."""
    program("rnx2rtkp"), program("curl")
    now_ms, day = parse_utc("2020-01-01T12:09:42"), data / "2020-001"
    code, solution = read_file(day / "reference/codg0010.20i.Z"), make_solution(now_ms)
    vtec_tecu = read_ionex(code).maps.vtec_at(now_ms, *IONEX_GRID.nodes_rad)
    ionosphere = replace(solution.map, vtec_tecu=vtec_tecu, sigma_tecu=np.ones_like(vtec_tecu))
    header, *epochs = re.split(rb"(?m)^(?=> )", read_file(next(day.glob("obs/BOR1*"))))
    (tmp_path / "rover.obs").write_bytes(header + epochs[(12 * 60 + 10) * 2] + epochs[(14 * 60 + 10) * 2])
    (tmp_path / "rover.nav").write_bytes(read_file(day / "orbits/brdc0010.20n.gz"))
    fetch, *solve = re.search(r"```sh\n(curl --fail --output.*?)\n```", MANUAL.read_text(), re.DOTALL)[
        1
    ].splitlines()

    def fixes_m():
        script = "\n".join(solve) + " -e"
        lines = subprocess.check_output(script, shell=True, cwd=tmp_path, text=True).splitlines()
        return np.array([line.split()[2:5] for line in lines if line[0] != "%"], float)

    with Served(tmp_path, replace(solution, estimate=replace(solution.estimate, map=ionosphere))) as served:
        fetch = fetch.replace("8080", str(served.port)) + " --noproxy 127.0.0.1"
        subprocess.run(fetch, shell=True, cwd=tmp_path, check=True)
    ours_m = fixes_m()
    (tmp_path / "now.26i").write_bytes(code)
    assert len(ours_m) == 2
    assert np.linalg.norm(ours_m[0] - fixes_m()[0]) < 0.2
