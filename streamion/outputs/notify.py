"""Alerts to chat, e-mail and pagers, through Apprise. The URL is a secret, so it is never shown."""

import asyncio
import hashlib
import logging
import re
import threading
from collections.abc import Collection
from concurrent.futures import Future
from dataclasses import dataclass
from typing import Any

from streamion.base.arrays import State
from streamion.base.errors import InputError
from streamion.gnss.time import HOUR_MS, parse_utc
from streamion.outputs import alert_text
from streamion.outputs.payloads import Payload
from streamion.outputs.targets import SERVICE, Failure, Target

UPDATE_EVERY_MS = HOUR_MS

_TIMEOUT_S = 60.0
_READ_TIMEOUT_S = 50.0  # with Apprise's 4 s, a slow service would get one message again and again
_RANK = {"moderate": 0, "severe": 1}
_HTTP_STATUS = re.compile(r"error=(\d{3})\b")

# Their messages quote URLs and the services' answers.
logging.getLogger("urllib3").setLevel(logging.ERROR)
logging.getLogger("apprise").setLevel(logging.WARNING)
logging.getLogger("apprise").propagate = False


@dataclass(frozen=True, slots=True)
class Interest:
    """What a target wants. No `kinds` means all but the service's problems; no `regions`, anywhere."""

    kinds: Collection[str] | None = None
    regions: Collection[str] = ()
    min_severity: str = "moderate"

    def covers(self, step: Payload) -> bool:
        if step["kind"] == SERVICE:
            return SERVICE in (self.kinds or ())
        here = not self.regions or not set(self.regions).isdisjoint(step["where"]["regions"])
        bad_enough = _RANK[step["severity"]] >= _RANK[self.min_severity]
        return (self.kinds is None or step["kind"] in self.kinds) and here and bad_enough


class Notifier(Target):
    """Its memory has, for each alert that it has told of, the worst severity told and the last time."""

    output = "notify"

    def __init__(self, url: str, number: str, interest: Interest, page_url: str = "") -> None:
        import apprise

        asset = apprise.AppriseAsset(
            app_id="streamion", app_desc="streamion", app_url=page_url, image_url_mask="", image_url_logo="",
            async_mode=False, service_timeout=0,
        )  # fmt: skip
        self._apprise = apprise.Apprise(asset=asset)
        if not self._apprise.add(url.strip()):
            raise InputError(
                f"[[notify]] number {number}: Apprise does not accept its URL."
                " It must look like slack://TOKEN/TOKEN/TOKEN or mailtos://USER:PASSWORD@HOST"
            )
        if "rto=" not in url:
            self._apprise[0].socket_read_timeout = _READ_TIMEOUT_S
        self.interest, self._page_url = interest, page_url
        self._reached: tuple[Payload, set[str]] = {}, set()
        """The step in hand, and the recipients that have it."""
        self.name = f"notify target {number} ({self._apprise[0].service_name})"
        # A slow hash, so that the folder gives no quick test of a guessed password.
        self.key = (
            "notify-" + hashlib.pbkdf2_hmac("sha256", url.strip().encode(), b"streamion", 50_000)[:6].hex()
        )

    def wants(self, step: Payload, memory: State) -> bool:
        """Whoever has heard of an alert hears when it worsens and when it ends, and else once an hour."""
        if step["id"] not in memory:
            return step["state"] != "clear" and self.interest.covers(step)
        rank, told_ms = memory[step["id"]]
        due = parse_utc(step["time"]) - told_ms >= UPDATE_EVERY_MS and self.interest.covers(step)
        return bool(step["state"] == "clear" or _RANK[step["severity"]] > rank or due)

    def remember(self, step: Payload, memory: State) -> State:
        others = {name: told for name, told in memory.items() if name != step["id"]}
        rank = max(_RANK[step["severity"]], memory.get(step["id"], [0])[0])
        return others if step["state"] == "clear" else others | {step["id"]: [rank, parse_utc(step["time"])]}

    async def send(self, step: Payload) -> Failure | None:
        """Apprise blocks, so it gets a thread of its own, which holds up no other target and no exit."""
        result: Future[Failure | None] = Future()
        result.set_running_or_notify_cancel()

        def attempt() -> None:
            try:
                result.set_result(self._notify(step))
            except Exception as error:  # its text may quote the URL
                result.set_result(Failure(f"failed ({type(error).__name__})"))

        threading.Thread(target=attempt, name="notify", daemon=True).start()
        try:
            async with asyncio.timeout(_TIMEOUT_S):
                return await asyncio.wrap_future(result)
        except TimeoutError:
            return Failure("does not answer")

    def _notify(self, step: Payload) -> Failure | None:
        from apprise.plugins.pagerduty import NotifyPagerDuty

        service: Any = self._apprise[0]
        if isinstance(service, NotifyPagerDuty):  # one incident an alert, which its clearing resolves
            service.dedup, service.action = step["id"], "map"
        reached = self._skip_reached(service, step)
        level = "success" if step["state"] == "clear" else ("warning", "failure")[_RANK[step["severity"]]]
        result = self._apprise.notify(
            alert_text.body(step, self._page_url), alert_text.title(step), level, "text"
        )
        if result:
            self._reached = {}, set()
            return None
        found = _HTTP_STATUS.search(" ".join(entry.message for entry in result.logs()))
        cause = f"answered HTTP {found[1]}" if found else "cannot be reached, or did not take the message"
        some = " for some of its recipients" * bool(reached)
        return Failure(cause + some, int(found[1]) if found else None, bool(reached))

    def _skip_reached(self, service: Any, step: Payload) -> set[str]:
        """One URL may name many recipients. Apprise's record of who has a message must outlast the call."""
        if self._reached[0] != step:
            self._reached = step, set()
        reached, before = self._reached[1], frozenset(self._reached[1])
        service.is_delivered = lambda key, *_, **__: repr(key) in before
        service.mark_delivered = lambda key, *_, **__: reached.add(repr(key))
        return reached


def split_urls(text: str) -> list[str]:
    """Apprise takes several URLs in one text. Each must be a target, so that none waits for another."""
    from apprise.utils.parse import parse_urls

    return parse_urls(text.strip()) or [text]  # type: ignore[no-untyped-call]
