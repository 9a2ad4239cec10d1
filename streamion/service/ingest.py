"""`streamion run --role ingest`: a share of the streams in, station epochs out. It writes no file."""

import asyncio
import logging
import secrets
import time
from collections.abc import Callable
from contextlib import AsyncExitStack, suppress
from dataclasses import replace
from functools import cache
from itertools import count

import aiomqtt

from streamion.config.logins import Listen
from streamion.config.model import Config
from streamion.gnss.epochs import StationEpoch
from streamion.gnss.errors import InputError
from streamion.outputs.metrics import Metrics
from streamion.service.broker_link import BrokerLink, shared_broker
from streamion.service.live import MAX_BACKLOG_EPOCHS
from streamion.service.outlets import HTTP_PORT, listen
from streamion.service.probes import ProbeServer
from streamion.service.streams import add_late_casters, name_streams, read_support_files, share, stream_feed
from streamion.shards import protocol as shards
from streamion.shards.outbox import Outbox, Parcel
from streamion.shards.protocol import Shard
from streamion.shards.wire import MAX_STATION_EPOCHS, Batch, encode_batch
from streamion.streams.feed import Feed

log = logging.getLogger(__name__)

_POLL_S = 0.25
_GATHER_S = 0.05  # fewer and larger batches
_DRAIN_S = 5.0
_STUCK_S = 120.0
_REPORTED_PROBLEMS = 100


