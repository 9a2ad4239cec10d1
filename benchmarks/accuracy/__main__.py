"""Run the chosen jobs, two at a time, and rewrite the tables of docs/accuracy.md.

The other jobs' scores come from results.json beside this file.
"""

import argparse
import json
import os
import shutil
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor, as_completed
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from benchmarks.accuracy.jobs import JOBS, run_job
from benchmarks.accuracy.tables import rewritten
from benchmarks.accuracy.work import Rows, Work

ROOT = Path(__file__).parents[2]
PAGE, RESULTS = ROOT / "docs/accuracy.md", Path(__file__).with_name("results.json")


def main() -> int:
    parser = argparse.ArgumentParser(prog="make accuracy ARGS=", description=__doc__)
    parser.add_argument(
        "words", nargs="*", help=f"the jobs with any of these in their name: {' '.join(JOBS)}"
    )
    parser.add_argument(
        "--keep", type=Path, metavar="DIR", help="reuse prepared rays here; empty it when the arcs change"
    )
    parser.add_argument("--processes", type=int, default=2, metavar="N")
    arguments = parser.parse_args()
    data = Path(os.environ.get("STREAMION_TEST_DATA", ROOT.parent / "shared" / "data")).resolve()
    jobs = [name for name in JOBS if not arguments.words or any(word in name for word in arguments.words)]
    for word in arguments.words:
        if not any(word in name for name in JOBS):
            parser.error(f"no job has {word!r} in its name: {' '.join(JOBS)}")
    if not data.is_dir():
        parser.error(f"no real data in {data}: set STREAMION_TEST_DATA")
    if any(name.startswith("real") for name in jobs) and not shutil.which("rnx2rtkp"):
        parser.error("the positions on real data need RTKLIB's rnx2rtkp")
    with tempfile.TemporaryDirectory(prefix="streamion-accuracy-") as scratch:
        (folder := Path(arguments.keep or scratch).resolve()).mkdir(parents=True, exist_ok=True)
        return _run(jobs, Work(data, folder), arguments.processes)


def _run(jobs: list[str], work: Work, processes: int) -> int:
    """A job that fails leaves its old scores, and the others go on."""
    failed = []
    with ProcessPoolExecutor(processes, max_tasks_per_child=1) as pool:
        futures = {pool.submit(run_job, name, work): name for name in jobs}
        for future in as_completed(futures):
            if error := future.exception():
                failed.append(futures[future])
                print(f"{futures[future]} failed: {error.__cause__ or error}", file=sys.stderr)
            else:
                _record(future.result())
    if failed:
        print(f"These tables keep their old scores: {' '.join(failed)}", file=sys.stderr)
    return int(bool(failed))


def _record(rows: Rows) -> None:
    results = json.loads(RESULTS.read_text()) if RESULTS.exists() else {}
    results |= json.loads(json.dumps(rows), parse_float=lambda text: round(float(text), 4))
    lines = (f" {json.dumps(key)}: {json.dumps(results[key])}" for key in sorted(results))
    RESULTS.write_text("{\n" + ",\n".join(lines) + "\n}\n")
    PAGE.write_text(rewritten(PAGE.read_text(), results))


if __name__ == "__main__":
    sys.exit(main())
