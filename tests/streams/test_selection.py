import asyncio
import csv
import gzip

import numpy as np
import pytest

from streamion.base.errors import InputError
from streamion.config.model import Config
from streamion.formats import ntrip
from streamion.formats.sourcetable import Mountpoint, write_sourcetable
from streamion.gnss.geodesy import distance_km
from streamion.service.streams import name_streams
from streamion.streams.casters import fetch_sourcetable
from streamion.streams.probe import probe
from streamion.streams.selection import SelectedStream, StreamFilter, select, widest
from streamion.streams.settings import StreamSettings
from tests.support.ntrip import FRAME, answer, local, refusing_port, scripted_caster, serving, unzipped

TABLE = [
    Mountpoint("WTZR00DEU1", systems="GPS", country="DEU", lat_lon_deg=(49.14, 12.88)),
    Mountpoint("WTZR00DEU0", systems="GPS+GAL", country="DEU", lat_lon_deg=(49.14, 12.88)),
    Mountpoint("BRUX00BEL0", country="BEL", lat_lon_deg=(50.80, 4.36), needs_gga=True),
    Mountpoint("AUCK00NZL0", country="NZL", lat_lon_deg=(-36.60, 174.83)),
    Mountpoint("ROOF"),
    Mountpoint("NET", lat_lon_deg=(50, 8), needs_gga=True, is_network_solution=True),
    Mountpoint("BOR100POL0", format="RTCM 2.3"),
    Mountpoint("BCEP00BKG0", messages="1019(5),1020(5)"),
]
REPLY = ntrip.encode_sourcetable_reply(2, write_sourcetable(TABLE))


async def resolve(port, *mounts, login="", **select):
    streams = [{"url": f"ntrip://{login}@127.0.0.1:{port}/{mount}", "select": select} for mount in mounts]
    return list((await name_streams(Config.model_validate({"streams": streams}))).values())


def against(script, action):
    async def scenario():
        async with scripted_caster(script) as port:
            return await action(port)

    return asyncio.run(scenario())


def test_a_wildcard_takes_each_real_station_once_and_the_ephemerides():
    *streams, orbits = against(answer(REPLY), lambda port: resolve(port, "*", login="u:p"))
    assert orbits.address.mount == "BCEP00BKG0"
    assert [each.address.mount for each in streams] == ["WTZR00DEU0", "BRUX00BEL0", "AUCK00NZL0", "ROOF"]
    assert [each.position_m is None for each in streams] == [False, False, False, True]
    assert [each.name for each in streams if each.gga_position_m()] == ["BRUX"]
    assert {each.address.password for each in streams} == {"p"}


@pytest.mark.parametrize(
    ("pattern", "filter", "sites"),
    [
        ("*00[bn]???", StreamFilter(), ["BRUX", "AUCK"]),
        ("*", StreamFilter(names=("auck", "R*")), ["AUCK", "ROOF"]),
        ("*", StreamFilter(exclude=("WTZR", "ROOF")), ["BRUX", "AUCK"]),
        ("*", StreamFilter(countries=("deu", "NZL")), ["WTZR", "AUCK"]),
        ("*", StreamFilter(near_deg=(50.85, 4.35), within_km=600), ["BRUX"]),
        ("*", StreamFilter(near_deg=(50.85, 4.35), within_km=700), ["WTZR", "BRUX"]),
        ("*", StreamFilter(near_deg=(-36, -179), within_km=700), ["AUCK"]),
        ("*", StreamFilter(best=2), ["WTZR", "AUCK"]),
        ("*", StreamFilter(best=9), ["WTZR", "BRUX", "AUCK", "ROOF"]),
    ],
)
def test_filters_narrow_the_choice(pattern, filter, sites):
    assert [entry.name[:4] for entry in select(TABLE, [pattern], filter).chosen] == sites


