import math
from datetime import date

import pytest

from streamion.base.errors import InputError
from streamion.formats.files import FileKind, detect
from streamion.formats.solar_flux import read_solar_flux
from streamion.formats.station_list import read_station_list
from streamion.gnss.geodesy import from_geodetic

PLACE_M = from_geodetic(math.radians(-33.5), math.radians(-70.25), 762.0).tolist()


@pytest.mark.parametrize(
    "text",
    [
        "name,lon_dd,lat_dd,h\nA,-70.25,-33.5,762",
        "Name,Latitude (°S),Longitude (°W),Height (m)\nA,33.5,70.25,762",
        "name,lat_s,lon_w,height\nA,33.5 S,289.75 E,762",
        "name,lat,west longitude,height\nA,S 33.5,70.25,762",
        "name,lat,lon,ell_ht\nA,-33.5,-70.25,762",
        "name,lat,lon,Height (ft)\nA,-33.5,-70.25,2500",
        "name,lat,lon,antenna height,alt_km\nA,-33.5,-70.25,2,0.762",
        "Site;Long. [deg E];Lat. [deg N];Höhe\nA;-70,25;-33,5;762",
        "site,Longitude (WGS84),Latitude (WGS84),z\nA,-70.25,-33.5,762",
        f"name,lat (rad),lon (rad),hae\nA,{math.radians(-33.5)},{math.radians(-70.25)},762",
        "name,X (km),Y (km),Z (km)\nA,{},{},{}".format(*(each / 1000 for each in PLACE_M)),
    ],
)
def test_a_heading_gives_the_quantity_its_unit_and_its_direction(text):
    assert detect(text.encode()) is FileKind.STATION_LIST
    assert read_station_list(text.encode())["A"] == pytest.approx(PLACE_M, abs=0.001)


@pytest.mark.parametrize(
    ("text", "heading"),
    [
        ("name,laenge,breite,h\nA,-70.25,-33.5,762", "laenge"),
        ("# name easting northing up\nA -70.25 -33.5 762", "easting"),
        ("name,lat (ddmm),lon (ddmm)\nA,33.30,70.15", r"lat \(ddmm\)"),
        ("name,lat,lon,height (fathoms)\nA,-33.5,-70.25,416", "fathoms"),
        ("name,lat,lon,cota\nA,-33.5,-70.25,762", "cota"),
        ("name,lat (S),lon\nA,-33.5,-70.25", "negative and also marked S"),
    ],
)
def test_a_station_heading_that_is_not_understood_is_named(text, heading):
    assert detect(text.encode()) is FileKind.STATION_LIST
    with pytest.raises(InputError, match=heading):
        read_station_list(text.encode())


@pytest.mark.parametrize(
    "headings",
    ["date,flux_adj,flux_obs", "Date,F10.7 (adjusted),F10.7 (observed)", "date,F10.7 (81-day mean),F10.7"],
)
def test_the_observed_flux_is_found_beside_others(headings):
    assert read_solar_flux(f"{headings}\n2024-01-10,180,186\n".encode()) == {date(2024, 1, 10): 186}


@pytest.mark.parametrize("heading", ["sunspots", "Ap", "f107_adj", "F10.7 (1 AU)", "f107_81day", "F30"])
@pytest.mark.parametrize("first", ["date", "when", "# date"])
def test_a_column_that_is_not_the_observed_flux_is_named(first, heading):
    with pytest.raises(InputError, match="line 1: the headings") as refusal:
        read_solar_flux(f"{first},{heading}\n2024-01-10,150\n".encode())
    assert heading in str(refusal.value)


@pytest.mark.parametrize(
    ("text", "named"),
    [
        ("name,lat_deg,lat_min,lon_deg,lon_min,h\nSANT,-33,30,-70,30,500", "lat_min"),
        ("name,lat,NS,lon,EW,height\nSANT,33.5,S,70.5,W,500", "NS"),
        ("name,lat,lon,h,unit\nSANT,-33.5,-70.5,1640,ft", "unit"),
        ("name,lat,lon,h\n#,deg S,deg W,ft\nSANT,33.5,70.5,1640", "line 2: units"),
        ("name,lat(南),lon(西),h\nSANT,33.5,70.5,500", "南"),
    ],
)
def test_what_qualifies_a_coordinate_is_never_passed_over(text, named):
    with pytest.raises(InputError, match=named):
        read_station_list(text.encode())


def test_an_ellipsoidal_height_goes_before_another():
    both = read_station_list(b"name,lat,NS,lon,H_ortho,h_ell\nROOF,50.5,N,4.5,110,158")
    assert both == read_station_list(b"ROOF,50.5,4.5,158")


@pytest.mark.parametrize("headings", ["date,flux (30 cm)", "date,value (sunspots)", ",sunspots"])
def test_another_quantity_is_not_taken_for_the_flux(headings):
    with pytest.raises(InputError, match="do not name a date and the observed"):
        read_solar_flux(f"{headings}\n2024-01-10,120".encode())


@pytest.mark.parametrize(
    "headings", ["Date (UT),f107 (90-day),F10.7 (s.f.u.)", "date,observed (ssn),flux [10.7 cm]"]
)
def test_brackets_tell_the_daily_flux_from_its_neighbour(headings):
    assert list(read_solar_flux(f"{headings}\n2024-01-10,120,186".encode()).values()) == [186]
