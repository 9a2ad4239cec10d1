"""The parts of `make accuracy` that need no data."""

import json

import numpy as np
import pytest

from benchmarks.accuracy.__main__ import PAGE, RESULTS
from benchmarks.accuracy.simulated import _position_errors_m
from benchmarks.accuracy.tables import TABLES, rewritten
from streamion.gnss.epochs import Rays


def test_the_page_holds_every_table_as_it_was_measured():
    page, results = PAGE.read_text(), json.loads(RESULTS.read_text())
    assert rewritten(page, results) == page
    assert all(f"<!-- {name} -->" in page for name in TABLES)
    assert {row for table in TABLES.values() for row in table.rows} == set(results)


def test_only_the_text_between_markers_is_rewritten():
    page = "Before\n<!-- biases -->\nold\n<!-- end -->\nAfter\n"
    lines = rewritten(page, {"biases/BELE": {"ours": 1.0, "off": 0.126}}).splitlines()
    assert lines[0] == "Before" and lines[-1] == "After" and "old" not in lines
    assert lines[4] == "| BELE | 1.00 |  | +0.13 |"


def test_range_errors_become_north_east_and_up():
    rays = Rays.from_records(np.zeros(5, Rays.record_dtype())).with_columns(
        elevation_rad=np.radians([90, 0, 0, 0, 0]), azimuth_rad=np.radians([0, 0, 90, 180, 270])
    )
    errors_m = _position_errors_m(np.zeros(5, int), rays, 7 + np.array([3.0, -1, -2, 1, 2]))
    assert errors_m[0] == pytest.approx([1, 2, -3])
