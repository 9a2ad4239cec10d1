import contextlib
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamion.archive.identity import by_station_name
from streamion.base.errors import InputError
from streamion.formats.files import FileKind, detect, read_file
from streamion.formats.sinex import read_positions
from streamion.formats.station_list import read_station_list
from streamion.gnss.geodesy import is_on_earth, to_geodetic
from tests.support.observation_text import SAVED_AS

PLACE_M = (918_129.125, -4_346_071.5, 4_561_977.75)
LIST = "name,x,y,z\nALGO,918129.125,-4346071.5,4561977.75\n"


def sinex(*solutions):
    """Each solution is its number, `STA` or `VEL`, and three values. The data end two years later."""
    rows = [
        f"     1 {kind}{axis}   ALGO  A {number:4d} 20:001:00000 m    2 {value:21.14e} 1.00000e-03\n"
        for number, kind, values in solutions
        for axis, value in zip("XYZ", values, strict=True)
    ]
    head = "%=SNX 2.02 IGS 22:010:00000 IGS 15:001:00000 21:365:43200 C     3 2 S\n"
    return head + "+SOLUTION/ESTIMATE\n" + "".join(rows) + "-SOLUTION/ESTIMATE\n%ENDSNX\n"


@pytest.mark.parametrize("saved", SAVED_AS)
def test_however_the_text_was_saved_it_reads_the_same(saved):
    assert read_positions(SAVED_AS[saved](sinex((1, "STA", PLACE_M)))) == {"ALGO": PLACE_M}
    assert read_station_list(SAVED_AS[saved](LIST)) == {"ALGO": PLACE_M}


def test_the_last_solution_counts_and_moves_with_its_velocity():
    text = sinex((10, "STA", PLACE_M), (10, "VEL", (0.01, 0, -0.02)), (9, "STA", np.add(PLACE_M, 5)))
    assert np.subtract(read_positions(text.encode())["ALGO"], PLACE_M) == pytest.approx(
        [0.02, 0, -0.04], abs=1e-6
    )


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (sinex((1, "STA", PLACE_M))[:-40], "cut short"),
        (sinex((1, "STA", (0, 0, 0))), "no station coordinates"),
        (sinex((1, "STA", PLACE_M)).replace("9.18", "9,18"), "line 3"),
        (LIST, "not SINEX"),
    ],
    ids=["cut", "zeros", "comma", "other"],
)
def test_a_bad_sinex_file_says_why(text, cause):
    with pytest.raises(InputError, match=cause):
        read_positions(text.encode())


@pytest.mark.parametrize(
    "text",
    [
        "ALGO,918129.125,-4346071.5,4561977.75",
        "# ours\nalgo  918129.125   -4346071.5 4561977.75  # roof",
        "Stations, 2024\n\nSite;X (m);Y (m);Z (m)\n;;;\nALGO;918129,125;-4346071,5;4561977,75\nTotal;1;2;3",
        "Our stations\nALGO;918.129,125;-4.346.071,5;4.561.977,75",
        'sep=,\n,Z,Y,X,Station\n0,"4,561,977.75","\u22124,346,071.5","918,129.125",ALGO,,',
        "name\tx\ty\tz\nALGO\t918\u00a0129,125\t-4 346 071,5\t4.56197775E+06",
        'name,note,x,y,z\nALGO,"two\nlines",918129.125,-4346071.5,4561977.75\nSOON,,,,',
        "| name | x | y | z |\n|---|---|---|---|\n| ALGO | 918129.125 | -4346071.5 | 4561977.75 |",
    ],
)
def test_tables_are_read_as_people_and_spreadsheets_write_them(text):
    assert detect(text.encode()) is FileKind.STATION_LIST
    assert read_station_list(text.encode()) == {"ALGO": PLACE_M}


