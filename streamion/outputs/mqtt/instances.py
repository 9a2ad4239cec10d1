"""What the broker shows of the instances under one prefix: who publishes, how far, and who else is there.

| Topic under `instances/` | Holds |
|---|---|
| `holder`, retained | The token of the instance that may publish. The broker's last message decides |
| `heartbeat` | Each instance's `Heartbeat`, every second, and as its last will |
| `handover`, retained | What the holder's alert targets have been told, and what waits for them |
"""

import asyncio
import json
import logging
import secrets
import socket
import time
from typing import NoReturn

import aiomqtt
from pydantic import BaseModel

from streamion.alerts.results import Alert
from streamion.gnss.time import parse_utc
from streamion.net.broker_link import BrokerLink
from streamion.net.mqtt import BrokerAddress
from streamion.net.tasks import is_set_within, until
from streamion.outputs.mqtt.topics import ACTIVE_ALERTS, COEFFICIENTS, HANDOVER, HEARTBEAT, HOLDER, STATUS
from streamion.payloads import read_alert

log = logging.getLogger(__name__)

ANSWER_S = 5.0
"""How long the broker may take to pass a heartbeat back. It leaves time for one reconnection."""

_BEAT_S = 1.0
_SILENCE_S = 10.0


class Heartbeat(BaseModel):
    """What an instance says of itself every second."""

    token: str
    """Names the process."""
    host: str
    standby: bool
    number: int = 0
    solved_ms: int = 0
    stations: int = 0
    """Its newest epoch, and how many stations gave it rays in time."""
    caught_up_ms: int = 0
    """The newest epoch that it could have published as soon, and as well, as the holder."""
    gone: bool = False
    """It has died, or is stopping."""

    def lacks_streams_of(self, other: "Heartbeat") -> bool:
        return self.stations < other.stations / 2


class Instances:
    """This instance's view of them all, through a connection of its own. Call it on the event loop."""

    def __init__(self, address: BrokerAddress, *, standby: bool) -> None:
        self.own = Heartbeat(token=secrets.token_hex(8), host=socket.gethostname(), standby=standby)
        will = self.own.model_copy(update={"gone": True}).model_dump_json()
        self.link = BrokerLink(address, self._receive, aiomqtt.Will(HEARTBEAT, will, qos=1), logging.DEBUG)
        self.holder: str | None = None
        self.holder_since_s = 0.0
        self.has_won = False
        """No other holder has been named since this instance last claimed the duty, not even for a moment."""
        self.state: str | None = None
        """Of the newest status."""
        self.published_ms, self.published_s = 0, 0.0
        """The newest epoch on the broker, and when it came."""
        self.active: list[Alert] = []
        self.handover = b""
        self.has_met_others = False
        self._others: dict[str, tuple[Heartbeat, float]] = {}
        self._claim: str | None = None
        self._echoed = -1
        self.heard, self._to_send = asyncio.Event(), asyncio.Event()

    @property
    def is_current(self) -> bool:
        """Whether all that the broker retains has come, on a connection that is still open."""
        return self.link.connected and self._echoed >= 0

    @property
    def others(self) -> list[Heartbeat]:
        """The other instances that are there now, primaries first."""
        now_s = time.monotonic()
        heard = (each for each, at_s in self._others.copy().values() if now_s - at_s < _SILENCE_S)
        return sorted(heard, key=lambda each: each.standby)

    @property
    def is_holder_gone(self) -> bool:
        """A takeover sets off the old holder's will too, so an offline status alone does not tell."""
        return self.state == "offline" and not self.is_holder_another

    @property
    def is_holder_another(self) -> bool:
        """Whether it is one of the others that are there now."""
        return self.holder in [each.token for each in self.others]

    async def run(self) -> None:
        await self.link.run(self._new_connection, self._send)

    def beat(self) -> None:
        """Send the heartbeat now. By the next regular one, the others may be at a later epoch."""
        self._to_send.set()

    async def catch_up(self) -> bool:
        """Wait for all that the broker has passed on so far, and return whether it came."""
        self.own.number = number = self.own.number + 1
        self.beat()
        return await until(lambda: self._echoed >= number, ANSWER_S, self.heard)

    async def name_holder(self, token: str) -> bool:
        """Name the holder. Returns whether the broker then shows it, as another claim may have come later."""
        self._claim = self.holder = token
        return await self.catch_up() and self.holder == token

    def forget_published(self) -> None:
        """What the broker retains is of another run."""
        self.published_ms, self.active, self.handover = 0, [], b""

    def _new_connection(self) -> list[str]:
        self.holder = self.state = self._claim = None
        self._echoed = -1
        return [HOLDER, HEARTBEAT, HANDOVER, STATUS, COEFFICIENTS, ACTIVE_ALERTS]

    async def _send(self, client: aiomqtt.Client) -> NoReturn:
        while True:
            self._to_send.clear()
            token, self._claim, heartbeat = self._claim, None, self.own.model_dump_json()
            if token:
                await self.link.publish(client, HOLDER, token.encode(), qos=1, retain=True)
            await self.link.publish(client, HEARTBEAT, heartbeat.encode(), qos=1)
            await is_set_within(self._to_send, _BEAT_S)

    def _receive(self, topic: str, payload: bytes) -> None:
        try:
            if topic == HOLDER:
                self.holder, self.holder_since_s = payload.decode() or None, time.monotonic()
                self.has_won &= self.holder in (None, self.own.token)
            elif topic == HEARTBEAT:
                self._hear(Heartbeat.model_validate_json(payload))
            elif topic == HANDOVER:
                self.handover = payload
            elif topic == ACTIVE_ALERTS:
                self.active = [read_alert(each) for each in json.loads(payload)]
            else:
                message = json.loads(payload)
                if topic == STATUS:
                    self.state = message["state"]
                if "time" in message and (time_ms := parse_utc(message["time"])) > self.published_ms:
                    self.published_ms, self.published_s = time_ms, time.monotonic()
        except (ValueError, LookupError, TypeError) as error:
            log.debug("skipped a message on %s: %s", topic, error)
        self.heard.set()

    def _hear(self, heartbeat: Heartbeat) -> None:
        if heartbeat.token == self.own.token:
            self._echoed = max(self._echoed, heartbeat.number)
        elif heartbeat.gone:
            self._others.pop(heartbeat.token, None)
        else:
            self._others[heartbeat.token] = heartbeat, time.monotonic()
            self.has_met_others = True
