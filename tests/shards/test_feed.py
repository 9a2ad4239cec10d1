"""The estimator's end of the link, handed its messages directly; and a shard's end, through Mosquitto."""

import asyncio
import socket

import pytest

from streamion.config.model import Config
from streamion.gnss.epochs import StationEpoch
from streamion.net.mqtt import BrokerAddress
from streamion.outputs.caster import Caster
from streamion.service.reload import Reloader
from streamion.service.sharded import run_ingest
from streamion.service.streams import name_streams
from streamion.shards import feed as shard_feed
from streamion.shards import protocol as shards
from streamion.shards.feed import ShardFeed
from streamion.shards.wire import Batch, encode_batch
from tests.support.mosquitto import Mosquitto
from tests.support.subscriber import running, until


def feed_of(count):
    """It never runs, so it connects to nothing."""
    feed = ShardFeed(BrokerAddress("127.0.0.1", 1), 30_000)
    for index in range(count):
        report = shards.Report(
            sender=index, shard=shards.Shard(index, count), stations=1, streams=[], problems=[]
        )
        feed.receive(shards.REPORTS, report.encode())
    return feed


def send(feed, sender, sequence, session="a"):
    epoch = StationEpoch(f"S{sender}", 1 + sequence, None)
    feed.receive(shards.EPOCHS + session, encode_batch(Batch(sender, sequence, [epoch])))


def told(feed):
    return " ".join(map(str, feed.problems()))


def taken(feed):
    """Twice, as the first take may only find that all shards have sent."""
    return [(epoch.station, epoch.time_ms - 1) for _ in range(2) for epoch in feed.track(feed.take())]


def test_a_batch_that_comes_again_counts_once_and_a_gap_is_counted():
    feed = feed_of(1)
    for sequence, session in [(0, "a"), (1, "a"), (1, "a"), (0, "b"), (1, "b"), (2, "b"), (5, "b")]:
        send(feed, 0, sequence, session)
    assert [sequence for _, sequence in taken(feed)] == [0, 1, 2, 5]
    assert feed.dropped == 2


def test_nothing_goes_on_until_every_shard_has_sent_or_the_wait_is_over(monkeypatch):
    feed, impatient = feed_of(2), feed_of(2)
    for each in (feed, impatient):
        send(each, 0, 0)
        send(each, 0, 1)
        assert not taken(each)
    send(feed, 1, 0)
    assert taken(feed) == [("S0", 0), ("S1", 0), ("S0", 1)]
    monkeypatch.setattr(shard_feed, "FIRST_EPOCH_WAIT_S", -1)
    assert taken(impatient) == [("S0", 0), ("S0", 1)]


def test_bad_messages_a_full_queue_and_a_rival_are_told_and_stop_nothing(monkeypatch):
    feed = feed_of(1)
    feed.receive(shards.EPOCHS + "a", b"nonsense")
    feed.receive(shards.REPORTS, b"{}")
    feed.receive(
        shards.REQUESTS, shards.Request(session="f", solved_ms=0, interval_ms=1, start_ms=None).encode()
    )
    send(feed, 0, 0)
    monkeypatch.setattr(shard_feed, "MAX_QUEUED_BYTES", 100)
    send(feed, 0, 1)
    assert (taken(feed), feed.dropped) == ([("S0", 0)], 2)
    for words in ("not a batch", "a report cannot be read", "another one uses this broker"):
        assert words in told(feed)


def test_streams_of_ephemerides_are_known_by_the_sourcetable_or_the_config():
    async def main():
        caster, place = Caster("127.0.0.1", 0), (6.378e6, 1e5, 1e5)
        caster.add_mount("BCEP", position_m=place, messages="1019(5),1020(5)")
        caster.add_mount("SAVED")
        caster.add_mount("SSR", position_m=place, messages="1060(5)")
        for name in ("BOTH", "MARKED"):
            caster.add_mount(name, position_m=place, messages="1019,1077(1)")
        await caster.start()
        streams = [
            {"url": f"ntrip://127.0.0.1:{caster.port}/{name}", "ephemerides": name == "MARKED"}
            for name in ("BCEP", "SAVED", "SSR", "BOTH", "MARKED", "UNLISTED")
        ]
        config = Config.model_validate({"streams": streams})
        found = {name for name, each in (await name_streams(config)).items() if each.for_ephemerides}
        await caster.close()
        return found

    assert asyncio.run(main()) == {"BCEP", "SAVED", "MARKED"}


@pytest.mark.slow
def test_the_estimator_hears_of_a_shards_other_interval_its_dead_stream_and_its_end(program, tmp_path):
    async def main(broker, closed_port):
        settings = {"mqtt": {"url": broker.url}, "http": {"listen": "127.0.0.1:0"}}
        streams = [{"url": f"tcp://127.0.0.1:{closed_port}/ALGO"}]
        config = Config.model_validate(settings | {"streams": streams, "interval_s": 15})
        stop = asyncio.Event()
        async with running(ShardFeed(BrokerAddress.parse(broker.url), 30_000)) as feed:
            shard = asyncio.create_task(run_ingest(Reloader(lambda: config), shards.Shard(0, 1), stop))
            await until(lambda: "--interval or --date is not the estimator's" in told(feed))
            await until(lambda: feed.statuses and "refused" in feed.statuses[0].reason)
            stop.set()
            await shard
            await until(lambda: "shard 0/1: it is not running" in told(feed), timeout_s=15)

    with Mosquitto(program("mosquitto"), tmp_path) as broker, socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        asyncio.run(main(broker, closed.getsockname()[1]))
