"""The simulator as tests and benchmarks need it: with faulty stations, its true biases, and its epochs."""

from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np

from streamion.arcs.station_side import StationSide
from streamion.base.errors import InputError
from streamion.gnss.biases import Biases
from streamion.gnss.epochs import NetworkEpoch
from streamion.gnss.geodesy import EARTH_RADIUS_KM, from_geodetic, to_geodetic
from streamion.gnss.orbits import Orbits
from streamion.gnss.signals import GPS, SIGNAL_SLOTS, satellite_name
from streamion.gnss.time import HOUR_MS
from streamion.simulate import simulation
from streamion.simulate.constellation import FIRST, P_CODE, RENEWAL_MS, SECOND
from streamion.simulate.keyed_random import keys, uniform
from streamion.simulate.receivers import ReceiverErrors


@dataclass(frozen=True)
class WrongPosition:
    """The station reports a position `north_km` from where it stands."""

    station: str
    north_km: float = 400.0


@dataclass(frozen=True)
class WrongClock:
    """From `start_ms` on, epochs are stamped `offset_ms` later than they were measured."""

    station: str
    start_ms: int = 0
    offset_ms: int = HOUR_MS


@dataclass(frozen=True)
class BiasJump:
    """From `start_ms` on, each satellite's second code is `delay_ns` longer."""

    station: str
    start_ms: int = 0
    delay_ns: float = 10.0


@dataclass(frozen=True)
class NonsenseCode:
    """From `start_ms` on, each code is off by up to `size_m`, anew at every epoch."""

    station: str
    start_ms: int = 0
    size_m: float = 100.0


@dataclass(frozen=True)
class Outage:
    """The station is silent, and has lost lock when it returns."""

    station: str
    start_ms: int
    end_ms: int


class FaultyReceivers(ReceiverErrors):
    """The receivers' usual errors, and the faults in their codes and their availability."""

    def __init__(self, names, imperfections, seed, faults):
        super().__init__(names, imperfections, seed)
        self._faults = [(names.index(fault.station), fault) for fault in faults]

    def begun(self, kind, time_ms):
        """The faults of that kind that have begun, each with its station's row."""
        return [
            (row, each) for row, each in self._faults if isinstance(each, kind) and time_ms >= each.start_ms
        ]

    def code_delay_s(self, time_ms):
        delay_s = super().code_delay_s(time_ms).copy()
        for row, fault in self.begun(BiasJump, time_ms):
            delay_s[row, :, SECOND] += fault.delay_ns * 1e-9
        return delay_s

    def outage_end_ms(self, time_ms):
        end_ms = super().outage_end_ms(time_ms)
        for row, fault in self.begun(Outage, time_ms):
            end_ms[row] = max(end_ms[row], fault.end_ms)
        return end_ms

    def noise_m(self, cell, station, time_ms, elevation_rad):
        code_m, phase_m = super().noise_m(cell, station, time_ms, elevation_rad)
        for row, fault in self.begun(NonsenseCode, time_ms):
            own = station == row
            code_m[own] += uniform(keys(keys(cell[own], time_ms), "nonsense"), -fault.size_m, fault.size_m)
        return code_m, phase_m


class Simulation(simulation.Simulation):
    """The product's simulation, whose stations may have `faults`."""

    def __init__(self, sites, start_ms, *, faults=(), seed=0, **options):
        super().__init__(sites, start_ms, seed=seed, **options)
        for fault in faults:
            if fault.station not in self.sites:
                raise InputError(f"a fault is set for {fault.station}, which is not a simulated station")
        self._faults = faults
        self.receivers = FaultyReceivers(list(self.sites), self.receivers.imperfections, seed, faults)

    def info(self, station):
        info = super().info(station)
        for fault in self._faults:
            if isinstance(fault, WrongPosition) and fault.station == station:
                lat_rad, lon_rad, height_m = to_geodetic(info.position_m)
                moved_m = from_geodetic(lat_rad + fault.north_km / EARTH_RADIUS_KM, lon_rad, height_m)
                info = replace(info, position_m=tuple(moved_m.tolist()))
        return info

    def observe(self, time_ms):
        observed = super().observe(time_ms)
        for _, fault in self.receivers.begun(WrongClock, time_ms):
            if (cells := observed.get(fault.station)) is not None:
                observed[fault.station] = cells.with_columns(time_ms=cells.time_ms + fault.offset_ms)
        return observed

    def station_epochs(self, duration_ms):
        """Each true time, and what the real station side makes of its observations, whatever their stamps."""
        side = StationSide(Orbits(), self.interval_ms)
        for station in self.sites:
            side.describe(station, self.info(station))
        for time_ms in self.times_ms(duration_ms):
            if time_ms == self.start_ms or time_ms % RENEWAL_MS < self.interval_ms:
                side.orbits.forget_before(time_ms)
                for ephemeris in self.ephemerides(time_ms):
                    side.orbits.add(ephemeris)
            by_stamp = defaultdict(dict)
            for station, observations in self.observe(time_ms).items():
                by_stamp[int(observations.time_ms[0])][station] = observations
            yield time_ms, [epoch for stamped in by_stamp.items() for epoch in side.observe(*stamped)]

    def network_epochs(self, duration_ms):
        """What an estimator takes. A station whose clock is wrong is left out."""
        for time_ms, epochs in self.station_epochs(duration_ms):
            yield NetworkEpoch.of(time_ms, [epoch for epoch in epochs if epoch.time_ms == time_ms])

    def true_biases(self, time_ms=None):
        """Every satellite's and receiver's DCB. The satellites' have zero mean for each system and pair."""
        receiver_delay_s = self.receivers.code_delay_s(self.start_ms if time_ms is None else time_ms)
        return Biases.concat(list(self._biases(receiver_delay_s)))

    def _biases(self, receiver_delay_s):
        for constellation in self.constellations:
            system, signal = int(constellation.satellite[0]) // 100, constellation.signal[0]
            satellites = [satellite_name(satellite) for satellite in constellation.satellite.tolist()]
            owners = np.array(satellites + list(self.sites))
            receiver = np.arange(len(owners)) >= len(satellites)
            delay_ns = 1e9 * np.concatenate([constellation.code_delay_s, receiver_delay_s[:, system]])
            for first in (FIRST, P_CODE) if system == GPS else (FIRST,):
                biases = Biases(
                    owners,
                    receiver,
                    np.full(len(owners), system),
                    np.full(len(owners), signal[first] * SIGNAL_SLOTS + signal[SECOND]),
                    delay_ns[:, first] - delay_ns[:, SECOND],
                    np.zeros(len(owners)),
                )
                tracked = np.concatenate([np.ones(len(satellites), bool), self.receivers.has_c1w])
                yield biases if first == FIRST else biases.take(tracked)
