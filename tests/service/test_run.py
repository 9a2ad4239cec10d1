"""Whole runs in this process, on small simulated networks."""

import asyncio
import logging
import threading
from dataclasses import replace

import aiohttp
import numpy as np
import pytest

from streamion.base.errors import InputError
from streamion.config.load import load_config
from streamion.formats.bias_sinex import read_bias_sinex
from streamion.formats.rtcm.frames import FrameReader, frame
from streamion.gnss.epochs import NetworkEpoch
from streamion.gnss.signals import GPS
from streamion.gnss.time import DAY_MS, MINUTE_MS, iso_utc
from streamion.outputs.mqtt.broker import EmbeddedBroker
from streamion.service.live import Service, open_run
from streamion.service.persistence import Persistence
from streamion.service.reload import Reloader
from streamion.service.replay import replay
from streamion.service.run import Run
from streamion.service.stream_source import StreamSource
from streamion.service.streams import stream_feed
from streamion.simulate.demo import DEMO_START_MS
from streamion.simulate.events import Flare
from streamion.store.retention import discard_run
from tests.support import products
from tests.support.mosquitto import free_port
from tests.support.recordings import write_recordings
from tests.support.simulation import BiasJump, Simulation

STATIONS = 6
REGION = {"name": "europe", "south_deg": 36, "north_deg": 60, "west_deg": -10, "east_deg": 30}


def settings(out, **keys):
    return load_config(**{"out": out, "background": "none"} | keys)


def play(inputs, out, **keys):
    return replay([inputs], settings(out, **keys), lambda *_: None, threading.Event())


@pytest.fixture(scope="module")
def epochs():
    return list(Simulation(STATIONS, DEMO_START_MS).network_epochs(15 * MINUTE_MS))


def keep(config, epochs):
    """A live run without its sockets. Each epoch's SSR frame holds only its time."""
    with open_run(config) as (run, side):
        persistence = Persistence(run, StreamSource(run, stream_feed(config, side)))
        persistence.resume()
        for epoch in epochs:
            persistence.store(run.solve(epoch), frame(epoch.time_ms.to_bytes(8)), hurried=False)
        persistence.checkpoint()
        return run.solution


@pytest.mark.parametrize("goes_on_at", [2, 4, 9], ids=["after the checkpoint", "before the kill", "later"])
def test_after_a_kill_each_epoch_has_one_ssr_frame(tmp_path, epochs, goes_on_at):
    config = settings(tmp_path, files={"checkpoint_s": 9999})
    keep(config, epochs[:2])
    with open_run(config) as (run, _):
        run.resume()
        for epoch in epochs[2:6]:
            run.files.ssr.add(frame(epoch.time_ms.to_bytes(8)))
        run.files.flush()
    keep(config, epochs[goes_on_at:10])
    written = list(map(int.from_bytes, FrameReader().feed((tmp_path / "vtec.rtcm3").read_bytes())))
    assert written == sorted({epoch.time_ms for epoch in epochs[:6] + epochs[goes_on_at:10]})


def test_a_file_that_cannot_be_written_is_named_and_blocks_no_checkpoint(tmp_path, epochs, caplog):
    keep(settings(tmp_path), epochs[:1])
    (tmp_path / "spp.csv").unlink()
    (tmp_path / "spp.csv").mkdir()
    keep(settings(tmp_path), epochs[1:3])
    assert caplog.text.count("spp.csv: Is a directory") == 1
    with open_run(settings(tmp_path)) as (run, _):
        assert run.resume()["tally"]["epochs"] == products.summary(tmp_path)["epochs"] == 3


def test_a_damaged_alert_journal_does_not_stop_the_start(tmp_path, epochs, caplog):
    keep(settings(tmp_path), epochs[:1])
    (tmp_path / "state/alerts.zip").write_bytes(b"junk")
    keep(settings(tmp_path), epochs[1:2])
    assert "alerts.zip is damaged" in caplog.text and products.summary(tmp_path)["epochs"] == 2


@pytest.mark.slow
def test_after_a_long_stop_sigma_has_grown_and_the_biases_are_kept(tmp_path, epochs):
    before = keep(settings(tmp_path), epochs)
    after = keep(settings(tmp_path), [NetworkEpoch.of(before.time_ms + 2 * DAY_MS, [])])
    measured = before.map.iri_share < 0.5
    assert measured.any() and (after.map.sigma_tecu > before.map.sigma_tecu)[measured].all()
    assert len(before.estimate.biases) == len(after.estimate.biases) > 0
    assert after.quality == "degraded"


