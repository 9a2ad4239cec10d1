import numpy as np
import pytest
from PIL import Image

from streamion.base.errors import InputError
from streamion.gnss.geodesy import from_geodetic
from streamion.gnss.maps import IONEX_GRID
from streamion.gnss.regions import Region
from streamion.outputs.figures import area_of_network, cropped
from streamion.report.maps import keogram, map_figure, save_movie
from streamion.report.station import ArcOptions, detrended, station_figure
from streamion.report.stored_run import StoredRun, TimeSpan
from tests.report.conftest import at
from tests.support.processes import streamion

WHOLE = TimeSpan(at(0), at(180))


def places(*degrees):
    return [tuple(from_geodetic(*np.radians(each))) for each in degrees]


def test_a_network_across_the_date_line_gets_its_own_area_and_a_worldwide_one_none():
    area = area_of_network(places((-18, 178), (-14, -172)))
    assert (round(area.west_deg), round(area.east_deg)) == (158, -152)
    assert area_of_network(places((50, 4), (40, -100))) is None
    lon_deg = np.degrees(IONEX_GRID.nodes_rad[1])
    grid, values = cropped(IONEX_GRID, lon_deg, Region("fiji", -20, -10, 171, -171))
    assert values.shape == grid.shape and np.allclose(values[0] % 360, [170, 175, 180, 185, 190])
    assert cropped(IONEX_GRID, lon_deg, Region("pole", 88, 90, 0, 10))[0].lat_deg.tolist() == [87.5, 85]


def test_detrending_keeps_a_wave_and_removes_the_arc_even_with_missing_epochs():
    minutes = np.delete(np.arange(0, 240, 0.5), [100, 101, 300])
    wave = 0.3 * np.sin(2 * np.pi * minutes / 15)
    left = detrended(minutes, 40 + 0.002 * (minutes - 100) ** 2 + wave, 60)
    assert np.isnan(left[minutes < 30]).all() and np.isfinite(left[(minutes >= 30) & (minutes <= 209)]).all()
    assert np.nanmax(np.abs(left - wave)) < 0.03
    assert np.isnan(detrended(minutes[:50], wave[:50], 60)).all()


@pytest.mark.slow
def test_a_map_shows_the_stored_values_of_its_time_north_up(out):
    run = StoredRun(out)
    figure = map_figure(run, "vtec", None, run.nearest_time_ms(at(32)))
    [image], [stored] = figure.axes[0].images, run.folder.layers(at(30), at(30))
    assert (image.get_array() == stored.values["vtec_tecu"]).all() and image.origin == "upper"
    assert (
        figure.get_suptitle().startswith("SIMULATED: 2024-03-20 12:30 UTC")
        and figure.axes[1].get_ylabel() == "TECU"
    )


@pytest.mark.slow
def test_a_keogram_is_the_maps_meridian_and_is_blank_where_the_run_was_stopped(out):
    run = StoredRun(out)
    shown = keogram(run, "vtec", None, WHOLE, 299).axes[0].collections[0].get_array().filled(np.nan)
    stored = [each.values["vtec_tecu"][:, IONEX_GRID.lon_deg == -60] for each in run.folder.layers()]
    np.testing.assert_allclose(shown, np.insert(np.hstack(stored), [4, 4], np.nan, axis=1))


def test_a_span_too_short_to_draw_is_refused(out):
    run, span = StoredRun(out), TimeSpan(at(29), at(31))
    with pytest.raises(InputError, match="a keogram needs two"):
        keogram(run, "vtec", None, span, 0)
    with pytest.raises(InputError, match="S001 has no arc"):
        station_figure(run, "S001", span, ArcOptions(min_elevation_deg=0))


@pytest.mark.slow
def test_a_movie_has_a_frame_for_each_step(out, tmp_path):
    save_movie(StoredRun(out), "vtec", None, WHOLE, 30, tmp_path / "a.gif")
    with Image.open(tmp_path / "a.gif") as movie:
        assert movie.n_frames == 4


@pytest.mark.slow
@pytest.mark.parametrize(
    ("words", "status", "cause"),
    [
        ("map --out a.txt", 2, "must end in .png or .pdf or .svg"),
        ("map --out a.png --region mars", 2, "or one of world, north-high"),
        ("map --out a.png --time 2024-03-21", 1, "has those of 2024-03-20 12:00 to 2024-03-20 15:00 UTC"),
        ("station NOPE --out a.png", 2, "no slant TEC of NOPE: the folder has S000, S001"),
    ],
)
def test_a_mistake_is_named_and_writes_nothing(out, tmp_path, words, status, cause):
    kind, *rest = words.split()
    assert cause in streamion("plot", kind, out, *rest, status=status, cwd=tmp_path)
    assert not list(tmp_path.iterdir())
