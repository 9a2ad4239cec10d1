from datetime import datetime

import numpy as np
import pytest

from streamion.formats.bias_tables import bias_rows
from streamion.formats.files import read_file
from streamion.formats.published_biases import PublishedBiases, read_bias_file
from streamion.gnss.signals import pair_name
from streamion.gnss.time import DAY_MS, HOUR_MS, gps_ms

P1_P2 = "C1W  C2W"


def sinex(*rows):
    """Each row is its owner, codes, first and last day of 2024 and value; then perhaps its vehicle."""
    lines = []
    for owner, codes, first, last, value, *vehicle in rows:
        prn, station = (owner, "") if len(owner) == 3 else ("G", owner)
        lines.append(
            f" {'DSB' if ' ' in codes else 'OSB'}  {''.join(vehicle) or 'G':4} {prn:3} {station:9} {codes:9} "
            f"2024:{first:03d}:00000 2024:{last + 1:03d}:00000 ns   {value:21} 0.03"
        )
    return read_bias_file("\n".join(["%=BIA 1.00", "+BIAS/SOLUTION", *lines, "-BIAS/SOLUTION"]).encode())


def noon_ms(day):
    return gps_ms(datetime(2024, 1, 1, 12)) + (day - 1) * DAY_MS


def on(day, published, stations=("GOLD",), column="dcb_ns"):
    rows = bias_rows(published.at(noon_ms(day), stations))
    return {f"{row.owner} {pair_name(row.pair)}": getattr(row, column) for row in rows}


def test_each_day_takes_its_own_file_and_of_two_the_first():
    week = [sinex(("G05", P1_P2, day, day, float(day))) for day in (3, 1, 7, 2, 6, 4, 5)]
    published = PublishedBiases([*week, sinex(("G05", P1_P2, 1, 7, 9.0))])
    assert [on(day, published)["G05 C1W-C2W"] for day in range(1, 10)] == [1, 2, 3, 4, 5, 6, 7, 7, 7]
    times_ms = noon_ms(3) + np.array([0, 12 * HOUR_MS - 1, 12 * HOUR_MS])
    assert [rows for rows, _ in published.along(times_ms, "GOLD")] == [slice(0, 2), slice(2, 3)]


def test_sigma_grows_away_from_the_span_until_the_bias_is_dropped_and_named():
    said = []
    published = PublishedBiases(
        [sinex(("G05", P1_P2, 40, 40, 3.0), ("GOLD", P1_P2, 40, 40, 5.0))], said.append
    )
    sigmas_ns = [on(day, published, column="sigma_ns")["GOLD C1W-C2W"] for day in (40, 41, 30, 65)]
    assert sigmas_ns == pytest.approx([0.5, 0.61, 1.62, 2.52], abs=0.01) and not said
    assert list(on(100, published)) == ["G05 C1W-C2W"]
    assert not on(300, published) and not on(301, published)
    assert len(said) == 2 and all("of another time" in each for each in said)


def test_a_prn_has_its_vehicles_bias_and_none_between_two_vehicles():
    old, new = ("G10", P1_P2, 1, 19, -5.0, "G073"), ("G10", P1_P2, 22, 30, 2.0, "G080")
    published = PublishedBiases([sinex(old, ("G10", "C1W  C5Q", 1, 19, 8.0, "G073"), new)])
    assert on(10, published)["G10 C1W-C2W"] == -5
    assert on(21, published) == {}
    assert on(25, published) == on(35, published) == {"G10 C1W-C2W": 2}


def test_a_pair_that_follows_from_todays_rows_goes_before_an_old_one():
    files = [sinex(("G05", "C1C  C2W", 1, 1, 9.0)), sinex(("G05", P1_P2, 9, 9, 4.0))]
    files.append(sinex(("G05", "C1C  C1W", 1, 30, 1.0)))
    assert on(9, PublishedBiases(files))["G05 C1C-C2W"] == 5


