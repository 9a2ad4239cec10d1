import math

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from streamion.formats.csv_cells import cell_text, join_cells, label_cells, number_cells


@given(st.lists(st.floats(-1e5, 1e5) | st.sampled_from([math.nan, math.inf]), min_size=1), st.integers(1, 4))
def test_numbers_read_back_to_their_decimals(values, decimals):
    lines = cell_text(join_cells([number_cells(np.array(values), decimals)])).decode().split("\n")[:-1]
    for value, text in zip(values, lines, strict=True):
        if math.isfinite(value):
            assert text == f"{float(text) + 0.0:.{decimals}f}"
            assert abs(float(text) - value) <= 0.5001 * 10**-decimals
        else:
            assert text == ""


def test_columns_join_into_lines():
    columns = [label_cells(np.array([12, 3]), "x{}".format), number_cells(np.array([-0.5, 120.0]), 2)]
    assert cell_text(join_cells(columns)) == b"x12,-0.50\nx3,120.00\n"