class Ingest:
    """Only its own stations go out: a stream of ephemerides may be another shard's station."""

    def __init__(self, config: Config, shard: Shard, feed: Feed) -> None:
        self._config, self._shard, self._feed = config, shard, feed
        self._owns = cache(shard.owns)
        self._sender, self._sequence = secrets.randbits(53), count()
        self._farewell = shards.Farewell(sender=self._sender).encode()
        will = aiomqtt.Will(shards.FAREWELLS, self._farewell, qos=1)
        self._link = BrokerLink(shared_broker(config), self._receive, will)
        self._outbox = Outbox(recorded=config.date is not None)
        self._session = self._refusal = ""
        self._asked, self._news = asyncio.Event(), asyncio.Event()
        self._stopping = False
        self._beat_s = time.monotonic()
        self._sent_bytes = 0

    async def serve(self, stop: asyncio.Event) -> None:
        async with AsyncExitStack() as stack:
            metrics = self._metrics()
            probes = await listen(
                stack,
                lambda host, port: ProbeServer(host, port, metrics, self._unhealthy, self._unready),
                self._config.http.listen,
                HTTP_PORT,
            )
            log.info("metrics and probes: http://%s/", Listen(probes.host, probes.port))
            talking = asyncio.create_task(self._link.run(self._new_connection, self._talk))
            reading = asyncio.create_task(self._read())
            try:
                while not stop.is_set():
                    await self._turn()
                    for task in filter(asyncio.Task.done, (talking, reading)):
                        task.result()
                await self._pack(last=True)
                self._stopping = True
                await asyncio.wait([talking], timeout=_DRAIN_S if self._link.connected else 0)
            finally:
                talking.cancel()
                reading.cancel()
                await asyncio.wait([talking, reading])

    async def _read(self) -> None:
        if self._config.date:
            log.info("the recording starts when the estimator has heard from every shard")
            await self._asked.wait()
        await self._feed.run()

    async def _turn(self) -> None:
        with suppress(TimeoutError):
            await asyncio.wait_for(self._feed.arrived.wait(), _POLL_S)
            await asyncio.sleep(_GATHER_S)
            await self._pack()
        self._beat_s = time.monotonic()

    async def _pack(self, *, last: bool = False) -> None:
        for parcel in await asyncio.to_thread(self._parcels, self._feed.take(last=last)):
            self._outbox.add(parcel)
        self._news.set()

    def _parcels(self, job: Callable[[], list[StationEpoch]]) -> list[Parcel]:
        epochs = [epoch for epoch in job() if self._owns(epoch.station)]
        parts = (epochs[at : at + MAX_STATION_EPOCHS] for at in range(0, len(epochs), MAX_STATION_EPOCHS))
        return [
            Parcel(part[-1].time_ms, encode_batch(Batch(self._sender, next(self._sequence), part)))
            for part in parts
        ]

    def _new_connection(self) -> list[str]:
        """What was sent just before the last one broke may not have arrived."""
        self._session = ""
        return [shards.REQUESTS]

    async def _talk(self, client: aiomqtt.Client) -> None:
        report_s = 0.0
        while True:
            self._news.clear()
            if time.monotonic() >= report_s:
                report_s = time.monotonic() + shards.REPEAT_S
                await client.publish(shards.REPORTS, self._report().encode())
            elif self._session and self._outbox.unsent:
                payload = self._outbox.pop()
                await client.publish(shards.EPOCHS + self._session, payload, qos=1)
                self._sent_bytes += len(payload)
            elif self._stopping:
                await client.publish(shards.FAREWELLS, self._farewell, qos=1)
                return
            else:
                with suppress(TimeoutError):
                    async with asyncio.timeout(report_s - time.monotonic()):
                        await self._news.wait()

    def _receive(self, _: str, payload: bytes) -> None:
        config = self._config
        try:
            request = shards.Request.decode(payload)
            if (request.interval_ms, request.start_ms) != (config.interval_ms, config.start_ms):
                raise InputError("its --interval or --date is not the estimator's, so it sends nothing")
        except InputError as error:
            if self._refusal != (refusal := f"shard {self._shard}: {error}"):
                log.error("%s", refusal)
            self._session, self._refusal = "", refusal
            return
        self._outbox.solved_ms, self._refusal = request.solved_ms, ""
        if request.session != self._session:
            log.info("sending station epochs to the estimator")
            self._session = request.session
            self._outbox.rewind()
            self._news.set()
        if config.date:
            self._feed.hold(request.solved_ms + MAX_BACKLOG_EPOCHS * config.interval_ms)
        self._asked.set()

    def _report(self) -> shards.Report:
        return shards.Report(
            sender=self._sender,
            shard=self._shard,
            stations=min(
                self._feed.expected_stations, sum(self._owns(each.name) for each in self._feed.statuses)
            ),
            streams=list(self._feed.statuses),
            problems=[*filter(None, [self._refusal]), *self._feed.problems()][:_REPORTED_PROBLEMS],
        )

    def _unhealthy(self) -> str:
        stuck_s = time.monotonic() - self._beat_s
        return f"no data has been processed for {stuck_s:.0f} s" if stuck_s > _STUCK_S else ""

    def _unready(self) -> str:
        """It does not depend on the estimator or the casters, so that neither can hold up a rollout."""
        return self._unhealthy() or ("" if self._link.connected else self._link.problem or "connecting")

    def _metrics(self) -> Metrics:
        metrics = Metrics(makes_maps=False)
        metrics.watch_streams(self._feed.statuses)
        metrics.watch_output("shard", lambda: self._link.problem or self._refusal)
        metrics.watch_dropped("observations", lambda: self._feed.dropped)
        metrics.watch_dropped("batches", lambda: self._outbox.dropped)
        metrics.watch(
            "shard_sent_bytes_total", "Station epochs sent to the estimator.", lambda: self._sent_bytes
        )
        return metrics


async def run_ingest(config: Config, shard: Shard, stop: asyncio.Event) -> None:
    shared_broker(config)
    if config.files.record:
        log.warning("a shard writes no file, so it does not record its streams")
        config = config.model_copy(update={"files": replace(config.files, record=False)})
    failures: list[str] = []
    streams = await name_streams(config, failures)
    has_ephemerides = config.orbits or any(each.for_ephemerides for each in streams.values())
    if not has_ephemerides and not failures and shard.count > 1:
        log.warning(
            "no stream is known to carry ephemerides, so this shard has only those of its own stations:"
            " give such a stream `ephemerides = true` in the config"
        )
    opened = share(streams, shard.owns)
    log.info("shard %s opens %d of the %d streams", shard, len(opened), len(streams))
    feed = stream_feed(config, read_support_files(config)[0], opened)
    asking = asyncio.create_task(add_late_casters(config, feed, failures, shard.owns))
    try:
        await Ingest(config, shard, feed).serve(stop)
    finally:
        asking.cancel()
