"""`streamion fetch` and `streamion check --online`, against the archives on loopback."""

import json
import signal

import pytest
from typer.testing import CliRunner

from streamion.archive.transfer import Transfers
from streamion.base.errors import InputError, UsageError
from streamion.cli import app
from streamion.formats.space_weather import read_index_table
from streamion.formats.station_list import read_station_list
from tests.support.archives import BKG, CAS, CODE, GA, LOGIN_PAGE, STATION_LIST, SWPC, Mirror, days_ago
from tests.support.excerpts import excerpt
from tests.support.processes import PATIENCE_S, Running, streamion

NAV = "2020-001/orbits/brdc0010.20n.gz"
EUROPE = ["BOGI00POL", "BOR100POL", "BRST00FRA", "BRUX00BEL", "CEBR00ESP"]
ELSEWHERE = ["ALGO00CAN", "ALIC00AUS", "AREG00PER", "AREQ00PER", "ABPO00MDG"]


@pytest.fixture
def mirror(data, tmp_path, monkeypatch):
    """On the first two days of 2020 BKG has orbits, and one header stands for the file of each station."""
    with Mirror(data) as mirror:
        for name, value in mirror.env(tmp_path).items():
            monkeypatch.setenv(name, value)
        monkeypatch.chdir(tmp_path)
        monkeypatch.setitem(Transfers.__init__.__kwdefaults__, "first_wait_s", 0.001)
        monkeypatch.setattr(signal, "signal", lambda *_: None)
        mirror.stock_undated()
        mirror.header = excerpt(data / "2020-001/obs/ALGO00CAN_R_20200010000_01D_30S_MO.crx.gz", 0, 1)[
            0
        ].encode()
        for day in ("001", "002"):
            mirror.put(f"{BKG}/BRDC/2020/{day}/brdc{day}0.20n.gz", NAV)
            offer(mirror, f"{BKG}/obs", day, EUROPE + ELSEWHERE)
        yield mirror


def offer(mirror, root, day, stations):
    for station in stations:
        mirror.files[f"{root}/2020/{day}/{station}_S_2020{day}0000_01D_30S_MO.crx.gz"] = mirror.header


def call(line, status=0):
    result = CliRunner().invoke(app, line.split())
    if isinstance(result.exception, InputError):
        assert status == (2 if isinstance(result.exception, UsageError) else 1), result.exception
        return str(result.exception)
    assert result.exit_code == status and not isinstance(result.exception, Exception), result.output
    return result.output


def stations(folder):
    return sorted(path.name[:4].upper() for path in folder.glob("obs/*"))


@pytest.mark.slow
def test_yesterday_is_fetched_and_replayed_and_what_is_for_scoring_stays_out(mirror, tmp_path, monkeypatch):
    mirror.stock(days_ago(1))
    text = streamion("fetch", "yesterday", "--only", "obs,orbits,maps,biases", "--out", "day")
    assert "Next: streamion replay day" in text and stations(tmp_path / "day") == ["ALGO", "ALIC", "BRUX"]
    note = (tmp_path / "day/CREDITS.txt").read_text()
    assert "International GNSS Service" in note and "doi:10.48350/197025" in note
    assert all(f"{path.parent.name}/{path.name} from https://" in note for path in tmp_path.glob("day/*/*"))

    (tmp_path / "day/indices").mkdir()
    table = "timestamp,kp,xray_w_m2,f107_sfu\n2020-01-01T00:00:00Z,8,,250\n"
    (tmp_path / "day/indices/space_weather.csv").write_text(table)
    monkeypatch.delenv("STREAMION_CACHE")
    streamion("replay", "day", "--interval", 120, "--out", "whole")
    streamion("replay", "day/obs", "day/orbits", "--interval", 120, "--out", "bare")
    whole, bare = (json.loads((tmp_path / name / "summary.json").read_text()) for name in ("whole", "bare"))
    assert whole["rays"]["used"] > 100 and whole["f107_sfu"] == bare["f107_sfu"]
    assert (tmp_path / "whole/vtec.rtcm3").read_bytes() == (tmp_path / "bare/vtec.rtcm3").read_bytes()
    assert [each["status"] for each in whole["inputs"] if "reference" in each["path"]] == ["skipped"] * 2
    assert (tmp_path / "whole/space_weather/2020-01-01.csv").read_text() == table


def test_named_stations_come_from_whichever_archive_has_them_under_either_name(mirror, tmp_path):
    offer(mirror, f"{GA}/public/daily", "001", ["AAAA00AUS", "BBBB00AUS", "CCCC00AUS", "YAR200AUS"])
    mirror.files[f"{CAS}/data/igs/2020/001/bjfs0010.20o.gz"] = mirror.header
    text = call("fetch 2020-001 --name brux00bel,yar2 --name BJFS")
    assert stations(tmp_path / "2020-01-01") == ["BJFS", "BRUX", "YAR2"] and "1 downloaded from GA" in text
    assert not mirror.asked("IGSNetwork") and max(mirror.most_at_once.values()) <= 2


