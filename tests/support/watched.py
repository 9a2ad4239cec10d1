"""`streamion run` on streams that a test writes, and all that a user can see of it."""

import contextlib
import json
import re
import threading
import time
from collections import defaultdict

from paho.mqtt import client as mqtt
from prometheus_client.parser import text_string_to_metric_families

from streamion.formats.rtcm.encode import encode_ephemeris, encode_station
from streamion.gnss.time import gps_calendar
from tests.support import products
from tests.support.processes import PATIENCE_S, Running
from tests.support.schemas import check_message
from tests.support.scripted import Relay, ScriptedCaster

NEVER_S = 3600
"""As a timeout, it makes what happens independent of the machine's speed."""


class Watched(Running):
    """Every listener is on a free port, and unless the test says so no stream is ever late or stalled.

    `config` is TOML that may begin with top-level keys.
    """

    def __init__(
        self, folder, *arguments, config="", max_wait_s=NEVER_S, stall_s=NEVER_S, broker=None, **options
    ):
        self.out, path = folder / "out", folder / "streamion.toml"
        mqtt_key = f"url = '{broker}'" if broker else "listen = '127.0.0.1:0'"
        path.write_text(
            f"max_wait_s = {max_wait_s}\n{config}\n"
            f"[connections]\nretry_s = 0.05\nstall_timeout_s = {stall_s}\n"
            f"[mqtt]\n{mqtt_key}\n[ssr]\nlisten = '127.0.0.1:0'\n[http]\nlisten = '127.0.0.1:0'\n"
        )
        super().__init__("run", *arguments, "--out", self.out, "--config", path, **options)

    def look(self):
        return Sight(self)

    def look_until(self, condition):
        """The first sight that meets it."""

        def met():
            if condition(sight := self.look()):
                return sight
            time.sleep(0.2)  # a look costs both processes some work
            return None

        return self.until(met)

    def reached(self, time_ms):
        """Wait until the page shows that epoch. Leap seconds play no part in this."""

        def shown():
            if self.get("/readyz")[0] != 200:
                return False
            said = self.json("/api/v1/coefficients")
            return (said["gps_week"] * 604_800 + said["gps_seconds_of_week"]) * 1000 >= time_ms

        self.until(shown)

    def subscriber(self):
        return Subscriber(int(self.says(r"MQTT: mqtt://\S*127\.0\.0\.1:(\d+)")[1]))


class Sight:
    """The log, the metrics, and what the page reads, at one moment. It outlives the process."""

    def __init__(self, service):
        self.out, self.status = service.out, service.json("/api/v1/status")
        self.streams = {row["name"]: row for row in service.json("/api/v1/streams")["streams"]}
        rows = service.json("/api/v1/stations")["stations"] if "time" in self.status else []
        self.stations = {row["name"]: row for row in rows}
        self.metrics, self.log = service.get("/metrics")[1], service.log
        self._samples = [
            each for family in text_string_to_metric_families(self.metrics) for each in family.samples
        ]

    def _matching(self, name, labels):
        named = (each for each in self._samples if each.name == f"streamion_{name}")
        return [each for each in named if labels.items() <= each.labels.items()]

    def metric(self, name, **labels):
        """The sum of the series that have these labels."""
        return sum(each.value for each in self._matching(name, labels))

    def causes(self, name, **labels):
        return {each.labels["cause"] for each in self._matching(name, labels)}

    def logged(self, *words):
        """The log's lines that hold them all."""
        return [line for line in self.log.splitlines() if all(word in line for word in words)]

    def warnings(self):
        """All but those that the config brings: no history for the storm rule, a long interval for ROTI."""
        return [
            line for line in self.logged("WARNING") if not re.search("tec_departure: blind|roti: off", line)
        ]


class Subscriber:
    """Hears every topic. With `session`, the broker keeps its messages while either is away."""

    def __init__(self, port, session="", topics="#"):
        self.messages, self._subscribed = [], threading.Event()
        self._client = client = mqtt.Client(
            mqtt.CallbackAPIVersion.VERSION2, session, clean_session=not session
        )
        client.on_connect = lambda *_: (
            self._subscribed.is_set() or client.subscribe(f"streamion/v1/{topics}", qos=1)
        )
        client.on_subscribe = lambda *_: self._subscribed.set()
        client.on_message = lambda _, __, message: self.messages.append((message.topic, message.payload))
        client.reconnect_delay_set(1, 1)
        client.connect("127.0.0.1", port, keepalive=NEVER_S)

    def __enter__(self):
        self._client.loop_start()
        assert self._subscribed.wait(PATIENCE_S)
        return self

    def __exit__(self, *_):
        self._client.disconnect()
        self._client.loop_stop()

    def count(self, topic):
        return sum(name == f"streamion/v1/{topic}" for name, _ in self.messages)

    def newest(self, topic):
        """The topic's last payload, unchecked. Empty if there is none."""
        wanted = f"streamion/v1/{topic}"
        return json.loads(next((text for name, text in self.messages[::-1] if name == wanted), "{}"))

    def on(self, topic, start=0):
        """The topic's payloads from message `start` on, each checked against its schema."""
        wanted = f"streamion/v1/{topic}"
        return [check_message(name, text) for name, text in self.messages[start:] if name == wanted]


@contextlib.contextmanager
def relayed(folder, names, start_ms, *arguments, **options):
    """Gives a run of a recording that begins at `start_ms`, and the `Relay` of each of its streams."""
    relays, date = {name: Relay() for name in names}, gps_calendar(start_ms).date()
    with (
        ScriptedCaster(relays) as caster,
        Watched(folder, *caster.urls, "--date", date, *arguments, **options) as service,
    ):
        yield service, relays


def greeting(info, ephemerides):
    """A station that sends the orbits itself cannot overtake them."""
    return encode_station(info) + b"".join(map(encode_ephemeris, ephemerides))


def links(out, station):
    """A station's rows of slant TEC, by satellite."""
    found = defaultdict(list)
    for row in products.slant_tec(out, station):
        found[row["satellite"]].append(row)
    return dict(found)


def levelled_tecu(rows):
    """Slant TEC before any bias is taken off, which depends on nothing but the link."""
    return [float(row["stec_tecu"]) + float(row["bias_tecu"]) for row in rows]
