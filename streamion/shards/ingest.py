"""An ingest shard: its share of the streams in, station epochs out to the broker. It writes no file."""

import asyncio
import logging
import secrets
import time
from collections.abc import Callable
from functools import cache
from itertools import count

import aiomqtt

from streamion.base.errors import InputError
from streamion.base.problems import Problem
from streamion.net.broker_link import BrokerLink
from streamion.net.mqtt import BrokerAddress
from streamion.net.tasks import in_background, is_set_within
from streamion.outputs.metrics import Metrics
from streamion.shards import protocol as shards
from streamion.shards.outbox import EncodedBatch, Outbox
from streamion.shards.protocol import Shard
from streamion.shards.wire import MAX_STATION_EPOCHS, Batch, encode_batch
from streamion.streams.feed import Arrivals, StreamFeed

log = logging.getLogger(__name__)

_POLL_S = 0.25
_GATHER_S = 0.05  # fewer and larger batches
_DRAIN_S = 5.0
_STUCK_S = 120.0
_REPORTED_PROBLEMS = 100


class Ingest:
    """A shard's loop. Only its own stations go out: its ephemerides may come from another's station."""

    def __init__(
        self,
        shard: Shard,
        feed: StreamFeed,
        broker: BrokerAddress,
        interval_ms: int,
        start_ms: int | None,
        *,
        before_tracking: Callable[[], None],
        other_problems: Callable[[], list[Problem]],
    ) -> None:
        self._before_tracking, self._other_problems = before_tracking, other_problems
        self._shard, self._feed = shard, feed
        self._interval_ms, self._start_ms, self._recorded = interval_ms, start_ms, start_ms is not None
        self._owns = cache(shard.owns)
        self._sender, self._sequence = secrets.randbits(53), count()
        self._farewell = shards.Farewell(sender=self._sender).encode()
        will = aiomqtt.Will(shards.FAREWELLS, self._farewell, qos=1)
        self._link = BrokerLink(broker, self._receive, will)
        self._outbox = Outbox(recorded=self._recorded)
        self._session = ""
        self._refusal: Problem | None = None
        self._asked, self._news = asyncio.Event(), asyncio.Event()
        self._stopping = False
        self._beat_s = time.monotonic()
        self._sent_bytes = 0

    async def serve(self, stop: asyncio.Event) -> None:
        link = self._link.run(self._new_connection, self._talk)
        async with in_background(link, self._read()) as [talking, reading]:
            while not (stop.is_set() or talking.done() or reading.done()):
                if await is_set_within(self._feed.arrived, _POLL_S):
                    await asyncio.sleep(_GATHER_S)
                    await self._pack()
                self._beat_s = time.monotonic()
            await self._pack(last=True)
            self._stopping = True
            await asyncio.wait([talking], timeout=_DRAIN_S if self._link.connected else 0)

    async def _read(self) -> None:
        if self._recorded:
            log.info("the recording starts when the estimator has heard from every shard")
            await self._asked.wait()
        await self._feed.run()

    async def _pack(self, *, last: bool = False) -> None:
        for batch in await asyncio.to_thread(self._batches, self._feed.take(last=last)):
            self._outbox.add(batch)
        self._news.set()

    def _batches(self, arrivals: Arrivals) -> list[EncodedBatch]:
        self._before_tracking()
        epochs = [epoch for epoch in self._feed.track(arrivals) if self._owns(epoch.station)]
        parts = (epochs[at : at + MAX_STATION_EPOCHS] for at in range(0, len(epochs), MAX_STATION_EPOCHS))
        return [
            EncodedBatch(part[-1].time_ms, encode_batch(Batch(self._sender, next(self._sequence), part)))
            for part in parts
        ]

    def _new_connection(self) -> list[str]:
        """The topics to subscribe to. The session ends, as its last batches may not have arrived."""
        self._session = ""
        return [shards.REQUESTS]

    async def _talk(self, client: aiomqtt.Client) -> None:
        report_s = 0.0
        while True:
            self._news.clear()
            if time.monotonic() >= report_s:
                report_s = time.monotonic() + shards.REPEAT_S
                await self._link.publish(client, shards.REPORTS, self._report().encode())
            elif self._session and self._outbox.unsent:
                payload = self._outbox.pop()
                await self._link.publish(client, shards.EPOCHS + self._session, payload, qos=1)
                self._sent_bytes += len(payload)
            elif self._stopping:
                await self._link.publish(client, shards.FAREWELLS, self._farewell, qos=1)
                return
            else:
                await is_set_within(self._news, report_s - time.monotonic())

    def _receive(self, _: str, payload: bytes) -> None:
        try:
            request = shards.Request.decode(payload)
            if (request.interval_ms, request.start_ms) != (self._interval_ms, self._start_ms):
                raise InputError("its --interval or --date is not the estimator's, so it sends nothing")
        except InputError as error:
            advice = "give shards and estimator the same config and release"
            self._session, self._refusal = (
                "",
                Problem("shards", str(error), advice, part=f"shard {self._shard}"),
            )
            return
        self._outbox.solved_ms, self._refusal = request.solved_ms, None
        if request.session != self._session:
            log.info("sending station epochs to the estimator")
            self._session = request.session
            self._outbox.rewind()
            self._news.set()
        self._feed.advance(request.solved_ms, behind=True)
        self._asked.set()

    def _report(self) -> shards.Report:
        return shards.Report(
            sender=self._sender,
            shard=self._shard,
            stations=min(
                self._feed.expected_stations, sum(self._owns(each.name) for each in self._feed.statuses)
            ),
            streams=list(self._feed.statuses),
            problems=self.problems()[:_REPORTED_PROBLEMS],
        )

    def problems(self) -> list[Problem]:
        return [*filter(None, [self._refusal]), *self._other_problems(), *self._feed.problems()]

    def unhealthy(self) -> str:
        stuck_s = time.monotonic() - self._beat_s
        return f"no data has been processed for {stuck_s:.0f} s" if stuck_s > _STUCK_S else ""

    def unready(self) -> str:
        """Why a healthy shard is not ready. Neither the estimator nor a caster can hold up a rollout."""
        return "" if self._link.connected else self._link.problem or "connecting"

    def metrics(self) -> Metrics:
        metrics = Metrics(makes_maps=False)
        metrics.watch_streams(self._feed.statuses)
        metrics.watch_output("shard", lambda: self._link.problem or self._refusal)
        metrics.watch_dropped("observations", lambda: self._feed.dropped)
        metrics.watch_dropped("batches", lambda: self._outbox.dropped)
        metrics.watch(
            "shard_sent_bytes_total", "Station epochs sent to the estimator.", lambda: self._sent_bytes
        )
        return metrics
