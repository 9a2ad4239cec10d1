"""Carries the alert journal's steps to each target: at least once, in order, and each at its own pace."""

import asyncio
import logging
from collections import Counter
from collections.abc import Awaitable, Callable, Iterator, Sequence
from itertools import takewhile

from streamion.base.arrays import State
from streamion.base.problems import Problem
from streamion.net.backoff import Backoff
from streamion.net.tasks import cancel, until
from streamion.outputs.targets import Notice, SendFailure, Target
from streamion.payloads import Payload
from streamion.store.journal import ALERT_FILE, AlertJournal

log = logging.getLogger(__name__)

FAILURES_BEFORE_PASSING = 5
"""After this many failures of one step, later steps are tried too."""
MAX_REFUSALS = 3
"""How often a step may fail at a target that takes other steps, before it is skipped."""

MAX_HANDED_OVER = 1000
"""The most waiting steps of one target that another instance takes over."""

_LONGEST_RETRY_S = 48.0  # a minute at most, with its jitter
_TOO_MANY_REQUESTS = 429


class Delivery:
    """The delivery to all targets, with a task for each. Call it on the event loop."""

    def __init__(self, journal: AlertJournal, *, first_retry_s: float = 1.0) -> None:
        self.journal, self.first_retry_s = journal, first_retry_s
        self.may_send: Callable[[], Awaitable[None]] = lambda: asyncio.sleep(0)
        """Awaited before each attempt."""
        self.changed = asyncio.Event()
        """Set when `progress` may have changed."""
        self.advanced = asyncio.Event()
        self.skipped: Counter[str] = Counter()
        self._senders: dict[str, _Sender] = {}

    async def set_targets(self, targets: Sequence[Target]) -> None:
        """Replace the targets. One that stays goes on undisturbed. A new one starts at the next step."""
        wanted = {target.key: target for target in targets}
        gone = [key for key in self.journal.cursors if key not in wanted and key != ALERT_FILE]
        await self._stop([key for key in gone if key in self._senders])
        for key in gone:
            if waiting := len(self.journal.waiting(key)):
                log.warning("%d alert steps waited for a target that is no longer configured", waiting)
        memories = {key: target.first_memory() for key, target in wanted.items()}
        await asyncio.to_thread(self.journal.add_readers, memories)
        await asyncio.to_thread(self.journal.remove_readers, gone)
        for key, target in wanted.items():
            if key in self._senders:
                self._senders[key].target = target  # the webhook may have another URL
            else:
                self._senders[key] = _Sender(target, self)

    def wake(self) -> None:
        """The journal may have new steps."""
        for sender in self._senders.values():
            sender.woken.set()
        self.changed.set()

    @property
    def is_sending(self) -> bool:
        return any(sender.is_sending for sender in self._senders.values())

    def progress(self) -> State:
        """By target, its memory and the steps that wait for it, for another instance to go on from."""
        return {
            key: {"memory": cursor.memory, "waiting": self._waiting(key)[-MAX_HANDED_OVER:]}
            for key, cursor in self.journal.cursors.items()
            if key != ALERT_FILE
        }

    async def take_over(self, progress: State, active: Sequence[Payload]) -> None:
        """Put another instance's `progress` in place of ours. A target that it lacks knows `active`."""
        targets = await self._stop(list(self._senders))
        for target in targets:
            memory = target.first_memory()
            for step in active:
                memory = target.remember(step, memory) if target.wants(step, memory) else memory
            theirs = progress.get(target.key, {"memory": memory, "waiting": []})
            await asyncio.to_thread(self.journal.reset, target.key, theirs["memory"], theirs["waiting"])
        self._senders = {target.key: _Sender(target, self) for target in targets}

    async def restart(self) -> None:
        """Give up the attempts that are under way. Their steps wait."""
        targets = await self._stop(list(self._senders))
        self._senders = {target.key: _Sender(target, self) for target in targets}

    async def close(self, timeout_s: float) -> None:
        """Give the waiting steps that long to go out. The rest stay in the journal."""
        await until(lambda: not any(map(self.journal.waiting, self._senders)), timeout_s, self.advanced)
        for key, sender in self._senders.items():
            if waiting := len(self.journal.waiting(key)):
                log.warning("the next start will send %d alert steps to %s", waiting, sender.target.name)
        await self._stop(list(self._senders))

    def problems(self, output: str | None = None) -> list[Problem]:
        found = (sender.problem for sender in self._senders.copy().values())
        return [each for each in found if each and output in (None, each.kind)]

    def dropped(self, output: str) -> int:
        """The steps that the targets of that output refused, or were too far behind to get."""
        lost = (count for key, count in self.journal.dropped.copy().items() if key.startswith(output))
        return self.skipped[output] + sum(lost)

    def _waiting(self, key: str) -> list[Payload]:
        done = self._senders[key].done if key in self._senders else ()
        steps = self.journal.waiting(key)
        return [step.payload for step in steps if step.only in (None, key) and step.number not in done]

    async def _stop(self, keys: list[str]) -> list[Target]:
        senders = [self._senders.pop(key) for key in keys]
        await cancel(*(sender.task for sender in senders))
        return [sender.target for sender in senders]


