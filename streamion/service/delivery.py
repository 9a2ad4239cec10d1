"""Carries the alert journal's steps to each target: at least once, in order, and each at its own pace."""

import asyncio
import logging
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress

from streamion.base.problems import Problem
from streamion.net.backoff import Backoff
from streamion.outputs.payloads import Payload
from streamion.outputs.targets import Target
from streamion.store.journal import ALERT_FILE, AlertJournal

log = logging.getLogger(__name__)

MAX_REFUSALS = 3
"""How often a target may refuse a message as malformed before the next gets its turn."""

_LONGEST_RETRY_S = 48.0  # a minute at most, with its jitter


class Delivery:
    """A task for each target. Call it on the event loop."""

    def __init__(self, journal: AlertJournal, *, first_retry_s: float = 1.0) -> None:
        self._journal, self._first_retry_s = journal, first_retry_s
        self._targets: dict[str, Target] = {}
        self._tasks: dict[str, asyncio.Task[None]] = {}
        self._woken: dict[str, asyncio.Event] = {}
        self._problems: dict[str, Problem] = {}
        self._refused: Counter[str] = Counter()
        self._advanced = asyncio.Event()

    async def set_targets(self, targets: Sequence[Target]) -> None:
        """One that stays goes on undisturbed. A new one takes over what waits for one that it replaces."""
        wanted = {target.key: target for target in targets}
        gone = [key for key in self._journal.cursors if key not in wanted and key != ALERT_FILE]
        await self._stop([key for key in gone if key in self._tasks])
        self._targets = wanted
        new = [key for key in wanted if key not in self._journal.cursors]
        heirs = dict(zip(_of_notify(new), _of_notify(gone), strict=False))
        for key in set(gone).difference(heirs.values()):
            if waiting := len(self._journal.waiting(key)):
                log.warning("%d alert steps waited for a target that is no longer configured", waiting)
        await asyncio.to_thread(self._journal.add_readers, dict.fromkeys(new) | heirs)
        await asyncio.to_thread(self._journal.remove_readers, gone)
        for key in wanted.keys() - self._tasks.keys():
            self._woken[key] = asyncio.Event()
            self._tasks[key] = asyncio.create_task(self._follow(key))

    def wake(self) -> None:
        """The journal may have new steps."""
        for woken in self._woken.values():
            woken.set()

    async def close(self, timeout_s: float) -> None:
        """Give the waiting steps that long to go out. The rest stay in the journal."""
        with suppress(TimeoutError):
            async with asyncio.timeout(timeout_s):
                while any(map(self._journal.waiting, self._tasks)):
                    self._advanced.clear()
                    await self._advanced.wait()
        for key in self._tasks:
            if waiting := len(self._journal.waiting(key)):
                log.warning("the next start will send %d alert steps to %s", waiting, self._targets[key].name)
        await self._stop(list(self._tasks))

    def problems(self, output: str | None = None) -> list[Problem]:
        return [each for each in self._problems.copy().values() if output in (None, each.kind)]

    def dropped(self, output: str) -> int:
        """The steps that the targets of that output refused, or were too far behind to get."""
        lost = (count for key, count in self._journal.dropped.copy().items() if key.startswith(output))
        return self._refused[output] + sum(lost)

    async def _stop(self, keys: list[str]) -> None:
        tasks = [self._tasks.pop(key) for key in keys]
        for key, task in zip(keys, tasks, strict=True):
            task.cancel()
            self._woken.pop(key)
            self._problems.pop(key, None)
        await asyncio.gather(*tasks, return_exceptions=True)

    async def _follow(self, key: str) -> None:
        woken = self._woken[key]
        while True:
            woken.clear()
            for step in self._journal.waiting(key)[:1]:
                target, memory = self._targets[key], self._journal.cursors[key].memory
                if step.only in (None, key) and target.wants(step.payload, memory):
                    await self._deliver(key, step.payload)
                    memory = target.remember(step.payload, memory)
                await asyncio.to_thread(self._journal.advance, key, step.number, memory)
                self._advanced.set()
                woken.set()
            await woken.wait()

    async def _deliver(self, key: str, step: Payload) -> None:
        """Each attempt looks the target up, as a reload may have given it another URL."""
        backoff, refusals = Backoff(self._first_retry_s, _LONGEST_RETRY_S), 0
        while failure := await (target := self._targets[key]).send(step):
            advice = f"check the URL and the receiver of {target.name}. Its alerts wait, in order"
            self._problems[key] = Problem(target.output, f"{target.name} {failure.cause}", advice)
            refusals += failure.refuses_message
            if refusals == MAX_REFUSALS:
                log.error(
                    "%s refuses the %s of alert %s, so it is skipped", target.name, step["state"], step["id"]
                )
                self._refused[target.output] += 1
                return
            await backoff.wait()
        self._problems.pop(key, None)


def _of_notify(keys: list[str]) -> list[str]:
    return [key for key in keys if key.startswith("notify")]
