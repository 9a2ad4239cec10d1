import contextlib
from datetime import date

import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamion.base.errors import InputError
from streamion.formats.solar_flux import read_solar_flux
from tests.support.observation_text import SAVED_AS

EXPECTED = {date(2024, 1, 2): 150.5, date(2024, 1, 13): 186.0}
TABLES = {
    "plain": "date,value\n2024-01-02,150.5\n2024-01-13,186\n",
    "no header": "2024-01-13 186\n2024-01-02 150.5\n2024-01-03 -1\n",
    "three date columns": "2024 1 2 150.5\n2024 1 13 186\n",
    "German": (
        "Radiofluss 2024\nStand 2024-02-01\n\nDatum;F10.7 [sfu]\n"
        "02.01.2024;150,5\n13.01.2024;186\n14.01.2024;\n"
    ),
    "American": "Date,F10.7\n1/2/2024 0:00,150.5\n1/13/2024 0:00,186\n1/14/2024 0:00,n/a\n",
    "British": "Day\tFlux\n02/01/2024\t150.5\n13/01/2024\t186\n",
    "month names": 'date,sfu\n2-Jan-2024,150.5\n"January 13, 2024",186\n',
    "spreadsheet days": "date,f107\n45293,150.5\n45304,186\n",
    "CelesTrak": (
        "DATE,BSRN,ISN,F10.7_ADJ,F10.7_OBS,F10.7_DATA_TYPE,F10.7_OBS_CENTER81\n"
        "2024-01-02,2596,60,145.5,150.5,OBS,160.0\n2024-01-13,2597,61,180.0,186.0,PRD,160.0\n"
        "2030-01-01,2680,,70.0,71.0,PRM,70.0\n"
    ),
    "GFZ": (
        "# Indices, with -1 for missing values\n#YYY MM DD  days  Ap  SN F10.7obs F10.7adj D\n"
        "1932 01 01     0  15  22     -1.0     -1.0 2\n2024 01 02 33604   9  60    150.5    145.5 2\n"
        "2024 01 13 33615   3  61    186.0    180.0 2\n"
    ),
    "Penticton": (
        "fluxdate    fluxtime    fluxjulian    fluxobsflux  fluxadjflux\n"
        "----------  ----------  ------------  -----------  -----------\n"
        "20240102    180000      02460312.239  000149.0     000144.0\n"
        "20240102    200000      02460312.322  000150.5     000145.5\n"
        "20240102    220000      02460312.406  000153.0     000148.0\n"
        "20240113    180000      02460323.239  000186.0     000180.0\n"
    ),
}


@pytest.mark.parametrize("form", TABLES)
def test_every_form_gives_the_observed_daily_flux_however_it_was_saved(form):
    for save in SAVED_AS.values():
        assert read_solar_flux(save(TABLES[form])) == EXPECTED


def test_a_radio_burst_is_left_out_with_a_warning(caplog):
    assert read_solar_flux((TABLES["plain"] + "2024-01-14,560.9\n").encode()) == EXPECTED
    assert "radio bursts" in caplog.text


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ("01/02/2024,150", "line 2.*day or the month first"),
        ("13/02/24,150", "line 2.*four digits"),
        ("2024-02-30,150", "line 2.*not a date"),
        ("2024-01-02,about 150\n2024-01-03,150", "line 2.*not a number"),
        ("2024-01-02,150,5", "line 2.*decimal commas"),
        ("2024-01-02,1.5", "line 2.*solar flux units"),
        ("2024-01-02,150\n2024-01-02,151", "line 3.*listed before"),
        ("", "no daily F10.7"),
    ],
)
def test_what_is_wrong_or_ambiguous_names_its_line(rows, cause):
    with pytest.raises(InputError, match=cause):
        read_solar_flux(f"date,f107\n{rows}".encode())


def test_many_columns_under_unknown_headings_say_what_to_give():
    with pytest.raises(InputError, match=r"line 2: 8 columns, and no headings .* take the CSV one"):
        read_solar_flux(b"# yy mm dd ND Kp F10.7 Q F10.7\n2024 01 10 19 43 180.0 0 186.0\n")


@given(
    st.sampled_from(list(TABLES.values())),
    st.lists(
        st.tuples(st.integers(0, 150), st.integers(0, 9), st.text(' \n.,;/"#-09e', max_size=6)), max_size=4
    ),
)
def test_damage_gives_a_result_or_an_input_error(text, edits):
    for at, length, new in edits:
        text = text[:at] + new + text[at + length :]
    with contextlib.suppress(InputError):
        assert all(40 <= flux_sfu <= 400 for flux_sfu in read_solar_flux(text.encode()).values())
