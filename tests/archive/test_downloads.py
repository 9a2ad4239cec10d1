"""Downloads, against archives that page, redirect, ask for logins, stall and break off."""

import os
import re
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from datetime import UTC, date, datetime

import pytest

from streamion.archive import downloads as downloads_module
from streamion.archive import transfer
from streamion.archive.catalogue import SOURCES, Wanted
from streamion.archive.downloads import Downloads
from streamion.archive.listings import list_folder
from streamion.archive.products import current_orbits, earlier_biases, orbits_of_day, recent_klobuchar
from streamion.archive.transfer import Down, Transfers
from streamion.base.errors import UsageError
from streamion.formats.files import read_file
from streamion.gnss.time import from_utc
from tests.support.archives import BKG, CAS, CDDIS, CODE, EARTHDATA, GA, LOGIN, LOGIN_PAGE, Mirror, days_ago
from tests.support.processes import wait_for

DAY = date(2011, 10, 9)
BRUS = Wanted("obs", DAY, "BRUS")
OBS = "2011-282/obs/brus2820.11d.gz"
ESA, GFZ = "navigation-office.esa.int/products/gnss-products", "isdc-data.gfz.de/gnss/products/ultra"
NAV = "2020-001/orbits/brdc0010.20n.gz"


@pytest.fixture
def mirror(data, tmp_path, monkeypatch):
    with Mirror(data) as mirror:
        for name, value in mirror.env(tmp_path).items():
            monkeypatch.setenv(name, value)
        yield mirror


def quick(**options):
    return Downloads(SOURCES, Transfers(first_wait_s=0.001, **options))


def first(wanted, **options):
    misses = []
    return quick(**options).first(wanted, len, misses), misses


def cached(tmp_path):
    return [path for path in (tmp_path / "cache").rglob("*") if path.is_file()]


def test_every_kind_has_a_second_archive_without_login_but_the_x_rays_of_goes():
    kinds = {source.kind for source in SOURCES}
    hosts = {
        kind: {each.url.split("/")[2] for each in SOURCES if each.kind == kind and not each.login_host}
        for kind in kinds
    }
    assert [kind for kind in kinds if len(hosts[kind]) < 2] == ["xray"]


@pytest.mark.parametrize(
    ("page", "folder", "day", "newest"),
    [
        ("bkg-products-2429", f"{BKG}/products/2429/", date(2026, 7, 29), "IGS0OPSULT_20262091800_02D_15M"),
        ("esa-2430", f"{ESA}/2430/", date(2026, 8, 3), "ESA0OPSULT_20262141800_02D_05M"),
        ("gfz-ultra-w2430", f"{GFZ}/w2430/", date(2026, 8, 4), "GFZ0OPSULT_20262150300_02D_05M"),
    ],
)  # fmt: skip
def test_real_listings_give_the_newest_predicted_orbit_of_the_day_before(mirror, page, folder, day, newest):
    mirror.files[folder] = (mirror.data / f"archives/listing-{page}.html").read_bytes()
    [source] = [each for each in SOURCES if newest[:10] in each.url]
    address = source.address(Wanted("precise_orbits", day))
    assert address.folder == "https://" + folder
    assert quick().names(source, address)[0] == newest + "_ORB.SP3.gz"


def test_an_s3_listing_is_followed_through_its_pages(mirror):
    names = {f"ST{number:02}00AUS_R_20200010000_01D_30S_MO.crx.gz" for number in range(8)}
    mirror.files |= {f"{GA}/public/daily/2020/001/{name}": b"x" for name in names}
    assert list_folder(Transfers(), f"https://{GA}/public/daily/2020/001/", "s3") == names
    assert len(mirror.requests) == 3


def test_names_in_a_listing_cannot_leave_the_folder(mirror):
    links = [
        "../up.gz",
        "..%2F..%2Fup.gz",
        "%2Fetc%2Fpasswd",
        "a%5Cb",
        "a%00b",
        ".hidden",
        "..",
        "-rf",
        "a.gz",
    ]
    mirror.files["example.org/a/"] = "".join(f'<a href="{link}">x</a>' for link in links).encode()
    mirror.files |= {f"{GA}/a/{name}": b"x" for name in ("../up.gz", "deeper/b.gz", "b.gz")}
    assert list_folder(Transfers(), "https://example.org/a/", "html") == {"a.gz"}
    assert list_folder(Transfers(), f"https://{GA}/a/", "s3") == {"b.gz"}