def test_a_second_centres_rows_move_to_the_first_ones_datum():
    first = sinex(("G01", P1_P2, 1, 1, 1.0), ("G02", P1_P2, 1, 1, -1.0))
    shifted = {"G01": 3.0, "G02": 1.0, "G03": 7.0, "GOLD": 10.0}
    second = sinex(*((owner, P1_P2, 1, 1, value) for owner, value in shifted.items()))
    assert list(on(1, PublishedBiases([first, second])).values()) == [1, -1, 5, 12]


@pytest.mark.parametrize("owner", ["G05", "GOLD"])
@pytest.mark.parametrize(
    "values",
    [
        {"C1W": 5.8, "C2W": 5.8, "C1C": 6.8, "C5Q": 2.0},
        {P1_P2: 0.0, "C1C  C1W": 1.0, "C1C  C5Q": 4.8},
    ],
    ids=["absolute", "relative"],
)
def test_a_constraint_leaves_only_pairs_on_one_frequency(owner, values):
    said = []
    published = PublishedBiases(
        [sinex(*((owner, codes, 1, 1, ns) for codes, ns in values.items()))], said.append
    )
    assert on(1, published) == {f"{owner} C1C-C1W": pytest.approx(1)}
    assert len(said) == 1 and "constraint" in said[0]


def test_one_measured_zero_among_others_is_a_bias():
    rows = ((f"G0{number}", P1_P2, 1, 1, number - 2.0) for number in (1, 2, 3))
    assert on(1, PublishedBiases([sinex(*rows)]))["G02 C1W-C2W"] == 0


def test_a_long_name_takes_only_its_own_bias():
    usa, australia = ("GOLD00USA", P1_P2, 1, 1, 1.0), ("GOLD00AUS", P1_P2, 1, 1, 2.0)
    assert on(1, PublishedBiases([sinex(usa)])) == {"GOLD C1W-C2W": 1}
    assert on(1, PublishedBiases([sinex(usa)]), ["GOLD01USA"]) == {}
    assert on(1, PublishedBiases([sinex(usa, australia)])) == {}
    assert on(1, PublishedBiases([sinex(usa, australia)]), ["GOLD00AUS"]) == {"GOLD00AUS C1W-C2W": 2}
    published = PublishedBiases([sinex(usa)])
    published.long_names = {"GOLD": "GOLD00AUS"}
    assert on(1, published) == {}


@pytest.mark.parametrize(
    ("name", "start", "days"),
    [
        ("2020-001/reference/P1P22001_ALL.DCB.Z", (2020, 1, 1), 31),
        ("2011-282/reference/P1C11110.DCB.gz", (2011, 10, 1), 31),
        ("2020-001/reference/codg0010.20i.Z", (2020, 1, 1), 1),
        ("2020-001/reference/WUM0MGXRAP_20200010000_01D_01D_ABS.BIA.gz", (2020, 1, 1), 1),
        ("cases/GFZ0OPSRAP_20240100000_01D_01D_DCB.BIA.gz", (2024, 1, 10), 1),
        ("2024-010/reference/CAS0OPSRAP_20240100000_01D_01D_DCB.BIA.gz", (2024, 1, 10), 1),
    ],
)
def test_real_files_have_their_spans_and_raise_no_check(data, name, start, days):
    rows, start_ms, said = read_bias_file(read_file(data / name)), gps_ms(datetime(*start)), []
    assert {(row.start_ms, row.end_ms) for row in rows} == {(start_ms, start_ms + days * DAY_MS)}
    assert len(PublishedBiases([rows], said.append).at(start_ms, {row.bias.owner for row in rows})) >= 30
    assert not said


def test_codes_clock_analysis_gives_satellites_and_no_receiver(data):
    rows = read_bias_file(read_file(data / "2024-035/reference/COD0OPSFIN_20240350000_01D_01D_OSB.BIA.gz"))
    found = on(35, PublishedBiases([rows]), {row.bias.owner for row in rows if row.bias.receiver})
    assert found["G01 C1W-C2W"] == pytest.approx(11.0188 - 18.1474)
    assert all(key[-6] == key[-2] for key in found if key[3] != " ")
