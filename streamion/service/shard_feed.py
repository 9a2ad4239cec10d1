"""`streamion run --role estimator`: the live service, fed by ingest shards through the broker."""

import asyncio
import secrets
import time
from collections.abc import Callable
from contextlib import suppress

import aiomqtt

from streamion.config.model import Config
from streamion.gnss.arrays import State
from streamion.gnss.epochs import StationEpoch
from streamion.gnss.errors import InputError
from streamion.service.broker_link import BrokerLink, shared_broker
from streamion.service.live import MAX_BACKLOG_EPOCHS, Service, open_run
from streamion.shards import protocol as shards
from streamion.shards.roll import SILENCE_S, ShardRoll
from streamion.shards.wire import Batch, decode_batch
from streamion.streams.intake import now_ms
from streamion.streams.status import StreamStatus

MAX_QUEUED_BYTES = 512 << 20
FIRST_EPOCH_WAIT_S = 30.0
"""How long the first batch waits for one from every other shard."""

_TICK_S = 0.1
_REMEMBERED_SENDERS = 4 * shards.MAX_SHARDS


class ShardFeed:
    """Each connection to the broker is a session, for which the shards send again what is unsolved."""

    def __init__(self, config: Config) -> None:
        self.arrived = asyncio.Event()
        self.statuses: list[StreamStatus] = []
        self.solved_ms: Callable[[], int | None] = lambda: None
        """Set it to what gives the last epoch closed."""
        self._config, self._roll = config, ShardRoll()
        self._link = BrokerLink(shared_broker(config), self.receive)
        self._session = ""
        self._begin_ms = 0
        self._inbox: list[tuple[str, bytes]] = []
        self._inbox_bytes = self._overflowed = self._unreadable = self._lost = 0
        self._last: dict[int, tuple[str, int]] = {}  # each sender's newest session and sequence
        self._early: list[StationEpoch] = []
        self._first_batch_s: float | None = None
        self._begun = False
        self._complaints: dict[str, tuple[str, float]] = {}

    @property
    def expected_stations(self) -> int:
        return self._roll.stations

    @property
    def dropped(self) -> int:
        """Batches."""
        return self._overflowed + self._unreadable + self._lost

    def problems(self) -> list[str]:
        if self._link.problem:
            return [self._link.problem]
        now_s, complaints = time.monotonic(), list(self._complaints.values())
        return [text for text, made_s in complaints if now_s - made_s < SILENCE_S] + self._roll.problems()

    async def run(self) -> None:
        solved_ms, live = self.solved_ms(), self._config.date is None
        useful_ms = now_ms() - (MAX_BACKLOG_EPOCHS if solved_ms else 1) * self._config.interval_ms
        self._begin_ms = max(solved_ms or 0, useful_ms if live else 0)
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._link.run(self._new_session, self._ask))
            while True:
                self._roll.expire(time.monotonic())
                self.statuses[:] = self._roll.statuses()
                await asyncio.sleep(shards.REPEAT_S / 2)

    def receive(self, topic: str, payload: bytes) -> None:
        try:
            if topic == shards.REPORTS:
                self._roll.hear(shards.Report.decode(payload), time.monotonic())
            elif topic == shards.FAREWELLS:
                self._roll.leave(shards.Farewell.decode(payload).sender)
            elif topic == shards.REQUESTS:
                if shards.Request.decode(payload).session != self._session:
                    self._complain("estimator", "another one uses this broker. Stop one of the two")
            elif self._inbox_bytes + len(payload) > MAX_QUEUED_BYTES:
                self._overflowed += 1
            else:
                self._inbox.append((topic, payload))
                self._inbox_bytes += len(payload)
                self.arrived.set()
        except InputError as error:
            self._complain("shard messages", str(error))

    def take(self, *, last: bool = False) -> Callable[[], list[StationEpoch]]:
        inbox, self._inbox, self._inbox_bytes = self._inbox, [], 0
        self.arrived.clear()
        if inbox and self._first_batch_s is None:
            self._first_batch_s = time.monotonic()
        if self._first_batch_s is not None and not self._begun:
            waited_s = time.monotonic() - self._first_batch_s
            self._begun = self._roll.all_among(self._last) or waited_s > FIRST_EPOCH_WAIT_S
        begun = self._begun

        def job() -> list[StationEpoch]:
            for topic, payload in inbox:
                self._early += self._unpack(topic, payload)
            if not begun:
                return []
            epochs, self._early = self._early, []
            return sorted(epochs, key=lambda epoch: epoch.time_ms)

        return job

    def hold(self, beyond_ms: int | None) -> None:
        """Shards hold a recording back by themselves, as every request says how far we have solved."""

    def snapshot(self) -> State:
        return {}

    def restore(self, state: State) -> None:
        """Arcs and orbits live in the shards."""

    def _new_session(self) -> list[str]:
        self._session = secrets.token_hex(8)
        return [shards.REPORTS, shards.FAREWELLS, shards.REQUESTS, shards.EPOCHS + self._session]

    async def _ask(self, client: aiomqtt.Client) -> None:
        """A recording starts only when all shards are there, as its caster would go on without the rest."""
        config = self._config
        while config.date and self.solved_ms() is None and not self._roll.complete:
            await asyncio.sleep(_TICK_S)
        while True:
            solved_ms = self.solved_ms()
            request = shards.Request(
                session=self._session,
                solved_ms=max(solved_ms or 0, self._begin_ms),
                interval_ms=config.interval_ms,
                start_ms=config.start_ms,
            )
            await client.publish(shards.REQUESTS, request.encode())
            with suppress(TimeoutError):
                async with asyncio.timeout(shards.REPEAT_S):
                    while not config.date or self.solved_ms() == solved_ms:
                        await asyncio.sleep(_TICK_S if config.date else shards.REPEAT_S)

    def _unpack(self, topic: str, payload: bytes) -> list[StationEpoch]:
        try:
            batch = decode_batch(payload)
        except InputError as error:
            self._unreadable += 1
            self._complain("shard batches", str(error))
            return []
        fresh = self._is_new(topic, batch)
        return [epoch for epoch in batch.epochs if fresh and epoch.time_ms > self._begin_ms]

    def _is_new(self, session: str, batch: Batch) -> bool:
        """Within a session a shard leaves no batch out, so a gap there is a loss."""
        last_session, last_sequence = self._last.get(batch.sender, ("", -1))
        if batch.sequence <= last_sequence:
            return False
        if session == last_session:
            self._lost += batch.sequence - last_sequence - 1
        self._last.pop(batch.sender, None)
        self._last[batch.sender] = session, batch.sequence
        if len(self._last) > _REMEMBERED_SENDERS:
            del self._last[next(iter(self._last))]
        return True

    def _complain(self, subject: str, text: str) -> None:
        self._complaints[subject] = f"{subject}: {text}", time.monotonic()


async def run_estimator(config: Config, stop: asyncio.Event) -> None:
    feed = ShardFeed(config)
    with open_run(config) as (run, _):
        service = Service(run, feed)
        feed.solved_ms = lambda: service.closed_ms
        await service.serve(stop)
