import contextlib
import subprocess
from datetime import datetime

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from streamion.base.errors import InputError
from streamion.formats.bias_tables import BiasRow, bias_rows, bias_table
from streamion.formats.files import read_file
from streamion.formats.ionex import read_ionex
from streamion.formats.ionex_writer import write_ionex
from streamion.formats.sinex import read_positions
from streamion.gnss.biases import Biases
from streamion.gnss.maps import IONEX_GRID, Grid, MapSeries
from streamion.gnss.signals import GALILEO, GPS, pair_id, pair_name
from streamion.gnss.time import from_utc, iso_utc
from tests.support.observation_text import SAVED_AS, labelled

NOON_MS = from_utc(datetime(2024, 3, 1, 12))
REGION = Grid(52.0, 51.0, 0.5, -1.0, 8.0, 0.5)
P1_P2 = pair_id("C1W-C2W")
BIASES = bias_table(
    [
        BiasRow("G05", False, GPS, P1_P2, -3.25, 0.01),
        BiasRow("ALGO", True, GPS, P1_P2, 12.5, 0.25),
        BiasRow("G05", False, GPS, pair_id("C1C-C2W"), 1.0, 0.01),
        BiasRow("E05", False, GALILEO, pair_id("C1C-C5Q"), 1.0, 0.01),
        BiasRow("ALGO_ROOF", True, GPS, P1_P2, 1.0, 0.25),
    ]
)


def series(grid, count=3):
    values = np.random.default_rng(1).integers(0, 2000, (2, count, *grid.shape)) / 10
    return MapSeries(grid, NOON_MS + 900_000 * np.arange(count), *values)


def by_hand(*rows, hour=12, lat="    10.0   0.0 -10.0", lon="     0.0  10.0   5.0"):
    """A file of one map, whose `rows` are each a latitude and the text that follows its record."""
    return "".join(
        [
            labelled("     1.0            IONOSPHERE MAPS     GPS", "IONEX VERSION / TYPE"),
            labelled(lat, "LAT1 / LAT2 / DLAT"),
            labelled(lon, "LON1 / LON2 / DLON"),
            labelled("", "END OF HEADER"),
            labelled("     1", "START OF TEC MAP"),
            labelled(f"  2024     2    29{hour:6d}     0     0", "EPOCH OF CURRENT MAP"),
            *(labelled(f"{lat:8.1f}{lon[2:]} 450.0", "LAT/LON1/LON2/DLON/H") + text for lat, text in rows),
            labelled("     1", "END OF TEC MAP"),
            labelled("", "END OF FILE"),
        ]
    ).encode()


def test_9999_is_missing_and_an_exponent_within_a_map_holds_from_there():
    text = by_hand((10, "  100 9999  300\n" + labelled("    -2", "EXPONENT")), (0, "  100  200 9999\n"))
    np.testing.assert_array_equal(read_ionex(text).maps.vtec_tecu, [[[10, np.nan, 30], [1, 2, np.nan]]])


def test_values_may_touch_and_hour_24_is_the_next_midnight():
    maps = read_ionex(by_hand((10, "1234512346-1234\n"), (0, "    1    2    3\n"), hour=24)).maps
    assert maps.vtec_tecu[0, 0].tolist() == [1234.5, 1234.6, -123.4]
    assert iso_utc(maps.time_ms[0]) == "2024-03-01T00:00:00Z"


def test_a_grid_from_the_south_without_the_repeated_meridian_is_put_in_our_order():
    rows = (0, "   10   20   30\n"), (10, "   40   50   60\n")
    maps = read_ionex(by_hand(*rows, lat="     0.0  10.0  10.0", lon="     0.0 240.0 120.0")).maps
    assert maps.grid == Grid(10, 0, 10, 0, 360, 120)
    assert maps.vtec_tecu.tolist() == [[[4, 5, 6, 4], [1, 2, 3, 1]]]


@pytest.mark.parametrize("grid", [IONEX_GRID, REGION, Grid(1.0, 0.0, 0.25, 170.0, 190.0, 1.0)])
def test_what_is_written_is_read_back(grid):
    maps = series(grid)
    maps.vtec_tecu[1, 2, 3] = np.nan
    text = write_ionex(maps, BIASES, comments=["Simulated é\ndata " * 20])
    read = read_ionex(text.encode("ascii"))
    assert read.maps.grid == grid
    for name in ("time_ms", "vtec_tecu", "sigma_tecu"):
        np.testing.assert_array_equal(getattr(read.maps, name), getattr(maps, name))
    assert list(bias_rows(read.biases)) == list(bias_rows(BIASES))[:2]
    assert max(map(len, text.splitlines())) == 80


@given(arrays(float, (1, *REGION.shape), elements=st.floats(-1e6, 1e6) | st.sampled_from([999.9, np.nan])))
def test_only_nan_is_written_as_missing(tecu):
    text = write_ionex(MapSeries(REGION, np.array([NOON_MS]), tecu), Biases.empty())
    np.testing.assert_allclose(read_ionex(text.encode()).maps.vtec_tecu, np.clip(tecu, 0, 999.8), atol=0.0501)


def test_the_header_is_dated_by_the_data():
    text = write_ionex(series(REGION), BIASES, stations=7)
    header = {line[60:].strip(): line[:60].split() for line in text.splitlines()[:30]}
    assert header["PGM / RUN BY / DATE"] == ["streamion", "01-MAR-24", "12:30"]
    assert header["EPOCH OF LAST MAP"] == ["2024", "3", "1", "12", "30", "0"]
    assert (header["INTERVAL"], header["# OF MAPS IN FILE"], header["# OF STATIONS"]) == (
        ["900"],
        ["3"],
        ["7"],
    )