@pytest.mark.parametrize(
    "options",
    [{"within_km": 5}, {"near_deg": (120, 30), "within_km": 5}, {"best": 0}, {"countries": ("Germany",)}],
)
def test_a_senseless_filter_is_refused(options):
    with pytest.raises(InputError):
        StreamFilter(**options)


def test_the_best_igs_stations_leave_smaller_gaps_than_any_of_200_random_choices(data):
    with gzip.open(data / "stations/IGSNetwork.csv.gz", "rt", encoding="utf-8") as file:
        places = [(float(row["Latitude"]), float(row["Longitude"])) for row in csv.DictReader(file)]

    def widest_gap_km(chosen):
        return distance_km(*np.radians(places).T[:, :, None], *np.radians(chosen).T).min(axis=1).max()

    best = widest([Mountpoint(str(place), lat_lon_deg=place) for place in places], 20)
    rng = np.random.default_rng(1)
    by_chance_km = min(widest_gap_km(rng.choice(places, 20, replace=False)) for _ in range(200))
    assert len(best) == 20 and widest_gap_km([entry.lat_lon_deg for entry in best]) < by_chance_km


def test_named_mountpoints_pass_every_filter_and_share_one_request():
    requests = []

    async def script(request, reader, writer):
        requests.append(request)
        writer.write(REPLY)

    mounts = ["BCEP00BKG0", "WTZR00DEU1", "UNLISTED", "UNLISTED", "*"]
    streams = against(
        script,
        lambda port: resolve(port, *mounts, countries=["DEU"]),
    )
    assert [each.address.mount for each in streams] == mounts[:3]
    assert streams[1].position_m and len(requests) == 1


def test_only_a_pattern_needs_the_sourcetable():
    with refusing_port() as port:
        assert [each.name for each in asyncio.run(resolve(port, "A"))] == ["A"]
        with pytest.raises(InputError, match=r"no sourcetable.*refused"):
            asyncio.run(resolve(port, "*"))


def test_a_pattern_that_gives_nothing_says_why(data):
    real = unzipped(data, "ntrip/sourcetable_gpsd.txt.gz")
    with pytest.raises(InputError, match="3 virtual, 1 not RTCM 3"):
        against(answer(real[real.index(b"SOURCETABLE") :]), lambda port: resolve(port, "*"))


@pytest.mark.parametrize(
    ("script", "message"),
    [
        (answer(REPLY[:-50], close=True), "cut short"),
        (answer(REPLY[:-50] + bytes(8_000_000)), "larger than 8 MB"),
        (answer(b"HTTP/1.1 401 No\r\n\r\n"), "wants a user"),
    ],
)
def test_a_sourcetable_that_fails_says_why(script, message):
    with pytest.raises(InputError, match=message):
        against(script, lambda port: fetch_sourcetable(local(port)))


def test_a_sourcetable_that_drips_is_given_up():
    settings = StreamSettings(stall_timeout_s=0.2)
    with pytest.raises(InputError, match=r"did not arrive|no answer"):
        against(answer(REPLY[:-50], then=b" "), lambda port: fetch_sourcetable(local(port), settings))


@pytest.mark.parametrize(
    ("mount", "login", "advice"),
    [
        ("GOOD", "u:p", None),
        ("GOOD", "u:wrong", "the caster rejected the user or password"),
        ("good", "u:p", "did you mean GOOD?"),
    ],
)
def test_a_probe_says_what_to_mend(mount, login, advice):
    async def scenario():
        async with serving("GOOD", credentials=("u", "p"), greeting=FRAME) as caster:
            return await probe(SelectedStream(local(caster.port, mount, login)), StreamSettings())

    found = asyncio.run(scenario())
    assert advice in found if advice else found is None


def test_a_probe_of_a_silent_stream_ends():
    async def scenario():
        async with serving("TEST") as caster:
            return await probe(SelectedStream(local(caster.port)), StreamSettings(stall_timeout_s=0.3))

    assert "stalled: no data" in asyncio.run(scenario())
