"""A day of BELE from RINEX to calibrated TEC with CAS's biases: ours and pygnss-tec's.

pip install '.[bench]'; python -m benchmarks.calibrated_tec DATA_FOLDER
"""

import json
import os
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import gnss_tec
import numpy as np
import pandas as pd

import streamion

FILES = (
    "2024-010/obs/BELE00BRA_R_20240100000_01D_30S_MO.crx.gz",
    "2024-010/orbits/BRDC00IGS_R_20240100000_01D_MN.rnx.gz",
    "2024-010/reference/CAS0OPSRAP_20240100000_01D_01D_DCB.BIA.gz",
)
SYSTEMS = {"gps": "G", "gps_beidou": "GC"}  # all that pygnss-tec reads
ROUNDS = 9


def run(data: Path) -> dict[str, float]:
    """Seconds of CPU (threads and child processes too) and of the clock; and the difference in TECU.

    Both run with their defaults, so pygnss-tec stops at 30 degrees of elevation and we go down to 5.
    """
    files, result = [data / name for name in FILES], {}
    for name, systems in SYSTEMS.items():
        ours = partial(streamion.calibrated_tec, *files, systems=systems)
        result |= _fastest_s(**{name: ours, f"{name}_pygnss_tec": partial(peer_tec, files, systems)})
        result[f"{name}_times_pygnss_tec"] = result[f"{name}_pygnss_tec_cpu_s"] / result[f"{name}_cpu_s"]
    apart_tecu = difference_tecu(streamion.calibrated_tec(*files, systems="G"), peer_tec(files, "G"))
    return result | {
        "gps_rays_compared": len(apart_tecu),
        "gps_rms_tecu": float(np.sqrt(np.mean(apart_tecu**2))),
    }


def peer_tec(files: list[Path], systems: str) -> object:
    """Its arcs need the rows in order of time, which Polars' streaming engine does not always keep."""
    query = gnss_tec.calc_tec_from_rinex(*files, gnss_tec.TECConfig(constellations=systems))
    return query.collect(engine="in-memory")


def difference_tecu(ours: pd.DataFrame, peer: object) -> pd.Series:
    """Our slant TEC minus the peer's, for the rays that both have."""
    theirs = peer.to_pandas().astype({"prn": str, "time": ours.time.dtype})
    both = ours.merge(theirs, left_on=["time", "satellite"], right_on=["time", "prn"])
    return (both.stec_tecu - both.stec_dcb_corrected).dropna()


def _fastest_s(**jobs: Callable[[], object]) -> dict[str, float]:
    """The jobs take turns, so that a busy spell of the machine falls on both."""
    best: dict[str, float] = {}
    for _ in range(ROUNDS):
        for name, job in jobs.items():
            cpu_s, clock_s = _cpu_s(), time.perf_counter()
            job()
            spent = {f"{name}_cpu_s": _cpu_s() - cpu_s, f"{name}_clock_s": time.perf_counter() - clock_s}
            best |= {key: min(seconds, best.get(key, seconds)) for key, seconds in spent.items()}
    return best


def _cpu_s() -> float:
    times = os.times()
    return time.process_time() + times.children_user + times.children_system


if __name__ == "__main__":
    print(json.dumps(run(Path(sys.argv[1])), indent=2))