@pytest.mark.slow
def test_a_live_run_goes_on_warm_with_other_settings(tmp_path, epochs, caplog):
    keep(settings(tmp_path, regions=[REGION]), epochs[:20])
    other = {"interval_s": 60, "monitor": ["SIM001"], "regions": [REGION | {"north_deg": 70}], "f107": 90}
    after = keep(settings(tmp_path, **other), [each for each in epochs[20:] if not each.time_ms % MINUTE_MS])
    assert "differ from that run's: interval_s, monitor, f107, regions" in caplog.text
    assert after.estimate.used.any() and products.summary(tmp_path)["epochs"] == 25


def test_a_replay_killed_before_its_first_checkpoint_takes_no_other_input(tmp_path, monkeypatch):
    inputs = write_recordings(tmp_path / "in", Simulation(2, DEMO_START_MS), 3)
    solve = Run.solve

    def die_after_the_first_map(run, epoch):
        if (tmp_path / "out/layers").exists():
            raise KeyboardInterrupt
        return solve(run, epoch)

    monkeypatch.setattr(Run, "solve", die_after_the_first_map)
    with pytest.raises(KeyboardInterrupt):
        play(inputs, tmp_path / "out")
    monkeypatch.undo()
    (inputs / "SIM002.rtcm3").unlink()
    with pytest.raises(InputError, match="other input files"):
        play(inputs, tmp_path / "out")


def test_discarding_a_run_spares_its_recordings(tmp_path, epochs):
    keep(settings(tmp_path), epochs[:1])
    recording = tmp_path / "recordings/SIM001.2024-01-01T00.rtcm3"
    recording.parent.mkdir()
    recording.write_bytes(frame(b"raw"))
    discard_run(tmp_path)
    assert {path for path in tmp_path.rglob("*") if path.is_file()} == {recording, tmp_path / "state/lock"}


def receiver_biases_ns(out, station):
    biases = read_bias_sinex(next(out.glob("biases/*")).read_bytes())
    return biases.dcb_ns[(biases.owner == station) & (biases.system == GPS)]


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    folder = tmp_path_factory.mktemp("plain")
    play(write_recordings(folder / "in", Simulation(STATIONS, DEMO_START_MS), 40), folder / "out")
    return folder / "out"


@pytest.mark.slow
def test_ten_nanoseconds_on_one_receivers_code_move_its_bias_and_not_the_map(plain, tmp_path):
    network = Simulation(STATIONS, DEMO_START_MS, faults=[BiasJump("SIM001")])
    play(write_recordings(tmp_path / "in", network, 40), tmp_path / "out")
    mine, theirs = products.maps(tmp_path / "out"), products.maps(plain)
    assert max(products.rms(mine[time_ms] - theirs[time_ms]) for time_ms in theirs) <= 0.1
    moved_ns = receiver_biases_ns(tmp_path / "out", "SIM001") - receiver_biases_ns(plain, "SIM001")
    assert len(moved_ns) and np.abs(moved_ns + 10).max() < 0.1
    assert "code biases removed" in next(tmp_path.glob("out/maps/*")).read_text()


@pytest.mark.slow
def test_a_receiver_swapped_in_mid_stream_starts_its_arcs_and_biases_again(plain, tmp_path, caplog):
    class Swapped(Simulation):
        def info(self, station):
            said = super().info(station)
            return replace(said, receiver="ANOTHER") if station == "SIM001" else said

    swap_ms = DEMO_START_MS + 20 * MINUTE_MS
    inputs = write_recordings(tmp_path / "in", Simulation(STATIONS, DEMO_START_MS), 20)
    later = write_recordings(tmp_path / "later", Swapped(STATIONS, swap_ms, faults=[BiasJump("SIM001")]), 20)
    for path in inputs.iterdir():
        path.write_bytes(path.read_bytes() + (later / path.name).read_bytes())
    play(inputs, tmp_path / "out")

    def lasting_arcs(station):
        rows = products.slant_tec(tmp_path / "out", station)
        before = {row["arc"] for row in rows if row["time"] < iso_utc(swap_ms)}
        return before & {row["arc"] for row in rows if row["time"] > iso_utc(swap_ms)}

    assert "SIM001: receiver changed" in caplog.text
    assert lasting_arcs("SIM002") and not lasting_arcs("SIM001")
    moved_ns = receiver_biases_ns(tmp_path / "out", "SIM001") - receiver_biases_ns(plain, "SIM001")
    assert len(moved_ns) and np.abs(moved_ns + 10).max() < 2


