"""Satellites, signals and signal pairs as small integers, and their frequencies.

A satellite is 100 times its system's place in `SYSTEMS`, plus its RINEX number: E05 is 205.
A signal is a RINEX 3 band and attribute, such as `2W`. A pair is the two code signals of a link.
"""

from functools import cache

import numpy as np

from streamion.base.arrays import Floats, Ints
from streamion.base.errors import InputError

SPEED_OF_LIGHT_M_S = 299_792_458.0
DELAY_M_HZ2_PER_TECU = 40.3e16  # first-order group delay, as in the IGS SSR format

SYSTEMS = "GRECJ"
SYSTEM_NAMES = {"G": "GPS", "R": "GLONASS", "E": "Galileo", "C": "BeiDou", "J": "QZSS"}
GPS, GLONASS, GALILEO, BEIDOU, QZSS = range(5)
SATELLITE_SLOTS = 100 * len(SYSTEMS)
SIGNAL_SLOTS = 320

# By RINEX 3.04 band. GLONASS bands 1 and 2 are given at channel 0.
_BANDS_MHZ = {
    GPS: {1: 1575.42, 2: 1227.60, 5: 1176.45},
    GLONASS: {1: 1602.0, 2: 1246.0, 3: 1202.025, 4: 1600.995, 6: 1248.06},
    GALILEO: {1: 1575.42, 5: 1176.45, 6: 1278.75, 7: 1207.14, 8: 1191.795},
    BEIDOU: {1: 1575.42, 2: 1561.098, 5: 1176.45, 6: 1268.52, 7: 1207.14, 8: 1191.795},
    QZSS: {1: 1575.42, 2: 1227.60, 5: 1176.45, 6: 1278.75},
}
_FREQUENCY_HZ = np.array(
    [[_BANDS_MHZ[system].get(band, np.nan) * 1e6 for band in range(10)] for system in range(len(SYSTEMS))]
).round()
_CHANNEL_STEP_HZ = np.zeros_like(_FREQUENCY_HZ)
_CHANNEL_STEP_HZ[GLONASS, 1:3] = 562_500.0, 437_500.0
L1_HZ = float(_FREQUENCY_HZ[GPS, 1])


def satellite_id(name: str) -> int:
    system, number = name[:1].upper(), name[1:].strip()
    if not (system and system in SYSTEMS and number.isdecimal() and 0 < int(number) < 100):
        raise InputError(f"{name!r} is not a satellite like G05, of the systems {SYSTEMS}")
    return SYSTEMS.index(system) * 100 + int(number)


@cache
def satellite_name(satellite: int) -> str:
    return f"{SYSTEMS[satellite // 100]}{satellite % 100:02d}"


def system_of(satellite: Ints) -> Ints:
    return satellite // 100


def signal_id(name: str) -> int:
    """`2W` to its number."""
    return int(name[0]) * 32 + ord(name[1].upper()) - ord("A")


def signal_name(signal: int) -> str:
    return f"{signal // 32}{chr(ord('A') + signal % 32)}"


def pair_id(name: str) -> int:
    """`C1W-C2W` to its number."""
    return signal_id(name[1:3]) * SIGNAL_SLOTS + signal_id(name[5:7])


@cache
def pair_name(pair: int) -> str:
    return f"C{signal_name(pair // SIGNAL_SLOTS)}-C{signal_name(pair % SIGNAL_SLOTS)}"


def frequency_hz(satellite: Ints | int, signal: Ints | int, channel: Floats | float = np.nan) -> Floats:
    """The carrier frequency. NaN for an unknown band, and for GLONASS FDMA without its `channel`."""
    where = (satellite // 100, signal // 32)
    step_hz = _CHANNEL_STEP_HZ[where]
    return np.asarray(_FREQUENCY_HZ[where] + np.where(step_hz > 0, step_hz * channel, 0.0))


def tecu_per_metre(first_hz: Floats, second_hz: Floats) -> Floats:
    """Slant TEC per metre of second code minus first code: 9.52 for GPS L1 and L2."""
    return 1 / (DELAY_M_HZ2_PER_TECU * (second_hz**-2.0 - first_hz**-2.0))


def bias_tecu_per_ns(system: int, pair: int) -> float:
    """Our bias (code TEC minus slant TEC) per nanosecond of DCB (first minus second code): negative."""
    first_hz, second_hz = (frequency_hz(system * 100, signal, 0) for signal in divmod(pair, SIGNAL_SLOTS))
    return -float(tecu_per_metre(first_hz, second_hz)) * SPEED_OF_LIGHT_M_S * 1e-9


def delay_m_per_tecu() -> float:
    """On L1."""
    return DELAY_M_HZ2_PER_TECU / L1_HZ**2
