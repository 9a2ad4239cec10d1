"""Following the hourly archives over New Year, on a clock that the tests turn."""

from collections import Counter
from datetime import UTC, datetime, timedelta

import pytest

from streamion.archive.catalogue import SOURCES
from streamion.archive.downloads import Downloads
from streamion.archive.transfer import Transfers
from streamion.gnss.time import from_utc
from streamion.service.hourly import HourlyFiles
from streamion.streams.selection import StreamFilter
from tests.support.archives import BKG, GA, Mirror

pytestmark = pytest.mark.slow

HOUR = timedelta(hours=1)
NEW_YEAR = datetime(2021, 1, 1, tzinfo=UTC)
BRUX, BOR1, ALGO, ALIC = "BRUX00BEL", "BOR100POL", "ALGO00CAN", "ALIC00AUS"


class World:
    """It starts at 22:10 on New Year's Eve."""

    def __init__(self, mirror, folder):
        self.mirror, self.folder, self.now = mirror, folder, NEW_YEAR - timedelta(minutes=110)
        mirror.stock_undated()
        for age in (2, 1, 0):
            mirror.stock_orbits(NEW_YEAR.date() - timedelta(age))

    def publish(self, stations, *hours, **options):
        """`hours` count from New Year."""
        return [
            self.mirror.put_hour(each, NEW_YEAR + at * HOUR, **options) for at in hours for each in stations
        ]

    def start(self, after_hour=None, **choice):
        after_ms = None if after_hour is None else from_utc(NEW_YEAR + after_hour * HOUR)
        self.files = HourlyFiles(self.folder, StreamFilter(**choice), after_ms)
        self.downloads = Downloads(SOURCES, Transfers(attempts=1), clock_s=lambda: self.now.timestamp())
        self.poll()

    def poll(self):
        self.misses = []
        self.problems = self.files.poll(self.downloads, self.misses)

    def run_to(self, hour, step=timedelta(minutes=1)):
        while self.now < NEW_YEAR + hour * HOUR:
            self.now += step
            self.poll()

    def hours(self, station):
        starts = (
            datetime.strptime(path.name[12:21], "%Y%j%H") for path in self.folder.glob(f"obs/{station}*")
        )
        return sorted((start.replace(tzinfo=UTC) - NEW_YEAR) // HOUR for start in starts)


@pytest.fixture
def world(data, tmp_path, monkeypatch):
    with Mirror(data) as mirror:
        for name, value in mirror.env(tmp_path).items():
            monkeypatch.setenv(name, value)
        yield World(mirror, tmp_path / "hourly")


def test_it_takes_the_last_day_of_spread_stations_that_deliver_and_then_each_new_hour(world):
    world.publish([BRUX, BOR1, ALGO], *range(-30, -2))
    world.publish([ALIC], *range(-30, -2), holding=NEW_YEAR.replace(year=2020) - HOUR)
    world.start(best=2)
    assert world.files.caught_up and world.files.searched_ms == from_utc(NEW_YEAR - 2 * HOUR)
    [european] = world.files.stations - {"ALGO"}
    assert world.hours(ALGO) == world.hours(european) == list(range(-26, -2)) and european != "ALIC"

    world.mirror.requests.clear()
    world.run_to(-1)
    assert not world.mirror.requests
    world.publish([BRUX, BOR1, ALGO], -2, -1, 0)
    world.run_to(1.1)
    assert world.hours(ALGO) == list(range(-26, 1)) and not world.problems
    assert len(world.mirror.asked("/nrt/")) == 3 * (1 + 2)
    orbits = sorted(path.name for path in world.folder.glob("orbits/*"))
    assert orbits == ["brdc0010.21n.gz", "brdc3650.20n.gz", "brdc3660.20n.gz"]


def test_files_that_are_late_cut_off_or_of_last_year_are_taken_once_they_are_right(world):
    world.publish([BRUX, BOR1, ALGO], -3)
    world.start(-3, names=("BRUX", "BOR1", ALGO, "NONE"))
    world.publish([ALGO], -2, holding=NEW_YEAR.replace(year=2020) - 2 * HOUR)
    [cut] = world.publish([BOR1], -2)
    world.mirror.files[cut] = world.mirror.files[cut][:-200]
    world.run_to(-0.5)
    assert world.hours(BRUX) == world.hours(BOR1) == world.hours(ALGO) == [-3]
    assert any("it holds 2019-12-31" in miss.reason for miss in world.misses)
    assert Counter(world.mirror.asked())[f"{BKG}/nrt/366/22/"] == 6  # every five minutes
    world.publish([BOR1, ALGO], -2)
    world.publish([BRUX], -2, root=f"{GA}/public/hourly/%Y/%j/%H/")
    world.run_to(-0.4)
    assert world.hours(BRUX) == world.hours(BOR1) == world.hours(ALGO) == [-3, -2]
    assert "none has come of NONE" in world.problems


def test_a_station_that_stops_is_replaced_and_a_restart_keeps_the_choice(world):
    world.publish([BRUX, ALGO], -5, -4, -3)
    world.start(-3, best=2)
    world.publish([BOR1, ALGO], *range(-2, 4))
    world.run_to(3.5, step=HOUR / 4)
    assert world.files.stations == {"BOR1", "ALGO"} and 2 in world.hours(BOR1) and not world.problems
    world.publish([ALIC, BRUX], 0, 1, 2)
    world.mirror.requests.clear()
    world.start(2, best=2)
    assert world.files.stations == {"BOR1", "ALGO"} and not world.mirror.asked("crx.gz")


def test_an_archives_outage_costs_no_station_and_no_hour(world):
    world.publish([BRUX, ALGO], *range(-5, 7))
    world.start(-3, best=2)
    world.publish([ALIC], *range(-2, 7), root=f"{GA}/public/hourly/%Y/%j/%H/")
    world.mirror.fail("/IGS/nrt/", 400)
    world.run_to(5.5, step=HOUR)
    assert any(miss.down for miss in world.misses) and world.hours(BRUX) == [-3]
    world.mirror.mend()
    world.run_to(6.5, step=HOUR)
    assert world.hours(BRUX) == list(range(-3, 7)) and not world.hours(ALIC)


def test_the_hours_wait_for_an_archive_of_orbits(world):
    world.publish([BRUX], -3)
    world.mirror.fail("/BRDC/", 400)
    world.start(-3, names=("BRUX",))
    assert world.files.searched_ms is None and not world.files.caught_up
    world.mirror.mend()
    world.run_to(-1.5)
    assert world.files.caught_up and world.hours(BRUX) == [-3]


def test_only_its_own_old_downloads_are_removed(world, tmp_path):
    world.publish([BRUX], -3)
    world.start(-3, names=("BRUX",))
    (own := world.folder / "obs/mine.rnx").touch()
    world.now += 73 * HOUR
    world.start(70, names=("BRUX",))
    assert list(world.folder.glob("o*/*")) == [own] and not list((tmp_path / "cache").rglob("BRUX*"))
