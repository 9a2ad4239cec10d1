"""Which payload goes to which MQTT topic, and how."""

import math
import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from pydantic_core import to_json

from streamion import payloads
from streamion.base.problems import Problem
from streamion.estimator.solution import Solution
from streamion.formats.rtcm.ssr import VtecMessage, encode_vtec, for_ssr_receivers, shells_for_ssr_receivers
from streamion.net.mqtt import ROOT
from streamion.net.status import StreamStatus
from streamion.outputs.forecast_payload import forecast_payload

PREFIX = ROOT + "/v1/"
COEFFICIENTS = PREFIX + "coefficients"
ALERTS = PREFIX + "alerts"
ACTIVE_ALERTS = ALERTS + "/active"
STATUS = PREFIX + "status"
HOLDER, HEARTBEAT, HANDOVER = (f"{ROOT}/instances/{name}" for name in ("holder", "heartbeat", "handover"))
OMITTABLE = ("coefficients", "map", "biases", "ssr", "forecast")
"""The single retained topics that `omit` may name."""


@dataclass(frozen=True, slots=True)
class Message:
    """An MQTT message to publish."""

    topic: str
    payload: bytes
    qos: int = 0
    retain: bool = False
    only_if_new: bool = False
    """It is not sent while it equals the retained message of its topic."""


def messages(
    solution: Solution,
    streams: Sequence[StreamStatus] = (),
    problems: Sequence[Problem] = (),
    ssr: bytes = b"",
    omit: Collection[str] = (),
    instance: str = "primary",
) -> list[Message]:
    """An epoch's messages but the alert steps, the most urgent first. `ssr` is its `ssr_frame`."""
    simulated, found = solution.simulated, []

    def add(topic: str, payload: Callable[..., object], *arguments: object, **flags: Any) -> None:
        if family_of(topic) not in omit:
            found.append(Message(topic, to_json(payload(*arguments)), **flags))

    add(COEFFICIENTS, payloads.coefficients_payload, solution, qos=1, retain=True)
    add(ACTIVE_ALERTS, payloads.active_alerts_payload, solution, qos=1, retain=True)
    if ssr and "ssr" not in omit:
        found.append(Message(PREFIX + "ssr", ssr, qos=1, retain=True))
    found.append(status_message(solution, streams, problems, instance))
    add(PREFIX + "map", payloads.map_payload, solution, retain=True)
    add(PREFIX + "biases", payloads.biases_payload, solution, retain=True)
    for name in solution.regional:
        add(_named("regional", name), payloads.regional_payload, solution, name, retain=True)
    for fixes in solution.spp:
        add(_named("spp", fixes.station), partial(payloads.spp_payload, simulated=simulated), fixes)
    if solution.forecast:
        payload = partial(forecast_payload, simulated=simulated)
        add(PREFIX + "forecast", payload, solution.forecast, qos=1, retain=True, only_if_new=True)
    return found


def optional_retained(regions: Collection[str], omit: Collection[str]) -> list[str]:
    """The retained topics that a config may remove, as far as it has not."""
    found = [*(PREFIX + family for family in OMITTABLE), *(_named("regional", name) for name in regions)]
    return [topic for topic in found if family_of(topic) not in omit]


def alert_message(payload: payloads.Payload) -> Message:
    return Message(ALERTS, to_json(payload), qos=1)


def status_message(
    solution: Solution | None,
    streams: Sequence[StreamStatus] = (),
    problems: Sequence[Problem] = (),
    instance: str = "primary",
) -> Message:
    payload = {"instance": instance} | payloads.status_payload(solution, streams, problems)
    return Message(STATUS, to_json(payload), qos=1, retain=True)


def offline_message(reason: str) -> Message:
    return Message(STATUS, to_json(payloads.offline_payload(reason)), qos=1, retain=True)


def ssr_frame(
    solution: Solution, message: VtecMessage = "4076_201", *, interval_s: float = 30, shells: bool = False
) -> bytes:
    """The coefficients for SSR receivers. The quality is the global RMS of the map's sigma and the misfit."""
    variance_tecu2 = payloads.global_mean(solution.map, solution.map.sigma_tecu**2)
    layered = solution.estimate.shells if shells else None
    return encode_vtec(
        *(shells_for_ssr_receivers(layered) if layered else [for_ssr_receivers(solution.coefficients)]),
        message=message,
        interval_s=interval_s,
        quality_tecu=math.sqrt(variance_tecu2 + solution.coefficients.fit_rms_tecu**2),
    )


def family_of(topic: str) -> str:
    """The topic's first level under the prefix, as `omit` names it."""
    return topic.removeprefix(PREFIX).partition("/")[0]


def _named(family: str, name: str) -> str:
    level = re.sub(r"[^\w-]", "_", name)
    return f"{PREFIX}{family}/{level}"
