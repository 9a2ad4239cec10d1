"""Alert steps, and their delivery from a journal to the targets of a config."""

import asyncio
from contextlib import asynccontextmanager
from dataclasses import replace

from streamion.config.load import load_config
from streamion.gnss.time import MINUTE_MS
from streamion.payloads import alert_payload
from streamion.service.delivery import Delivery
from streamion.service.targets import configured_targets
from streamion.store.journal import AlertJournal
from tests.support.solutions import START_MS, make_alert
from tests.support.subscriber import until

PAGE = "https://iono.example/"
REGIONS = [
    {"name": name, "south_deg": 40, "north_deg": 50, "west_deg": 0, "east_deg": 9}
    for name in ("home", "away")
]


def step(state="start", minute=0, regions=("home",), **changes):
    alert = make_alert(
        START_MS + minute * MINUTE_MS,
        state=state,
        started_ms=START_MS,
        **{"severity": "moderate", "id": "a"} | changes,
    )
    return alert_payload(replace(alert, where=replace(alert.where, regions=regions)))


def targets(*notify, **more):
    return configured_targets(load_config(notify=list(notify), regions=REGIONS, **more), PAGE)


@asynccontextmanager
async def delivering(out, to, steps=(), first_retry_s=0.0002):
    """On leaving, all has been delivered."""
    journal = AlertJournal(out)
    delivery = Delivery(journal, first_retry_s=first_retry_s)
    await delivery.set_targets(to)
    journal.append(steps)
    delivery.wake()
    yield delivery
    await delivery.close(60)


def deliver(out, to, steps):
    async def scenario():
        async with delivering(out, to, steps) as delivery:
            return delivery

    return asyncio.run(scenario())


def fail_once(out, to, steps):
    """Stop when each target has failed its first attempt. Returns the problems."""

    async def scenario():
        async with delivering(out, to, steps, first_retry_s=40) as delivery:
            await until(lambda: len(delivery.problems()) == len(to))
            problems = delivery.problems()
            await delivery.close(0)
        return problems

    return asyncio.run(scenario())
