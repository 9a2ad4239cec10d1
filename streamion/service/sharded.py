"""`streamion run --role`: an ingest shard, or the estimator that the shards feed."""

import asyncio
import logging
import time
from contextlib import AsyncExitStack
from dataclasses import replace
from typing import NoReturn

from aiohttp import web

from streamion.base.errors import UsageError
from streamion.config.logins import Listen
from streamion.config.model import Config
from streamion.net.mqtt import BrokerAddress
from streamion.net.tasks import in_background
from streamion.service.live import Service, open_run
from streamion.service.online import OnlineInputs
from streamion.service.outputs import HTTP_PORT, listen
from streamion.service.problem_log import ProblemLog
from streamion.service.reload import Reloader
from streamion.service.stream_source import StreamSource
from streamion.service.streams import LiveStreams, read_support_files
from streamion.shards.feed import ShardFeed
from streamion.shards.ingest import Ingest
from streamion.shards.protocol import Shard
from streamion.streams.budget import Rank
from streamion.streams.plan import ranks
from streamion.web.listener import HttpListener
from streamion.web.probes import add_probes

log = logging.getLogger(__name__)


_POLL_S = 0.25


async def run_estimator(reloader: Reloader, stop: asyncio.Event) -> None:
    config = reloader.config
    feed = ShardFeed(_shared_broker(config), config.interval_ms, config.start_ms)
    with open_run(config) as (run, _):
        await Service(run, StreamSource(run, feed), reloader).serve(stop)


async def run_ingest(reloader: Reloader, shard: Shard, stop: asyncio.Event) -> None:
    config = reloader.config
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
    log.info("shard %s opens %d of the %d streams", shard, len(streams.chosen), len(streams.plan.streams))
    side = read_support_files(config)[0]
    feed, online_inputs = streams.open(side), OnlineInputs(config, orbits=side.orbits, run=None)
    reloader.parts += [online_inputs.prepare_reload, streams.prepare]
    ingest = Ingest(
        shard,
        feed,
        broker,
        config.interval_ms,
        config.start_ms,
        before_tracking=online_inputs.deliver,
        other_problems=lambda: online_inputs.problems() + reloader.problems,
    )

    def probe_server(host: str, port: int) -> HttpListener:
        app = web.Application()
        add_probes(app, ingest.metrics(), ingest.problems, ingest.unhealthy, ingest.unready)
        return HttpListener(host, port, app, allow_origins=config.http.allow_origins)

    async with AsyncExitStack() as stack, in_background(_reload_and_log(reloader, ingest)):
        probes = await listen(stack, probe_server, config.http.listen, HTTP_PORT)
        log.info("metrics and probes: http://%s/", Listen(probes.host, probes.port))
        await stack.enter_context(online_inputs).ready(stop)
        await ingest.serve(stop)


async def _reload_and_log(reloader: Reloader, ingest: Ingest) -> NoReturn:
    """Do for a shard what a service does between its epochs."""
    problem_log = ProblemLog()
    while True:
        await asyncio.sleep(_POLL_S)
        await reloader.poll()
        problem_log.update(ingest.problems(), time.monotonic())


def _shared_broker(config: Config) -> BrokerAddress:
    if address := config.mqtt.address():
        return address
    raise UsageError(
        "--role needs --mqtt, or url under [mqtt]: shards and estimator meet at a broker such as Mosquitto."
        " The embedded one lets no other process publish"
    )
