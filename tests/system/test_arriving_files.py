"""`run --watch` and `run --hourly`."""

import gzip
import shutil
import sys
from datetime import UTC, datetime, timedelta

import pytest

from streamion.gnss.time import DAY_MS, MINUTE_MS, from_utc, iso_utc
from streamion.simulate.events import Flare
from streamion.simulate.simulation import Simulation
from tests.support import products
from tests.support.archives import BKG, Mirror
from tests.support.excerpts import excerpt
from tests.support.inbox import Inbox
from tests.support.manual import GUIDES, lines
from tests.support.processes import Running, streamion
from tests.support.recordings import recordings_in_parts, write_files

pytestmark = pytest.mark.slow

STATIONS = ("ALGO00CAN", "BOR100POL", "BRUX00BEL")
FIRST_DAY = datetime(2020, 1, 1, tzinfo=UTC)
QUICK = ("--interval", 120, "--background", "none", "--systems", "G")
NEW_YEAR_MS = from_utc(datetime(2024, 1, 1)) // DAY_MS * DAY_MS
SET_CLOCK = """
import pathlib, runpy, sys, time
true, error = time.time, pathlib.Path(sys.argv.pop(1))
time.time = lambda: true() + int(error.readlink().name)
runpy.run_module("streamion", run_name="__main__")
"""


def real(data, station, hour, hours=1):
    """A real file's text. Hours count from FIRST_DAY."""
    [path] = (data / f"2020-00{1 + hour // 24}/obs").glob(f"{station}*")
    return "".join(excerpt(path, hour % 24, hour % 24 + hours)).encode("latin-1")


def run(folder, *arguments, **options):
    return Running("run", *arguments, "--out", folder / "out", "--http", "127.0.0.1:0", **options)


def reaches(service, time):
    """Wait for the map of that time, and return the status."""
    service.until(lambda: service.json("/api/v1/status").get("time", "") >= time)
    return service.json("/api/v1/status")


def rows(out):
    return [(row["time"], row["satellite"], row["arc"]) for row in products.slant_tec(out)]


def test_hours_that_come_late_cut_and_out_of_order_over_a_kill_give_the_maps_of_whole_days(data, tmp_path):
    watched, days, orbits = tmp_path / "in", tmp_path / "days", sorted(data.glob("2020-00[12]/orbits/COD*"))
    for hour in (22, 24):
        write_files(days, {f"{name}_{hour}.rnx": real(data, name, hour, 2) for name in STATIONS})
    streamion("replay", days, *orbits, *QUICK, "--out", tmp_path / "whole")

    def deliver(hour, *names):
        write_files(watched, {f"{name}_{hour}.rnx": real(data, name, hour) for name in names})

    deliver(22, *STATIONS)
    with run(tmp_path, "--watch", watched, *QUICK) as service:
        service.says("there are no orbits for 2020-01-01T21:59:42Z")
        for path in orbits:
            shutil.copy(path, watched)
        delay = reaches(service, "2020-01-01T22:57:42Z")["delay"]
        assert 5 * 365 * 86400 < delay["age_s"] < delay["normal_s"] and not delay["backfill"]

        deliver(24, *STATIONS)
        deliver(23, *STATIONS[:2])
        last_year = real(data, STATIONS[0], 23).replace(b"> 2020", b"> 2019")
        write_files(
            watched, {"old.rnx": last_year, f"{STATIONS[2]}_23.rnx": real(data, STATIONS[2], 23)[:-90_001]}
        )
        service.says(f"(?s)(?=.*{STATIONS[2]}_23.rnx: .*cut short)(?=.*old.rnx came too late)")
        assert service.metric("epochs_total") == 30
        deliver(23, STATIONS[2])
        service.solved(40)
    with run(tmp_path, "--watch", watched, *QUICK) as service:
        reaches(service, "2020-01-02T00:57:42Z")
        service.stop()
    before = products.product_bytes(watched)
    with run(tmp_path, "--watch", watched, *QUICK, "--wait", 1) as service:
        assert reaches(service, "2020-01-02T00:57:42Z")["state"] == "good"
        assert products.product_bytes(watched) == before
        deliver(25, *STATIONS[:2])
        deliver(24, STATIONS[0])
        service.says(f"{STATIONS[0]}_24.rnx was replaced too late")
        assert reaches(service, "2020-01-02T01:57:42Z")["stations"]["silent"] == 1
        service.stop()

    mine, theirs = products.maps(tmp_path / "out"), products.maps(tmp_path / "whole")
    assert list(mine) == list(theirs)[:-1] and len(mine) == 16
    assert max(products.rms(mine[time_ms] - theirs[time_ms]) for time_ms in list(mine)[:12]) <= 0.1
    ours, whole = (
        [row for row in rows(tmp_path / name) if row[0] < "2020-01-02T00:58"] for name in ("out", "whole")
    )
    assert ours == whole


