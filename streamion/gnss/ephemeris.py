"""Orbit records as they are broadcast or published. All times are GPS time, whatever the system."""

from dataclasses import dataclass
from typing import TypeAlias

from streamion.base.arrays import Float64, Int16, Int64, Table
from streamion.gnss.geodesy import Position


@dataclass(frozen=True, slots=True)
class KeplerEphemeris:
    """A GPS, Galileo, BeiDou or QZSS broadcast set, with the symbols of IS-GPS-200, in SI units and radians.

    `tgd_s` is what a user of the first signal (L1 C/A, E1, B1I) takes from the clock.
    """

    satellite: int
    toe_ms: int
    toc_ms: int
    iode: int
    healthy: bool
    sqrt_a: float
    e: float
    i0: float
    omega0: float
    omega: float
    m0: float
    delta_n: float
    omega_dot: float
    i_dot: float
    cuc: float
    cus: float
    crc: float
    crs: float
    cic: float
    cis: float
    af0: float
    af1: float
    af2: float
    tgd_s: float


@dataclass(frozen=True, slots=True)
class GlonassEphemeris:
    """A GLONASS state vector at `toe_ms`. The clock's offset is `-tau_s + gamma * (t - toe)`."""

    satellite: int
    toe_ms: int
    channel: int
    healthy: bool
    position_m: Position
    velocity_m_s: Position
    acceleration_m_s2: Position
    tau_s: float
    gamma: float


Ephemeris: TypeAlias = KeplerEphemeris | GlonassEphemeris


@dataclass(frozen=True, slots=True, eq=False)
class PreciseOrbits(Table):
    """SP3 positions, a row for each time and satellite that has one. `clock_s` is NaN if not given."""

    time_ms: Int64
    satellite: Int16
    x_m: Float64
    y_m: Float64
    z_m: Float64
    clock_s: Float64


@dataclass(frozen=True, slots=True)
class Klobuchar:
    """The GPS broadcast ionosphere model's coefficients."""

    alpha: tuple[float, float, float, float]
    beta: tuple[float, float, float, float]
