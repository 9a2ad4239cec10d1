"""Running a benchmark, and measuring a whole command."""

import importlib
import logging
import os
import subprocess
import sys
import time
from pathlib import Path


def measure_module(name: str, data: Path) -> dict[str, float]:
    logging.disable(logging.WARNING)  # simulated stations come and go
    return dict(importlib.import_module(f"benchmarks.{name}").run(data))


def measure_command(*arguments: object, program: tuple[str, ...] = ("-m", "streamion")) -> dict[str, float]:
    started_s = time.monotonic()
    command = [sys.executable, *program, *map(str, arguments)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT) as process:
        assert process.stdout
        said = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        raise RuntimeError(said.decode())
    wall_s, cpu_s = time.monotonic() - started_s, usage.ru_utime + usage.ru_stime
    return {"wall_s": wall_s, "cpu_s": cpu_s, "peak_mb": usage.ru_maxrss / 1000}
