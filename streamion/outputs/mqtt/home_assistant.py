"""The retained messages by which Home Assistant discovers the service, its stations and its places.

The keys are those of its MQTT integration. `make home-assistant` tries them on the real program.
"""

import math
import re
import zlib
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal, get_args

from pydantic_core import to_json

from streamion import __version__
from streamion.alerts.results import AlertKind
from streamion.estimator.solution import Quality
from streamion.payloads import Payload

MAX_STATIONS = 200
"""A larger network announces only its places: thousands of devices would swamp a home."""
MAX_ENABLED_STATIONS = 10
"""The stations of a larger network are disabled until the user enables them."""

# For each key of a station's or a place's message: the name, the unit and the decimals shown.
_SENSORS = {
    "vtec_tecu": ("Vertical TEC", "TECU", 1),
    "sigma_tecu": ("Vertical TEC sigma", "TECU", 1),
    "l1_delay_m": ("Vertical L1 delay", "m", 2),
    "roti_tecu_min": ("ROTI", "TECU/min", 2),
}
_ALERT_NAMES: dict[AlertKind, str] = {
    "high_tec": "High TEC",
    "tec_departure": "TEC departure",
    "roti": "Irregularities",
    "flare": "Solar flare",
    "gradient": "Gradient",
}
_MESSAGES = "{{ {'messages': (value_json | map(attribute='message') | list)[:20]} | to_json }}"


def topic_filter(topics: str) -> str:
    """The filter for the discovery topics of the one service that publishes under `topics`."""
    return f"homeassistant/+/{_node(topics)}/+/config"


@dataclass(frozen=True)
class Discovery:
    """One service's announcements. `topics` is its prefix on the broker, such as `streamion/v1/`.

    Each method gives a device's payloads by topic. A value expires when its message's validity does.
    """

    topics: str
    simulated: bool
    valid_for_s: int

    @lru_cache(1)  # noqa: B019
    def of_service(self) -> dict[str, bytes]:
        active = {"state_topic": self.topics + "alerts/active"}
        entities: dict[tuple[str, str], Payload] = {
            ("sensor", "state"): {
                "name": "Map state",
                "state_topic": self.topics + "status",
                "value_template": "{{ value_json.state }}",
                "device_class": "enum",
                "options": ["starting", *get_args(Quality), "offline"],
            },
            ("sensor", "alerts"): {
                "name": "Active alerts",
                **active,
                "value_template": "{{ value_json | length }}",
                "state_class": "measurement",
                "json_attributes_topic": active["state_topic"],
                "json_attributes_template": _MESSAGES,
            },
        }
        for kind, name in _ALERT_NAMES.items():
            entities["binary_sensor", kind] = self._alert(name, f"alert.kind == '{kind}'")
        device = {"name": self.topics.removesuffix("/v1/"), "sw_version": __version__}
        return self._payloads("service", device, entities)

    @lru_cache(2048)  # noqa: B019
    def of_place(
        self, family: Literal["station", "place"], name: str, lat_deg: float, lon_deg: float, enabled: bool
    ) -> dict[str, bytes]:
        """A station's or a place's device. Its latitude is geocentric, and NaN without a position."""
        entities: dict[tuple[str, str], Payload] = {
            ("sensor", key): {
                "name": title,
                "state_topic": f"{self.topics}{family}/{name}",
                "value_template": "{{ value_json." + key + " }}",
                "unit_of_measurement": unit,
                "state_class": "measurement",
                "suggested_display_precision": decimals,
                "expire_after": self.valid_for_s,
            }
            for key, (title, unit, decimals) in _SENSORS.items()
        }
        entities["binary_sensor", "alert"] = self._alert("Alert", _covers(lat_deg, lon_deg))
        device = {"name": name, "model": family, "via_device": f"{_node(self.topics)}_service"}
        entities = {key: entity | {"enabled_by_default": enabled} for key, entity in entities.items()}
        return self._payloads(f"{family}_{name}", device, entities)

    def _alert(self, name: str, condition: str) -> Payload:
        """A binary sensor that is on while an active `alert` meets the condition."""
        matching = "{% for alert in value_json if " + condition + " %}"
        return {
            "name": name,
            "state_topic": self.topics + "alerts/active",
            "value_template": matching + "{{ 'ON' if loop.first else '' }}{% else %}OFF{% endfor %}",
            "device_class": "problem",
        }

    def _payloads(
        self, device_id: str, device: Payload, entities: dict[tuple[str, str], Payload]
    ) -> dict[str, bytes]:
        node = _node(self.topics)
        name = f"{device['name']} (simulated)" if self.simulated else device["name"]
        shared = {
            "device": device | {"name": name, "identifiers": [f"{node}_{device_id}"]},
            "origin": {"name": "streamion"},
            "availability_topic": self.topics + "status",
            "availability_template": "{{ 'online' if value_json.online else 'offline' }}",
        }
        return {
            f"homeassistant/{component}/{node}/{device_id}_{key}/config": to_json(
                entity | shared | {"unique_id": f"{node}_{device_id}_{key}"}
            )
            for (component, key), entity in entities.items()
        }


def _covers(lat_deg: float, lon_deg: float) -> str:
    """The condition that an alert's box, which may cross the date line, holds that point."""
    if math.isnan(lat_deg):
        return "false"
    width = "((alert.where.east_deg - alert.where.west_deg) % 360 or 360)"
    return (
        f"alert.where.south_deg <= {lat_deg} <= alert.where.north_deg"
        f" and ({lon_deg} - alert.where.west_deg) % 360 <= {width}"
    )


def _node(topics: str) -> str:
    """The prefix as one level of a topic. The checksum keeps `a/b` apart from `a_b`."""
    prefix = topics.removesuffix("/v1/")
    plain = re.sub(r"[^A-Za-z0-9-]", "_", prefix)
    return plain if "_" not in plain else f"{plain}_{zlib.crc32(prefix.encode()):08x}"
