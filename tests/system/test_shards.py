"""Shards, an estimator and Mosquitto as real processes, against one process, on a simulated network."""

import re
import signal
from collections import Counter, defaultdict
from contextlib import ExitStack
from datetime import datetime

import numpy as np
import pytest

from streamion.gnss.time import gps_ms, iso_utc
from streamion.shards.protocol import Shard
from streamion.simulate.receivers import Imperfections
from streamion.simulate.serving import simulation_feed
from streamion.simulate.simulation import Simulation
from tests.support import products
from tests.support.mosquitto import Mosquitto, free_port
from tests.support.processes import Running, caster, streamion, wait_for
from tests.support.shards import AnyRole, SteppedCaster

pytestmark = pytest.mark.slow

START_MS, INTERVAL_MS, EPOCHS, STATIONS = gps_ms(datetime(2025, 3, 20, 1)), 120_000, 50, 12
CONFIG = """
date = 2025-03-20
interval_s = 120
background = "none"
max_wait_s = {max_wait_s}
[[streams]]
url = "{url}/*"
[[streams]]
url = "{url}/EPH"
[connections]
stall_timeout_s = 600
[http]
listen = "127.0.0.1:0"
[ssr]
listen = "127.0.0.1:0"
"""


def feed(epochs):
    always_on = Imperfections(outage_every_ms=None)
    simulation = Simulation(STATIONS, START_MS, interval_ms=INTERVAL_MS, imperfections=always_on)
    return simulation_feed(simulation, epochs * INTERVAL_MS)


def write_config(folder, url, max_wait_s=60):
    path = folder / "streamion.toml"
    path.write_text(CONFIG.format(url=url, max_wait_s=max_wait_s))
    return path


def reach(service, epochs):
    time = iso_utc(START_MS + (epochs - 1) * INTERVAL_MS)
    service.until(lambda: service.json("/api/v1/status").get("time") == time)


def newest_map(service):
    return np.array(service.json("/api/v1/map")["vtec_tecu"], float)


def epochs_by_station(out):
    return {name: station["epochs"] for name, station in products.summary(out)["stations"].items()}


def says_problem(service, text):
    service.until(lambda: any(text in each for each in service.json("/api/v1/status")["problems"]))


class Cluster(ExitStack):
    def __init__(self, program, folder, config):
        super().__init__()
        self.broker = self.enter_context(Mosquitto(program("mosquitto"), folder))
        self.out, self.empty = folder / "out", folder / "empty"
        self.empty.mkdir()
        self._common = ("run", "--config", config, "--mqtt", self.broker.url)

    def estimator(self):
        return self.enter_context(AnyRole(*self._common, "--role", "estimator", "--out", self.out))

    def shard(self, index, *more):
        arguments = (*self._common, "--role", "ingest", "--shard", f"ingest-{index}/3", *more)
        return self.enter_context(AnyRole(*arguments, cwd=self.empty))


@pytest.fixture(scope="module")
def recordings(tmp_path_factory):
    folder, played = tmp_path_factory.mktemp("recordings"), feed(EPOCHS)
    streams = defaultdict(bytes, {mount.name: mount.greeting for mount in played.mounts})
    for piece in (piece for pieces in played.epochs for piece in pieces):
        streams[piece.mount] += piece.data
    for mount, data in streams.items():
        (folder / f"{mount}.rtcm3").write_bytes(data)
    return folder


@pytest.fixture(scope="module")
def single_map(recordings, tmp_path_factory):
    folder = tmp_path_factory.mktemp("single")
    with caster(recordings, "--speed", 0) as url:
        config = write_config(folder, url)
        config.write_text(config.read_text() + '[mqtt]\nlisten = "127.0.0.1:0"\n')
        with AnyRole("run", "--config", config, "--out", folder / "out") as service:
            reach(service, EPOCHS)
            vtec_tecu = newest_map(service)
    assert np.ptp(vtec_tecu) > 20
    return vtec_tecu


def test_three_shards_give_the_single_process_map(program, recordings, single_map, tmp_path):
    with (
        caster(recordings, "--speed", 0) as url,
        Cluster(program, tmp_path, write_config(tmp_path, url)) as up,
    ):
        estimator, shards = up.estimator(), [up.shard(0), up.shard(1)]
        says_problem(estimator, "shard 2/3: it is not running")
        assert estimator.metric("epochs_total") == 0

        shards.append(up.shard(2))
        reach(estimator, EPOCHS)
        difference_tecu = np.abs(newest_map(estimator) - single_map).max()
        print(f"largest difference: {difference_tecu:.3f} TECU")
        assert difference_tecu < 0.05
        assert estimator.metric("late_station_epochs_total") == 0
        for shard in shards:
            assert (shard.get("/healthz")[0], shard.get("/readyz")[0], shard.get("/")[0]) == (200, 200, 404)
            assert shard.metric("shard_sent_bytes_total") > 0 and shard.metric("map_age_seconds") is None
            shard.stop()
        estimator.stop()
        assert list(epochs_by_station(up.out).values()) == [EPOCHS] * STATIONS
        assert not list(up.empty.iterdir())


