import asyncio
import gzip
import time
from collections import defaultdict
from datetime import datetime

import numpy as np
import pytest

from streamion.base.errors import InputError
from streamion.formats.files import read_file
from streamion.formats.rinex.navigation import read_navigation
from streamion.formats.rinex.observations import read_observations
from streamion.formats.rtcm.encode import encode_msm7
from streamion.formats.rtcm.recording import read_recording
from streamion.formats.rtcm.stream import StreamDecoder
from streamion.gnss.observations import ObservedEpoch
from streamion.gnss.orbits import Orbits
from streamion.gnss.time import DAY_MS, HOUR_MS, MINUTE_MS, from_unix, gps_ms
from streamion.outputs.caster import Caster
from streamion.simulate.files import FileFeed
from streamion.simulate.pieces import recording_epochs
from streamion.simulate.serving import CasterFeed, Mount, Piece, Player, simulation_feed
from streamion.simulate.simulation import Simulation

START_MS = gps_ms(datetime(2025, 3, 20, 1, 55))


async def connect(port, mount):
    reader, writer = await asyncio.open_connection("127.0.0.1", port)
    writer.write(f"GET /{mount} HTTP/1.0\r\nUser-Agent: NTRIP test\r\n\r\n".encode())
    await reader.readline()
    return reader, writer


async def download(port, mount, after=None):
    reader, writer = await connect(port, mount)
    if after:
        await after.wait()
    return await read_all(reader, writer)


async def read_all(reader, writer):
    data = await reader.read()
    writer.close()
    return data.removeprefix(b"\r\n")


def play(feed, audience, speed=0.0, caster_class=Caster, **options):
    async def scenario():
        caster = caster_class("127.0.0.1", 0)
        player = Player(caster, feed, speed, **options)
        await caster.start()
        async with asyncio.timeout(120):
            return (await asyncio.gather(audience(caster.port), player.play()))[0]

    return asyncio.run(scenario())


def streams(feed):
    """Each mountpoint's bytes, as a client that was there from the start gets them."""
    data = defaultdict(bytearray, {mount.name: bytearray(mount.greeting) for mount in feed.mounts})
    previous_ms = 0
    for pieces in feed.epochs:
        assert {piece.time_ms for piece in pieces} == {pieces[0].time_ms} and pieces[0].time_ms > previous_ms
        previous_ms = pieces[0].time_ms
        for piece in pieces:
            data[piece.mount] += piece.data
    return {mount: bytes(each) for mount, each in data.items()}


def served(paths, **options):
    with FileFeed(**options) as files:
        files.read(paths)
        return streams(files.feed()), files.reports


def test_a_simulation_says_what_it_is_and_its_last_client_misses_nothing():
    simulation = Simulation(2, START_MS)

    async def audience(port):
        table = await download(port, "")
        early = [await connect(port, mount) for mount in ("SIM001", "EPH")]
        last, _, orbits = await asyncio.gather(download(port, "SIM002"), *(read_all(*each) for each in early))
        return table, last, orbits

    table, stream, orbits = play(simulation_feed(simulation, 10 * MINUTE_MS), audience)
    assert table.count(b";STREAMION SIMULATOR;") == 3
    events = StreamDecoder().feed(stream)
    assert events[1].receiver == "STREAMION SIMULATOR"
    assert events[1].position_m == pytest.approx(simulation.sites["SIM002"], abs=1e-3)
    epochs = [event for event in events if isinstance(event, ObservedEpoch)]
    assert [epoch.time_ms for epoch in epochs] == list(simulation.times_ms(10 * MINUTE_MS))
    last = simulation.observe(epochs[-1].time_ms)["SIM002"]
    np.testing.assert_allclose(
        np.sort(epochs[-1].observations.code_m), np.sort(last.code_m), rtol=0, atol=1e-3
    )
    assert len(read_recording(orbits).ephemerides) == 2 * 79