def test_a_grid_that_the_format_cannot_hold_is_refused():
    with pytest.raises(InputError, match=r"-179\.75"):
        write_ionex(series(Grid(1.0, 0.0, 0.5, -179.75, -178.75, 0.5)), BIASES)


@pytest.mark.parametrize("saved", SAVED_AS)
def test_however_the_text_was_saved_it_reads_the_same(saved):
    read = read_ionex(SAVED_AS[saved](write_ionex(series(REGION), BIASES)))
    np.testing.assert_array_equal(read.maps.sigma_tecu, series(REGION).sigma_tecu)
    assert read.biases.owner.tolist() == ["G05", "ALGO"]


@pytest.mark.parametrize("share", [0.3, 0.5, 0.7, 0.95])
def test_a_file_that_is_cut_short_says_so(share):
    text = write_ionex(series(IONEX_GRID), BIASES).encode()
    with pytest.raises(InputError, match="cut short"):
        read_ionex(text[: int(share * len(text))])


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ([(10, "1 2 3\n"), (0, "    1    2    3\n")], "lacks 3 whole numbers.*after line 7"),
        ([(10, "    1    2    3\n")], "1 latitudes in place of 2"),
        ([(0, "    1    2    3\n"), (10, "    1    2    3\n")], "latitude 0 in place of 10"),
    ],
)
def test_a_broken_map_names_its_line(rows, cause):
    with pytest.raises(InputError, match=cause):
        read_ionex(by_hand(*rows))


@given(
    st.lists(st.tuples(st.integers(0, 6000), st.integers(0, 9), st.text(" \n.-09eN", max_size=6)), max_size=4)
)
def test_damage_gives_a_result_or_an_input_error(edits):
    text = write_ionex(series(REGION, 2), BIASES)
    for at, length, new in edits:
        text = text[:at] + new + text[at + length :]
    with contextlib.suppress(InputError):
        maps = read_ionex(text.encode()).maps
        assert maps.vtec_tecu.shape == (len(maps.time_ms), *maps.grid.shape)


@pytest.mark.slow
def test_every_published_file_has_whole_global_maps_and_gps_biases(data):
    paths = [*data.glob("ionex/*"), *data.glob("*/reference/*i.[gZ]*"), *data.glob("*/reference/*.INX.gz")]
    assert len(paths) >= 14
    for path in paths:
        read = read_ionex(read_file(path))
        assert read.maps.grid == IONEX_GRID
        assert read.maps.vtec_tecu.shape == read.maps.sigma_tecu.shape in [(13, 71, 73), (25, 71, 73)]
        assert 30 <= np.count_nonzero(~read.biases.receiver & (read.biases.pair == P1_P2)) <= 32


def test_codes_comments_name_each_stations_signals(data):
    biases = read_ionex(read_file(data / "2020-001/reference/codg0010.20i.Z")).biases
    assert [pair_name(biases.pair[biases.owner == name][0]) for name in ("ALGO", "BOR1")] == [
        "C1W-C2W",
        "C1C-C2W",
    ]


@pytest.mark.slow
def test_gnssanalysis_agrees_on_a_published_file_and_reads_ours(data):
    outside = pytest.importorskip("gnssanalysis.gn_io.ionex")
    published = read_file(data / "ionex/igsg3000.14i.gz")
    ours = write_ionex(series(IONEX_GRID), BIASES).encode()
    for text, maps in [(published, read_ionex(published).maps), (ours, series(IONEX_GRID))]:
        frame = outside.read_ionex(text)
        for kind, tecu in [("TEC", maps.vtec_tecu), ("RMS", maps.sigma_tecu)]:
            np.testing.assert_allclose(frame.xs(kind, level="Type").to_numpy().reshape(tecu.shape), tecu)


@pytest.mark.slow
def test_rtklib_finds_the_same_positions_with_our_file_as_with_the_one_it_was_made_from(
    data, program, tmp_path
):
    day = data / "2020-001"
    published = read_file(day / "reference/codg0010.20i.Z")
    read = read_ionex(published)
    (tmp_path / "code0010.20i").write_bytes(published)
    (tmp_path / "ours0010.20i").write_text(write_ionex(read.maps, read.biases))
    (tmp_path / "bjfs.obs").write_bytes(read_file(day / "obs/bjfs0010.20o.gz"))
    (tmp_path / "brdc.nav").write_bytes(read_file(day / "orbits/brdc0010.20n.gz"))

    def positions_m(name):
        options = f"pos1-ionoopt=ionex-tec\npos1-tropopt=saas\nout-solformat=xyz\nfile-ionofile={name}\n"
        (tmp_path / "options").write_text(options)
        command = [program("rnx2rtkp"), "-k", "options", "-p", "0", "-ti", "900", "bjfs.obs", "brdc.nav"]
        output = subprocess.run(command, cwd=tmp_path, check=True, capture_output=True, text=True).stdout
        return np.array([line.split()[2:5] for line in output.splitlines() if line[0] != "%"], float)

    ours_m = positions_m("ours0010.20i")
    assert len(ours_m) > 90
    np.testing.assert_allclose(ours_m, positions_m("code0010.20i"), rtol=0, atol=1e-3)
    truth_m = read_positions(read_file(data / "stations/igs20P2131_wocov.snx.gz"))["BJFS"]
    assert np.median(np.linalg.norm(ours_m - truth_m, axis=1)) < 3
