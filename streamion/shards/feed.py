"""The estimator's end of the link: station epochs from the ingest shards, through the broker."""

import asyncio
import secrets
import time
from typing import NamedTuple

import aiomqtt

from streamion.base.arrays import State
from streamion.base.errors import InputError
from streamion.base.problems import Problem
from streamion.estimator.assembly import MAX_BACKLOG_EPOCHS
from streamion.gnss.epochs import StationEpoch
from streamion.net.broker_link import BrokerLink
from streamion.net.mqtt import BrokerAddress
from streamion.net.status import StreamStatus
from streamion.net.tasks import is_set_within, until
from streamion.shards import protocol as shards
from streamion.shards.membership import SILENCE_S, Membership
from streamion.shards.wire import Batch, decode_batch
from streamion.streams.clock import machine_ms

MAX_QUEUED_BYTES = 512 << 20
FIRST_EPOCH_WAIT_S = 30.0
"""How long the first batch waits for one from every other shard."""

_LEAST_GAP_S = 0.1  # between two requests
_REMEMBERED_SENDERS = 4 * shards.MAX_SHARDS


class Inbox(NamedTuple):
    """The batches that have come since they were last taken."""

    messages: list[tuple[str, bytes]]
    """Topics and encoded batches."""
    begun: bool
    """False while the first batch of some shard is awaited."""


class ShardFeed:
    """The feed from the shards. For each new connection to the broker they resend what is unsolved."""

    def __init__(self, broker: BrokerAddress, interval_ms: int, start_ms: int | None = None) -> None:
        self.arrived, self._advanced = asyncio.Event(), asyncio.Event()
        self.statuses: list[StreamStatus] = []
        self._interval_ms, self._start_ms, self._recorded = interval_ms, start_ms, start_ms is not None
        self._solved_ms: int | None = None
        self._members = Membership()
        self._link = BrokerLink(broker, self.receive)
        self._session = ""
        self._begin_ms = 0
        self._inbox: list[tuple[str, bytes]] = []
        self._inbox_bytes = self._overflowed = self._unreadable = self._lost = 0
        self._last: dict[int, tuple[str, int]] = {}  # each sender's newest session and sequence
        self._early: list[StationEpoch] = []
        self._first_batch_s: float | None = None
        self._begun = False
        self._problems: dict[str, tuple[Problem, float]] = {}

    @property
    def expected_stations(self) -> int:
        return self._members.stations

    @property
    def dropped(self) -> int:
        """The number of batches that were lost."""
        return self._overflowed + self._unreadable + self._lost

    def stream_names(self) -> list[str] | None:
        """The names of all shards' streams. None while a shard is missing or has not matched its patterns."""
        if not self._members.complete or any(each.kind == "caster" for each in self._members.problems()):
            return None
        return [status.name for status in self._members.statuses()]

    def problems(self) -> list[Problem]:
        if self._link.problem:
            return [Problem("broker", self._link.problem, "check the broker, and [mqtt] in the config")]
        now_s, recent = time.monotonic(), list(self._problems.values())
        return [each for each, made_s in recent if now_s - made_s < SILENCE_S] + self._members.problems()

    async def run(self) -> None:
        solved_ms, live = self._solved_ms, not self._recorded
        useful_ms = machine_ms() - (MAX_BACKLOG_EPOCHS if solved_ms else 1) * self._interval_ms
        self._begin_ms = max(solved_ms or 0, useful_ms if live else 0)
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._link.run(self._new_session, self._ask))
            while True:
                if live and self._begin_ms > machine_ms():  # the clock has been set back
                    self._begin_ms = machine_ms() - self._interval_ms
                self._members.expire(time.monotonic())
                self.statuses[:] = self._members.statuses()
                await asyncio.sleep(shards.REPEAT_S / 2)

    def receive(self, topic: str, payload: bytes) -> None:
        try:
            if topic == shards.REPORTS:
                self._members.hear(shards.Report.decode(payload), time.monotonic())
            elif topic == shards.FAREWELLS:
                self._members.leave(shards.Farewell.decode(payload).sender)
            elif topic == shards.REQUESTS:
                if shards.Request.decode(payload).session != self._session:
                    self._note_problem("estimator", "another one uses this broker", "stop one of the two")
            elif self._inbox_bytes + len(payload) > MAX_QUEUED_BYTES:
                self._overflowed += 1
            else:
                self._inbox.append((topic, payload))
                self._inbox_bytes += len(payload)
                self.arrived.set()
        except InputError as error:
            self._note_problem("shard messages", str(error))

    def take(self, *, last: bool = False) -> Inbox:
        inbox, self._inbox, self._inbox_bytes = self._inbox, [], 0
        self.arrived.clear()
        if inbox and self._first_batch_s is None:
            self._first_batch_s = time.monotonic()
        if self._first_batch_s is not None and not self._begun:
            waited_s = time.monotonic() - self._first_batch_s
            self._begun = self._members.all_among(self._last) or waited_s > FIRST_EPOCH_WAIT_S
        return Inbox(inbox, self._begun)

    def track(self, arrivals: Inbox) -> list[StationEpoch]:
        """The station epochs in the batches. The shards have tracked their arcs."""
        for topic, payload in arrivals.messages:
            self._early += self._unpack(topic, payload)
        if not arrivals.begun:
            return []
        epochs, self._early = self._early, []
        return sorted(epochs, key=lambda epoch: epoch.time_ms)

    def advance(self, solved_ms: int | None, *, behind: bool) -> None:
        """Note how far the estimator has come. The shards are told, and hold a recording back by it."""
        if self._recorded and solved_ms != self._solved_ms:
            self._advanced.set()
        self._solved_ms = solved_ms

    def confirms_clock(self) -> None:
        """None, as only the shards see the ephemerides."""

    def snapshot(self) -> State:
        return {}

    def restore(self, state: State) -> None:
        """Do nothing, as arcs and orbits live in the shards."""

    def _new_session(self) -> list[str]:
        self._session = secrets.token_hex(8)
        return [shards.REPORTS, shards.FAREWELLS, shards.REQUESTS, shards.EPOCHS + self._session]

    async def _ask(self, client: aiomqtt.Client) -> None:
        """Keep asking for batches. A recording starts only when all shards are there."""
        await until(lambda: not self._recorded or self._solved_ms is not None or self._members.complete)
        while True:
            self._advanced.clear()
            request = shards.Request(
                session=self._session,
                solved_ms=max(self._solved_ms or 0, self._begin_ms),
                interval_ms=self._interval_ms,
                start_ms=self._start_ms,
            )
            await self._link.publish(client, shards.REQUESTS, request.encode())
            await asyncio.sleep(_LEAST_GAP_S)
            await is_set_within(self._advanced, shards.REPEAT_S - _LEAST_GAP_S)

    def _unpack(self, topic: str, payload: bytes) -> list[StationEpoch]:
        try:
            batch = decode_batch(payload)
        except InputError as error:
            self._unreadable += 1
            self._note_problem("shard batches", str(error))
            return []
        fresh = self._is_new(topic, batch)
        return [epoch for epoch in batch.epochs if fresh and epoch.time_ms > self._begin_ms]

    def _is_new(self, session: str, batch: Batch) -> bool:
        """Whether a batch comes for the first time. A gap within a session is counted as a loss."""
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

    def _note_problem(self, subject: str, text: str, advice: str = "") -> None:
        self._problems[subject] = Problem("shards", text, advice, part=subject), time.monotonic()
