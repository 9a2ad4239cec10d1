from dataclasses import replace

import numpy as np
import pytest
from matplotlib.image import imread

from streamion.base.errors import InputError
from streamion.gnss.maps import IONEX_GRID, Grid, IonosphereMap
from streamion.outputs.figures import draw_map

pytestmark = pytest.mark.slow


def even_map(grid, vtec_tecu=10.0):
    return IonosphereMap(10**12, grid, *(np.full(grid.shape, value) for value in (vtec_tecu, 1.0, 10.0, 0.0)))


def test_simulated_data_iri_cells_and_stations_each_show(tmp_path):
    def picture(map, stations=(), simulated=False):
        draw_map(map, stations, tmp_path / "new" / "map.png", simulated=simulated)
        return imread(tmp_path / "new" / "map.png")

    map = even_map(IONEX_GRID)
    plain = picture(map)
    assert (picture(map, simulated=True)[:40] != plain[:40]).any()
    assert (picture(map, [(6.378e6, 0, 0), (0, 6.378e6, 0)]) != plain).any()
    assert picture(map, [(6.378e6, 0, 0)]).shape != plain.shape  # its own area, side by side
    assert (picture(replace(map, iri_share=map.iri_share + 0.7)) == plain).all()
    assert (picture(replace(map, iri_share=map.iri_share + 1)) != plain).mean() > 0.03


def test_a_region_across_the_date_line_with_no_values_is_drawn(tmp_path):
    draw_map(even_map(Grid(-30, -50, 1, 160, 190, 1), np.nan), [], tmp_path / "map.png", simulated=False)
    assert imread(tmp_path / "map.png").std() > 0


def test_a_place_that_cannot_be_written_is_named(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match=r"cannot write .*file"):
        draw_map(even_map(IONEX_GRID), [], tmp_path / "file" / "map.png", simulated=False)
