"""Logs, progress bars and reports. Text from files and streams is printed as text, never as markup."""

import logging
import signal
import sys
import time
from collections import Counter
from collections.abc import Callable, Coroutine, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import TYPE_CHECKING

from streamion.cli.log import FoldingHandler

if TYPE_CHECKING:
    import asyncio

    from streamion.archive.inputs import InputReport

UNREADABLE_INPUT = 3
_LISTED_PROBLEMS, _LISTED_NAMES = 8, 12


def start_logging() -> None:
    formatter = logging.Formatter("%(asctime)s %(levelname)s %(message)s", "%Y-%m-%dT%H:%M:%SZ")
    formatter.converter = time.gmtime
    handler = FoldingHandler(partial(say, error=True))
    handler.setFormatter(formatter)
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    logging.getLogger("streamion").setLevel(logging.INFO)


def say(text: str, *, error: bool = False) -> None:
    plain = "".join(letter if letter.isprintable() or letter == "\n" else "?" for letter in text)
    with suppress(OSError):  # a closed pipe or a full disk must not stop the service
        print(plain, file=sys.stderr if error else sys.stdout, flush=True)


@contextmanager
def progress_bar() -> Iterator[Callable[[str, float], None]]:
    from rich.console import Console
    from rich.progress import Progress, TaskID

    with Progress(console=Console(stderr=True), refresh_per_second=2) as bars:
        stages: dict[str, TaskID] = {}

        def show(stage: str, share: float) -> None:
            if stage not in stages:
                stages[stage] = bars.add_task(stage, total=1)
            bars.update(stages[stage], completed=share)

        yield show


def until_stopped(serve: "Callable[[asyncio.Event], Coroutine[None, None, None]]") -> None:
    """Run a service that ends by itself once its event is set, as SIGINT and SIGTERM do."""
    import asyncio

    async def main() -> None:
        stop = asyncio.Event()
        for number in (signal.SIGINT, signal.SIGTERM):
            asyncio.get_running_loop().add_signal_handler(number, stop.set)
        await serve(stop)

    asyncio.run(main())


def report_left_out(names_by_problem: dict[str, list[str]]) -> None:
    for problem, names in list(names_by_problem.items())[:_LISTED_PROBLEMS]:
        say(
            f"Left out:   {problem}: {' '.join(names[:_LISTED_NAMES])}{' ...' * (len(names) > _LISTED_NAMES)}"
        )


def report_inputs(reports: "list[InputReport]") -> int:
    """Say what was used, and what was not and why. Returns the exit status."""
    used = Counter(report.kind for report in reports if report.status == "used")
    say("Used:       " + ", ".join(f"{kind} ({count})" for kind, count in used.items()))
    for report in reports:
        if report.status != "used":
            say(f"{report.status.capitalize() + ':':12}{report.path}: {report.reason}")
        elif report.notes:
            say(f"Note:       {report.path}: {report.noted}")
    return UNREADABLE_INPUT if any(report.status == "unreadable" for report in reports) else 0
