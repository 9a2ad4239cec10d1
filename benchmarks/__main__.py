"""`make bench`: each benchmark in a process of its own, then the targets beside what was measured.

    python -m benchmarks [NAME ...]

Results also go to `benchmarks/results.json`. `soak` and `chaos` run only when named.
A benchmark that fails is named, and the others go on.
"""

import json
import os
import platform
import sys
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

from rich.console import Console
from rich.table import Table

from benchmarks.commands import measure_module

ROOT = Path(__file__).parent.parent
USUAL = (
    "start", "decoding", "kalman", "calibrated_tec", "epoch", "thousands", "reference", "days",
    "live_every_second", "live_sharded", "live", "watch", "report",
)  # fmt: skip
AT_LEAST, AT_MOST = ">=", "<="
TARGETS = {
    "start.help_s": (AT_MOST, 0.3),
    "decoding.single_times_pyrtcm": (AT_LEAST, 40),
    "decoding.batch_times_pyrtcm": (AT_LEAST, 100),
    "calibrated_tec.gps_times_pygnss_tec": (AT_LEAST, 1),
    "calibrated_tec.gps_beidou_times_pygnss_tec": (AT_LEAST, 1),
    "calibrated_tec.gps_rms_tecu": (AT_MOST, 2),
    "epoch.500_worst_s": (AT_MOST, 0.5),
    "epoch.560_worst_s": (AT_MOST, 0.5),
    "thousands.2000_worst_s": (AT_MOST, 3),
    "thousands.5000_worst_s": (AT_MOST, 3),
    "thousands.5000_peak_mb": (AT_MOST, 4000),
    "reference.wall_s": (AT_MOST, 90),
    "reference.peak_mb": (AT_MOST, 1000),
    "live.epochs_lost": (AT_MOST, 0),
    "live.station_epochs_late": (AT_MOST, 0),
    "live.cores": (AT_MOST, 0.5),
    "live.peak_mb": (AT_MOST, 1500),
    "live.worst_delay_s": (AT_MOST, 1),
    "live_every_second.epochs_lost": (AT_MOST, 0),
    "live_sharded.epochs_lost": (AT_MOST, 0),
    "watch.300_hour_s": (AT_MOST, 120),
    "watch.memory_growth": (AT_MOST, 1.1),
    "report.wall_s": (AT_MOST, 60),
    "chaos.alert_steps_lost": (AT_MOST, 0),
    "chaos.alert_steps_out_of_order": (AT_MOST, 0),
    "chaos.rows_lost": (AT_MOST, 0),
    "chaos.takeover_epochs_missing": (AT_MOST, 0),
    "chaos.takeover_epochs_repeated": (AT_MOST, 0),
    "chaos.takeover_alert_faults": (AT_MOST, 0),
    "chaos.takeover_people_told_twice": (AT_MOST, 0),
    "chaos.takeover_worst_delay_s": (AT_MOST, 30),
    "chaos.worst_share_of_budget": (AT_MOST, 1),
    "chaos.worst_map_rms_tecu": (AT_MOST, 1),
}


def main(names: list[str]) -> int:
    if unknown := set(names) - {*USUAL, "soak", "chaos"}:
        sys.exit(f"there is no benchmark {unknown.pop()}: choose from {', '.join(USUAL)}, soak and chaos")
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    data = Path(os.environ.get("STREAMION_TEST_DATA", ROOT.parent / "shared" / "data"))
    results, table, missed = {}, Table("Figure", "Measured", "Target", box=None), False
    for name in names or USUAL:
        print(f"{name} ...", file=sys.stderr)
        with ProcessPoolExecutor(1, get_context("spawn")) as process:
            measured = process.submit(measure_module, name, data)
        if error := measured.exception():
            print(f"{name} failed: {error.__cause__ or error}", file=sys.stderr)
            table.add_row(name, "FAILED")
            missed = True
            continue
        results[name] = measured.result()
        for figure, value in results[name].items():
            sense, limit = TARGETS.get(f"{name}.{figure}", ("", 0))
            miss = (sense == AT_LEAST and value < limit) or (sense == AT_MOST and value > limit)
            table.add_row(f"{name}.{figure}", f"{value:.4g}", sense and f"{sense} {limit}{' MISSED' * miss}")
            missed |= miss
    machine = {"cores": os.cpu_count(), "system": platform.platform(), "python": platform.python_version()}
    (ROOT / "benchmarks" / "results.json").write_text(json.dumps({"machine": machine, **results}, indent=1))
    Console().print(table)
    return int(missed)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
