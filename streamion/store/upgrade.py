"""The migration of stored state to the present format. Only the `upgrade` modules know an older one.

Two releases wrote format 1. The second added keys to it, so those of the first get their defaults here.
"""

import math
from itertools import zip_longest

import numpy as np

from streamion.arcs.screening import Screening
from streamion.base.arrays import State
from streamion.forecast.scoring import Scorer
from streamion.gnss.maps import IONEX_GRID
from streamion.store.upgrade_filter import upgrade_filter

_INDICES = (
    *("vtec_tecu", "max_vtec_tecu", "iri_share", "departure_percent"),
    *("roti_tecu_min", "gradient_mm_km", "gradient_hourly_mm_km", "max_measured_vtec_tecu"),
)


def upgrade(format_number: int, state: State) -> State:
    """A state of that format as the present one has it: a checkpoint, or a record of alerts."""
    if format_number == 1:
        if "identity" in state:
            _checkpoint(state)
        _life_cycles(state.get("anomalies", {}))  # the first release's `alerts.zip`
        _life_cycles(state.get("notes", {}).get("alerts", {}))  # a record of the alert journal
    return state


def _checkpoint(state: State) -> None:
    state["identity"].setdefault("final", False)
    if side := state.get("station_side"):
        side["screening"] = Screening(0).snapshot()
        for site in side["sites"]:
            site["survey_position_m"] = None
    if estimator := state["estimator"]:
        _estimator(estimator)


def _estimator(state: State) -> None:
    no_forecast = {"slow_level": None, "level_ms": 0, "scorer": Scorer().snapshot(), "newest": None}
    state.setdefault("forecast", no_forecast)
    upgrade_filter(state)
    state["record"].setdefault("had_gap", True)
    roster = state["roster"]
    state["roster"] = {"gave_rays": [], "signal_reasons": []} | roster | {"entries": dict(roster["entries"])}
    _anomalies(state["anomalies"])


def _anomalies(state: State) -> None:
    state.setdefault("blind", False)
    state.setdefault("automatic_region", None)
    state.setdefault("hourly_gradient", {"hour": 0, "counts": {}, "last_mm_km": {}})
    state["normals"] = {"scatter": state.get("normals", {"samples": []})}
    state["flare"], state["gradient"] = {"links": state["flare"]}, {"arcs": state["gradient"]}
    state["history"] = _history(state["history"])
    last = state["last"] = {"blind_until_ms": None, "problems": []} | state["last"]
    last["regions"] = {
        name: dict(zip_longest(_INDICES, row.tolist(), fillvalue=math.nan))
        for name, row in last["regions"].items()
    }
    _life_cycles(state)


def _history(state: State) -> State:
    """The maps stay. They are marked as the old filter's, so that the change of filter is no storm."""
    no_maps = {"hours": [], "codes": np.empty((0, *IONEX_GRID.shape), np.uint8)}
    return {
        "hour": state["hour"],
        "other_filter_until": max(state["hours"], default=0),
        "own": {"hours": state["hours"], "codes": state["codes"]},
        "seeded": state.get("seeded", no_maps),
        "offset": state.get("offset", {"samples": []}),
    }


def _life_cycles(anomalies: State) -> None:
    cycles = (part for name, part in anomalies.items() if name.endswith("_alerts"))
    for event in (event for cycle in cycles for event in cycle["events"]):
        event.setdefault("current", None)
        event.setdefault("current_ms", None)
        event.setdefault("peak_at", None)
        if event["alert"]:
            readings = {"current_value": event["value"], "current_ms": event["seen_ms"], "worst_at": None}
            event["alert"] = readings | {"worst_value": event["peak"], "area_km2": None} | event["alert"]
