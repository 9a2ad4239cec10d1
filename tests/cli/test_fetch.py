"""`streamion fetch` and `streamion check --online`, against the archives on loopback."""

import json
import signal
from datetime import UTC, date, datetime

import pytest
from typer.testing import CliRunner

from streamion.archive.downloads import Downloads
from streamion.archive.transfer import Transfers
from streamion.base.errors import InputError, UsageError
from streamion.cli import app
from streamion.formats.space_weather import read_index_table
from streamion.formats.station_list import read_station_list
from streamion.gnss.time import from_utc
from tests.support.archives import BKG, CAS, CODE, GA, LOGIN_PAGE, STATION_LIST, SWPC, Mirror, days_ago
from tests.support.excerpts import excerpt
from tests.support.processes import PATIENCE_S, Running, streamion

EUROPE = ["BOGI00POL", "BOR100POL", "BRST00FRA", "BRUX00BEL", "CEBR00ESP"]
ELSEWHERE = ["ALGO00CAN", "ALIC00AUS", "AREG00PER", "AREQ00PER", "ABPO00MDG"]


@pytest.fixture
def mirror(data, tmp_path, monkeypatch):
    """On the first two days of 2020 BKG has orbits, and two epochs of each station."""
    with Mirror(data) as mirror:
        for name, value in mirror.env(tmp_path).items():
            monkeypatch.setenv(name, value)
        monkeypatch.chdir(tmp_path)
        monkeypatch.setitem(Transfers.__init__.__kwdefaults__, "first_wait_s", 0.001)
        monkeypatch.setattr(signal, "signal", lambda *_: None)
        mirror.stock_undated()
        for day in ("001", "002"):
            mirror.stock_orbits(day_of(day))
            offer(mirror, f"{BKG}/obs", day, EUROPE + ELSEWHERE)
        yield mirror


def day_of(number):
    return date(2020, 1, int(number))


def offer(mirror, root, day, stations):
    for station in stations:
        name = f"{station}_S_2020{day}0000_01D_30S_MO.crx.gz"
        mirror.files[f"{root}/2020/{day}/{name}"] = mirror.observations(station, day_of(day))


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
def test_a_day_is_fetched_and_replayed_and_what_is_for_scoring_stays_out(mirror, tmp_path, monkeypatch):
    mirror.files.clear()
    mirror.stock(day_of(1), stations=())
    for station in ("ALGO00CAN", "BRUX00BEL", "ALIC00AUS"):
        name = f"{station}_R_20200010000_01D_30S_MO.crx.gz"
        hour = "".join(excerpt(mirror.data / "2020-001/obs" / name, 0, 1))
        mirror.files[f"{BKG}/obs/2020/001/{name}"] = hour.encode("latin-1")
    text = streamion("fetch", "2020-001", "--only", "obs,orbits,maps,biases", "--out", "day")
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
    mirror.files[f"{CAS}/data/igs/2020/001/bjfs0010.20o.gz"] = mirror.observations("BJFS", day_of(1))
    text = call("fetch 2020-001 --name brux00bel,yar2 --name BJFS")
    assert stations(tmp_path / "2020-01-01") == ["BJFS", "BRUX", "YAR2"] and "1 downloaded from GA" in text
    assert not mirror.asked("IGSNetwork") and max(mirror.most_at_once.values()) <= 2


def test_a_long_name_gets_its_own_receiver(mirror, tmp_path):
    offer(mirror, f"{BKG}/obs", "001", ["BRUX01BEL"])
    call("fetch 2020-001 --name BRUX01BEL --out day")
    assert [path.name[:9] for path in tmp_path.glob("day/obs/*")] == ["BRUX01BEL"]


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
    xyz = {name: positions_m[name] for name in ("ALGO00CAN", "BRUX00BEL")}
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
    mirror.files["data.example.org:8443/rinex/01-01/roof.obs"] = mirror.observations("ROOF", day_of(1))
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
        ("https://example.org/all.obs?token=s3cret", "{site} or {SITE}"),
        ("https://example.org/{hh}/{site}.obs", "kind hourly_obs"),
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
    mirror.put(f"{BKG}/obs/2011/282/", real)
    mirror.stock_orbits(date(2011, 10, 9))
    mirror.fail("brus2820", "pause", times=1)
    with Running("fetch", "2011-282", "--name", "BRUS", "--out", "day") as fetching:
        fetching.until(mirror.stalled.is_set)
        fetching.process.send_signal(number)
        assert fetching.process.wait(PATIENCE_S) != 0 and "Traceback" not in fetching.log
    assert not list(tmp_path.rglob("*brus*"))
    call("fetch 2011-282 --name BRUS --out day")
    assert (tmp_path / "day/obs/brus2820.11d.gz").read_bytes() == (mirror.data / real).read_bytes()
    assert len(mirror.asked("brdc2820.11n.gz")) == 1


