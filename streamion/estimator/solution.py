"""Everything that one epoch gives to the outputs."""

from dataclasses import dataclass, field
from typing import Literal, TypeAlias

from streamion.alerts.results import Anomalies
from streamion.base.arrays import Floats
from streamion.base.problems import Problem
from streamion.filter.estimate import Estimate
from streamion.forecast.results import Forecast
from streamion.gnss.epochs import NetworkEpoch
from streamion.gnss.geodesy import Position
from streamion.gnss.harmonics import Coefficients
from streamion.gnss.maps import IonosphereMap, RegionalMap
from streamion.scores.dstec import DstecScore
from streamion.spp.results import StationFixes

Quality: TypeAlias = Literal["converging", "good", "degraded"]
StationState: TypeAlias = Literal["used", "monitor", "waiting", "faulty", "silent"]


@dataclass(frozen=True, slots=True)
class CalibratedRays:
    """Slant TEC without code biases. The arrays follow `NetworkEpoch.rays`."""

    stec_tecu: Floats
    sigma_tecu: Floats
    bias_tecu: Floats
    vtec_tecu: Floats


@dataclass(frozen=True, slots=True)
class StationStatus:
    """How a station is doing. `reason` says in plain words why it gives less than it could."""

    name: str
    state: StationState
    reason: str
    position_m: Position | None
    receiver: str
    last_time_ms: int
    latency_s: float | None
    satellites: int
    rays_used: int
    slips: int
    """Since the run began."""
    cause: str = "none"
    """The kind of problem behind `reason`."""


@dataclass(frozen=True, slots=True)
class Solution:
    time_ms: int
    valid_until_ms: int
    quality: Quality
    quality_reason: str
    simulated: bool
    epoch: NetworkEpoch
    estimate: Estimate
    coefficients: Coefficients
    calibrated: CalibratedRays
    stations: tuple[StationStatus, ...]
    """Every station seen lately, silent ones too."""
    dstec: DstecScore | None
    spp: tuple[StationFixes, ...]
    anomalies: Anomalies
    regional: dict[str, RegionalMap]
    """A finer map for each configured region."""
    satellites_left_out: dict[str, Problem] = field(default_factory=dict)
    """Those that are tracked and give no ray at any station, by name, each with its reason."""
    forecast: Forecast | None = None
    """The newest. It is another object every 15 minutes."""

    @property
    def map(self) -> IonosphereMap:
        return self.estimate.map