def test_nothing_is_downloaded_twice_while_the_folder_or_the_cache_has_it(mirror, tmp_path, monkeypatch):
    call("fetch 2020-01-01 --best 3 --out a")
    call("fetch 2020-01-01 --best 3 --out b")
    note = (tmp_path / "a/CREDITS.txt").read_text()
    monkeypatch.setenv("STREAMION_CACHE", str(tmp_path / "empty"))
    assert "Obs:        3 here already" in call("fetch 2020-01-01 --best 3 --out a")
    assert len(mirror.asked("crx.gz")) == 3 and len(mirror.asked("brdc0010.20n.gz")) == 1
    assert (tmp_path / "a/CREDITS.txt").read_text() == (tmp_path / "b/CREDITS.txt").read_text() == note


def test_near_a_place_over_a_span_and_not_a_namesake_from_abroad(mirror, tmp_path):
    offer(mirror, f"{GA}/public/daily", "001", ["WTZR00AUS"])
    call("fetch 2020-01-01 2020-01-02 --near 50,10 --within 900 --out span")
    assert stations(tmp_path / "span") == ["BOGI", "BOGI", "BOR1", "BOR1", "BRUX", "BRUX"]


def test_the_best_are_spread_and_one_that_cannot_be_had_is_replaced(mirror, tmp_path):
    call("fetch 2020-01-01 --best 5 --out five")
    chosen = stations(tmp_path / "five")
    assert len(chosen) == 5 and {"ALIC", "ABPO", "ALGO"} < set(chosen) and not {"AREG", "AREQ"} < set(chosen)
    mirror.files[f"{BKG}/obs/2020/002/ALIC00AUS_S_20200020000_01D_30S_MO.crx.gz"] = LOGIN_PAGE
    assert "others took their place: ALIC" in call("fetch 2020-01-02 --best 5 --out other")
    assert len(stations(tmp_path / "other")) == 5 and "ALIC" not in stations(tmp_path / "other")
    assert "only 10 stations" in call("fetch 2020-01-01 --best 11 --out all")


@pytest.mark.parametrize("form", ["file", "pages"])
def test_the_station_list_may_be_json(mirror, tmp_path, form):
    positions_m = read_station_list(mirror.files.pop(STATION_LIST))
    xyz = {name: positions_m[name[:4]] for name in ("ALGO00CAN", "BRUX00BEL")}
    if form == "file":
        rows = {name: dict(zip("XYZ", each, strict=True)) for name, each in xyz.items()}
        mirror.files[STATION_LIST.replace("csv", "json")] = json.dumps(rows).encode()
    else:
        first = "network.igs.org/api/public/stations/?format=json&length=1000"
        for url, name, more in zip(
            [first, first + "&page=2"], xyz, [f"https://{first}&page=2", None], strict=True
        ):
            mirror.files[url] = json.dumps(
                {"next": more, "data": [{"name": name, "xyz": xyz[name]}]}
            ).encode()
    call("fetch 2020-01-01 --best 9 --out day")
    assert stations(tmp_path / "day") == ["ALGO", "BRUX"]


def test_what_is_missing_is_named_with_where_it_was_sought(mirror):
    text = call("fetch 2020-01-01 --name BRUX,NONE --only obs,orbits,maps", status=3)
    assert "observations of NONE for 2020-01-01" in text and "maps for 2020-01-01" in text
    assert (
        f"https://{BKG}/obs/2020/001/NONE*" in text and f"https://{CODE}/CODE/2020/COD0OPSFIN_2020001" in text
    )
    assert "any station for 2020-01-03" in call("fetch 2020-01-02 2020-01-03 --best 2", status=3)
    assert "any station that was asked for" in call("fetch 2020-01-01 --near 0,0 --within 10", status=1)
    offer(mirror, f"{BKG}/obs", "004", EUROPE)
    assert "No day has both" in call("fetch 2020-01-04 --name BRUX", status=1)
    call("fetch 2020-01-04 --name BRUX --only obs")


def test_with_no_archive_in_reach_it_fails_and_leaves_nothing(mirror, tmp_path, monkeypatch):
    monkeypatch.setenv("STREAMION_MIRROR", "http://127.0.0.1:9")
    text = call("fetch yesterday --out day", status=1)
    assert "the list of stations" in text and "cannot be reached" in text and not (tmp_path / "day").exists()


