"""Carries the alert journal's steps to each target: at least once, in order, and each at its own pace."""

import asyncio
import logging
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from itertools import takewhile

from streamion.base.problems import Problem
from streamion.net.backoff import Backoff
from streamion.outputs.targets import Failure, Notice, Target
from streamion.store.journal import ALERT_FILE, AlertJournal

log = logging.getLogger(__name__)

FAILURES_BEFORE_PASSING = 5
"""After this many failures of one step, later steps are tried too."""
MAX_REFUSALS = 3
"""How often a step may fail at a target that takes other steps, before it is skipped."""

_LONGEST_RETRY_S = 48.0  # a minute at most, with its jitter
_TOO_MANY_REQUESTS = 429


class Delivery:
    """A task for each target. Call it on the event loop."""

    def __init__(self, journal: AlertJournal, *, first_retry_s: float = 1.0) -> None:
        self._journal, self._first_retry_s = journal, first_retry_s
        self._senders: dict[str, _Sender] = {}
        self._skipped: Counter[str] = Counter()
        self._advanced = asyncio.Event()

    async def set_targets(self, targets: Sequence[Target]) -> None:
        """One that stays goes on undisturbed. A new one starts with the next step."""
        wanted = {target.key: target for target in targets}
        gone = [key for key in self._journal.cursors if key not in wanted and key != ALERT_FILE]
        await self._stop([key for key in gone if key in self._senders])
        for key in gone:
            if waiting := len(self._journal.waiting(key)):
                log.warning("%d alert steps waited for a target that is no longer configured", waiting)
        memories = {key: target.first_memory() for key, target in wanted.items()}
        await asyncio.to_thread(self._journal.add_readers, memories)
        await asyncio.to_thread(self._journal.remove_readers, gone)
        for key, target in wanted.items():
            if key in self._senders:
                self._senders[key].target = target  # the webhook may have another URL
            else:
                backoff = Backoff(self._first_retry_s, _LONGEST_RETRY_S)
                self._senders[key] = _Sender(
                    target, self._journal, backoff, self._skipped, self._advanced.set
                )

    def wake(self) -> None:
        """The journal may have new steps."""
        for sender in self._senders.values():
            sender.woken.set()

    async def close(self, timeout_s: float) -> None:
        """Give the waiting steps that long to go out. The rest stay in the journal."""
        with suppress(TimeoutError):
            async with asyncio.timeout(timeout_s):
                while any(map(self._journal.waiting, self._senders)):
                    self._advanced.clear()
                    await self._advanced.wait()
        for key, sender in self._senders.items():
            if waiting := len(self._journal.waiting(key)):
                log.warning("the next start will send %d alert steps to %s", waiting, sender.target.name)
        await self._stop(list(self._senders))

    def problems(self, output: str | None = None) -> list[Problem]:
        found = (sender.problem for sender in self._senders.copy().values())
        return [each for each in found if each and output in (None, each.kind)]

    def dropped(self, output: str) -> int:
        """The steps that the targets of that output refused, or were too far behind to get."""
        lost = (count for key, count in self._journal.dropped.copy().items() if key.startswith(output))
        return self._skipped[output] + sum(lost)

    async def _stop(self, keys: list[str]) -> None:
        tasks = [self._senders.pop(key).task for key in keys]
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)


class _Sender:
    """One target's task.

    An error does not tell whether the target is down or cannot take this one step. So a step is skipped
    only once the target, or one of its recipients, has shown that it takes others.
    """

    def __init__(
        self,
        target: Target,
        journal: AlertJournal,
        backoff: Backoff,
        skipped: Counter[str],
        on_advance: Callable[[], None],
    ) -> None:
        self.target, self._journal, self._backoff = target, journal, backoff
        self._skipped, self._on_advance = skipped, on_advance
        self.problem: Problem | None = None
        self.woken = asyncio.Event()
        self._done: set[int] = set()
        """The numbers of steps that are done with, while an earlier one is not."""
        self._late = bool(journal.waiting(target.key))
        self._failures = self._refusals = 0
        self._takes_others = False
        self.task = asyncio.create_task(self._follow())

    async def _follow(self) -> None:
        while True:
            self.woken.clear()
            if notice := next(self._notices(), None):
                await self._attempt(notice)
            else:
                self._late = False
                await self.woken.wait()

    def _notices(self) -> Iterator[Notice]:
        key = self.target.key
        waiting = [step for step in self._journal.waiting(key) if step.number not in self._done]
        if for_others := [step.number for step in waiting if step.only not in (None, key)]:
            yield Notice(None, for_others)
        steps = {step.number: step.payload for step in waiting if step.only in (None, key)}
        yield from self.target.notices(steps, self._journal.cursors[key].memory, late=self._late)

    async def _attempt(self, notice: Notice) -> None:
        failure = await self.target.send(notice.step) if notice.step else None
        if failure is None:
            await self._finish(notice, told=True)
            if notice.step:
                self.problem = None
                self._start_afresh()
            return
        name = self.target.name
        advice = f"check the URL and the receiver of {name}. Its alerts wait, in order"
        self.problem, self._late = Problem(self.target.output, f"{name} {failure.cause}", advice), True
        self._failures += 1
        if self._takes_others or (failure.partial and not failure.is_busy):
            self._refusals += 1
        if self._refusals >= MAX_REFUSALS:
            await self._skip(notice, failure)
            return
        if self._failures >= FAILURES_BEFORE_PASSING and failure.status != _TOO_MANY_REQUESTS:
            await self._try_a_later_step(notice, failure)
        await self._backoff.wait()

    async def _try_a_later_step(self, stuck: Notice, failure: Failure) -> None:
        """The next step of each alert has its turn. One of the same alert takes the stuck one's place."""
        following: dict[str, Notice] = {}
        for notice in self._notices():
            if notice.step and notice.numbers[0] not in stuck.numbers:
                following.setdefault(notice.step["id"], notice)
        if self._takes_others or not following:
            return
        name, later = list(following.items())[self._failures % len(following)]
        assert later.step and stuck.step
        outcome = await self.target.send(later.step)
        if outcome is None or outcome.partial:
            self._takes_others = True
            self._backoff.reset()
        if outcome is None:
            if name == stuck.step["id"]:
                await self._skip(stuck, failure)
            await self._finish(later, told=True)

    async def _skip(self, notice: Notice, failure: Failure) -> None:
        assert notice.step
        state, alert = notice.step["state"], notice.step["id"]
        log.error("%s refuses the %s of alert %s, so it is skipped", self.target.name, state, alert)
        self._skipped[self.target.output] += 1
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
        self._done.update(notice.numbers)
        waiting = (step.number for step in self._journal.waiting(key))
        number = max(takewhile(self._done.__contains__, waiting), default=number)
        await asyncio.to_thread(self._journal.advance, key, number, memory)
        self._done = {each for each in self._done if each > number}
        self._on_advance()