def test_at_speed_0_a_client_that_pauses_loses_nothing():
    held_up = asyncio.Event()

    class Watched(Caster):
        async def drain(self):
            draining = asyncio.create_task(super().drain())
            if not (await asyncio.wait([draining], timeout=0.05))[0]:
                held_up.set()
            await draining

    epochs = ([Piece(n, "A", bytes([n]) * 200_000)] for n in range(100))
    data = play(
        CasterFeed([Mount("A", "")], epochs),
        lambda port: download(port, "A", after=held_up),
        caster_class=Watched,
    )
    assert data == b"".join(bytes([n]) * 200_000 for n in range(100))


def test_a_mountpoint_that_nobody_wants_does_not_hold_up_the_rest():
    feed = CasterFeed([Mount("A", ""), Mount("B", "")], iter([[Piece(1, "A", b"data")]]))
    assert play(feed, lambda port: download(port, "A"), settle_s=0.05) == b"data"


def test_epochs_are_paced_by_their_times_and_a_long_gap_is_cut_short(monkeypatch):
    waits_s, sleep = [], asyncio.sleep

    async def noting(delay_s):
        if delay_s != 77 and delay_s > 1:
            waits_s.append(delay_s + time.monotonic())
        await sleep(delay_s if delay_s == 77 else 0)

    monkeypatch.setattr(asyncio, "sleep", noting)
    epochs = ([Piece(START_MS + ms, "A", b"x")] for ms in (0, 200_000, 400_000, DAY_MS))
    play(CasterFeed([Mount("A", "")], epochs), lambda port: download(port, "A"), speed=2, keep_alive_s=77)
    assert np.diff(waits_s) == pytest.approx([100, 300], abs=20)


def test_a_live_feed_sends_no_epoch_before_its_time():
    due_ms = from_unix(time.time()) + 300
    feed = CasterFeed([Mount("A", "")], iter([[Piece(due_ms, "A", b"x")]]))
    play(feed, lambda port: asyncio.sleep(0), speed=1, live=True)
    assert from_unix(time.time()) >= due_ms - 2


def test_a_silent_mountpoint_repeats_its_greeting():
    feed = CasterFeed([Mount("A", "", b"hello"), Mount("B", "")], iter([[Piece(1, "A", b"x")]]))

    async def audience(port):
        reader, writer = await connect(port, "A")
        heard = await reader.readuntil(b"hello" * 3)
        await download(port, "B")
        writer.close()
        return heard

    assert play(feed, audience, keep_alive_s=0.01).strip() == b"hello" * 3


@pytest.mark.slow
def test_a_recording_is_sent_as_it_is_an_epoch_at_a_time(data):
    (path,) = data.glob("rtcm/obs/str1_msm7_weekroll*")
    with FileFeed() as files:
        files.read([path])
        epochs = list(files.feed().epochs)
    assert b"".join(piece.data for (piece,) in epochs) == read_file(path)
    assert [piece.time_ms for (piece,) in epochs] == [
        gps_ms(datetime(2018, 7, 14, 23, 50, 18)) + 1000 * n for n in range(1126)
    ]


def test_an_epoch_stamped_far_ahead_does_not_hold_back_a_recording():
    simulation = Simulation(1, START_MS, systems="G")
    times_ms = list(simulation.times_ms(5 * MINUTE_MS))
    cells = [simulation.observe(time_ms)["SIM001"] for time_ms in times_ms]
    cells[4] = cells[4].with_columns(time_ms=cells[4].time_ms + HOUR_MS)
    found_ms, offsets, _ = recording_epochs(b"noise" + b"".join(map(encode_msm7, cells)), START_MS)
    assert found_ms[-3:] == times_ms[-3:] and offsets[0] == 0


