import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamion.base.errors import InputError
from streamion.formats.sourcetable import MAX_STREAMS, Mountpoint, read_sourcetable, write_sourcetable
from tests.support.ntrip import unzipped

LINE = (
    "STR;WTZR00DEU0;Kötzting;RTCM 3.3;1006(10),1077(1);2;GPS+GAL;IGS;DEU;49.14;12.88;0;1;LEICA;none;B;N;9600;"
)


def one(line, encoding="utf-8"):
    (entry,) = read_sourcetable(line.encode(encoding))
    return entry


def test_a_real_network_service_is_all_virtual(data):
    table = read_sourcetable(unzipped(data, "ntrip/sourcetable_gpsd.txt.gz"))
    assert [entry.name for entry in table] == ["VRS_3_2G", "MAC_3_2G", "FKP_3_2G", "EPS"]
    assert all(entry.is_virtual and entry.needs_gga for entry in table)
    assert [entry.is_rtcm3 for entry in table] == [True, True, True, False]


def test_a_real_caster_of_products_has_no_observations(data):
    raw = unzipped(data, "ntrip/sourcetable_products_igs.txt.gz")
    table = {entry.name: entry for entry in read_sourcetable(raw)}
    assert len(table) == raw.count(b"\nSTR;")
    assert not any(entry.has_observations for entry in table.values())
    assert table["CLK22"].lat_lon_deg == (46.81, -71.22)


def test_a_station_with_the_solution_flag_is_real_and_has_a_position():
    entry = one(LINE)
    assert entry.is_network_solution and not entry.is_virtual
    assert entry.position_m == pytest.approx((4075580, 931854, 4801568), abs=1500)


def test_the_encoding_and_the_line_ends_do_not_matter():
    assert one(LINE) == one(LINE, "latin-1") == one(LINE, "utf-8-sig") == one(f"NET;x\r{LINE}\r")
    assert one(LINE) == one(LINE.replace("49.14;12.88", "49,14;12,88").replace("STR", "str"))


@pytest.mark.parametrize(
    ("old", "new"), [("Kötzting", "Bad; Kötzting"), ("(10),", "(10);"), (";IGS", ";IGS;EPN")]
)
def test_a_stray_semicolon_moves_nothing_that_matters(old, new):
    entry = one(LINE.replace(old, new))
    assert (entry.format, entry.country, entry.lat_lon_deg) == ("RTCM 3.3", "DEU", (49.14, 12.88))
    assert entry.has_observations and not entry.needs_gga


@pytest.mark.parametrize("place", ["0.00;0.00", ";", "nan;inf", "95;10", "10;400"])
def test_a_position_that_is_none_reads_as_none(place):
    entry = one(LINE.replace("49.14;12.88", place))
    assert (entry.position_m, entry.country) == (None, "DEU")


def test_a_bare_name_gets_the_benefit_of_the_doubt():
    entry = one("STR;BASE")
    assert entry.is_rtcm3 and entry.has_observations and not entry.is_virtual


@pytest.mark.parametrize(
    ("messages", "usable"),
    [
        ("1004(1)", True),
        ("1071-1077", True),
        ("MSM7,1005", True),
        ("1073,1002", False),
        ("1019(1077)", False),
    ],
)
def test_only_messages_that_give_tec_count_as_observations(messages, usable):
    assert Mountpoint("A", messages=messages).has_observations == usable


@pytest.mark.parametrize(
    ("name", "needs_gga", "virtual"),
    [("VRS_MSM", False, True), ("NEAREST", True, True), ("MAC100AUS0", False, False), ("BASE", True, False)],
)
def test_virtual_mountpoints_are_known_by_name_too(name, needs_gga, virtual):
    assert Mountpoint(name, lat_lon_deg=(1, 2), needs_gga=needs_gga).is_virtual == virtual


def test_a_community_casters_bases_are_real_though_all_ask_for_gga(data):
    table = read_sourcetable((data / "sourcetables/community.txt").read_bytes())
    assert [entry.name for entry in table if not entry.is_virtual] == ["BASE_A", "BASE_B", "BASE_C"]


@pytest.mark.parametrize(
    ("name", "identifier", "virtual"),
    [
        *((name, "", False) for name in ["LINEAR1", "AUTOFARM", "MACKAY", "MAXWELL", "KINNEAR", "VIRTON"]),
        *(("BASE", text, False) for text in ["near Autun", "Is near: Virtual Bay", "Max's farm", "Fort Mac"]),
        *(
            (name, "", True)
            for name in ["NEAR", "NEAR4", "NearMe", "AUTO_MSM", "RTCM3_IMAX", "iMAX", "MSM_NEAR"]
        ),
        *(("RTK", text, True) for text in ["Nearest base", "closest station", "virtual base", "VRS"]),
    ],
)
def test_only_whole_words_mark_a_mountpoint_that_follows_the_user(name, identifier, virtual):
    assert Mountpoint(name, identifier, needs_gga=True).is_virtual == virtual


@pytest.mark.slow
@pytest.mark.parametrize("table", [b" " * 8_000_001, b"STR;\n" * (MAX_STREAMS + 1)], ids=["bytes", "streams"])
def test_an_oversized_table_is_refused(table):
    with pytest.raises(InputError, match="than"):
        read_sourcetable(table)


def test_a_written_table_is_read_back():
    entry = Mountpoint("A", "Town", "RTCM 3.2", "1077(1)", "GPS", "NZL", (-41.32, 174.81), True, False, True)
    assert read_sourcetable(write_sourcetable([entry])) == [entry]


@given(st.text(max_size=50))
def test_written_text_cannot_add_fields_or_lines(text):
    (entry,) = read_sourcetable(write_sourcetable([Mountpoint("A", text, lat_lon_deg=(1, 2))]))
    assert entry.lat_lon_deg == (1, 2)


@given(st.lists(st.binary(max_size=6) | st.sampled_from([b"1", b"-5.5", b"RTCM3", b"\x1b[2J"]), max_size=22))
def test_any_line_gives_printable_text(fields):
    for entry in read_sourcetable(b";".join([b"STR", *fields])):
        assert (entry.name + entry.identifier + entry.format + entry.systems + entry.country).isprintable()
