"""Alerts for people, in chat, e-mail and pagers: which steps they hear of, and as which incident."""

import asyncio
import hashlib
import threading
import time
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from concurrent.futures import Future
from dataclasses import dataclass
from functools import partial

from streamion.base.arrays import State
from streamion.base.errors import InputError
from streamion.gnss.time import HOUR_MS, parse_utc
from streamion.outputs import alert_text
from streamion.outputs.apprise_service import AppriseService, Level
from streamion.outputs.targets import SERVICE, SUMMARY, TEST_ID, Notice, SendFailure, Target
from streamion.payloads import Payload

UPDATE_EVERY_MS = HOUR_MS
BRIEF_INCIDENT_S = 3.0
"""How long a test or a summary stays open at a pager, which opens incidents some time after it answers."""

_TIMEOUT_S = 120.0  # a step may take two requests
_RANK = {"moderate": 0, "severe": 1}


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
    """A `[[notify]]` target.

    Its memory has, for each alert that it has told of, the rank of the worst severity told and the last
    time. A third item is the key of the alert's incident, where that is no longer the alert's id.
    """

    output = "notify"

    def __init__(self, url: str, number: str, interest: Interest, page_url: str = "") -> None:
        try:
            self._service = AppriseService(url.strip(), page_url)
        except ValueError:
            raise InputError(
                f"[[notify]] number {number}: Apprise does not accept its URL."
                " It must look like slack://TOKEN/TOKEN/TOKEN or mailtos://USER:PASSWORD@HOST"
            ) from None
        self.interest, self._page_url = interest, page_url
        self.name = f"notify target {number} ({self._service.name})"
        # A slow hash, so that the folder gives no quick test of a guessed password.
        self.key = (
            "notify-" + hashlib.pbkdf2_hmac("sha256", url.strip().encode(), b"streamion", 50_000)[:6].hex()
        )

    def first_memory(self) -> State:
        return {}

    def wants(self, step: Payload, memory: State) -> bool:
        """Whoever has heard of an alert hears when it worsens and ends. A chat also hears once an hour."""
        if step["id"] not in memory:
            return step["state"] != "clear" and self.interest.covers(step)
        rank, told_ms, *_ = memory[step["id"]]
        due = parse_utc(step["time"]) - told_ms >= UPDATE_EVERY_MS and self.interest.covers(step)
        is_news = step["state"] == "clear" or _RANK[step["severity"]] > rank
        return bool(is_news or (due and not self._service.is_pager))

    def remember(self, step: Payload, memory: State) -> State:
        names = {each["id"] for each in step.get("ended", [step])}
        others = {name: told for name, told in memory.items() if name not in names}
        if step["state"] == "clear":
            return others
        rank = max(_RANK[step["severity"]], memory.get(step["id"], [0])[0])
        incident = [step["incident"]] if "incident" in step else []
        return others | {step["id"]: [rank, parse_utc(step["time"]), *incident]}

    def notices(self, steps: Mapping[int, Payload], memory: State, *, late: bool) -> Iterator[Notice]:
        """Steps that are late become one summary of what has ended, and the last word on what has not."""
        usual = super().notices(steps, memory, late=late)
        for step, numbers in self._condensed(steps, memory) if late else usual:
            yield Notice(step and self._with_incident(step, memory), numbers)

    def _condensed(self, steps: Mapping[int, Payload], memory: State) -> list[Notice]:
        by_alert: defaultdict[str, list[int]] = defaultdict(list)
        for number, step in steps.items():
            by_alert[step["id"]].append(number)
        notices, ended, summarised = [], [], []
        for name, numbers in by_alert.items():
            wanted = [steps[number] for number in numbers if self.wants(steps[number], memory)]
            last = steps[numbers[-1]]
            # At a pager, each open incident needs its own clearing.
            if wanted and last["state"] == "clear" and not (self._service.is_pager and name in memory):
                ended.append(
                    last | {"severity": max((each["severity"] for each in wanted), key=_RANK.__getitem__)}
                )
                summarised += numbers
            else:
                notices.append(Notice(wanted[-1] if wanted else None, numbers))
        if ended:
            is_plain_clearing = len(ended) == 1 and ended[0]["id"] in memory
            notices.insert(0, Notice(ended[0] if is_plain_clearing else _summary(ended), summarised))
        return sorted(notices, key=lambda notice: bool(notice.step and notice.step["state"] != "clear"))

    def _with_incident(self, step: Payload, memory: State) -> Payload:
        """A pager appends to an open incident and pages nobody, so an alert that worsens gets a new one."""
        if not self._service.is_pager or step["id"] not in memory:
            return step
        if step["state"] == "clear":
            return step | {"incident": [step["id"], *memory[step["id"]][2:]][-1]}
        return step | {"incident": f"{step['id']}-{step['severity']}"}

    async def send(self, step: Payload) -> SendFailure | None:
        """Make one attempt. Apprise blocks, so it gets a thread that holds up no other target or exit."""
        result: Future[SendFailure | None] = Future()
        result.set_running_or_notify_cancel()

        def attempt() -> None:
            try:
                result.set_result(self._notify(step))
            except Exception as error:  # its text may quote the URL
                result.set_result(SendFailure(f"failed ({type(error).__name__})"))

        threading.Thread(target=attempt, name="notify", daemon=True).start()
        try:
            async with asyncio.timeout(_TIMEOUT_S):
                return await asyncio.wrap_future(result)
        except TimeoutError:
            return SendFailure("does not answer")

    def _notify(self, step: Payload) -> SendFailure | None:
        send = partial(self._service.send, alert_text.title(step), alert_text.body(step, self._page_url))
        level: Level = "failure" if step["severity"] == "severe" else "warning"
        if self._service.is_pager and (step["id"] == TEST_ID or step["kind"] == SUMMARY):
            if failure := send(level, step["id"]):
                return failure
            time.sleep(BRIEF_INCIDENT_S)
            return send("success", step["id"])
        incident: str = step.get("incident") or step["id"]
        if step["state"] == "clear":
            return send("success", incident)
        not_closed = send("success", step["id"]) if incident != step["id"] else None
        return send(level, incident) or not_closed


def _summary(ended: list[Payload]) -> Payload:
    """A step that stands for these clearings."""
    return {
        "id": f"{SUMMARY}-{ended[0]['id']}",
        "kind": SUMMARY,
        "state": "clear",
        "severity": "moderate",
        "simulated": any(step["simulated"] for step in ended),
        "ended": ended,
    }
