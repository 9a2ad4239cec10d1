"""Streams of four-system MSM7 at 1 Hz, encoded beforehand.

The simulator has no GLONASS, so GPS satellites 1 to 24 are sent a second time as GLONASS ones.
It has two or three signals a satellite, so copies of them stand for the others that IGS streams carry.
"""

import time
from dataclasses import dataclass

import numpy as np

from streamion.formats.rtcm.encode import Msm7Encoder, encode_ephemeris, encode_station
from streamion.gnss.ephemeris import GlonassEphemeris
from streamion.gnss.observations import Observations
from streamion.gnss.orbits import Orbits
from streamion.gnss.signals import BEIDOU, GALILEO, GLONASS, GPS, frequency_hz, signal_id
from streamion.gnss.time import MINUTE_MS, SECOND_MS, leap_seconds
from streamion.simulate.receivers import Imperfections
from streamion.simulate.simulation import Simulation
from streamion.streams.clock import machine_ms

CONNECTING_S = 45
"""For the service to start, and to open its streams at the pace that casters expect."""

_NO_OUTAGES = Imperfections(outage_every_ms=None)  # each would cost one epoch the wait of max_wait_s
_PAST_MS = 7 * MINUTE_MS
_MORE_SIGNALS = {
    (GPS, 2): ("2L", "5Q"),
    (GLONASS, 2): ("2C",),
    (GALILEO, 5): ("6C", "7Q", "8Q"),
    (BEIDOU, 6): ("7I",),
}
_GLONASS_SLOTS = np.arange(1, 25)


@dataclass(frozen=True)
class Load:
    """`past` is minutes of 30 s epochs to send at once, so that arcs are old enough when `seconds` begin."""

    start_ms: int
    greetings: dict[str, bytes]
    past: list[dict[str, bytes]]
    seconds: list[dict[str, bytes]]


def encode_load(stations: int, duration_s: int) -> Load:
    """It starts on a half minute, soon after the encoding is expected to end."""
    started_s = time.monotonic()
    _encode(
        Simulation(stations, machine_ms(), interval_ms=SECOND_MS),
        [machine_ms() // 1000 * 1000 + 1000 * i for i in range(6)],
    )
    needed_ms = round((time.monotonic() - started_s) / 6 * duration_s * SECOND_MS)
    needed_ms += (CONNECTING_S + 15) * SECOND_MS
    start_ms = (machine_ms() + needed_ms) // 30_000 * 30_000 + 30_000
    simulation = Simulation(stations, start_ms - _PAST_MS, interval_ms=SECOND_MS, imperfections=_NO_OUTAGES)
    past_ms = list(range(start_ms - _PAST_MS, start_ms - 1, 30_000))
    epochs = _encode(simulation, past_ms + [start_ms + SECOND_MS * second for second in range(duration_s)])
    greetings = {name: encode_station(simulation.info(name)) for name in simulation.sites}
    greetings["EPH"] = _ephemerides(simulation, start_ms)
    return Load(start_ms, greetings, epochs[: len(past_ms)], epochs[len(past_ms) :])


def _encode(simulation: Simulation, times_ms: list[int]) -> list[dict[str, bytes]]:
    encoders = {name: Msm7Encoder() for name in simulation.sites}
    return [
        {
            name: encoders[name].encode(_with_more_signals(_with_glonass(cells)))
            for name, cells in simulation.observe(time_ms).items()
        }
        for time_ms in times_ms
    ]


def _with_glonass(cells: Observations) -> Observations:
    twins = cells.take(cells.satellite <= _GLONASS_SLOTS[-1])
    satellite = twins.satellite + np.int16(100 * GLONASS)
    signal = np.where(
        twins.signal % 32 == signal_id("0W"), twins.signal - signal_id("0W") + signal_id("0P"), twins.signal
    )
    twins = twins.with_columns(
        satellite=satellite, signal=signal, frequency_hz=frequency_hz(satellite, signal, 0)
    )
    return Observations.concat([cells, twins])


def _with_more_signals(cells: Observations) -> Observations:
    parts = [cells]
    for (system, source), names in _MORE_SIGNALS.items():
        own = cells.take((cells.satellite // 100 == system) & (cells.signal // 32 == source))
        for name in names:
            signal = np.full(len(own), signal_id(name), np.int16)
            parts.append(own.with_columns(signal=signal, frequency_hz=frequency_hz(own.satellite, signal, 0)))
    return Observations.concat(parts)


def _ephemerides(simulation: Simulation, start_ms: int) -> bytes:
    orbits, sets = Orbits(), simulation.ephemerides(start_ms)
    for ephemeris in sets:
        orbits.add(ephemeris)
    toe_ms = start_ms // (15 * MINUTE_MS) * 15 * MINUTE_MS + leap_seconds(start_ms) * SECOND_MS
    states = orbits.gps_states(_GLONASS_SLOTS, toe_ms).tolist()
    twins = [
        GlonassEphemeris(
            100 * GLONASS + slot,
            toe_ms,
            0,
            True,
            tuple(state[:3]),
            tuple(state[3:6]),
            (0, 0, 0),
            -state[6],
            0,
        )
        for slot, state in zip(_GLONASS_SLOTS.tolist(), states, strict=True)
    ]
    return b"".join(map(encode_ephemeris, [*sets, *twins]))