def test_a_file_comes_once_under_an_honest_name_and_a_damaged_copy_comes_again(mirror):
    mirror.put(f"{BKG}/obs/2011/282/", OBS)
    found, _ = first(BRUS)
    assert found.downloaded and found.path.read_bytes() == (mirror.data / OBS).read_bytes()
    assert all(headers["User-Agent"].startswith("streamion/") for _, headers in mirror.requests)
    mirror.requests.clear()
    assert not first(BRUS)[0].downloaded and not mirror.requests
    found.path.write_bytes(found.path.read_bytes()[:-999])
    assert first(BRUS)[0].downloaded


@pytest.mark.parametrize("fault", ["cut", "unannounced", 500, 503, 429])
def test_a_passing_fault_is_tried_again_and_a_lasting_one_leads_to_the_second_archive(
    mirror, tmp_path, fault
):
    for folder in (f"{BKG}/obs/2011/282/", f"{CAS}/data/igs/2011/282/"):
        mirror.put(folder, OBS)
    mirror.fail(f"{BKG}/obs/2011/282/brus", fault, times=5)
    found, misses = first(BRUS)
    assert found.source.archive == "CAS" and [miss.archive for miss in misses if miss.down] == ["BKG"]
    assert cached(tmp_path) == [found.path]
    found.path.unlink()
    found, _ = first(BRUS)
    assert found.source.archive == "BKG" and found.path.read_bytes() == (mirror.data / OBS).read_bytes()


@pytest.mark.parametrize("fault", ["stall", "pause"])
def test_a_stall_is_given_up(mirror, fault):
    mirror.put("example.org/a.gz", OBS)
    mirror.fail("a.gz", fault)
    with pytest.raises(Down, match=r"sends nothing for 0\.1 s"):
        Transfers(stall_s=0.1, first_wait_s=0.001).get("https://example.org/a.gz", len)
    wait_for(lambda: len(mirror.requests) == 3)


def test_retry_after_is_obeyed_and_a_long_one_leaves_the_host_alone(mirror):
    mirror.files["example.org/a"] = b"a"
    mirror.fail("/a", (429, {"Retry-After": "1"}), times=1)
    transfers, started_s = Transfers(first_wait_s=0.001), time.monotonic()
    assert transfers.get("https://example.org/a", bytes) == b"a" and time.monotonic() - started_s >= 1
    mirror.fail("/a", (503, {"Retry-After": "3600"}), times=1)
    for _ in range(2):
        with pytest.raises(Down, match="503"):
            transfers.get("https://example.org/a", bytes)
    assert len(mirror.requests) == 3


def test_a_host_never_has_more_than_two_connections(mirror):
    mirror.files["example.org/a"] = b"a"
    answer, opened = mirror.answer, threading.Event()
    mirror.answer = lambda *request: opened.wait() and answer(*request)
    transfers = Transfers()
    with ThreadPoolExecutor(8) as pool:
        replies = [pool.submit(transfers.get, "https://example.org/a", bytes) for _ in range(8)]
        wait_for(lambda: len(mirror.requests) >= 2 and all(reply.running() for reply in replies))
        opened.set()
    assert [reply.result() for reply in replies] == [b"a"] * 8 and mirror.most_at_once["example.org"] == 2


@pytest.mark.parametrize(
    ("content", "reason"),
    [
        (LOGIN_PAGE, "a login page"),
        (b"<html>Maintenance</html>", "a web page"),
        (NAV, "not RINEX observations"),
    ],
)
def test_a_status_of_200_is_not_believed(mirror, tmp_path, content, reason):
    body = (mirror.data / NAV).read_bytes() if content == NAV else content
    mirror.files[f"{BKG}/obs/2011/282/brus2820.11d.gz"] = body
    found, misses = first(BRUS)
    assert not found and not cached(tmp_path) and any(reason in miss.reason for miss in misses)


