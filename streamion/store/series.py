"""The small series that outlive the bulky files: a line of JSON for every 5 minutes of UT."""

from collections.abc import Mapping
from itertools import compress

import numpy as np

from streamion.alerts.results import RegionIndices
from streamion.estimator.solution import Solution
from streamion.gnss.time import MINUTE_MS, iso_utc
from streamion.payloads import Payload, number
from streamion.spp.statistics import CORRECTIONS
from streamion.store.lines import LineLog, json_lines
from streamion.store.maps import next_mark_ms
from streamion.store.names import SERIES
from streamion.store.writer import Output

STEP_MINUTES = 5
STEP_MS = STEP_MINUTES * MINUTE_MS
INDEX_NAMES = (
    *("vtec_tecu", "max_vtec_tecu", "max_measured_vtec_tecu", "iri_share", "departure_percent"),
    *("roti_tecu_min", "gradient_mm_km", "gradient_hourly_mm_km"),
)
_MAX_UNWRITTEN_SAMPLES = 2000


class SeriesWriter(LineLog):
    """The writer of the small series. A sample is the last epoch at or before its time."""

    def __init__(self, output: Output) -> None:
        super().__init__(output, SERIES, _MAX_UNWRITTEN_SAMPLES)
        self._interval_ms = output.interval_ms

    def add(self, solution: Solution) -> None:
        mark_ms = next_mark_ms(solution.time_ms, STEP_MINUTES)
        if mark_ms < solution.time_ms + self._interval_ms:
            self.add_sample(mark_ms, solution.anomalies.regions, _quality(solution))

    def add_sample(
        self, time_ms: int, regions: Mapping[str, RegionIndices], more: Payload | None = None
    ) -> None:
        indices: Payload = {"region": list(regions)}
        for name in INDEX_NAMES:
            indices[name] = [number(getattr(each, name, np.nan), 3) for each in regions.values()]
        self.add_lines(time_ms, json_lines([{"time": iso_utc(time_ms), "indices": indices} | (more or {})]))


def _quality(solution: Solution) -> Payload:
    heard = {each.station for each in compress(solution.epoch.stations, solution.epoch.ray_counts)}
    stations: dict[str, list[str]] = {"used": [], "unused": [], "absent": []}
    for each in solution.stations:
        stations["used" if each.rays_used else "unused" if each.name in heard else "absent"].append(each.name)
    for state in ("monitor", "faulty"):
        stations[state] = [each.name for each in solution.stations if each.state == state]
    return {
        "state": solution.quality,
        "dstec_rms_tecu": solution.dstec and number(solution.dstec.rms_tecu, 3),
        "spp": _position_errors(solution),
        "stations": stations,
    }


def _position_errors(solution: Solution) -> Payload | None:
    """3-D RMS by correction, over the held-out stations if there are any."""
    known = [each for each in solution.spp if "map" in each.fixes and not each.rough_position]
    held_out = [each for each in known if not each.assimilated]
    if not (chosen := held_out or known):
        return None
    rms_m = {}
    for correction in CORRECTIONS:
        fixes = [each.fixes[correction] for each in chosen if correction in each.fixes]
        squares_m2 = [fix.east_m**2 + fix.north_m**2 + fix.up_m**2 for fix in fixes]
        rms_m[correction] = number(np.sqrt(np.mean(squares_m2)), 3) if fixes else None
    return {"held_out": bool(held_out), "stations": len(chosen), "rms_m": rms_m}