class _Sender:
    """One target's task.

    An error does not tell whether the target is down or cannot take this one step. So a step is skipped
    only once the target, or one of its recipients, has shown that it takes others.
    """

    def __init__(self, target: Target, delivery: Delivery) -> None:
        self.target, self._delivery, self._journal = target, delivery, delivery.journal
        self._backoff = Backoff(delivery.first_retry_s, _LONGEST_RETRY_S)
        self.is_sending = False
        self.problem: Problem | None = None
        self.woken = asyncio.Event()
        self.done: set[int] = set()
        """The numbers of steps that are done with, while an earlier one is not."""
        self._late = any(step.only in (None, target.key) for step in self._journal.waiting(target.key))
        self._failures = self._refusals = 0
        self._takes_others = False
        self.task = asyncio.create_task(self._follow())

    async def _follow(self) -> None:
        while True:
            self.woken.clear()
            if notice := next(self._notices(), None):
                failed = await self._attempt(notice)
                self.is_sending = False
                if failed:
                    await self._backoff.wait()
            else:
                self._late = False
                await self.woken.wait()

    def _notices(self) -> Iterator[Notice]:
        key = self.target.key
        waiting = [step for step in self._journal.waiting(key) if step.number not in self.done]
        if for_others := [step.number for step in waiting if step.only not in (None, key)]:
            yield Notice(None, for_others)
        steps = {step.number: step.payload for step in waiting if step.only in (None, key)}
        yield from self.target.notices(steps, self._journal.cursors[key].memory, late=self._late)

    async def _send(self, step: Payload) -> SendFailure | None:
        await self._delivery.may_send()
        self.is_sending = True
        return await self.target.send(step)

    async def _attempt(self, notice: Notice) -> bool:
        """Try to send a step. Returns whether it is to be tried again."""
        failure = await self._send(notice.step) if notice.step else None
        if failure is None:
            await self._finish(notice, told=True)
            if notice.step:
                self.problem = None
                self._start_afresh()
            return False
        name = self.target.name
        advice = f"check the URL and the receiver of {name}. Its alerts wait, in order"
        self.problem, self._late = Problem(self.target.output, f"{name} {failure.cause}", advice), True
        self._failures += 1
        if self._takes_others or (failure.partial and not failure.is_busy):
            self._refusals += 1
        if self._refusals >= MAX_REFUSALS:
            await self._skip(notice, failure)
            return False
        if self._failures >= FAILURES_BEFORE_PASSING and failure.status != _TOO_MANY_REQUESTS:
            await self._try_a_later_step(notice, failure)
        return True

    async def _try_a_later_step(self, stuck: Notice, failure: SendFailure) -> None:
        """The next step of each alert has its turn. One of the same alert takes the stuck one's place."""
        following: dict[str, Notice] = {}
        for notice in self._notices():
            if notice.step and notice.numbers[0] not in stuck.numbers:
                following.setdefault(notice.step["id"], notice)
        if self._takes_others or not following:
            return
        name, later = list(following.items())[self._failures % len(following)]
        assert later.step and stuck.step
        outcome = await self._send(later.step)
        if outcome is None or outcome.partial:
            self._takes_others = True
            self._backoff.reset()
        if outcome is None:
            if name == stuck.step["id"]:
                await self._skip(stuck, failure)
            await self._finish(later, told=True)

    async def _skip(self, notice: Notice, failure: SendFailure) -> None:
        assert notice.step
        state, alert = notice.step["state"], notice.step["id"]
        log.error("%s refuses the %s of alert %s, so it is skipped", self.target.name, state, alert)
        self._delivery.skipped[self.target.output] += 1
        await self._finish(notice, told=failure.partial or state == "clear")
        self._start_afresh()

    def _start_afresh(self) -> None:
        self._failures = self._refusals = 0
        self._takes_others = False
        self._backoff.reset()

    async def _finish(self, notice: Notice, *, told: bool) -> None:
        key = self.target.key
        number, memory = self._journal.cursors[key]
        if notice.step and told:
            memory = self.target.remember(notice.step, memory)
        self.done.update(notice.numbers)
        waiting = (step.number for step in self._journal.waiting(key))
        number = max(takewhile(self.done.__contains__, waiting), default=number)
        await asyncio.to_thread(self._journal.advance, key, number, memory)
        self.done = {each for each in self.done if each > number}
        self._delivery.advanced.set()
        self._delivery.changed.set()