def test_each_part_may_die_and_return(program, single_map, tmp_path):
    with (
        SteppedCaster(feed(EPOCHS + 7)) as source,
        Cluster(program, tmp_path, write_config(tmp_path, source.url, max_wait_s=15)) as up,
    ):
        estimator, shards = up.estimator(), [up.shard(index) for index in range(3)]
        everyone = STATIONS + len(shards)
        estimator.until(lambda: source.clients() == everyone)

        # A shard that lags is waited for, even with the first epoch.
        shards[2].process.send_signal(signal.SIGSTOP)
        source.play(35)
        for shard in shards[:2]:
            shard.until(lambda shard=shard: shard.metric("shard_sent_bytes_total"))
        assert estimator.metric("epochs_total") == 0
        shards[2].process.send_signal(signal.SIGCONT)
        reach(estimator, 35)

        # The estimator stops, and later is killed between checkpoints. Data goes on meanwhile.
        estimator.stop()
        source.play(4)
        estimator = up.estimator()
        reach(estimator, 39)
        assert estimator.metric("epochs_total") == 4
        estimator.kill()
        source.play(4)
        estimator = up.estimator()
        reach(estimator, 43)

        up.broker.stop()
        source.play(4)
        shards[0].until(lambda: shards[0].get("/readyz")[0] == 503)
        up.broker.start()
        source.play(3)
        reach(estimator, EPOCHS)
        assert np.abs(newest_map(estimator) - single_map).max() < 0.05

        shards[0].kill()
        source.play(3)
        reach(estimator, EPOCHS + 3)
        says_problem(estimator, "shard 0/3: it is not running")
        down = estimator.json("/api/v1/status")["streams"]["down"]
        assert {stream["reason"] for stream in down} == {"its shard, 0/3, is not running"}
        wait_for(lambda: source.clients() < everyone)
        up.shard(0)
        estimator.until(lambda: source.clients() == everyone)
        for more in range(4, 8):
            source.play(1)
            reach(estimator, EPOCHS + more)
        assert not estimator.json("/api/v1/status")["problems"]
        estimator.stop()

    counts = epochs_by_station(up.out)
    its_own = set(filter(Shard(0, 3).owns, counts))
    assert its_own == {stream["name"] for stream in down} and 0 < len(its_own) < STATIONS
    for station, count in counts.items():
        # The epoch in which a shard returns is not held for it.
        assert count in (EPOCHS + 3, EPOCHS + 4) if station in its_own else count == EPOCHS + 7
        rows = Counter((row["time"], row["satellite"]) for row in products.slant_tec(up.out, station))
        assert max(rows.values()) == 1


def test_a_shard_starts_while_its_caster_is_down_and_then_opens_its_share(program, recordings, tmp_path):
    port = free_port()
    config = write_config(tmp_path, f"ntrip://127.0.0.1:{port}")
    config.write_text(
        config.read_text().replace("date = 2025-03-20", "").replace("stall_timeout_s = 600", "retry_s = 0.05")
    )
    with Cluster(program, tmp_path, config) as up:
        shard = up.shard(0)
        shard.says("no sourcetable from")
        shard.until(lambda: shard.get("/readyz")[0] == 200)
        with Running("caster", recordings, "--listen", f"127.0.0.1:{port}"):
            own = {path.stem for path in recordings.iterdir() if Shard(0, 3).owns(path.stem)} | {"EPH"}
            shard.until(lambda: set(re.findall(r'stream_up{stream="(\w+)"', shard.get("/metrics")[1])) == own)
        assert 2 < len(own) < STATIONS
        shard.stop()


@pytest.mark.parametrize(
    ("arguments", "advice"),
    [
        ("--role estimator", "--role needs --mqtt"),
        ("--shard 0/3", "it goes with --role ingest"),
        ("--role estimator ntrip://127.0.0.1:1/A", "give the URLs to the ingest shards"),
    ],
)
def test_a_wrong_call_says_what_is_needed(arguments, advice, tmp_path):
    assert advice in streamion("run", *arguments.split(), status=2, cwd=tmp_path)
    assert not list(tmp_path.iterdir())