@pytest.mark.slow
def test_rinex_comes_back_from_its_stream_with_its_phase_changes_and_orbits(data):
    (path,) = data.glob("2020-001/obs/BRUX*")
    navigation = data / "2020-001/orbits/brdc0010.20n.gz"
    sent, reports = served([path, data / "2020-001/orbits"], interval_ms=10 * MINUTE_MS)
    assert list(sent) == ["BRUX", "EPH"]
    assert sorted(report.status for report in reports) == ["skipped", "skipped", "used", "used"]

    file, recording = (
        read_observations(read_file(path), interval_ms=10 * MINUTE_MS),
        read_recording(sent["BRUX"]),
    )
    assert recording.infos[-1].position_m == pytest.approx(file.infos[0].position_m, abs=1e-3)
    ours, theirs = (
        cells.take((cells.satellite == 5) & (cells.signal == 86))
        for cells in (recording.observations, file.observations)
    )
    assert len(ours) > 30
    np.testing.assert_allclose(ours.code_m, theirs.code_m, rtol=0, atol=1e-3)
    locked = theirs.lock_s[1:] > np.diff(theirs.time_ms) / 1000
    locked &= np.diff(theirs.time_ms) == 10 * MINUTE_MS
    np.testing.assert_allclose(
        np.diff(ours.phase_m)[locked], np.diff(theirs.phase_m)[locked], rtol=0, atol=1e-3
    )

    streamed, filed = Orbits(), Orbits()
    for orbits, source in (
        (streamed, read_recording(sent["EPH"])),
        (filed, read_navigation(read_file(navigation))),
    ):
        for ephemeris in source.ephemerides:
            orbits.add(ephemeris)
    for time_ms in ours.time_ms.tolist():
        np.testing.assert_allclose(
            *(o.positions_m(np.arange(33), time_ms) for o in (streamed, filed)), rtol=0, atol=0.01
        )


@pytest.mark.slow
def test_a_stations_files_make_one_stream_with_each_epoch_once(data, tmp_path):
    days = [next(data.glob(f"2020-00{day}/obs/ASCG*")) for day in (2, 1)]
    (tmp_path / "copy").write_bytes(days[1].read_bytes())
    sent, _ = served([*days, tmp_path], interval_ms=HOUR_MS)
    epochs = [event for event in StreamDecoder().feed(sent["ASCG"]) if isinstance(event, ObservedEpoch)]
    assert len(epochs) == 48 and set(np.diff([epoch.time_ms for epoch in epochs])) == {HOUR_MS}


def test_recordings_without_a_date_or_without_epochs_are_served_beside_the_others(tmp_path):
    simulation = Simulation(2, START_MS)
    dated = streams(simulation_feed(simulation, MINUTE_MS))
    undated = b"".join(encode_msm7(simulation.observe(ms)["SIM002"]) for ms in simulation.times_ms(MINUTE_MS))
    recordings = {"A": dated["SIM001"], "B": undated, "ORBITS": dated["EPH"]}
    for name, content in (recordings | {"notes": b"not a stream"}).items():
        (tmp_path / f"{name}.rtcm3").write_bytes(content)
    with FileFeed() as files:
        files.read([tmp_path])
        assert [[piece.mount for piece in pieces] for pieces in files.feed().epochs] == [
            ["ORBITS", "A", "B"],
            ["A", "B"],
        ]
    sent, reports = served([tmp_path])
    assert sent == recordings and reports[-1].status == "unreadable"
    with pytest.raises(InputError, match="nothing to serve"):
        served([tmp_path / "notes.rtcm3"])


def test_a_second_station_of_one_name_is_refused_and_does_not_vanish(data, tmp_path):
    text = gzip.decompress((data / "cases/clean.rnx.gz").read_bytes())
    (tmp_path / "a.rnx").write_bytes(text)
    (tmp_path / "b.rnx").write_bytes(text.replace(b"-155761.3808", b" 245761.3808"))
    with FileFeed() as files:
        files.read([tmp_path])
    assert [each.status for each in files.reports] == ["used", "unreadable"]
    assert "BELE stands elsewhere" in files.reports[1].reason
