"""Waiting with a time limit, and tasks that last as long as a block.

`asyncio.wait_for` is not used, as on Python 3.11 it can lose a cancellation.
"""

import asyncio
from collections.abc import AsyncIterator, Callable, Coroutine
from contextlib import asynccontextmanager, suppress
from typing import Any

_POLL_S = 0.05


async def is_set_within(event: asyncio.Event, timeout_s: float) -> bool:
    with suppress(TimeoutError):
        async with asyncio.timeout(timeout_s):
            await event.wait()
    return event.is_set()


async def until(
    condition: Callable[[], object], timeout_s: float | None = None, changed: asyncio.Event | None = None
) -> bool:
    """Whether the condition comes to hold in time. It is tried whenever `changed` is set, or else polled."""
    with suppress(TimeoutError):
        async with asyncio.timeout(timeout_s):
            while not condition():
                if changed:
                    changed.clear()
                await (changed.wait() if changed else asyncio.sleep(_POLL_S))
    return bool(condition())


async def cancel(*tasks: asyncio.Task[Any]) -> None:
    """Cancel the tasks, and wait until they have ended."""
    for task in tasks:
        task.cancel()
    await asyncio.gather(*tasks, return_exceptions=True)


@asynccontextmanager
async def in_background(*jobs: Coroutine[Any, Any, Any]) -> AsyncIterator[list[asyncio.Task[Any]]]:
    """Run the jobs as tasks while in the block. If one has failed by its end, that error is raised."""
    tasks = [asyncio.create_task(job) for job in jobs]
    try:
        yield tasks
        for task in filter(asyncio.Task.done, tasks):
            task.result()
    finally:
        await cancel(*tasks)
