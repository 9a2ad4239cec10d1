"""What a receiver measured, whichever format carried it."""

from dataclasses import dataclass

from streamion.base.arrays import Bool, Float32, Float64, Int16, Int64, Table
from streamion.gnss.geodesy import Position

EPOCH_TOLERANCE_MS = 50
"""How far from a whole epoch a time stamp may lie: some receivers stamp .001 or .999."""


@dataclass(frozen=True, slots=True, eq=False)
class Observations(Table):
    """One station's cells, a row for each time, satellite and signal, in order of time.

    Code and phase are NaN where missing, each on its own. `frequency_hz` is NaN for a GLONASS
    satellite whose channel is unknown.

    `lock_s` is a lower bound on how long the carrier has been tracked without a slip, so slips
    show even when epochs are left out. From RINEX it is the time since that signal's last
    loss-of-lock flag plus half the file's step, and infinite before the first flag.
    """

    time_ms: Int64
    satellite: Int16
    signal: Int16
    code_m: Float64
    phase_m: Float64
    frequency_hz: Float64
    lock_s: Float32
    half_cycle: Bool


@dataclass(frozen=True, slots=True)
class StationInfo:
    """What a stream or header says of its station, from `time_ms` on. None means "not said"."""

    time_ms: int
    position_m: Position | None = None
    receiver: str | None = None
    antenna: str | None = None
    virtual: bool | None = None


@dataclass(frozen=True, slots=True)
class ObservedEpoch:
    """All of one station's cells at one epoch. `time_ms` is the whole epoch, and so are the cells' times."""

    time_ms: int
    observations: Observations
    moved: bool = False
    """Whether the time tag was moved to the epoch, from a clock that is steadily off."""
