"""`streamion run --role`: an ingest shard, or the estimator that the shards feed."""

import asyncio
import logging
from contextlib import AsyncExitStack
from dataclasses import replace
from functools import partial

from streamion.base.errors import UsageError
from streamion.config.logins import Listen
from streamion.config.model import Config
from streamion.net.mqtt import BrokerAddress
from streamion.service.live import Service, open_run
from streamion.service.online import OnlineInputs
from streamion.service.outputs import HTTP_PORT, listen
from streamion.service.probes import ProbeServer
from streamion.service.reload import Reloader, prepare_streams
from streamion.service.stream_source import StreamSource
from streamion.service.streams import LiveStreams, read_support_files
from streamion.shards.feed import ShardFeed
from streamion.shards.ingest import Ingest
from streamion.shards.protocol import Shard
from streamion.streams.budget import Rank
from streamion.streams.plan import ranks

log = logging.getLogger(__name__)


async def run_estimator(config: Config, stop: asyncio.Event, reloader: Reloader | None = None) -> None:
    feed = ShardFeed(_shared_broker(config), config.interval_ms, config.start_ms)
    with open_run(config) as (run, _):
        await Service(run, StreamSource(run, feed, feed.stream_names), reloader).serve(stop)


async def run_ingest(
    config: Config, shard: Shard, stop: asyncio.Event, reloader: Reloader | None = None
) -> None:
    broker = _shared_broker(config)
    if config.files.record:
        log.warning("a shard writes no file, so it does not record its streams")
        config = config.model_copy(update={"files": replace(config.files, record=False)})
    streams = LiveStreams(config, shard)
    await streams.look_up()
    has_ephemerides = config.online or config.orbits or Rank.EPHEMERIDES in ranks(streams.chosen).values()
    if not has_ephemerides and streams.complete and shard.count > 1:
        log.warning(
            "no stream is known to carry ephemerides, so this shard has only those of its own stations:"
            " give such a stream `ephemerides = true` in the config"
        )
    log.info("shard %s opens %d of the %d streams", shard, len(streams.chosen), len(streams.of_all_shards))
    side = read_support_files(config)[0]
    feed, online_inputs = streams.open(side), OnlineInputs(config, orbits=side.orbits, run=None)
    if reloader:
        reloader.parts.append(online_inputs.prepare_reload)
    ingest = Ingest(
        shard,
        feed,
        broker,
        config.interval_ms,
        config.start_ms,
        before_tracking=online_inputs.deliver,
        other_problems=lambda: online_inputs.problems() + (reloader.problems if reloader else []),
    )
    async with AsyncExitStack() as stack:
        server = partial(
            ProbeServer, metrics=ingest.metrics(), unhealthy=ingest.unhealthy, unready=ingest.unready
        )
        probes = await listen(stack, server, config.http.listen, HTTP_PORT)
        log.info("metrics and probes: http://%s/", Listen(probes.host, probes.port))
        if reloader:
            reloader.parts.append(partial(prepare_streams, streams, side))
            stack.callback(asyncio.create_task(reloader.follow()).cancel)
        await stack.enter_context(online_inputs).ready(stop)
        await ingest.serve(stop)


def _shared_broker(config: Config) -> BrokerAddress:
    if address := config.mqtt.address():
        return address
    raise UsageError(
        "--role needs --mqtt, or url under [mqtt]: shards and estimator meet at a broker such as Mosquitto."
        " The embedded one lets no other process publish"
    )
