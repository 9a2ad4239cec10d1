"""Real replies of SWPC and GFZ. The values are read off the files."""

from datetime import date

import pytest

from streamion.base.errors import InputError
from streamion.formats.files import FileKind, detect
from streamion.formats.solar_flux import read_solar_flux
from streamion.formats.space_weather import read_index, read_index_table, write_index_table
from streamion.gnss.space_weather import SpaceWeather, flare_class
from streamion.gnss.time import parse_utc


def reply(data, name, index):
    return read_index((data / f"archives/{name}.json").read_bytes(), index)


@pytest.mark.parametrize(
    ("name", "index", "time", "value"),
    [
        ("swpc-kp-new", "kp", "2026-08-18T04:00", 5.0),
        ("swpc-kp-old", "kp", "2026-02-02T03:00", 2.67),
        ("gfz-kp-2024-05", "kp", "2024-05-11T02:59", 9.0),
        ("swpc-xrays-6-hour", "xray_w_m2", "2024-05-13T14:36:30", 9.482264431426302e-06),
        ("swpc-10cm-flux-old", "f107_sfu", "2024-05-13T12:00", 222.0),
        ("swpc-kp-forecast-new", "kp", "2026-08-18T04:00", 5.0),
        ("swpc-kp-forecast-new", "kp", "2026-08-27T21:00", None),
        ("swpc-kp-forecast-old", "kp", "2026-02-11T21:00", None),
        ("swpc-xrays-6-hour", "xray_w_m2", "2024-05-13T21:00", None),
        ("gfz-kp-2024-05", "kp", "2024-05-08T23:59", None),
    ],
)
def test_what_is_quoted_was_measured_and_is_recent(data, name, index, time, value):
    assert reply(data, name, index).latest(index, parse_utc(time)) == value


def test_of_three_fluxes_a_day_noons_counts_and_fill_values_do_not():
    rows = [
        ("13T17", 200, "Morning"),
        ("13T20", 210, "Noon"),
        ("13T22", 220, "Afternoon"),
        ("14T20", -1, "Noon"),
    ]
    text = ",".join(
        f'{{"time_tag":"2024-05-{t}:00:00","flux":{f},"reporting_schedule":"{s}"}}' for t, f, s in rows
    )
    assert read_index(f"[{text}]".encode(), "f107_sfu").f107_sfu == {parse_utc("2024-05-13"): 210}


def test_celestrak_gives_kp_in_tenths_and_its_forecasts_are_left_out():
    head = "DATE,KP1,KP2,KP3,KP4,KP5,KP6,KP7,KP8,F10.7_OBS,F10.7_DATA_TYPE\n"
    text = head + "2024-05-11,90,83,83,90,87,83,77,77,213.7,OBS\n2024-05-12,22,22,22,22,22,22,22,22,220,PRD\n"
    assert list(read_index(text.encode(), "kp").series("kp").values()) == [9, 8.3, 8.3, 9, 8.7, 8.3, 7.7, 7.7]


@pytest.mark.parametrize(
    "text", ['[{"time_tag":"2026-08-18T00:00:00","K":4}]', '[{"time_tag', "[1]", "{}", "a\nb"]
)
def test_a_reply_of_another_form_is_refused(text):
    with pytest.raises(InputError, match="form that is not known"):
        read_index(text.encode(), "kp")


def test_our_table_survives_a_spreadsheet_and_serves_as_a_file_of_f107(data):
    weather = reply(data, "gfz-kp-2024-05", "kp") | reply(data, "swpc-10cm-flux-old", "f107_sfu")
    weather |= SpaceWeather(xray_w_m2={parse_utc("2024-05-13T14:36"): 9.482e-06})
    table = write_index_table(weather)
    saved = table.decode().replace(",", ";").replace(".", ",").replace("\n", "\r\n").upper().encode("utf-16")
    assert detect(table) == detect(saved) == FileKind.INDICES
    assert read_index_table(table) == read_index_table(saved) == weather
    assert read_solar_flux(table) == {date(2024, 5, 12): 222}
    with pytest.raises(InputError, match="line 2: kp must be from 0 to 9"):
        read_index_table(table.replace(b"0.667", b"667"))


def test_flare_classes():
    assert [flare_class(flux) for flux in (6.6e-5, 9.99e-6, 1.72e-3, 5e-9)] == [
        "M6.6",
        "M1.0",
        "X17.2",
        "A0.5",
    ]