def test_cddis_works_through_netrc_and_only_earthdata_sees_the_password(mirror, tmp_path):
    mirror.put(f"{CDDIS}/data/daily/2011/282/11d/", OBS)
    found, misses = first(BRUS)
    assert not found and not mirror.asked("cddis") and any(".netrc has no login" in m.reason for m in misses)
    netrc = tmp_path / "netrc"
    netrc.write_text(f"machine {EARTHDATA} login ada password wrong\n")
    assert any("login page" in miss.reason and miss.archive == "CDDIS" for miss in first(BRUS)[1])
    netrc.write_text(f"machine {EARTHDATA} login ada password s3cret\ndefault login ada password other\n")
    mirror.requests.clear()
    assert first(BRUS)[0].source.archive == "CDDIS"
    logins = [(address.partition("/")[0], each["Authorization"]) for address, each in mirror.requests]
    assert [login for login in logins if login[1]] == [(EARTHDATA, LOGIN)]


@pytest.mark.parametrize("refusal", [None, 401, 403, (302, {"Location": f"https://{CDDIS}/again"})])
def test_a_wrong_password_is_tried_once_until_a_reload(mirror, tmp_path, refusal):
    mirror.put(f"{CDDIS}/data/daily/2011/282/11d/", OBS)
    (netrc := tmp_path / "netrc").write_text(f"machine {EARTHDATA} login ada password wrong\n")
    mirror.fail(EARTHDATA, refusal)
    downloads = quick()
    with ThreadPoolExecutor(4) as pool:
        kinds = ["obs", "orbits", "maps", "biases"] * 2
        assert not any(pool.map(lambda kind: downloads.first(Wanted(kind, DAY, "ALGO"), len, []), kinds))
    assert len(mirror.asked(EARTHDATA)) == 1
    mirror.mend()
    netrc.write_text(f"machine {EARTHDATA} login ada password s3cret\n")
    downloads.transfers.prepare_reload()()
    assert downloads.transfers.get(f"https://{CDDIS}/data/daily/2011/282/11d/brus2820.11d.gz", len)


@pytest.mark.parametrize(
    ("marker", "day", "reason"),
    [
        ("BRUX00BEL", date(2010, 10, 9), "it holds 2010-10-09"),
        ("BRUX00BEL", date(2011, 10, 10), "it holds 2011-10-10"),
        ("ALGO CACS-GSD 883160 Algonquin Park ON Canada", DAY, "another station"),
        ("algo", DAY, "another station"),
        ("BRUX01BEL", DAY, "another station"),
        ("BRUX00AUS", DAY, "another station"),
        *[(marker, DAY, "") for marker in ("", "brux", "BRUX 13101M010", "Gold Coast", "GOLD COAST", "Ukel")],
    ],
)
def test_observations_must_be_of_their_names_day_and_station(mirror, tmp_path, marker, day, reason):
    name = "BRUX00BEL_R_20112820000_01D_30S_MO.crx.gz"
    mirror.files[f"{BKG}/obs/2011/282/{name}"] = mirror.observations(marker, day)
    mirror.files[f"{CAS}/data/igs/2011/282/{name}"] = mirror.observations("BRUX", DAY)
    found, misses = first(Wanted("obs", DAY, "BRUX"))
    assert found.source.archive == ("CAS" if reason else "BKG") and cached(tmp_path) == [found.path]
    assert not reason or reason in misses[0].reason


def test_a_namesake_is_known_by_its_position(mirror):
    mirror.put(f"{BKG}/obs/2011/282/", OBS)
    found, misses = first(replace(BRUS, position_m=(6378137, 0, 0)))
    assert not found and any("km from the IGS's BRUS" in miss.reason for miss in misses)
    assert first(replace(BRUS, position_m=(4027894, 307046, 4919475)))[0]


