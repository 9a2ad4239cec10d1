"""A network of receivers under a known ionosphere."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from streamion.arcs.station_side import StationSide
from streamion.base.arrays import Floats, runs
from streamion.base.errors import InputError
from streamion.gnss.biases import Biases
from streamion.gnss.ephemeris import KeplerEphemeris
from streamion.gnss.epochs import SIMULATOR_RECEIVER, NetworkEpoch, StationEpoch
from streamion.gnss.geodesy import (
    EARTH_RADIUS_KM,
    Position,
    from_geodetic,
    lat_lon_rad,
    to_geodetic,
)
from streamion.gnss.maps import MapSeries
from streamion.gnss.observations import Observations, StationInfo
from streamion.gnss.orbits import Orbits
from streamion.gnss.signals import (
    DELAY_M_HZ2_PER_TECU,
    GPS,
    SIGNAL_SLOTS,
    SPEED_OF_LIGHT_M_S,
    SYSTEMS,
    satellite_name,
    system_of,
)
from streamion.gnss.slant import Sightlines
from streamion.gnss.time import SECOND_MS
from streamion.simulate.chance import keys
from streamion.simulate.constellation import (
    FIRST,
    P_CODE,
    RENEWAL_MS,
    SECOND,
    SIMULATED_SYSTEMS,
    Constellation,
)
from streamion.simulate.depth import DeepTruth
from streamion.simulate.ionosphere import Event, Ionosphere, MappedIonosphere, SyntheticIonosphere, Truth
from streamion.simulate.receivers import Fault, Imperfections, ReceiverErrors, WrongPosition
from streamion.simulate.sites import worldwide_sites
from streamion.simulate.sky import LinkGeometry, Sky


class Simulation:
    """Observations are a function of the seed, the station's name and the time, in any order of calls.

    `sites` is a number of worldwide sites, or positions by name. `quiet` is the ionosphere on
    which the `events` happen; `truth` is the two together. It is a thin shell, or with
    `depth` a thick layer under a plasmasphere.
    """

    def __init__(
        self,
        sites: int | Mapping[str, Position],
        start_ms: int,
        *,
        quiet: Ionosphere | MapSeries | None = None,
        events: Sequence[Event] = (),
        depth: bool = False,
        systems: str = SIMULATED_SYSTEMS,
        interval_ms: int = 30 * SECOND_MS,
        imperfections: Imperfections | None = None,
        faults: Sequence[Fault] = (),
        seed: int = 0,
    ) -> None:
        self.sites = worldwide_sites(sites, seed) if isinstance(sites, int) else dict(sites)
        _check(self.sites, systems, interval_ms, faults)
        self.start_ms = start_ms + -start_ms % interval_ms
        self.interval_ms = interval_ms
        self.systems = "".join(letter for letter in SYSTEMS if letter in systems)
        if isinstance(quiet, MapSeries):
            quiet = MappedIonosphere(quiet)
        self.quiet = quiet or SyntheticIonosphere(seed=seed)
        thin = Truth(self.quiet, tuple(events))
        self.truth = DeepTruth(thin) if depth else thin

        self._names = list(self.sites)
        self._faults = faults
        self._receivers = ReceiverErrors(self._names, imperfections or Imperfections(), faults, seed)
        self._constellations = [Constellation(SYSTEMS.index(letter), seed) for letter in self.systems]
        stations_m = np.array(list(self.sites.values()))
        self._lat_rad, self._lon_rad = lat_lon_rad(stations_m)
        self._sky = Sky(self._constellations, stations_m)
        self._satellite = np.concatenate([c.satellite for c in self._constellations])
        self._signal = np.concatenate([c.signal for c in self._constellations])
        self._frequency_hz = np.concatenate([c.frequency_hz for c in self._constellations])
        self._code_delay_s = np.concatenate([c.code_delay_s for c in self._constellations])

    def times_ms(self, duration_ms: int) -> range:
        return range(self.start_ms, self.start_ms + duration_ms, self.interval_ms)

    def ephemerides(self, time_ms: int) -> list[KeplerEphemeris]:
        """The sets on the air at `time_ms`. They change every `RENEWAL_MS`."""
        return [ephemeris for c in self._constellations for ephemeris in c.ephemerides(time_ms)]

    def info(self, station: str) -> StationInfo:
        """What a station says of itself."""
        x, y, z = self.sites[station]
        for fault in self._faults:
            if isinstance(fault, WrongPosition) and fault.station == station:
                lat_rad, lon_rad, height_m = to_geodetic((x, y, z))
                x, y, z = from_geodetic(
                    lat_rad + fault.north_km / EARTH_RADIUS_KM, lon_rad, height_m
                ).tolist()
        return StationInfo(self.start_ms, (x, y, z), SIMULATOR_RECEIVER, "SIMULATED", virtual=False)

    def observe(self, time_ms: int) -> dict[str, Observations]:
        """One epoch of every station that is on the air."""
        receivers = self._receivers
        links = self._sky.links(time_ms, receivers.clock_s(time_ms))
        on_air, back_ms = receivers.outages(time_ms)
        link_key = keys(receivers.key[links.station], self._satellite[links.satellite])
        lock_s, cycles = receivers.tracking(
            link_key, time_ms, np.maximum(links.risen_ms, back_ms[links.station])
        )

        sent = np.tile(on_air[links.station, None], 3)
        sent[:, P_CODE] &= receivers.has_c1w[links.station] & (
            system_of(self._satellite[links.satellite]) == GPS
        )
        link, column = np.nonzero(sent)
        station, place = links.station[link], links.satellite[link]
        satellite, carrier_hz = self._satellite[place], self._frequency_hz[place, column]

        ionosphere_m = DELAY_M_HZ2_PER_TECU * self._stec_tecu(time_ms, links)[link] / carrier_hz**2
        delay_s = self._code_delay_s[place, column]
        delay_s = delay_s + receivers.code_delay_s(time_ms)[station, system_of(satellite), column]
        ambiguity_m = cycles[link, np.minimum(column, SECOND)] * SPEED_OF_LIGHT_M_S / carrier_hz
        code_noise_m, phase_noise_m = receivers.noise_m(
            keys(link_key[link], column), station, time_ms, links.elevation_rad[link]
        )
        phase_m = links.range_m[link] - ionosphere_m + ambiguity_m + phase_noise_m
        cells = Observations(
            time_ms=receivers.stamps_ms(time_ms)[station],
            satellite=satellite.astype(np.int16),
            signal=self._signal[place, column].astype(np.int16),
            code_m=links.range_m[link] + ionosphere_m + SPEED_OF_LIGHT_M_S * delay_s + code_noise_m,
            phase_m=np.where(column == P_CODE, np.nan, phase_m),
            frequency_hz=carrier_hz,
            lock_s=lock_s[link].astype(np.float32),
            half_cycle=np.zeros(len(link), bool),
        )
        return {self._names[index]: cells.take(rows) for index, rows in runs(station)}

    def station_epochs(self, duration_ms: int) -> Iterator[tuple[int, list[StationEpoch]]]:
        """Each true time, and what the real station side makes of its observations, whatever their stamps."""
        side = StationSide(Orbits(), self.interval_ms)
        for station in self.sites:
            side.describe(station, self.info(station))
        for time_ms in self.times_ms(duration_ms):
            if time_ms == self.start_ms or time_ms % RENEWAL_MS < self.interval_ms:
                side.orbits.forget_before(time_ms)
                for ephemeris in self.ephemerides(time_ms):
                    side.orbits.add(ephemeris)
            by_stamp: dict[int, dict[str, Observations]] = defaultdict(dict)
            for station, observations in self.observe(time_ms).items():
                by_stamp[int(observations.time_ms[0])][station] = observations
            yield time_ms, [epoch for stamped in by_stamp.items() for epoch in side.observe(*stamped)]

    def network_epochs(self, duration_ms: int) -> Iterator[NetworkEpoch]:
        """What an estimator takes. A station whose clock is wrong is left out."""
        for time_ms, epochs in self.station_epochs(duration_ms):
            yield NetworkEpoch.of(time_ms, [epoch for epoch in epochs if epoch.time_ms == time_ms])

    def true_biases(self, time_ms: int | None = None) -> Biases:
        """Every satellite's and receiver's DCB. The satellites' have zero mean for each system and pair."""
        receiver_delay_s = self._receivers.code_delay_s(self.start_ms if time_ms is None else time_ms)
        return Biases.concat(list(self._biases(receiver_delay_s)))

    def _biases(self, receiver_delay_s: Floats) -> Iterator[Biases]:
        for constellation in self._constellations:
            system, signal = int(constellation.satellite[0]) // 100, constellation.signal[0]
            satellites = [satellite_name(satellite) for satellite in constellation.satellite.tolist()]
            owners = np.array(satellites + self._names)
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
                tracked = np.concatenate([np.ones(len(satellites), bool), self._receivers.has_c1w])
                yield biases if first == FIRST else biases.take(tracked)

    def _stec_tecu(self, time_ms: int, links: LinkGeometry) -> Floats:
        station_rad = self._lat_rad[links.station], self._lon_rad[links.station]
        return self.truth.slant_tec(Sightlines(time_ms, *station_rad, links.elevation_rad, links.azimuth_rad))


def _check(sites: Mapping[str, Position], systems: str, interval_ms: int, faults: Sequence[Fault]) -> None:
    if not sites:
        raise InputError("a simulation needs at least one station")
    if not systems or set(systems) - set(SIMULATED_SYSTEMS):
        raise InputError(f"cannot simulate the systems {systems!r}: choose among {SIMULATED_SYSTEMS}")
    if interval_ms < SECOND_MS or interval_ms % SECOND_MS:
        raise InputError(f"a simulation's interval is whole seconds, from 1 up, not {interval_ms / 1000:g}")
    for fault in faults:
        if fault.station not in sites:
            raise InputError(f"a fault is set for {fault.station}, which is not a simulated station")
