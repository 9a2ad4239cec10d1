"""Which payload goes to which MQTT topic, and how."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

from pydantic_core import to_json

from streamion.estimator.solution import Solution
from streamion.formats.rtcm.ssr import VtecMessage, encode_vtec, for_ssr_receivers
from streamion.gnss.problems import Problem
from streamion.outputs import payloads
from streamion.streams.status import StreamStatus

PREFIX = "streamion/v1/"
COEFFICIENTS = PREFIX + "coefficients"
ALERTS = PREFIX + "alerts"
STATUS = PREFIX + "status"


@dataclass(frozen=True, slots=True)
class Message:
    topic: str
    payload: bytes
    qos: int = 0
    retain: bool = False


def messages(
    solution: Solution,
    streams: Sequence[StreamStatus] = (),
    problems: Sequence[Problem] = (),
    ssr: bytes = b"",
) -> list[Message]:
    """All but the alert steps, the most urgent first. `ssr` is its `ssr_frame`, if it has one."""
    simulated = solution.simulated
    return [
        Message(COEFFICIENTS, to_json(payloads.coefficients_payload(solution)), qos=1, retain=True),
        Message(ALERTS + "/active", to_json(payloads.active_alerts_payload(solution)), qos=1, retain=True),
        *([Message(PREFIX + "ssr", ssr, qos=1, retain=True)] if ssr else []),
        status_message(solution, streams, problems),
        Message(PREFIX + "map", to_json(payloads.map_payload(solution)), retain=True),
        Message(PREFIX + "biases", to_json(payloads.biases_payload(solution)), retain=True),
        *(
            Message(_named("regional", name), to_json(payloads.regional_payload(solution, name)), retain=True)
            for name in solution.regional
        ),
        *(
            Message(_named("spp", fixes.station), to_json(payloads.spp_payload(fixes, simulated=simulated)))
            for fixes in solution.spp
        ),
    ]


def alert_message(payload: payloads.Payload) -> Message:
    return Message(ALERTS, to_json(payload), qos=1)


def status_message(
    solution: Solution | None, streams: Sequence[StreamStatus] = (), problems: Sequence[Problem] = ()
) -> Message:
    return Message(STATUS, to_json(payloads.status_payload(solution, streams, problems)), qos=1, retain=True)


def offline_message(reason: str) -> Message:
    return Message(STATUS, to_json(payloads.offline_payload(reason)), qos=1, retain=True)


def ssr_frame(solution: Solution, message: VtecMessage = "4076_201", *, interval_s: float = 30) -> bytes:
    """The coefficients for SSR receivers. The quality is the global RMS of the map's sigma and the misfit."""
    variance_tecu2 = payloads.global_mean(solution.map, solution.map.sigma_tecu**2)
    return encode_vtec(
        for_ssr_receivers(solution.coefficients),
        message=message,
        interval_s=interval_s,
        quality_tecu=math.sqrt(variance_tecu2 + solution.coefficients.fit_rms_tecu**2),
    )


def _named(family: str, name: str) -> str:
    level = re.sub(r"[^\w-]", "_", name)
    return f"{PREFIX}{family}/{level}"
