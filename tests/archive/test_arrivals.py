"""When a file in a watched folder is read, and how far the files that have come are solved."""

import time
from datetime import datetime

import pytest

from streamion.archive.folder import WatchedFolder
from streamion.archive.playback import Span
from streamion.archive.schedule import Schedule
from streamion.gnss.time import DAY_MS, HOUR_MS, MINUTE_MS, from_utc

NEW_YEAR_MS = from_utc(datetime(2021, 1, 1)) // DAY_MS * DAY_MS
WAIT_S = 600


class Files:
    """Hours count from New Year. Stations A, B and C have been solved up to it."""

    def __init__(self):
        self.schedule, self.now_ms = Schedule(WAIT_S), NEW_YEAR_MS + 400 * DAY_MS
        self.come("ABC", -1, at_s=-9999)

    def come(self, stations, hour, at_s=0, minutes=60, step_ms=30_000, cut=False):
        first_ms = NEW_YEAR_MS + round(hour * HOUR_MS)
        for station in stations:
            self.schedule.add(
                Span(first_ms, first_ms + round(minutes * MINUTE_MS) - step_ms, step_ms, station),
                at_s,
                cut=cut,
            )

    def ready_h(self, at_s):
        self.readiness = self.schedule.readiness(NEW_YEAR_MS - 30_000, at_s, self.now_ms, 999)
        return round((self.readiness.until_ms - NEW_YEAR_MS) / HOUR_MS * 4) / 4


@pytest.fixture
def files():
    return Files()


def test_an_hour_is_ready_with_its_last_station_or_after_the_wait(files):
    files.come("A", 0)
    files.come("B", 0, at_s=500)
    assert files.ready_h(599) == 0 and files.readiness.awaited == {"C"}
    assert files.ready_h(600) == 1
    files.come("C", 0, at_s=550, step_ms=120_000)
    assert files.ready_h(550) == 1


def test_a_later_hour_waits_for_the_one_before(files):
    files.come("ABC", 1)
    assert files.ready_h(599) == 0 and files.ready_h(600) == 2
    files.come("ABC", 0, at_s=10)
    assert files.ready_h(10) == 2


def test_the_rest_of_a_file_that_is_cut_off_is_waited_for(files):
    files.come("AB", 0)
    files.come("C", 0, minutes=40, cut=True)
    assert files.ready_h(599) == 0.5 and files.ready_h(600) == 1


def test_a_whole_file_with_an_outage_at_either_end_has_come_once_it_stops_growing(files):
    files.come("A", 0)
    files.come("B", 0.6, minutes=24)
    files.come("C", 0, minutes=10)
    files.come("C", 0, minutes=10.5, at_s=30)
    assert files.ready_h(60) == 0 and files.readiness.awaited == {"C"}
    assert files.ready_h(75) == 1
    files.come("A", 1, at_s=3600)
    assert files.ready_h(3700) == 1 and files.readiness.awaited == {"B", "C"}


def test_quarters_join_hours_and_a_closing_epoch_starts_no_wait(files):
    files.come("AB", 0, minutes=60.5)
    for quarter in range(4):
        files.come("C", quarter / 4, minutes=15)
    assert files.ready_h(1) == 1
    files.come("A", 1, at_s=3600)
    assert files.ready_h(3601) == 1


def test_a_station_that_has_gone_is_waited_for_during_three_hours(files):
    for hour in range(3):
        files.come("AB", hour, at_s=-WAIT_S)
    files.come("AB", 3)
    assert files.ready_h(0) == 4


@pytest.mark.parametrize("hour", [-366 * 24, 5, 365 * 24], ids=["last year", "hours ahead", "next year"])
def test_one_file_of_another_time_moves_nothing(files, hour):
    files.come("A", hour)
    assert files.ready_h(10 * WAIT_S) == 0
    files.come("AB", 0, at_s=10 * WAIT_S)
    assert files.ready_h(10 * WAIT_S + 1) == 0


def test_after_an_outage_one_station_of_the_present_is_enough(files):
    files.come("A", 9)
    files.now_ms = NEW_YEAR_MS + 11 * HOUR_MS
    assert files.ready_h(WAIT_S) == 10


def test_a_file_is_read_once_it_rests_and_again_when_it_is_replaced(tmp_path):
    folder, path = WatchedFolder(tmp_path, tmp_path / "out"), tmp_path / "a.rnx"

    def read(at_s):
        folder.scan(at_s, time.time())
        paths = folder.settled()
        folder.read_keys |= {folder.versions[each].key for each in paths}
        return paths

    (tmp_path / "out").mkdir()
    for name in ("a.rnx", ".b.rnx.x7Gq", "c.rnx.part", "out/d.rnx"):
        (tmp_path / name).write_text("half")
    assert not read(0) and folder.is_being_written(60)
    path.write_text("half and more")
    assert not read(5)
    assert read(10) == [path] and not folder.is_being_written(60) and not read(20)
    path.write_text("another")
    assert not read(30) and read(40) == [path]


def test_a_file_that_never_rests_holds_the_others_up_only_for_a_while(tmp_path):
    folder, held = WatchedFolder(tmp_path, tmp_path / "out"), []
    for at_s in (0, 30, 60):
        (tmp_path / "receiver.log").write_text("x" * at_s)
        folder.scan(at_s, time.time())
        held.append(folder.is_being_written(60))
    assert held == [True, True, False]
