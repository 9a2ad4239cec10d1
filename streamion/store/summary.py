"""The summary: what a run was given, and what came of it."""

import json
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

from streamion import __version__
from streamion.alerts.blind import NO_HISTORY
from streamion.archive.inputs import InputReport
from streamion.estimator.estimator import Estimator
from streamion.estimator.solution import Solution, StationStatus
from streamion.gnss.time import iso_utc, parse_utc
from streamion.net.status import StreamStatus
from streamion.payloads import (
    Payload,
    active_alerts_payload,
    coefficients_payload,
    number,
    status_payload,
)
from streamion.store.checkpoint import Identity, Tally
from streamion.store.disk import replace_file
from streamion.store.names import SUMMARY

_OF_A_STREAM = (
    "name",
    "up",
    "reason",
    "cause",
    "latency_s",
    "bytes_received",
    "frames",
    "bad_frames",
    "reconnects",
    "discarded",
)


def write_summary(out: Path, command: str, contents: Payload) -> Payload:
    """Write the summary, and return the whole of it."""
    summary = {"version": __version__, "command": command} | contents
    replace_file(SUMMARY.path(out), (json.dumps(summary, indent=1) + "\n").encode())
    return summary


def read_summary(out: Path) -> Payload | None:
    """The summary, or None if there is none. Raises OSError, or ValueError if it is not JSON."""
    try:
        summary = json.loads(SUMMARY.path(out).read_bytes())
    except FileNotFoundError:
        return None
    except RecursionError:
        raise ValueError("it is nested too deeply") from None
    return summary if isinstance(summary, dict) else {}


def run_summary(
    identity: Identity, tally: Tally, inputs: Iterable[InputReport], estimator: Estimator, solution: Solution
) -> Payload:
    """The summary's contents for a replay or a live run whose newest epoch is `solution`."""
    totals, dstec = estimator.roster.totals(), solution.dstec
    return {
        "simulated": solution.simulated,
        "real_time": not identity.final,
        "slant_tec": f"{'final, not ' * identity.final}real-time, code biases removed",
        "first_time": iso_utc(tally.first_ms or solution.time_ms),
        "last_time": iso_utc(solution.time_ms),
        "epochs": tally.epochs,
        "state": solution.quality,
        "background": solution.estimate.background,
        "f107_sfu": number(solution.estimate.f107_sfu, 1),
        "rays": {"used": tally.rays_used, "rejected": tally.rays_rejected},
        "dstec": dstec and {"rms_tecu": number(dstec.rms_tecu, 3), "samples": dstec.samples},
        "spp": estimator.spp.summary(),
        "alerts": alerts_entry(tally, solution),
        "stations": {each.name: station_entry(each, totals[each.name]) for each in solution.stations},
        "left_out": estimator.roster.left_out(),
        "settings": identity.settings,
        "inputs": input_entries(inputs),
        "last_epoch": last_epoch_entry(solution),
    }


def alerts_entry(tally: Tally, solution: Solution) -> Payload:
    """The summary's `alerts`. Its `notices` name the rules that are off, or are or were blind."""
    anomalies = solution.anomalies
    notices = [problem.sentence for problem in anomalies.problems]
    if anomalies.blind_until_ms and NO_HISTORY not in anomalies.problems:
        text = f"blind to storms until {iso_utc(anomalies.blind_until_ms)}, for want of a history"
        notices.append(replace(NO_HISTORY, text=text).sentence)
    return {"started": tally.alerts_started, "active": len(anomalies.active), "notices": notices}


def last_epoch_entry(solution: Solution) -> Payload:
    status = status_payload(solution) | {"online": False}
    return {
        "status": status,
        "coefficients": coefficients_payload(solution),
        "alerts": active_alerts_payload(solution),
    }


def station_entry(station: StationStatus, totals: Payload) -> Payload:
    return {
        "state": station.state,
        "reason": station.reason,
        "position_m": station.position_m,
        "receiver": station.receiver,
        **totals,
        "last_epoch": {
            "time": iso_utc(station.last_time_ms),
            "satellites": int(station.satellites),
            "rays_used": int(station.rays_used),
            "latency_s": number(station.latency_s, 2),
        },
    }


def station_status(name: str, entry: Payload) -> StationStatus:
    """The inverse of `station_entry`."""
    last = entry["last_epoch"]
    return StationStatus(
        name, entry["state"], entry["reason"], entry["position_m"], entry["receiver"],
        parse_utc(last["time"]), last.get("latency_s"), last["satellites"], last["rays_used"],
        entry["slips"],
    )  # fmt: skip


def stream_entries(streams: Iterable[StreamStatus]) -> list[Payload]:
    return [{key: getattr(each, key) for key in _OF_A_STREAM} for each in streams]


def input_entries(reports: Iterable[InputReport]) -> list[Payload]:
    return [
        {"path": str(each.path), "kind": each.kind, "status": each.status, "reason": each.reason}
        | {"station": each.station, "sha256": each.sha256, "notes": dict(each.notes)}
        for each in reports
    ]
