"""`streamion --help`, beside a Python that does nothing: the median of 11 runs."""

from pathlib import Path
from statistics import median

from benchmarks.commands import measure_command


def run(data: Path) -> dict[str, float]:
    return {
        "help_s": median(measure_command("--help")["wall_s"] for _ in range(11)),
        "bare_python_s": median(measure_command(program=("-c", "pass"))["wall_s"] for _ in range(11)),
    }