async def status_of(port, route):
    async with aiohttp.ClientSession() as session, session.get(f"http://127.0.0.1:{port}{route}") as answer:
        return answer.status


def serve(out, port, visit, **options):
    """Runs a service without streams for as long as `visit` takes, which gets its feed."""
    anywhere = {"listen": "127.0.0.1:0"}
    config = settings(out, http={"listen": str(port)}, mqtt=anywhere, ssr=anywhere)

    async def main():
        with open_run(config) as (run, side):
            stop, feed = asyncio.Event(), stream_feed(config, side)
            service = Service(run, StreamSource(run, feed), Reloader(lambda: config), **options)
            serving = asyncio.create_task(service.serve(stop))
            try:
                await asyncio.wait_for(visit(feed), 60)
            finally:
                stop.set()
                await serving

    asyncio.run(main())


@pytest.mark.slow
def test_the_probe_fails_while_the_worker_is_stuck_and_not_for_lack_of_data(tmp_path, caplog):
    caplog.set_level(logging.INFO, "streamion")
    port, released = free_port(), threading.Event()

    async def health_becomes(status):
        while "SSR corrections" not in caplog.text or await status_of(port, "/healthz") != status:
            await asyncio.sleep(0.05)

    async def visit(feed):
        await health_becomes(200)
        feed.track = lambda arrivals: released.wait(60) and []
        try:
            await health_becomes(503)
        finally:
            released.set()
        await health_becomes(200)
        assert await status_of(port, "/readyz") == 503

    serve(tmp_path, port, visit, stuck_s=0.6)


def test_a_page_that_reconnects_before_the_broker_is_up_gets_the_status(tmp_path, monkeypatch):
    port, answers, start = free_port(), [], EmbeddedBroker.start

    async def ask_first(broker):
        answers.append(await status_of(port, "/api/v1/status"))
        await start(broker)

    monkeypatch.setattr(EmbeddedBroker, "start", ask_first)
    serve(tmp_path, port, lambda feed: asyncio.sleep(0))
    assert answers == [200]


@pytest.mark.slow
@pytest.mark.parametrize(("first", "gap_min"), [("replay", 180), ("run", 20)])
def test_after_a_stop_in_which_a_flare_came_the_biases_stay_and_the_map_is_not_good_at_once(
    tmp_path, first, gap_min
):
    def network(start_ms):
        flare = Flare(back_ms - 10 * MINUTE_MS, decay_ms=60 * MINUTE_MS)
        return Simulation(20, start_ms, events=[flare], systems="G", interval_ms=150_000)

    back_ms, config = DEMO_START_MS + (70 + gap_min) * MINUTE_MS, settings(tmp_path / "out", interval_s=150)
    if first == "replay":
        play(write_recordings(tmp_path / "in", network(DEMO_START_MS), 70), config.out, interval_s=150)
    else:
        keep(config, network(DEMO_START_MS).network_epochs(70 * MINUTE_MS))
    with open_run(config) as (run, _):
        run.resume()
        solutions = [run.solve(epoch) for epoch in network(back_ms).network_epochs(50 * MINUTE_MS)]
    with_rays = [each for each in solutions if each.estimate.used.any()]
    assert "catching up" in with_rays[0].quality_reason and with_rays[-1].quality == "good"
    assert not any(station.cause == "bias" for each in solutions for station in each.stations)


@pytest.mark.parametrize("first", ["simulated", "real"])
def test_simulated_and_real_data_never_share_a_folder(tmp_path, epochs, first):
    real = [
        replace(epoch, stations=tuple(replace(each, receiver="SEPT POLARX5") for each in epoch.stations))
        for epoch in epochs[:6]
    ]
    before, other = (epochs, real) if first == "simulated" else (real, epochs)
    keep(settings(tmp_path), before[:2])
    with pytest.raises(InputError, match=f"holds a run on {first} data"):
        keep(settings(tmp_path), other[2:4])
    assert keep(settings(tmp_path), before[2:4]).simulated == (first == "simulated")


@pytest.mark.parametrize("name", ["maps/ROB0OPSFIN_20240100000_01D_15M_GIM.INX", "maps/robg0100.24i"])
def test_an_agencys_own_file_under_one_of_our_names_is_not_overwritten(tmp_path, name):
    (tmp_path / "maps").mkdir()
    (tmp_path / name).write_text("of another program")
    with open_run(settings(tmp_path)) as (run, _):
        assert run.resume() is None
    with open_run(settings(tmp_path, agency="ROB")) as (run, _), pytest.raises(InputError, match=name):
        run.resume()