def test_files_of_another_day_than_their_names_are_named_and_the_next_archive_serves(mirror, tmp_path):
    wrong = mirror.data / "cases/wrong-day/mirror"
    mirror.files |= {str(path.relative_to(wrong)): path.read_bytes() for path in wrong.rglob("*.gz")}
    text = call("fetch 2024-010 --only orbits,maps,biases --out day", status=1)
    assert "MN.rnx.gz: it holds 2024-02-04" in text and "INX.gz: it holds 2023-01-10" in text
    assert "BIA.gz: it holds 2024-02-04" in text and not list(tmp_path.rglob("*.gz"))
    mirror.put("noaa-cors-pds.s3.amazonaws.com/rinex/2024/010/", "2024-010/orbits/brdc0100.24n.gz")
    text = call("fetch 2024-010 --only orbits --out day")
    assert "1 downloaded from NOAA" in text and "MN.rnx.gz: it holds 2024-02-04" in text


def test_a_wrong_file_that_version_0_1_fetched_is_removed(mirror, tmp_path):
    name = "obs/BRUX00BEL_R_20200010000_01D_30S_MO.crx.gz"
    (tmp_path / "day/obs").mkdir(parents=True)
    (tmp_path / "day" / name).write_bytes(mirror.observations("BRUX00BEL", day_of(9)))
    (tmp_path / "day/CREDITS.txt").write_text(f"Downloaded by streamion fetch\n{name} from https://{BKG}/a\n")
    assert f"{name} is removed: it holds 2020-01-09" in call("fetch 2020-001 --name BRUX --out day")
    assert [path.name[:11] for path in tmp_path.glob("day/obs/*")] == ["BRUX00BEL_S"]


def test_the_users_own_files_are_kept_whatever_their_names(mirror, tmp_path):
    brux, algo = (f"obs/{name}_S_20200010000_01D_30S_MO.crx.gz" for name in ("BRUX00BEL", "ALGO00CAN"))
    own = {
        "CREDITS.txt": b"Thanks to my team",
        "indices/space_weather.csv": b"timestamp,kp,xray_w_m2,f107_sfu,my_column\n",
        brux: b"my notes",
        algo: mirror.observations("ALGO00CAN", day_of(1), hour=5),
    }
    call("fetch 2020-001 --name BRUX,ALGO --out elsewhere")  # the cache has other files of those names
    for name, content in own.items():
        (tmp_path / "day" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "day" / name).write_bytes(content)
    for _ in range(2):
        text = call("fetch 2020-001 --name BRUX,ALGO --out day")
        call("fetch 2024-05-12 --only indices --out day")
    assert "CREDITS-2.txt there" in text and f"{brux} should be moved away" in text
    assert {name: (tmp_path / "day" / name).read_bytes() for name in own} == own
    added = {str(path.relative_to(tmp_path / "day")) for path in tmp_path.glob("day/**/*.*")} - own.keys()
    ours = ["CREDITS-2.txt", "indices/space_weather-2.csv", "orbits/brdc0010.20n.gz"]
    assert added == {*ours, brux.replace("obs/", "obs/2020-01-01/")}


def test_what_the_user_changed_after_a_fetch_is_kept(mirror, tmp_path):
    call("fetch 2020-001 --name BRUX --out day")
    note, orbits = tmp_path / "day/CREDITS.txt", tmp_path / "day/orbits/brdc0010.20n.gz"
    note.write_text(note.read_text() + "And to Ada.\n")
    orbits.write_bytes(edited := orbits.read_bytes()[:5000])
    call("fetch 2020-001 --name BRUX,ALGO --out day")
    assert "And to Ada." in note.read_text() and orbits.read_bytes() == edited


@pytest.mark.parametrize(
    "url",
    ["{ddd}/{site}.obs?token=s3/cret", "{ddd}/{site}*?a=1&key=s3cret", "get?key=s3cret&s={site}&d={ddd}"],
)
@pytest.mark.slow
def test_a_token_in_an_archives_address_is_sent_and_is_nowhere_else(mirror, tmp_path, caplog, url):
    for day in ("001", "002"):
        roof = mirror.observations("ROOF", day_of(day))
        mirror.files[f"example.org/{day}/roof.obs"] = roof
        mirror.files[f"example.org/get?s=roof&d={day}&key=s3cret"] = roof
    (tmp_path / "own.toml").write_text(f'[[archives]]\nkind = "obs"\nurl = "https://example.org/{url}"')
    text = call("fetch 2020-001 2020-003 --name ROOF --config own.toml --out day", status=3)
    text += call("check own.toml --online", status=1)
    assert len([path for path in tmp_path.glob("day/obs/**/*") if path.is_file()]) == 2
    assert all("cret" in address for address in mirror.asked("example.org"))
    written = [path for name in ("day", "cache") for path in (tmp_path / name).rglob("*")]
    assert "cret" not in text + caplog.text + str(written) + (tmp_path / "day/CREDITS.txt").read_text()


def test_today_gives_the_hours_that_are_over(mirror, tmp_path, monkeypatch):
    now = datetime.now(UTC).replace(hour=3, minute=30)
    monkeypatch.setattr(Downloads, "now_ms", lambda _: from_utc(now))
    mirror.stock_orbits(now.date())
    for hour in range(3):
        for station in ["BRUX00BEL", "ALGO00CAN"][: 1 if hour == 1 else 2]:
            mirror.put_hour(station, now.replace(hour=hour))
    text = call(f"fetch {now:%F} --out day")
    assert (
        stations(tmp_path / "day") == ["ALGO"] * 2 + ["BRUX"] * 3
        and "ALGO has no file of today's hours 01" in text
    )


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