def test_indices_of_the_storm_of_may_2024(mirror, tmp_path):
    text = call("fetch 2024-05-11 2024-05-12 --only indices --out storm", status=3)
    assert "F10.7 for 2024-05-11" in text and "last 7 days only" in text
    weather = read_index_table((tmp_path / "storm/indices/space_weather.csv").read_bytes())
    assert (
        len(weather.kp) == 16 and max(weather.kp.values()) == 9 and list(weather.f107_sfu.values()) == [222]
    )


def test_an_archive_and_positions_of_ones_own(mirror, tmp_path):
    mirror.files["data.example.org:8443/rinex/01-01/roof.obs"] = mirror.header
    (tmp_path / "own.toml").write_text(
        '[positions]\nROOF = [6378137, 0, 0]\n[[archives]]\nkind = "obs"\ncredit = "our roof"\n'
        'url = "https://data.example.org:8443/rinex/{mm}-{dd}/{site}.obs"'
    )
    call("fetch 2020-01-01 --near 0,0 --within 10 --config own.toml --out day")
    assert stations(tmp_path / "day") == ["ROOF"] and "our roof" in (tmp_path / "day/CREDITS.txt").read_text()


@pytest.mark.parametrize(
    ("url", "cause"),
    [
        ("ftp://example.org/{site}.obs", "http or https"),
        ("https://me:s3cret@example.org/{site}.obs", ".netrc"),
        ("https://example.org/{doy}/{site}.obs", "{doy} is not one of"),
        ("https://example.org/{yyyy.real}/{site}.obs", "is not one of"),
        ("https://example.org/*/{site}.obs", "only the file's name"),
        ("https://example.org/all.obs", "{site} or {SITE}"),
    ],
)
def test_a_wrong_archive_is_refused_with_its_line(mirror, tmp_path, url, cause):
    (tmp_path / "own.toml").write_text(f'[[archives]]\nkind = "obs"\nurl = "{url}"')
    text = call("fetch 2020-01-01 --config own.toml", status=2)
    assert cause in text and "own.toml, line" in text and "s3cret" not in text


@pytest.mark.parametrize(
    "words",
    ["10/05/2024", "2023-366", "2999-01-01", "2020-01-02 2020-01-01", "2020-01-01 2022-01-01",
     "today --only map", "today --near 50,10", "today --near 100,10 --within 5", "today --name ,"],
)  # fmt: skip
def test_a_wrong_call_downloads_nothing(mirror, words):
    call(f"fetch {words}", status=2)
    assert not mirror.requests


def test_a_cache_or_folder_that_cannot_be_written_is_named(mirror, tmp_path):
    (tmp_path / "file").touch()
    assert "cannot write to file/day" in call("fetch 2020-01-01 --name BRUX --out file/day", status=1)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("STREAMION_CACHE", "file")
        assert "set STREAMION_CACHE" in call("fetch 2020-01-01 --name BRUX", status=1)


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL], ids=["ctrl-c", "kill"])
def test_an_interruption_leaves_no_half_file_and_the_next_call_gets_the_rest(mirror, tmp_path, number):
    real = "2011-282/obs/brus2820.11d.gz"
    mirror.put(f"{BKG}/obs/2020/001/brus0010.20d.gz", real)
    mirror.fail("brus0010", "pause", times=1)
    with Running("fetch", "2020-01-01", "--name", "BRUS", "--out", "day") as fetching:
        fetching.until(mirror.stalled.is_set)
        fetching.process.send_signal(number)
        assert fetching.process.wait(PATIENCE_S) != 0 and "Traceback" not in fetching.log
    assert not list(tmp_path.rglob("*brus*"))
    call("fetch 2020-01-01 --name BRUS --out day")
    assert (tmp_path / "day/obs/brus0010.20d.gz").read_bytes() == (mirror.data / real).read_bytes()
    assert len(mirror.asked("brdc0010.20n.gz")) == 1


def test_check_shows_which_archive_has_moved(mirror, tmp_path):
    mirror.stock(days_ago(21), ["ALGO00CAN"])
    mirror.files[f"{SWPC}/products/noaa-planetary-k-index.json"] = b'[{"when": 1}]'
    mirror.fail("data.bdsmart.cn/pub/data", 500)
    text = call("check --online")
    assert "ok       archive IGS: it serves stations" in text and "archive BKG: it serves obs, orbits" in text
    assert (
        f"obs: https://{CAS}/data/igs/" in text and "status 500" in text and "form that is not known" in text
    )
    assert "archive CDDIS: not tried" in text and not (tmp_path / "cache").exists()
    mirror.fail("", 404)
    assert "none serves obs, orbits" in call("check", status=1)
