"""What the writers of a run's files have in common."""

from dataclasses import dataclass
from pathlib import Path

from streamion.base.errors import InputError
from streamion.estimator.solution import Solution

SIMULATED_COMMENT = "SIMULATED DATA: not a measurement of the ionosphere."


@dataclass(frozen=True)
class FileSettings:
    keep_days: int = 30
    """A live run removes older days. A replay removes nothing."""
    short_names: bool = False
    """Also write each IONEX file under a name like `strg0010.20i`, for RTKLIB."""
    slant_tec: bool = True
    record: bool = False
    """Keep the raw streams under `recordings/`."""
    checkpoint_s: float = 60.0

    def __post_init__(self) -> None:
        if self.keep_days < 2:
            raise InputError(f"keep_days is {self.keep_days}: give at least 2")
        if not self.checkpoint_s > 0:
            raise InputError(f"checkpoint_s is {self.checkpoint_s}: give a number of seconds above 0")


@dataclass(frozen=True, slots=True)
class Output:
    """Where a run writes, and the settings that shape its files."""

    out: Path
    settings: FileSettings
    interval_ms: int
    elevation_mask_deg: float = 0.0
    live: bool = False
    """A live run solves no epoch twice, so it never takes back a line that an earlier process wrote."""


class Writer:
    """Writes one kind of file. Any method may raise OSError, which stops no other writer."""

    def add(self, solution: Solution) -> None:
        """Take an epoch. Its output may be held back until `flush`."""

    def finish(self, solution: Solution) -> None:
        """Take a replay's last epoch once more, after `add` and before the last `flush`."""

    def flush(self) -> None:
        """Write what was held back. A checkpoint follows."""


def header_comments(solution: Solution) -> list[str]:
    """For IONEX and Bias-SINEX files."""
    origin = f"Real-time estimates, code biases removed. Background: {solution.estimate.background}."
    return [SIMULATED_COMMENT] * solution.simulated + [origin]