@pytest.mark.parametrize(
    ("kind", "address", "name", "end"),
    [
        ("orbits", f"{BKG}/BRDC/2020/001/", NAV, rb"\n..\ 20  1  1  4"),
        ("precise_orbits", f"{CODE}/CODE/2020/", "2020-001/orbits/COD20863.EPH.Z", rb"\n\*  2020  1  1  4"),
    ],
)
def test_orbits_must_cover_their_day_or_as_much_of_it_as_has_passed(mirror, kind, address, name, end):
    start = re.split(end, read_file(mirror.data / name))[0] + (b"\n" if kind == "orbits" else b"\nEOF\n")
    mirror.files[address + name.rpartition("/")[2]] = start
    wanted = Wanted(kind, date(2020, 1, 1))
    that_morning = Downloads(SOURCES, clock_s=datetime(2020, 1, 1, 4, tzinfo=UTC).timestamp)
    assert that_morning.first(wanted, len, [])
    found, misses = first(wanted)
    assert not found and any(re.search("covers only [46] of the day", miss.reason) for miss in misses)


def test_a_wrong_copy_in_the_cache_is_downloaded_again(mirror):
    mirror.put(f"{BKG}/obs/2011/282/", OBS)
    first(BRUS)[0].path.write_bytes(mirror.observations("BRUS", date(2011, 1, 1)))
    assert first(BRUS)[0].path.read_bytes() == (mirror.data / OBS).read_bytes()


@pytest.mark.parametrize(
    "location", ["https://b.example.org/f", "{mirror}/b.example.org/f", "/b.example.org/f"]
)
def test_a_redirect_to_another_host_stays_with_the_mirror(mirror, location):
    mirror.files["b.example.org/f"] = b"moved"
    mirror.fail("a.example.org", (301, {"Location": location.format(mirror=mirror.url)}))
    assert Transfers().get("https://a.example.org/f", bytes) == b"moved"
    assert mirror.asked() == ["a.example.org/f", "b.example.org/f"]


@pytest.mark.parametrize(
    ("fault", "reason"),
    [
        ((302, {"Location": "/again"}), "without end"),
        ((302, {"Location": "ftp://example.org/a"}), "not HTTP"),
        ((302, {"Location": "https://[/"}), "no address"),
        ((200, {"Content-Length": 1 << 40}), "limit of 256 MiB"),
        (401, "machine example.org in .netrc"),
    ],
)
def test_what_no_retry_would_mend_is_named(mirror, fault, reason):
    mirror.fail("example.org", fault)
    with pytest.raises(Down, match=reason):
        Transfers().get("https://example.org/a", bytes)
    assert len(mirror.asked("/a")) - len(mirror.asked("/again")) == 1


def test_a_reply_without_a_length_is_limited_too(mirror, monkeypatch):
    monkeypatch.setattr(transfer, "MAX_DOWNLOAD_BYTES", 1000)
    mirror.put("example.org/a.gz", OBS)
    mirror.fail("a.gz", "unannounced")
    with pytest.raises(Down, match="larger than the limit"):
        Transfers().get("https://example.org/a.gz", len)


def test_a_mirror_that_is_no_address_is_refused(monkeypatch):
    monkeypatch.setenv("STREAMION_MIRROR", "127.0.0.1:9")
    with pytest.raises(UsageError, match="STREAMION_MIRROR"):
        Transfers()


def test_a_rapid_map_gives_way_to_the_final_one(mirror):
    wanted, name = Wanted("maps", date(2017, 1, 1)), "ionex/jplg0010.17i.gz"
    mirror.put(f"{CODE}/CODE/COD0OPSRAP_20170010000_01D_01H_GIM.INX.gz", name)
    assert first(wanted)[0].downloaded and not first(wanted)[0].downloaded
    mirror.put(f"{CODE}/CODE/2017/COD0OPSFIN_20170010000_01D_01H_GIM.INX.gz", name)
    assert "FIN" in first(wanted)[0].path.name


