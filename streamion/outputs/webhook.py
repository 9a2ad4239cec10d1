"""Alerts by HTTP POST, in order, with retries. The URL may hold a secret, so it is never shown."""

import contextlib
import logging
import os
import time
from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass

import aiohttp
from yarl import URL

from streamion import __version__
from streamion.alerts.results import Alert, Place
from streamion.gnss.errors import InputError
from streamion.gnss.time import from_unix
from streamion.outputs.payloads import Payload, alert_payload
from streamion.outputs.sender import Sender
from streamion.streams.backoff import Backoff

log = logging.getLogger(__name__)

MAX_QUEUED = 1000
MAX_ERROR_ANSWERS = 10
"""How often a receiver may answer one alert with an error before the next alert gets its turn."""

_TIMEOUT_S = 10.0
_LONGEST_RETRY_S = 48.0  # a minute at most, with its jitter
_WORTH_RETRYING = (408, 425, 429, 500)
_UNAVAILABLE = (502, 503, 504)


@dataclass(frozen=True, slots=True)
class _Failure:
    cause: str
    status: int | None = None

    def is_final(self, error_answers: int) -> bool:
        if self.status is None:
            return False
        return self.status not in _WORTH_RETRYING or error_answers >= MAX_ERROR_ANSWERS


class Webhook(Sender):
    """A receiver that is away is retried for as long as the alert stays in the queue."""

    def __init__(self, url: str, *, first_retry_s: float = 1.0) -> None:
        super().__init__()
        self._url = _checked(url)
        self._first_retry_s = first_retry_s
        self._queue: deque[Payload] = deque()
        self._in_flight: Payload | None = None

    def offer(self, alerts: Iterable[Alert], *, simulated: bool = False) -> None:
        self.offer_alerts(alert_payload(alert, simulated=simulated) for alert in alerts)

    def offer_alerts(self, payloads: Iterable[Payload]) -> None:
        for payload in payloads:
            self._queue.append(payload)
            if len(self._queue) > MAX_QUEUED:
                self._queue.popleft()
                self.dropped += 1
            self._wake()

    def unsent_alerts(self) -> list[Payload]:
        return [*filter(None, [self._in_flight]), *self._queue]

    async def run(self) -> None:
        while True:
            await self._offered.wait()
            while self._queue:
                self._in_flight = self._queue.popleft()
                await self._deliver(self._in_flight)
                self._in_flight = None
            self._offered.clear()
            self._idle.set()

    async def send_test(self) -> None:
        """Post one made-up alert, marked as simulated. Raises InputError if it is not accepted."""
        now_ms, place = from_unix(time.time()), Place(0, 0, 0, 0, 0, 0)
        message = "This is a test of the webhook. Nothing has happened."
        alert = Alert("test", "high_tec", "start", now_ms, now_ms, "moderate", 0.0, "TECU", place, message)
        if failure := await self._post(alert_payload(alert, simulated=True)):
            raise InputError(f"the webhook {failure.cause}: check its URL and the receiver")

    async def _deliver(self, payload: Payload) -> None:
        backoff, error_answers = Backoff(self._first_retry_s, _LONGEST_RETRY_S), 0
        while failure := await self._post(payload):
            problem = f"the webhook {failure.cause}"
            if problem != self.problem:
                log.warning("%s", problem)
            self.problem = problem
            error_answers += failure.status is not None
            if failure.is_final(error_answers):
                log.warning("gave up posting alert %s", payload["id"])
                self.dropped += 1
                return
            await backoff.wait()
        self.problem = ""

    async def _post(self, payload: Payload) -> _Failure | None:
        """aiohttp's own messages quote the URL, so none is passed on."""
        headers, timeout = {"User-Agent": f"streamion/{__version__}"}, aiohttp.ClientTimeout(_TIMEOUT_S)
        try:
            async with (
                aiohttp.ClientSession(headers=headers, timeout=timeout) as session,
                session.post(self._url, json=payload, allow_redirects=False) as response,
            ):
                status = response.status
        except TimeoutError:
            return _Failure("does not answer")
        except aiohttp.ClientSSLError:
            return _Failure("failed the TLS check of its certificate")
        except OSError as error:
            cause = os.strerror(error.errno) if error.errno and error.errno > 0 else "its host is not found"
            return _Failure(f"cannot be reached ({cause})")
        except (aiohttp.ClientError, ValueError) as error:
            return _Failure(f"failed ({type(error).__name__})")
        if 200 <= status < 300:
            return None
        return _Failure(f"answered HTTP {status}", None if status in _UNAVAILABLE else status)


def _checked(url: str) -> URL:
    with contextlib.suppress(ValueError):
        parsed = URL(url.strip())
        if parsed.scheme in ("http", "https") and parsed.host and parsed.port:
            return parsed
    raise InputError("the webhook's URL must look like https://HOST/PATH")
