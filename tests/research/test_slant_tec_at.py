"""`slant_tec_at`, the final edition and the agency, on a folder of made-up solutions."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import streamion
from streamion.client import Model
from streamion.gnss.maps import Grid
from streamion.gnss.time import MINUTE_MS, to_utc
from streamion.payloads import coefficients_payload, regional_payload
from streamion.store.products import FileSettings, ProductFiles
from tests.support.solutions import START_MS, make_solution

pytestmark = pytest.mark.slow
MARKS_MS = [START_MS + minutes * MINUTE_MS for minutes in (0, 5, 10, 15, 30)]


def solution_at(time_ms, more_tecu=0.0):
    """With a small region inside Europe, whose correction is 7 TECU."""
    solution = make_solution(time_ms, quality="converging" if time_ms == START_MS else "good")
    europe = solution.regional["europe"]
    corner = {
        name: value[:3, :3] for name in europe.__dataclass_fields__ if np.ndim(value := getattr(europe, name))
    }
    small = replace(europe, **corner | {"grid": Grid(48.0, 46.0, 1.0, 7.0, 9.0, 1.0)})
    regional = {
        "europe": replace(europe, correction_tecu=europe.correction_tecu + more_tecu),
        "small": replace(small, correction_tecu=np.full((3, 3), 7.0)),
    }
    world = replace(solution.map, vtec_tecu=solution.map.vtec_tecu + more_tecu)
    return replace(solution, regional=regional, estimate=replace(solution.estimate, map=world))


def write(out, more_tecu=0.0, **options):
    files = ProductFiles(out, FileSettings(slant_tec=False), 5 * MINUTE_MS, **options)
    for time_ms in MARKS_MS:
        files.add(solution := solution_at(time_ms, more_tecu))
    files.finish(solution)


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    out = tmp_path_factory.mktemp("editions")
    write(out, agency="ABC")
    write(out, 2.0, agency="ABC", final=True)
    return streamion.open(out)


@pytest.mark.parametrize(
    ("ray", "region"),
    [
        ((55, 0, 40, 120), "europe"),
        ((47, 8, 85, 0), "small"),
        ((37, 5, 20, 0), "europe"),
        ((-30, 140, 15, 300), None),
    ],
)
def test_it_is_what_a_subscriber_with_the_regions_layer_got(results, ray, region):
    solution = solution_at(MARKS_MS[1])
    model = Model.from_json(json.dumps(coefficients_payload(solution)))
    time = to_utc(MARKS_MS[1] + 4 * MINUTE_MS)
    plain = model.stec_tecu(time, *ray)
    if region:
        model = model.with_region(json.dumps(regional_payload(solution, region)))
        assert abs(model.stec_tecu(time, *ray).value - plain.value) > 0.1
    [row] = results.slant_tec_at(time, *ray).itertuples(index=False)
    assert tuple(row) == pytest.approx(tuple(model.stec_tecu(time, *ray)), abs=1e-9)


def test_rows_keep_their_order_and_are_nan_where_no_model_held(results):
    times = pd.Series(
        [to_utc(START_MS + minutes * MINUTE_MS) for minutes in (31, -1, 21, 3, 36)], list("abcde")
    )
    table = results.slant_tec_at(times, 50, 10, [30, 40, 50, 60, 70], 0)
    assert table.stec_tecu.notna().to_dict() == {"a": True, "b": False, "c": False, "d": True, "e": False}
    for same in (
        times.dt.tz_localize(None).to_numpy(),
        times.dt.tz_convert("Asia/Tokyo"),
        times.map(str).tolist(),
    ):
        np.testing.assert_array_equal(results.slant_tec_at(same, 50, 10, [30, 40, 50, 60, 70], 0), table)
    assert results.slant_tec_at([], [], [], [], []).empty


@pytest.mark.parametrize(
    ("time", "lat_deg", "cause"),
    [("2024-03-20", 95, "lat_deg"), (1.7e9, 50, "not numbers"), (None, 50, "missing")],
)
def test_a_wrong_argument_is_named(results, time, lat_deg, cause):
    with pytest.raises(ValueError, match=cause):
        results.slant_tec_at(time, lat_deg, 0, 45, 0)


def test_the_final_edition_lies_beside_the_real_time_one_under_the_agencys_name(results):
    assert sorted(path.name for path in results.folder.glob("maps/*")) == [
        "ABC0OPSFIN_20240800000_01D_15M_GIM.INX",
        "ABC0OPSRTS_20240800000_01D_15M_GIM.INX",
        "abcf0800.24i",
        "abcg0800.24i",
    ]
    assert "ABC" in (results.folder / "maps/abcf0800.24i").read_text().splitlines()[1]
    assert next(results.folder.glob("biases/ABC0OPSFIN*")).read_text().startswith("%=BIA 1.00 ABC")
    first, final = results.maps(), results.maps(final=True)
    np.testing.assert_allclose(final.vtec_tecu - first.vtec_tecu, 2, atol=0.06)
    assert first.state.values.tolist() == final.state.values.tolist() == ["converging", "good", "good"]
    assert (first.real_time, final.real_time) == (1, 0)
    assert results.biases(final=True).sizes["date"] == 1
    stec_tecu = [
        results.slant_tec_at(to_utc(START_MS), 55, 0, 90, 0, each).stec_tecu[0] for each in (False, True)
    ]
    assert stec_tecu[1] - stec_tecu[0] == pytest.approx(2, abs=0.02)


def test_a_folder_without_final_products_says_so(tmp_path):
    write(tmp_path)
    with pytest.raises(ValueError, match="replay --final"):
        streamion.open(tmp_path).maps(final=True)