def test_alerts_of_the_hours_at_the_start_page_nobody_and_later_ones_do(tmp_path):
    start_ms = NEW_YEAR_MS - 75 * MINUTE_MS
    flares = [Flare(start_ms + minute * MINUTE_MS, decay_ms=3 * MINUTE_MS) for minute in (15, 80)]
    *first, last = recordings_in_parts(
        Simulation(14, start_ms, events=flares, systems="G", interval_ms=60_000), 15, 6
    )
    for number, files in enumerate(first):
        write_files(tmp_path / f"in/{number}", files)
    with Inbox() as inbox:
        (tmp_path / "hook.toml").write_text(f'[webhook]\nurl = "http://{inbox.address}/hook"')
        flags = ("--config", tmp_path / "hook.toml", "--interval", 60, "--background", "none")
        with run(tmp_path, "--watch", tmp_path / "in", *flags) as service:
            reaches(service, iso_utc(NEW_YEAR_MS - MINUTE_MS))
            assert service.metric('alerts_started_total{kind="flare",severity="moderate"}') == 0
            assert service.metric("map_age_seconds") < service.metric("normal_map_age_seconds")
            write_files(tmp_path / "in/last", last)
            service.until(lambda: inbox.posted["/hook"])
            service.stop()
    starts = [
        step
        for step in products.alerts(tmp_path / "out")
        if (step["kind"], step["state"]) == ("flare", "start")
    ]
    assert [step["time"][:4] for step in starts] == ["2023", "2024"]
    assert {step["id"] for step in inbox.posted["/hook"]} == {starts[1]["id"]}


def test_hourly_takes_the_last_hours_and_then_follows_the_archive(data, tmp_path):
    """The commands are the guide's."""
    follow, *draw = (line.split()[1:] for line in lines(GUIDES / "real-sky.md", "streamion"))

    def publish(hour):
        start = FIRST_DAY + timedelta(hours=hour)
        for name in STATIONS:
            address = f"{BKG}/nrt/{start:%j/%H}/{name}_R_{start:%Y%j%H}00_01H_30S_MO.crx.gz"
            mirror.files[address] = gzip.compress(real(data, name, hour), 1)

    def set_clock(hour):
        error = FIRST_DAY + timedelta(hours=hour) - datetime.now(UTC)
        (new := tmp_path / "new").symlink_to(str(round(error.total_seconds())))
        new.replace(tmp_path / "clock")

    with Mirror(data) as mirror:
        mirror.stock_undated()
        mirror.stock_orbits(FIRST_DAY.date())
        publish(21)
        publish(22)
        set_clock(23.5)
        command = [sys.executable, "-c", SET_CLOCK, tmp_path / "clock"]
        follow += ["--best", 2, *QUICK, "--http", "127.0.0.1:0"]
        with Running(*follow, command=command, env=mirror.env(tmp_path), cwd=tmp_path) as service:
            status = reaches(service, "2020-01-01T22:57:42Z")
            assert status["state"] == "good" and status["stations"]["used"] == 2 and not status["stale"]
            assert 1900 < status["delay"]["age_s"] < status["delay"]["normal_s"] == 8400
            publish(23)
            set_clock(24.2)
            assert reaches(service, "2020-01-01T23:57:42Z")["forecast"]
            service.stop()
    for each in draw:
        streamion(*each, cwd=tmp_path)
    assert (tmp_path / "sky.png").exists() and "<h2" in (tmp_path / "sky.html").read_text()


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        (["--watch", "nowhere"], 1, "nowhere: no such folder"),
        (["--watch", ".", "--hourly"], 2, "only one of them"),
        (["--watch", ".", "--best", "3"], 2, "--hourly"),
    ],
)
def test_a_mistake_gets_a_message(tmp_path, arguments, status, message):
    assert message in streamion("run", *arguments, status=status, cwd=tmp_path)
