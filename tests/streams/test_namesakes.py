from streamion.formats.sourcetable import Mountpoint, read_sourcetable
from streamion.streams.address import StreamAddress
from streamion.streams.plan import ConfiguredStream, StreamPlan, plan_streams
from streamion.streams.selection import SelectedStream


def test_two_long_names_on_a_caster_are_two_stations():
    mounts = ["GOLD00USA0", "GOLD00AUS0", "BELE00BRA0", "BELE00BRA1", "BELE01BRA0"]
    lines = (f"STR;{name};;RTCM 3.3;1077(1);2;GPS;IGS;XXX;10.0;20.0;0;0;;none;N;N;0;\r\n" for name in mounts)
    address = StreamAddress.parse("ntrip://127.0.0.1/*")
    tables = {address.with_mount(""): read_sourcetable("".join(lines).encode())}
    assert set(plan_streams([ConfiguredStream(address)], tables, StreamPlan()).streams) == {
        "GOLD00USA",
        "GOLD00AUS",
        "BELE",
        "BELE01BRA",
    }


def test_a_streams_long_name_is_its_mountpoints_or_has_the_sourcetables_country():
    names = [
        SelectedStream(StreamAddress.parse(f"ntrip://127.0.0.1/{mount}"), Mountpoint(mount, country=country))
        for mount, country in [("GOLD00AUS0", "USA"), ("GOLD", "AUS"), ("GOLD", ""), ("GOLDEN", "AUS")]
    ]
    assert [each.long_name for each in names] == ["GOLD00AUS", "GOLD00AUS", "", ""]