def test_todays_orbits_are_refreshed_and_a_closed_days_are_not(mirror):
    for day, refreshed in [(days_ago(0), True), (days_ago(2), False)]:
        mirror.stock_orbits(day)
        found, _ = first(Wanted("orbits", day))
        assert not first(Wanted("orbits", day))[0].downloaded
        os.utime(found.path, (time.time() - 1000,) * 2)
        assert first(Wanted("orbits", day))[0].downloaded == refreshed


def test_precise_orbits_make_up_for_broadcast_ones_of_gps_alone_or_for_none(mirror):
    mirror.put("noaa-cors-pds.s3.amazonaws.com/rinex/2020/001/", NAV)
    mirror.put(f"{CODE}/CODE/2020/", "2020-001/orbits/COD20863.EPH.Z")
    mirror.put(f"{CODE}/CODE/2020/", "2020-002/orbits/COD20864.EPH.Z")
    names = [[found.path.name for found in orbits_of_day(quick(), date(2020, 1, day), [])] for day in (1, 2)]
    assert names == [["brdc0010.20n.gz", "COD20863.EPH.Z"], ["COD20864.EPH.Z"]]


def test_after_midnight_yesterdays_orbits_serve_and_stale_ones_do_not(mirror):
    mirror.put(f"{BKG}/BRDC/2020/001/", NAV)
    sets, _ = current_orbits(quick(), from_utc(datetime(2020, 1, 2, 0, 5)), "G", [])
    assert len({each.satellite for each in sets}) >= 30
    mirror.put(f"{BKG}/BRDC/2020/002/BRDC00WRD_S_20200020000_01D_MN.rnx.gz", NAV)
    misses = []
    assert current_orbits(quick(), from_utc(datetime(2020, 1, 2, 12)), "G", misses) == ([], None)
    assert any("WRD_S" in miss.url and "covers only" in miss.reason for miss in misses)


def test_klobuchar_comes_from_yesterday_if_todays_file_lacks_it(mirror):
    mirror.put(f"{BKG}/BRDC/2020/001/", NAV)
    mirror.stock_orbits(date(2020, 1, 2))
    text = mirror.files.pop(f"{BKG}/BRDC/2020/002/brdc0020.20n.gz").splitlines(keepends=True)
    bare = b"".join(line for line in text if b"ION ALPHA" not in line and b"ION BETA" not in line)
    mirror.files[f"{BKG}/BRDC/2020/002/BRDC00WRD_S_20200020000_01D_MN.rnx.gz"] = bare
    misses = []
    assert recent_klobuchar(quick(), date(2020, 1, 2), misses)
    assert any("WRD_S" in miss.url and "no Klobuchar" in miss.reason for miss in misses)


def test_a_prior_is_never_of_the_day_itself_or_its_month(mirror):
    mirror.put(f"{CAS}/product/bias/2024/", "2024-010/reference/CAS0OPSRAP_20240100000_01D_01D_DCB.BIA.gz")
    mirror.put(f"{CODE}/CODE/2020/", "2020-001/reference/P1P22001_ALL.DCB.Z")
    mirror.put(f"{CODE}/CODE/2020/", "2020-001/reference/P1C12001.DCB.Z")
    assert earlier_biases(quick(), date(2024, 1, 10), []) is None
    assert earlier_biases(quick(), date(2020, 1, 31), []) is None
    assert "G01" in earlier_biases(quick(), date(2024, 1, 15), []).at(from_utc(date(2024, 1, 15)), []).owner
    monthly = earlier_biases(quick(), date(2020, 2, 3), []).at(from_utc(date(2020, 2, 3)), [])
    assert (monthly.owner == "G01").sum() >= 3  # P1-P2, P1-C1, and C1-P2 from those


def test_the_cache_drops_its_oldest_files(mirror, tmp_path, monkeypatch):
    mirror.put(f"{BKG}/obs/2011/282/", OBS)
    mirror.put(f"{BKG}/BRDC/2020/001/", NAV)
    old, new = first(BRUS)[0].path, first(Wanted("orbits", date(2020, 1, 1)))[0].path
    os.utime(old, (1, 1))
    monkeypatch.setattr(downloads_module, "MAX_CACHE_BYTES", 100_000)
    quick().prune()
    assert cached(tmp_path) == [new]