@pytest.mark.parametrize(
    "text",
    [
        "WEST,0,-90,1.125",
        "name,lon,lat,height\nWEST,270,0,1.125",
        "Name;Latitude;Longitude;Height\nWest;0° N;90° W;1,125 m",
    ],
)
def test_degrees_and_height_become_coordinates(text):
    assert read_station_list(text.encode())["WEST"] == pytest.approx((0, -6_378_138.125, 0), abs=1e-6)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (LIST.replace("-4346071.5", "about 4"), "line 2: 'about 4' is not a number"),
        ("name,x,y,z\nALGO,918.129,-4346.071,4561.977", "line 2.*not on the Earth"),
        ("name,lat,lon,height\nALGO,45,9,-78,1,200", "line 2.*decimal commas"),
        ("name,lat,lon\nALGO,145,9", "line 2.*no latitude 145"),
        ("name,lat,lon\nALGO,45,9\nalgo,46,9", "line 3.*listed before"),
        ("name,x,y,z\n", "no station"),
        (LIST + "x" * 5000, "line 3 is longer"),
    ],
    ids=range(7),
)
def test_a_bad_list_names_its_line(text, cause):
    assert detect(text.encode()[:200]) is FileKind.STATION_LIST
    with pytest.raises(InputError, match=cause):
        read_station_list(text.encode())


@given(
    st.sampled_from([(read_station_list, LIST), (read_positions, sinex((1, "STA", PLACE_M)))]),
    st.lists(
        st.tuples(st.floats(0, 1), st.integers(0, 9), st.text(' \n.,;"#-09e\0', max_size=6)), max_size=4
    ),
)
def test_damage_gives_a_result_or_an_input_error(sample, edits):
    read, text = sample
    for share, length, new in edits:
        at = int(share * len(text))
        text = text[:at] + new + text[at + length :]
    with contextlib.suppress(InputError):
        assert all(map(is_on_earth, read(text.encode()).values()))


def test_the_igs_list_and_its_weekly_solution_agree(data):
    listed = by_station_name(read_station_list(read_file(data / "stations/IGSNetwork.csv.gz")))
    solved = read_positions(read_file(data / "stations/igs20P2131_wocov.snx.gz"))
    distances_m = [math.dist(listed[name], solved[name]) for name in listed.keys() & solved.keys()]
    assert len(distances_m) > 350
    assert np.median(distances_m) < 2


@pytest.mark.parametrize("saved", SAVED_AS)
def test_a_sinex_position_is_that_of_the_newest_antenna(saved):
    eccentricities = (
        "+SITE/ECCENTRICITY\n"
        "*CODE PT SOLN T _DATA START_ __DATA_END__ REF __DX_U__ __DX_N__ __DX_E__\n"
        " ALGO  A ---- P 12:100:00000 00:000:00000 UNE   3.0460   0.5000-100.0000\n"
        " ALGO  A ---- P 94:001:00000 12:100:00000 UNE   0.1000   0.0000   0.0000\n"
        " ALGO  B ---- P 15:001:00000 00:000:00000 XYZ   9.0000   9.0000   9.0000\n"
        "-SITE/ECCENTRICITY\n"
    )
    text = sinex((1, "STA", PLACE_M)).replace("+SOLUTION", eccentricities + "+SOLUTION")
    antenna_m = read_positions(SAVED_AS[saved](text))["ALGO"]
    (lat_rad, lon_rad, height_m), marker = to_geodetic(antenna_m), to_geodetic(PLACE_M)
    north_m, east_m = 6.378e6 * (lat_rad - marker[0]), 6.389e6 * np.cos(lat_rad) * (lon_rad - marker[1])
    assert [height_m - marker[2], north_m, east_m] == pytest.approx([3.046, 0.5, -100], abs=0.01)


def test_the_igs_lists_antenna_height_is_applied():
    text = LIST.replace("z\n", "z,AntennaMarkerUp,AntennaMarkerNorth\n").replace("75\n", "75,3.05,\n")
    height_m = to_geodetic(read_station_list(text.encode())["ALGO"])[2]
    assert height_m - to_geodetic(PLACE_M)[2] == pytest.approx(3.05)
