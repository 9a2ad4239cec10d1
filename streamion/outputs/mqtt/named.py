"""The retained topics of stations and places. They may be thousands, and they come and go."""

from collections.abc import Collection, Sequence
from itertools import islice
from typing import Literal, TypeAlias

import numpy as np
from pydantic_core import to_json

from streamion.estimator.solution import Solution
from streamion.gnss.time import SECOND_MS
from streamion.outputs.mqtt import home_assistant
from streamion.outputs.mqtt.topics import PREFIX, Message
from streamion.outputs.places import NamedPlace, Overhead, over_places, over_stations
from streamion.payloads import fresh_for_ms

Payloads: TypeAlias = dict[str, bytes | None]
"""By topic. With None, what the broker has may stay: its data is awaited, or is sent another way."""


def named_payloads(
    solution: Solution,
    places: Sequence[NamedPlace],
    stream_names: Collection[str] = (),
    omit: Collection[str] = (),
    discovery_of: str | None = None,
) -> Payloads:
    """All that the broker should retain of them. `discovery_of` is our prefix there, for Home Assistant."""
    families: dict[Literal["station", "place"], Overhead] = {
        "place": over_places(solution, places),
        "station": over_stations(solution, solution.stations),
    }
    awaited = set(stream_names).difference(families["station"].names)
    families = {family: overhead for family, overhead in families.items() if family not in omit}
    payloads: Payloads = {}
    for family, overhead in families.items():
        for name, payload in zip(overhead.names, overhead.payloads(solution), strict=True):
            payloads[f"{PREFIX}{family}/{name}"] = to_json(payload)
    if "station" in families:
        payloads |= dict.fromkeys(f"{PREFIX}station/{name}" for name in awaited)
    if discovery_of:
        valid_for_s = fresh_for_ms(solution) // SECOND_MS
        discovery = home_assistant.Discovery(discovery_of, solution.simulated, valid_for_s)
        payloads |= _announcements(discovery, families, awaited)
    return payloads


def _announcements(
    discovery: home_assistant.Discovery,
    families: dict[Literal["station", "place"], Overhead],
    awaited: Collection[str],
) -> Payloads:
    payloads: Payloads = dict(discovery.of_service())
    for family, overhead in families.items():
        stations = len(overhead.names) + len(awaited) if family == "station" else 0
        if stations > home_assistant.MAX_STATIONS:
            continue
        enabled = stations <= home_assistant.MAX_ENABLED_STATIONS
        places_deg = np.degrees([overhead.lat_rad, overhead.lon_rad]).round(1).T.tolist()
        for name, (lat_deg, lon_deg) in zip(overhead.names, places_deg, strict=True):
            payloads |= discovery.of_place(family, name, lat_deg, lon_deg, enabled)
        for name in awaited if family == "station" else ():
            payloads |= dict.fromkeys(discovery.of_place(family, name, np.nan, np.nan, enabled))
    return payloads


class NamedTopics:
    """What must be sent for the broker to hold the newest payloads, and no others.

    A topic waits with its newest payload only, and keeps its turn. An empty payload removes a topic.
    """

    def __init__(self) -> None:
        self.waiting: dict[str, bytes] = {}
        self._wanted: Payloads | None = None
        self._found: set[str] = set()

    def update(self, wanted: Payloads) -> None:
        before, self._wanted = self._wanted or {}, wanted
        # Home Assistant drops an entity before its values go, so that it never reads the empty payload.
        gone = sorted((before.keys() | self._found) - wanted.keys(), key=lambda each: each.startswith(PREFIX))
        self._found.clear()
        self.waiting |= dict.fromkeys(gone, b"")
        self.waiting |= {topic: new for topic, new in wanted.items() if new and new != before.get(topic)}

    def note_retained(self, topic: str) -> None:
        """The broker holds that topic, perhaps from an earlier run."""
        if self._wanted is None:
            self._found.add(topic)
        elif topic not in self._wanted:
            self.waiting[topic] = b""

    def send_again(self) -> None:
        """Queue all payloads again, for a broker that may have lost what it retained."""
        self.waiting |= {topic: payload for topic, payload in (self._wanted or {}).items() if payload}

    def first(self, count: int) -> list[Message]:
        """The next messages. Values are renewed each epoch; the rest is sent once, and so acknowledged."""
        return [
            Message(topic, payload, qos=0 if payload and topic.startswith(PREFIX) else 1, retain=True)
            for topic, payload in islice(self.waiting.items(), count)
        ]

    def note_sent(self, messages: Sequence[Message]) -> None:
        for message in messages:
            if (newest := self.waiting.pop(message.topic)) != message.payload:
                self.waiting[message.topic] = newest
