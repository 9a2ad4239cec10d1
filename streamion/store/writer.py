"""What the writers of a run's files have in common."""

from dataclasses import dataclass
from datetime import date
from pathlib import Path

from streamion.base.errors import InputError
from streamion.estimator.solution import Solution
from streamion.store.names import AGENCY, FINAL, REAL_TIME, Edition, Name

SIMULATED_COMMENT = "SIMULATED DATA: not a measurement of the ionosphere."


@dataclass(frozen=True)
class FileSettings:
    """The `[files]` section of the config."""

    keep_days: int | None = None
    """How many of its own days a live run keeps. Without it, as many as the folder has kept, at first 30."""
    short_names: bool = True
    """Also write each IONEX file under a name like `strg0010.20i`, for RTKLIB."""
    slant_tec: bool = True
    record: bool = False
    """Keep the raw streams under `recordings/`."""
    checkpoint_s: float = 60.0

    def __post_init__(self) -> None:
        if self.keep_days is not None and self.keep_days < 2:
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
    agency: str = AGENCY
    final: bool = False

    @property
    def names(self) -> Edition:
        return FINAL if self.final else REAL_TIME

    def paths(self, name: Name, short_name: Name, time: date) -> list[Path]:
        """The path of an IONEX file, and then that of its copy for RTKLIB if one is wanted."""
        names = [name, short_name] if self.settings.short_names else [name]
        return [each.path(self.out, time, agency=self.agency) for each in names]

    def header_comments(self, solution: Solution) -> list[str]:
        """The comments of an IONEX or Bias-SINEX file."""
        kind = "Final estimates, which use later data too" if self.final else "Real-time estimates"
        origin = f"{kind}, code biases removed. Background: {solution.estimate.background}."
        return [SIMULATED_COMMENT, origin] if solution.simulated else [origin]


class Writer:
    """The writer of one kind of file. Any method may raise OSError, which stops no other writer."""

    def __init__(self, output: Output) -> None:
        self._output = output

    def add(self, solution: Solution) -> None:
        """Take an epoch. Its output may be held back until `flush`."""

    def finish(self, solution: Solution) -> None:
        """Take a replay's last epoch once more, after `add` and before the last `flush`."""

    def flush(self) -> None:
        """Write what was held back. A checkpoint follows."""
